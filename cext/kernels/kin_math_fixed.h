/* Elementary functions in integers. Each reduces its argument, then sums a Taylor series in Q31.
 * The error bounds are in docs/fixed-point.md. */
#ifndef KIN_MATH_FIXED_H
#define KIN_MATH_FIXED_H

#include "kin_num_fixed.h"

/* n / d in Q31, worked out by the compiler. */
#define KIN_Q31(n, d) ((int32_t)((INT64_C(0x80000000) * (n) + (d) / 2) / (d)))
#define KIN_COUNT(array) ((int)(sizeof(array) / sizeof((array)[0])))
#define KIN_HALF_PI kin_raw(1686629713, -30)

#if defined(KIN_FULL_ALU) && !defined(__OPTIMIZE_SIZE__)
#define KIN_SERIES_LOOP _Pragma("GCC unroll 10")
#else
#define KIN_SERIES_LOOP
#endif

/* The compiler makes one call of several that have the same arguments. */
#ifdef __GNUC__
#define KIN_SHARED_CALL static __attribute__((const, noinline, unused))
#else
#define KIN_SHARED_CALL static
#endif

/* x in Q31, for |x| < 1. */
KIN_INLINE int32_t kin_fraction(kin_num x) {
    return x.exponent >= -31 ? x.mantissa : kin_shift_add(x.mantissa, -31 - x.exponent, 0);
}

/* 1 + x (terms[0] + x (terms[1] + ...)) in Q30, for x in Q31. It must lie between 0 and 2. */
KIN_INLINE int32_t kin_series_q(int32_t x, const int32_t *terms, int count) {
    int32_t sum = terms[--count];
    KIN_SERIES_LOOP while (count-- > 0) {
        sum = terms[count] + 2 * kin_high_product(x, sum);
    }
    return 0x40000000 + kin_high_product(x, sum);
}

/* The same, for |x| < 1. */
KIN_INLINE kin_num kin_series(kin_num x, const int32_t *terms, int count) {
    return kin_normalise(kin_series_q(kin_fraction(x), terms, count), -30);
}

/* x less the nearest whole number of periods, and that number, which must be below 2^15. The
 * period is in three parts, two of them so short that their multiples are exact. */
static inline kin_num kin_reduce(kin_num x, kin_num per_period, const kin_num parts[3],
                                 int32_t *count) {
    *count = 0;
    (void)kin_to_q(num_mul(x, per_period), 0, count);
    if (*count != 0) {
        const kin_num times = kin_normalise(-*count, 0);
        for (int i = 0; i < 3; i++) {
            x = num_madd(times, parts[i], x);
        }
    }
    return x;
}

/* 1 / sqrt(a) by Newton's method from a quadratic guess; NUM_HUGE unless a > 0. */
static inline kin_num num_rsqrt(kin_num a) {
    if (a.mantissa <= 0) {
        return NUM_HUGE;
    }
    /* a is x * 4^power with x from 1/4 to 1 in Q31; y, in Q29, runs from 2 to 1. */
    const int32_t power = (a.exponent + 32) >> 1;
    const int32_t x = (a.exponent & 1) != 0 ? a.mantissa : a.mantissa >> 1;
    const int32_t slope = kin_high_product(x, KIN_Q31(164, 100 * 4)) - KIN_Q31(3285, 1000 * 8);
    int32_t y = KIN_Q31(2671, 1000 * 4) + 4 * kin_high_product(x, slope);
    for (int i = 0; i < 3; i++) {
        const int32_t root = kin_high_product(x, y) * 4;                 /* Q30 */
        const int32_t shortfall = 0x8000000 - kin_high_product(root, y); /* Q27 */
        y += kin_high_product(y, shortfall * 16);
    }
    /* A last step at full width recovers the bits that the narrow formats dropped. */
    const kin_num rough = kin_normalise(y, -29 - power);
    const kin_num lack = num_madd(num_mul(a, rough), num_neg(rough), NUM_ONE);
    return num_madd(lack, num_shift(rough, -1), rough);
}

/* Zero unless a > 0. */
static inline kin_num num_sqrt(kin_num a) {
    return a.mantissa > 0 ? num_mul(a, num_rsqrt(a)) : NUM_ZERO;
}

/* Whether |x| < 1/2, where the sine is worked out as a multiple of x. */
KIN_INLINE bool kin_is_slight(int32_t exponent) {
    return exponent < -31;
}

/* In Q30: the cosine in the upper word, and in the lower the sine, or for a slight x that over x.
 */
KIN_SHARED_CALL int64_t kin_circle(int32_t mantissa, int32_t exponent) {
    static const int32_t SINE[] = {-KIN_Q31(1, 6), KIN_Q31(1, 120), -KIN_Q31(1, 5040),
                                   KIN_Q31(1, 362880), -KIN_Q31(1, 39916800)};
    static const int32_t COSINE[] = {-KIN_Q31(1, 2), KIN_Q31(1, 24), -KIN_Q31(1, 720),
                                     KIN_Q31(1, 40320), -KIN_Q31(1, 3628800)};
    const int32_t two_over_pi = 1367130551; /* in Q31 */
    int32_t quarters = 0;
    int32_t rest; /* in Q31, within an eighth of a turn */
    if (kin_is_slight(exponent)) {
        rest = kin_fraction(kin_raw(mantissa, exponent));
    } else {
        const int64_t turned = kin_accumulate(0, mantissa, two_over_pi);
        const int32_t high = (int32_t)(turned >> 32);
        const int32_t shift = -1 - exponent;
        const int32_t part = (int32_t)((uint32_t)high << (32 - shift) | (uint32_t)turned >> shift);
        quarters = (high >> shift) + (part < 0 ? 1 : 0);
        rest = 2 * kin_high_product(part, KIN_HALF_PI.mantissa) + 1;
    }
    const int32_t square = 2 * kin_high_product(rest, rest);
    int32_t cosine = kin_series_q(square, COSINE, KIN_COUNT(COSINE));
    int32_t sine = kin_series_q(square, SINE, KIN_COUNT(SINE));
    if (!kin_is_slight(exponent)) {
        sine = (int32_t)(kin_accumulate(INT64_C(1) << 30, sine, rest) >> 31);
        if ((quarters & 2) != 0) {
            sine = -sine;
            cosine = -cosine;
        }
    }
    return (quarters & 1) != 0 ? kin_join(-sine, (uint32_t)cosine)
                               : kin_join(cosine, (uint32_t)sine);
}

/* From 2^15 radians on, the angle's own rounding is too coarse, and these three give NUM_HUGE. */
KIN_INLINE kin_num num_sin(kin_num x) {
    if (x.exponent > -16) {
        return NUM_HUGE;
    }
    const kin_num value = kin_normalise((int32_t)kin_circle(x.mantissa, x.exponent), -30);
    return kin_is_slight(x.exponent) ? num_mul(x, value) : value;
}

KIN_INLINE kin_num num_cos(kin_num x) {
    if (x.exponent > -16) {
        return NUM_HUGE;
    }
    return kin_normalise((int32_t)(kin_circle(x.mantissa, x.exponent) >> 32), -30);
}

/* The same angle between -pi and pi. */
static inline kin_num num_wrap(kin_num x) {
    static const kin_num TURN[3] = {{1686372352, -28}, {2108162048, -41}, {1145229700, -54}};
    if (x.exponent > -16) {
        return NUM_HUGE;
    }
    int32_t turns;
    return kin_reduce(x, kin_raw(1367130551, -33), TURN, &turns);
}

static inline kin_num num_atan2(kin_num y, kin_num x) {
    static const int32_t TERMS[] = {
        -KIN_Q31(1, 3), KIN_Q31(1, 5),   -KIN_Q31(1, 7), KIN_Q31(1, 9),   -KIN_Q31(1, 11),
        KIN_Q31(1, 13), -KIN_Q31(1, 15), KIN_Q31(1, 17), -KIN_Q31(1, 19), KIN_Q31(1, 21)};
    const bool steep = num_smaller(num_abs(x), num_abs(y));
    const kin_num rise = num_abs(steep ? x : y);
    const kin_num run = num_abs(steep ? y : x);
    /* Above tan(pi / 8), measure from the diagonal. */
    const bool diagonal = num_smaller(num_mul(run, kin_raw(1779033704, -32)), rise);
    const kin_num t = diagonal ? num_mul(num_sub(rise, run), num_recip(num_add(rise, run)))
                               : num_mul(rise, num_recip(run));
    const kin_num base = diagonal ? num_shift(KIN_HALF_PI, -1) : NUM_ZERO;
    kin_num angle = num_madd(t, kin_series(num_mul(t, t), TERMS, KIN_COUNT(TERMS)), base);
    angle = steep ? num_sub(KIN_HALF_PI, angle) : angle;
    angle = x.mantissa < 0 ? num_sub(num_shift(KIN_HALF_PI, 1), angle) : angle;
    return y.mantissa < 0 ? num_neg(angle) : angle;
}

static inline kin_num num_exp(kin_num x) {
    static const kin_num PARTS[3] = {{1488453632, -31}, {1123811328, -45}, {1598504423, -58}};
    static const int32_t TERMS[] = {KIN_Q31(1, 2),     KIN_Q31(1, 6),     KIN_Q31(1, 24),
                                    KIN_Q31(1, 120),   KIN_Q31(1, 720),   KIN_Q31(1, 5040),
                                    KIN_Q31(1, 40320), KIN_Q31(1, 362880)};
    if (x.exponent > -19) {
        return x.mantissa > 0 ? NUM_HUGE : NUM_ZERO;
    }
    int32_t doublings;
    const kin_num r = kin_reduce(x, kin_raw(1549082005, -30), PARTS, &doublings);
    return num_shift(num_madd(r, kin_series(r, TERMS, KIN_COUNT(TERMS)), NUM_ONE), doublings);
}

/* -NUM_HUGE unless x > 0. */
static inline kin_num num_log(kin_num x) {
    static const int32_t TERMS[] = {KIN_Q31(1, 3), KIN_Q31(1, 5), KIN_Q31(1, 7), KIN_Q31(1, 9),
                                    KIN_Q31(1, 11)};
    if (x.mantissa <= 0) {
        return num_neg(NUM_HUGE);
    }
    /* log(m) = 2 atanh((m - 1) / (m + 1)), with m within a factor sqrt(2) of one. */
    const kin_num m = kin_raw(x.mantissa, x.mantissa > 1518500250 ? -31 : -30);
    const int32_t excess = m.exponent == -31 ? m.mantissa + INT32_MIN : m.mantissa - 0x40000000;
    const kin_num s = num_mul(kin_normalise(excess, m.exponent), num_recip(num_add(m, NUM_ONE)));
    const kin_num rest =
        num_mul(num_shift(s, 1), kin_series(num_mul(s, s), TERMS, KIN_COUNT(TERMS)));
    return num_madd(kin_normalise(x.exponent - m.exponent, 0), kin_raw(1488522236, -31), rest);
}

#endif
