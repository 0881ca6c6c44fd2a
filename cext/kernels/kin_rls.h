/* Recursive least squares with forgetting, and the normalised gradient, in either arithmetic.
 *
 * RLS keeps the information matrix of (target, regressors) as U D U', which is Gentleman's
 * square-root-free QR. It starts from no information at all, so it needs no prior and no scale.
 */
#ifndef KIN_RLS_H
#define KIN_RLS_H

#include "kin_ud.h"

/* Forgetting stops where a direction's information is this many bits below its best. */
enum { RLS_WIND_UP_BITS = 10 };
/* Where a regressor's information is this far below its power, 7 or 14 bits of it are left. */
enum { RLS_UNDETERMINED_BITS = 2 * (NUM_BITS - 7), RLS_IMPRECISE_BITS = 2 * (NUM_BITS - 14) };

/* The numbers that RLS keeps for n regressors: the factors, then each one's peak and power. */
#define RLS_SIZE(n) (UD_SIZE((n) + 1) + 2 * (n))
#define RLS_PEAK(n, j) (UD_SIZE((n) + 1) + (j))
#define RLS_POWER(n, j) (UD_SIZE((n) + 1) + (n) + (j))

static inline void rls_clear(int n, kin_num *memory) {
    for (int i = 0; i < RLS_SIZE(n); i++) {
        memory[i] = NUM_ZERO;
    }
}

/* The weighted sum of the squared residuals. */
KIN_INLINE kin_num rls_misfit(const kin_num *memory) {
    return memory[UD_AT(0, 0)];
}

/* `leak` is one less the forgetting factor, which keeps its precision when the factor is near 1. */
KIN_KERNEL uint32_t rls_forget(int n, kin_num *memory, kin_num leak, uint32_t dither) {
    kin_num *peak = &memory[RLS_PEAK(n, 0)];
    kin_num *power = &memory[RLS_POWER(n, 0)];
    const kin_num minus = num_neg(leak);
    uint32_t health = 0;
    memory[0] = num_madd(minus, memory[0], memory[0]);
    KIN_LOOP for (int j = 0; j < n; j++) {
        kin_num *information = &memory[UD_AT(j + 1, j + 1)];
        peak[j] = num_smaller(peak[j], *information) ? *information : peak[j];
        power[j] = num_madd(minus, power[j], power[j]);
        if (num_dwarfs(peak[j], *information, RLS_WIND_UP_BITS)) {
            health = KIN_IDLE;
        } else {
            *information = num_madd_nudge(minus, *information, *information, dither);
        }
    }
    return health;
}

/* Takes in one row: the target, then n regressors. The row is overwritten. */
KIN_KERNEL uint32_t rls_update(int n, kin_num *memory, kin_num *row, kin_num leak,
                               uint32_t dither) {
    kin_num *power = &memory[RLS_POWER(n, 0)];
    bool excited = false;
    KIN_LOOP for (int j = 1; j <= n; j++) {
        excited = excited || !num_is_zero(row[j]);
    }
    if (!excited) {
        return num_is_zero(leak) ? 0 : KIN_IDLE;
    }
    uint32_t health = num_is_zero(leak) ? 0 : rls_forget(n, memory, leak, dither);
    KIN_LOOP for (int j = 0; j < n; j++) {
        power[j] = num_madd(row[j + 1], row[j + 1], power[j]);
        health |= num_tidy(&power[j]);
    }
    ud_add(memory, n, row, NUM_ONE, dither);
    return health | ud_tidy(n + 1, memory);
}

/* The share of a regressor's power that the later ones do not explain measures its conditioning. */
KIN_INLINE uint32_t rls_condition(int n, const kin_num *memory, int j) {
    const kin_num power = memory[RLS_POWER(n, j)];
    const kin_num information = memory[UD_AT(j + 1, j + 1)];
    if (num_is_zero(information) || num_dwarfs(power, information, RLS_UNDETERMINED_BITS)) {
        return KIN_UNDETERMINED;
    }
    return num_dwarfs(power, information, RLS_IMPRECISE_BITS) ? KIN_IMPRECISE : 0;
}

/* The coefficients. One that the data do not determine is zero. */
KIN_KERNEL uint32_t rls_solve(int n, const kin_num *memory, kin_num *coefficients) {
    uint32_t health = 0;
    KIN_LOOP for (int j = 0; j < n; j++) {
        const kin_num *column = &memory[UD_SIZE(j + 1)];
        const uint32_t condition = rls_condition(n, memory, j);
        kin_num sum = column[0];
        KIN_LOOP for (int i = 0; i < j; i++) {
            sum = num_madd(num_neg(column[i + 1]), coefficients[i], sum);
        }
        coefficients[j] = condition == KIN_UNDETERMINED ? NUM_ZERO : sum;
        health |= condition;
    }
    return health;
}

/* One step of the normalised gradient: `rate` times the error, over bias + |regressors|^2. */
static inline uint32_t gradient_update(int n, kin_num *coefficients, const kin_num *row,
                                       kin_num rate, kin_num bias, uint32_t dither) {
    kin_num error = row[0];
    kin_num power = bias;
    for (int j = 0; j < n; j++) {
        error = num_madd(num_neg(row[j + 1]), coefficients[j], error);
        power = num_madd(row[j + 1], row[j + 1], power);
    }
    if (num_is_zero(power)) {
        return KIN_IDLE;
    }
    const kin_num step = num_mul(num_mul(rate, error), num_recip_positive(power));
    uint32_t health = 0;
    for (int j = 0; j < n; j++) {
        coefficients[j] = num_madd_nudge(step, row[j + 1], coefficients[j], dither);
        health |= num_tidy(&coefficients[j]);
    }
    return health;
}

#endif
