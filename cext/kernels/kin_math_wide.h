/* Elementary functions of kin_wide. Most refine the 30-bit result by one step of Newton's method.
 * The error bounds are in docs/fixed-point.md. */
#ifndef KIN_MATH_WIDE_H
#define KIN_MATH_WIDE_H

#include "kin_wide.h"

#define WIDE_FOUR UINT64_C(0x4010000000000000)
#define WIDE_QUARTERS_PER_RADIAN UINT64_C(0x3FE45F306DC9C883)
#define WIDE_TURNS_PER_RADIAN UINT64_C(0x3FC45F306DC9C883)
#define WIDE_PER_LOG_2 UINT64_C(0x3FF71547652B82FE)

WIDE_CALLED kin_wide wide_recip(kin_wide a) {
    if (wide_is_zero(a)) {
        return WIDE_HUGE;
    }
    const kin_wide rough = wide_from_num(num_recip(wide_round(a)));
    return wide_add(rough, wide_mul(rough, wide_sub(WIDE_ONE, wide_mul(a, rough))));
}

/* Zero unless a > 0. */
WIDE_CALLED kin_wide wide_sqrt(kin_wide a) {
    if (wide_is_zero(a) || wide_is_negative(a)) {
        return 0;
    }
    const kin_num inverse = num_rsqrt(wide_round(a));
    const kin_wide rough = wide_mul(a, wide_from_num(inverse));
    const kin_wide lack = wide_sub(a, wide_mul(rough, rough));
    return wide_add(rough, wide_mul(lack, wide_from_num(num_shift(inverse, -1))));
}

/* The whole number at or below a. */
WIDE_CALLED kin_wide wide_round_down(kin_wide a) {
    if (wide_is_zero(a) || wide_exponent(a) >= 0) {
        return a;
    }
    const uint64_t size = wide_right(wide_mantissa(a), -wide_exponent(a));
    const kin_wide whole = wide_pack(size, 0, wide_top(a));
    return wide_is_negative(a) && whole != a ? wide_sub(whole, WIDE_ONE) : whole;
}

/* A quotient is a product with a reciprocal here, so 6 / 3 may fall short of 2 by a few last bits.
 * That much is made up first. */
static inline kin_wide wide_floor(kin_wide a) {
    const kin_wide slack = wide_mul(wide_abs(a), UINT64_C(0x3CD0000000000000)); /* 2^-50 */
    return wide_round_down(wide_add(a, slack < WIDE_HALF ? slack : 0));
}

/* a less a whole number of b, with the sign of b. */
static inline kin_wide wide_mod(kin_wide a, kin_wide b) {
    const kin_wide rest = wide_sub(a, wide_mul(b, wide_floor(wide_mul(a, wide_recip(b)))));
    return wide_is_negative(rest ^ b) ? 0 : rest;
}

/* x less `count` periods. The first two parts of the period have 26 bits, so that their multiples
 * are exact up to 2^27. */
WIDE_CALLED kin_wide wide_reduce(kin_wide x, kin_wide count, const kin_wide period[3]) {
    for (int i = 0; i < 3 && !wide_is_zero(count); i++) {
        x = wide_sub(x, wide_mul(count, period[i]));
    }
    return x;
}

/* |x| in Q64, for |x| < 1. */
static inline uint64_t wide_fraction(kin_wide x) {
    return wide_is_zero(x) ? 0 : wide_right(wide_mantissa(x), -64 - wide_exponent(x));
}

/* The sum of (+-x)^k / (first + stride * k)!, for x in Q64 below 0.7. It must lie below 2. */
WIDE_CALLED kin_wide wide_series(uint64_t x, bool alternating, int first, int stride) {
    /* clang-format off */
    static const uint64_t INVERSE_FACTORIALS[] = { /* in Q63 */
        WIDE_SIGN, WIDE_SIGN, WIDE_SIGN / 2, WIDE_SIGN / 6, WIDE_SIGN / 24, WIDE_SIGN / 120,
        WIDE_SIGN / 720, WIDE_SIGN / 5040, WIDE_SIGN / 40320, WIDE_SIGN / 362880,
        WIDE_SIGN / 3628800, WIDE_SIGN / 39916800, WIDE_SIGN / 479001600, WIDE_SIGN / 6227020800,
        WIDE_SIGN / 87178291200, WIDE_SIGN / 1307674368000, WIDE_SIGN / 20922789888000,
        WIDE_SIGN / 355687428096000};
    /* clang-format on */
    uint64_t sum = 0;
    for (int k = first + 16; k >= first; k -= stride) {
        const uint64_t rest = wide_high_product(x, sum);
        sum = alternating ? INVERSE_FACTORIALS[k] - rest : INVERSE_FACTORIALS[k] + rest;
    }
    return wide_pack(sum, -63, 0);
}

static inline kin_wide wide_nearest(kin_wide a) {
    return wide_round_down(wide_add(a, WIDE_HALF));
}

static inline kin_wide wide_less_quarters(kin_wide x, kin_wide quarters) {
    static const kin_wide QUARTER[3] = {UINT64_C(0x3FF921FB50000000), UINT64_C(0x3E5110B460000000),
                                        UINT64_C(0x3C91A62633145C07)};
    return wide_reduce(x, quarters, QUARTER);
}

/* From 2^44 radians on, an angle's own rounding is too coarse, and its functions are WIDE_HUGE. */
KIN_INLINE bool wide_is_angle(kin_wide x) {
    return wide_exponent(x) + 64 <= 44;
}

/* The same angle between -pi and pi. */
static inline kin_wide wide_wrap(kin_wide x) {
    const kin_wide turns = wide_nearest(wide_mul(x, WIDE_TURNS_PER_RADIAN));
    return wide_is_angle(x) ? wide_less_quarters(x, wide_mul(turns, WIDE_FOUR)) : WIDE_HUGE;
}

/* sin(x + ahead * pi / 2) */
WIDE_CALLED kin_wide wide_sine(kin_wide x, uint32_t ahead) {
    if (!wide_is_angle(x)) {
        return WIDE_HUGE;
    }
    const kin_wide count = wide_nearest(wide_mul(x, WIDE_QUARTERS_PER_RADIAN));
    const kin_wide r = wide_less_quarters(x, count);
    const uint64_t r2 = wide_high_product(wide_fraction(r), wide_fraction(r));
    const uint32_t size = (uint32_t)wide_right(wide_mantissa(count), -wide_exponent(count));
    const uint32_t quarters = wide_is_negative(count) ? ahead - size : ahead + size;
    const kin_wide value = (quarters & 1) != 0 ? wide_series(r2, true, 0, 2)
                                               : wide_mul(r, wide_series(r2, true, 1, 2));
    return (quarters & 2) != 0 ? wide_neg(value) : value;
}

static inline kin_wide wide_sin(kin_wide x) {
    return wide_sine(x, 0);
}

static inline kin_wide wide_cos(kin_wide x) {
    return wide_sine(x, 1);
}

WIDE_CALLED kin_wide wide_atan2(kin_wide y, kin_wide x) {
    const kin_wide rough = wide_from_num(num_atan2(wide_round(y), wide_round(x)));
    const kin_wide sine = wide_sin(rough);
    const kin_wide cosine = wide_cos(rough);
    const kin_wide across = wide_sub(wide_mul(y, cosine), wide_mul(x, sine));
    const kin_wide along = wide_add(wide_mul(x, cosine), wide_mul(y, sine));
    return wide_add(rough, wide_mul(across, wide_recip(along)));
}

WIDE_CALLED kin_wide wide_exp(kin_wide x) {
    static const kin_wide LOG_2[3] = {UINT64_C(0x3FE62E42F8000000), UINT64_C(0x3E4BE8E7B8000000),
                                      UINT64_C(0x3CA35793C7673008)};
    if (wide_exponent(x) + 64 > 10) {
        return wide_is_negative(x) ? 0 : WIDE_HUGE;
    }
    const kin_wide count = wide_nearest(wide_mul(x, WIDE_PER_LOG_2));
    const kin_wide r = wide_reduce(x, count, LOG_2);
    const kin_wide value = wide_series(wide_fraction(r), wide_is_negative(r), 0, 1);
    const int32_t doublings = num_to_q(wide_round(count), 0, INT16_MAX);
    return wide_pack(wide_mantissa(value), wide_exponent(value) + doublings, 0);
}

/* -WIDE_HUGE unless x > 0. */
WIDE_CALLED kin_wide wide_log(kin_wide x) {
    if (wide_is_zero(x) || wide_is_negative(x)) {
        return wide_neg(WIDE_HUGE);
    }
    const kin_wide rough = wide_from_num(num_log(wide_round(x)));
    const kin_wide lack = wide_sub(wide_mul(x, wide_exp(wide_neg(rough))), WIDE_ONE);
    return wide_add(rough, wide_mul(lack, wide_sub(WIDE_ONE, wide_mul(lack, WIDE_HALF))));
}

#endif
