/* The measurement update of a Kalman filter, one reading at a time (Bierman). */
#ifndef KIN_EKF_H
#define KIN_EKF_H

#include "kin_ud.h"

/* A miss beyond four sigma adds this much to a signal's doubt, and a hit takes one away. */
enum { EKF_MISS = 4, EKF_DOUBT_LIMIT = 5 * EKF_MISS, EKF_MOST_DOUBT = 2 * EKF_DOUBT_LIMIT };

typedef struct {
    kin_num value;    /* or any number whose last bit is as large as the residual's rounding */
    kin_num residual; /* the value less its prediction, from the states as corrected so far */
    kin_num variance;
    kin_num gate2;   /* the squared gate in sigmas; zero for none */
    kin_num sigmas2; /* set by the update: the residual in sigmas, squared */
} ekf_reading;

/* Whether x is outside a range. In fixed point its exponent mostly settles that. */
KIN_INLINE bool ekf_outside(kin_num x, kin_num low, kin_num high) {
#ifdef KIN_FIXED_H
    if (low.mantissa < 0 && high.mantissa > 0 && x.exponent < low.exponent &&
        x.exponent < high.exponent) {
        return false;
    }
#endif
    return num_less(x, low) || num_less(high, x);
}

/* The residual once `correction`, from earlier readings of this step, is allowed for. */
KIN_KERNEL kin_num ekf_corrected(int n, int first, const kin_num *h, const kin_num *correction,
                                 kin_num residual) {
    return num_neg(ud_dot(n - first, &h[first], &correction[first], num_neg(residual)));
}

/* f = U' h for a reading of the single state `first`. */
KIN_KERNEL void ekf_direct(int n, const kin_num *ud, int first, kin_num *f) {
    KIN_LOOP for (int j = first; j < n; j++) {
        f[j] = ud_unit(ud, first, j);
    }
}

/* The residual's variance, summed column by column into `spread`, with D f in `gain`. */
KIN_KERNEL kin_num ekf_spread(int n, const kin_num *ud, int first, const kin_num *f,
                              kin_num variance, kin_num *gain, kin_num *spread) {
    KIN_LOOP for (int j = first; j < n; j++) {
        gain[j] = num_mul(ud[UD_AT(j, j)], f[j]);
        spread[j] = variance = num_madd(gain[j], f[j], variance);
    }
    return variance;
}

/* Takes the reading into the factors. `gain` becomes P h, from before the reading. */
KIN_KERNEL void ekf_absorb(int n, kin_num *ud, int first, const kin_num *f, kin_num variance,
                           kin_num *gain, const kin_num *spread, kin_num last_inverse,
                           uint32_t dither) {
    kin_num inverse = NUM_ZERO;
    KIN_LOOP for (int j = first; j < n; j++) {
        kin_num *column = &ud[UD_SIZE(j)];
        const kin_num part = gain[j];
        if (j == first) {
            KIN_LOOP for (int i = 0; i < j; i++) {
                gain[i] = num_mul(column[i], part);
            }
        } else if (!num_is_zero(f[j])) {
            const ud_pair factors = {num_factor(num_neg(f[j]), inverse), part};
            ud_cross(j, column, gain, &factors, dither);
        }
        if (!num_is_zero(part) && !num_is_zero(spread[j])) {
            inverse = j == n - 1 ? last_inverse : num_recip_positive(spread[j]);
            /* D shrinks by variance / spread. A slight shrink is exact only as a difference. */
            column[j] =
                num_dwarfs(spread[j], variance, 1)
                    ? num_mul(column[j], num_factor(variance, inverse))
                    : num_madd_nudge(num_neg(part), num_factor(part, inverse), column[j], dither);
        }
        variance = spread[j];
    }
}

KIN_INLINE uint32_t ekf_count_miss(bool missed, uint8_t *doubt) {
    if (missed) {
        *doubt = (uint8_t)(*doubt + (*doubt < EKF_MOST_DOUBT ? EKF_MISS : 0));
    } else if (*doubt > 0) {
        --*doubt;
    }
    return *doubt >= EKF_DOUBT_LIMIT ? KIN_DIVERGED : 0;
}

/* Once the reading's `sigmas2` is known. */
KIN_INLINE uint32_t ekf_judge(const ekf_reading *reading, uint8_t *doubt) {
    return ekf_count_miss(num_smaller(num_shift(NUM_ONE, 4), reading->sigmas2), doubt);
}

KIN_INLINE bool ekf_fails_gate(const ekf_reading *reading) {
    return num_is_positive(reading->gate2) && num_smaller(reading->gate2, reading->sigmas2);
}

/* Adds a reading to the states' `correction` with a constant gain. `inverse` is one over the
 * residual's variance. */
KIN_KERNEL uint32_t ekf_update_steady(int n, const kin_num *gain, kin_num inverse,
                                      ekf_reading *reading, uint8_t *doubt, kin_num *correction) {
    reading->sigmas2 = num_mul(reading->residual, num_factor(reading->residual, inverse));
    const uint32_t health = ekf_judge(reading, doubt);
    if (ekf_fails_gate(reading)) {
        return health | KIN_REJECTED;
    }
    KIN_LOOP for (int i = 0; i < n; i++) {
        correction[i] = num_madd(gain[i], reading->residual, correction[i]);
    }
    return health;
}

/* Judges a reading whose residual has the variance `total`; `step` is the one over the other.
 * Unless the result has KIN_REJECTED, the reading is to be taken in. */
KIN_INLINE uint32_t ekf_weigh(ekf_reading *reading, kin_num total, kin_num step, uint8_t *doubt) {
    reading->sigmas2 = num_mul(reading->residual, step);
#ifdef KIN_EKF_WATCH
    KIN_EKF_WATCH(reading->sigmas2, reading->gate2, total);
#endif
    const uint32_t health = ekf_judge(reading, doubt);
    if (ekf_fails_gate(reading)) {
        return health | KIN_REJECTED;
    }
    /* The reading's last bit must be well below the prediction's sigma, after this update too. */
    if (num_square_dwarfs(reading->value, reading->variance, NUM_BITS - 11)) {
        const kin_num predicted = num_sub(total, reading->variance);
        const bool sure =
            num_smaller(predicted, reading->variance) || num_is_zero(reading->variance);
        const kin_num finest = sure && !num_is_zero(predicted) ? predicted : reading->variance;
        if (num_square_dwarfs(reading->value, finest, 2 * NUM_BITS - 11)) {
            return health | KIN_IMPRECISE;
        }
    }
    return health;
}

/* Updates the factors with one reading, given f = U' h, and adds to the states' `correction`. */
KIN_KERNEL uint32_t ekf_update(int n, kin_num *ud, int first, const kin_num *f,
                               ekf_reading *reading, uint32_t dither, uint8_t *doubt,
                               kin_num *correction, kin_num *scratch_2n) {
    kin_num *gain = scratch_2n;
    kin_num *spread = scratch_2n + n;
    const kin_num total = ekf_spread(n, ud, first, f, reading->variance, gain, spread);
    if (!num_is_positive(total) || num_less(reading->variance, NUM_ZERO)) {
        return KIN_REJECTED;
    }
    const kin_num inverse = num_recip_positive(total);
    const kin_num step = num_factor(reading->residual, inverse);
    const uint32_t health = ekf_weigh(reading, total, step, doubt);
    if ((health & KIN_REJECTED) != 0) {
        return health;
    }
    ekf_absorb(n, ud, first, f, reading->variance, gain, spread, inverse, dither);
    KIN_LOOP for (int i = 0; i < n; i++) {
        correction[i] = num_madd(gain[i], step, correction[i]);
    }
    return health;
}

/* After ekf_update, for a reading of the single state `first`. A reading far sharper than the prior
 * leaves that row of U as a difference that cancels; this is the same row as a ratio. */
KIN_KERNEL void ekf_sharpen(int n, kin_num *ud, int first, const kin_num *f, kin_num variance,
                            const kin_num *scratch_2n) {
    const kin_num *spread = scratch_2n + n;
    for (int j = n - 1; j > first && num_dwarfs(spread[j - 1], variance, 8); j--) {
        const kin_num share = num_mul(variance, num_recip(num_mul(f[first], spread[j - 1])));
        ud[UD_AT(first, j)] = num_mul(f[j], share);
    }
}

/* After ekf_update, for a reading of several states, where no ratio helps: whether the rounding of
 * U now adds a noticeable part to the variance of what was read. */
KIN_KERNEL uint32_t ekf_blunted(int n, const kin_num *ud, int first, const kin_num *f,
                                kin_num variance, const kin_num *scratch_2n) {
    const kin_num total = scratch_2n[2 * n - 1];
    if (!num_dwarfs(total, variance, 2 * NUM_BITS - 10) || num_is_zero(variance)) {
        return 0;
    }
    for (int j = first + 1; j < n; j++) {
        const kin_num left = num_mul(num_mul(f[j], f[j]), ud[UD_AT(j, j)]);
        if (num_dwarfs(left, variance, 2 * NUM_BITS - 9)) {
            return KIN_IMPRECISE;
        }
    }
    return 0;
}

/* A reading far sharper than a vague prior may move the states by more sigmas than 30 bits hold.
 * If this one would, it only adds that move to `correction`, and the caller takes it in again from
 * there. So vague a prior weighs too little for its move to matter. */
KIN_RARE bool ekf_leap_far(int n, const kin_num *ud, int first, const kin_num *f,
                           const ekf_reading *reading, kin_num *correction, kin_num *scratch_2n) {
    const kin_num miss2 = num_mul(reading->residual, reading->residual);
    if (!num_is_positive(reading->variance) || !num_less(num_shift(reading->variance, 32), miss2)) {
        return false;
    }
    kin_num *gain = scratch_2n;
    const kin_num total = ekf_spread(n, ud, first, f, reading->variance, gain, scratch_2n + n);
    const kin_num inverse = num_recip_positive(total);
    const kin_num sigmas2 = num_mul(miss2, inverse);
    /* The square of how far the moved prior pulls the result, in its sigmas. */
    const kin_num pull2 = num_mul(sigmas2, num_mul(reading->variance, inverse));
    if (num_less(num_shift(NUM_ONE, -20), pull2) ||
        (num_is_positive(reading->gate2) && num_less(reading->gate2, sigmas2))) {
        return false;
    }
    for (int j = first; j < n; j++) {
        const kin_num part = num_mul(gain[j], num_mul(reading->residual, inverse));
        for (int i = 0; i <= j; i++) {
            correction[i] = num_madd(ud_unit(ud, i, j), part, correction[i]);
        }
    }
    return true;
}

KIN_INLINE bool ekf_leap(int n, const kin_num *ud, int first, const kin_num *f,
                         const ekf_reading *reading, kin_num *correction, kin_num *scratch_2n) {
    return num_square_dwarfs(reading->residual, reading->variance, 28) &&
           ekf_leap_far(n, ud, first, f, reading, correction, scratch_2n);
}

/* Of m readings with correlated noise, j has been taken in. Each later one becomes what j does not
 * explain of it. A row is n slopes and a residual; `noise` is the packed upper triangle. */
static inline void ekf_decorrelate(int m, int j, int n, kin_num *rows, kin_num *noise) {
    if (!num_is_positive(noise[UD_AT(j, j)])) {
        return;
    }
    const kin_num inverse = num_recip_positive(noise[UD_AT(j, j)]);
    for (int k = j + 1; k < m; k++) {
        const kin_num minus = num_neg(num_mul(noise[UD_AT(j, k)], inverse));
        for (int i = 0; i <= n; i++) {
            rows[k * (n + 1) + i] = num_madd(minus, rows[j * (n + 1) + i], rows[k * (n + 1) + i]);
        }
        for (int i = j + 1; i <= k; i++) {
            noise[UD_AT(i, k)] = num_madd(minus, noise[UD_AT(j, i)], noise[UD_AT(i, k)]);
        }
    }
}

static inline void ekf_clear_group(int n, int m, kin_num *rows, kin_num *noise,
                                   ekf_reading *readings) {
    ud_clear(m, noise);
    for (int i = 0; i < m * (n + 1); i++) {
        rows[i] = NUM_ZERO;
    }
    for (int j = 0; j < m; j++) {
        readings[j].value = num_missing();
    }
}

/* How far back a state must go to be inside its bounds, once `correction` is added to `value`. */
static inline kin_num ekf_overshoot(kin_num value, kin_num correction, kin_num low, kin_num high) {
    const kin_num reached = num_add(value, correction);
    if (!num_less(reached, low) && !num_less(high, reached)) {
        return NUM_ZERO;
    }
    return num_sub(num_less(reached, low) ? low : high, reached);
}

/* Makes `correction` the likeliest one that moves state j `back`, given that state's column of the
 * covariance. The covariance stays, so the state can leave its bound again. */
static inline void ekf_confine(int n, const kin_num *column, int j, kin_num back,
                               kin_num *correction) {
    if (!num_is_positive(column[j])) {
        return;
    }
    const kin_num step = num_mul(back, num_recip_positive(column[j]));
    for (int i = 0; i < n; i++) {
        correction[i] = num_madd(column[i], step, correction[i]);
    }
}

/* Where a state lies in a filter's factors. */
typedef struct {
    int16_t offset;   /* of its block's factors */
    int16_t exponent; /* of its last bit; EKF_MOVING if it has no range */
    uint8_t count;    /* of its block's states */
    uint8_t column;
} ekf_place;

enum { EKF_MOVING = INT16_MAX };

/* Makes a state independent of the others. A missing variance keeps the one that it has. */
static inline void ekf_detach(kin_num *factors, const ekf_place *place, kin_num variance,
                              kin_num *scratch_n) {
    kin_num *ud = factors + place->offset;
    if (num_is_missing(variance)) {
        variance = ud_entry(place->count, ud, place->column, place->column);
    }
    ud_detach(place->count, ud, place->column, variance, scratch_n);
}

static inline void ekf_free(kin_num *factors, const ekf_place *place, kin_num variance,
                            kin_num *scratch_n) {
    ud_add_diagonal(factors + place->offset, place->column, variance, UD_NO_DITHER, scratch_n);
}

static inline uint32_t ekf_assign(kin_state *state, const ekf_place *place, kin_num value) {
    state_clear(state, place->exponent == EKF_MOVING ? 0 : place->exponent);
    /* NOLINTNEXTLINE(bugprone-branch-clone): in floating point the two are one function. */
    return place->exponent == EKF_MOVING ? state_move(state, value) : state_add(state, value);
}

#ifdef KIN_FIXED_H
/* For a state whose last bit is coarse beside its D: whether it is so beside its whole variance,
 * and coarser than a double's would be. */
KIN_RARE uint32_t ekf_coarse(const kin_state *state, int n, const kin_num *ud, int j) {
    for (int k = j + 1; k < n; k++) {
        const int32_t exponent = 2 * num_size(ud[UD_AT(j, k)]) + ud[UD_AT(k, k)].exponent;
        if (!state_is_coarse(state, kin_raw(1, exponent))) {
            return 0;
        }
    }
    return state_is_small(state) ? KIN_IMPRECISE : 0;
}
#endif

#endif
