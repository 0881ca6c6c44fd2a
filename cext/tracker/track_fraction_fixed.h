/* Fractions: plain Q28 integers, between -8 and 8. track_fraction_float.h is their twin.
 *
 * A kin_num aligns and normalises in every operation. Fractions do neither, and are five times
 * quicker. They hold what has a known range, such as a rotation, and vectors that share a unit.
 * Such a unit is 2^exponent, and the caller keeps the exponent. Nothing checks the range, and what
 * leaves it wraps around, so each use says why it is safe.
 */
#ifndef KINEST_TRACK_FRACTION_H
#define KINEST_TRACK_FRACTION_H

#include "kin_math_fixed.h"
#include "track_words.h"

typedef int32_t frac;
typedef int64_t frac_sum; /* of products, with nothing rounded off */

enum { FRAC_BITS = 28 };
#define FRAC(x) ((frac)((x) * 0x1p28 + ((x) < 0 ? -0.5 : 0.5)))

TRACK_INLINE frac frac_add(frac a, frac b) {
    return (frac)((uint32_t)a + (uint32_t)b);
}

TRACK_INLINE frac frac_sub(frac a, frac b) {
    return (frac)((uint32_t)a - (uint32_t)b);
}

TRACK_INLINE frac frac_neg(frac a) {
    return frac_sub(0, a);
}

TRACK_INLINE frac frac_max(frac a, frac b) {
    return a > b ? a : b;
}

TRACK_INLINE frac frac_select(frac test, frac a, frac b) {
    return test > 0 ? a : b;
}

/* c + a b, where the units of a and b multiply to a sixteenth of c's. That needs no shift. */
TRACK_INLINE frac frac_fine_madd(frac a, frac b, frac c) {
    return add_high_product(a, b, c);
}

/* Within 2^-25. */
TRACK_INLINE frac frac_mul(frac a, frac b) {
    return (frac)((uint32_t)frac_fine_madd(a, b, 0) << (32 - FRAC_BITS));
}

TRACK_INLINE frac frac_madd(frac a, frac b, frac c) {
    return frac_add(c, frac_mul(a, b));
}

TRACK_INLINE frac_sum frac_accumulate(frac_sum sum, frac a, frac b) {
    return kin_accumulate(sum, a, b);
}

/* Between fractions and words with FRAC_BITS fraction bits. */
TRACK_INLINE frac frac_of_word(int32_t word) {
    return word;
}

TRACK_INLINE int32_t frac_word(frac a) {
    return a;
}

/* The exponent of the least unit in which `a` is under one. */
TRACK_INLINE int32_t frac_exponent(kin_num a) {
    return a.exponent + 31;
}

TRACK_INLINE int32_t frac_shift_count(int32_t bits) {
#ifdef KIN_THUMB2
    if (!__builtin_constant_p(bits)) {
        __asm__("usat %0, #5, %1" : "=r"(bits) : "r"(bits));
        return bits;
    }
#endif
    return bits < 0 ? 0 : bits > 31 ? 31 : bits;
}

/* `a` in units of 2^exponent. What is too large comes out between 4 and 8, with its sign. */
TRACK_INLINE frac frac_of(kin_num a, int32_t exponent) {
    return a.mantissa >> frac_shift_count(exponent - FRAC_BITS - a.exponent);
}

TRACK_INLINE frac frac_of_product(kin_num a, kin_num b, int32_t exponent) {
    const int32_t product = kin_high_product(a.mantissa, b.mantissa);
    return product >> frac_shift_count(exponent - FRAC_BITS - 32 - a.exponent - b.exponent);
}

/* The number that `a` stands for in units of 2^exponent. */
KIN_INLINE kin_num frac_number(frac a, int32_t exponent) {
    return kin_normalise(a + (a == INT32_MIN), exponent - FRAC_BITS);
}

/* The same, for use as a factor at once, like the result of num_factor. */
TRACK_INLINE kin_num frac_factor(frac a, int32_t exponent) {
    return kin_raw(a, exponent - FRAC_BITS);
}

/* The same for a frac_sum that is not negative. */
KIN_INLINE kin_num frac_squares_number(frac_sum sum, int32_t exponent) {
    const uint32_t high = (uint32_t)(sum >> 32) & INT32_MAX;
    if (high == 0) {
        return kin_normalise((int32_t)((uint32_t)sum >> 1), exponent + 1 - 2 * FRAC_BITS);
    }
    const int32_t shift = kin_leading_zeros(high) - 1;
    const uint32_t mantissa = high << shift | (uint32_t)sum >> 1 >> (31 - shift);
    return kin_raw((int32_t)mantissa, exponent + 32 - shift - 2 * FRAC_BITS);
}

/* `a` in a unit that is 2^bits times as large. */
TRACK_INLINE frac frac_in_larger_unit(frac a, int32_t bits) {
    return (frac)((uint32_t)a << frac_shift_count(-bits)) >> frac_shift_count(bits);
}

/* 2^exponent, as a bound that rounding sets. In floating point there is none, and it is zero. */
TRACK_INLINE kin_num frac_resolution(int32_t exponent) {
    return kin_raw(0x40000000, exponent - 30);
}

/* a * factor * 2^exponent, within 2^-27 whatever the factor's size. It must come out under 4. */
TRACK_INLINE frac frac_scaled(frac a, kin_num factor, int32_t exponent) {
    const int32_t bits = frac_exponent(factor) + exponent;
    const int32_t raised = (int32_t)((uint32_t)a << frac_shift_count(bits));
    const frac half = frac_fine_madd(raised, factor.mantissa >> frac_shift_count(-bits), 0);
    return frac_add(half, half);
}

/* 1 / sqrt(a) within 2^-26, in a third of num_rsqrt's time. Zero unless a > 0. */
TRACK_COPIED kin_num quick_rsqrt(kin_num a) {
    if (a.mantissa <= 0) {
        return NUM_ZERO;
    }
    /* a is x * 4^power, with x from 1/4 to 1 in Q31. A parabola in the mantissa gives y, in Q29,
     * within 0.4%; it is the root of two higher where x is half the mantissa. */
    static const int32_t PARABOLAS[2][3] = {
        {KIN_Q31(11814, 10000 * 2), -KIN_Q31(29220, 10000 * 4), KIN_Q31(15796, 10000 * 4)},
        {KIN_Q31(8354, 10000 * 2), -KIN_Q31(20662, 10000 * 4), KIN_Q31(11170, 10000 * 4)}};
    const int32_t power = (a.exponent + 32) >> 1;
    const int32_t *terms = PARABOLAS[a.exponent & 1];
    const int32_t x = a.mantissa >> (~a.exponent & 1);
    int32_t y = 2 * add_high_product(a.mantissa, add_high_product(a.mantissa, terms[0], terms[1]),
                                     terms[2]);
    for (int newton_step = 0; newton_step < 2; newton_step++) {
        const int32_t minus_root = add_high_product(x, y, 0) * -4;            /* Q30 */
        const int32_t shortfall = add_high_product(minus_root, y, 0x8000000); /* Q27 */
        y = add_high_product(y, shortfall * 16, y);
    }
    const int32_t shift = kin_leading_zeros((uint32_t)y) - 1;
    return kin_raw(y << shift, -29 - power - shift);
}

/* For a > 1/8. */
KIN_INLINE frac frac_recip(frac a) {
    return frac_of(num_recip_positive(kin_normalise(a > 0 ? a : 1, -FRAC_BITS)), 0);
}

/* x (terms[0] + x^2 (terms[1] + ...)), with six terms. */
TRACK_INLINE frac frac_odd_series(frac x, const frac terms[6]) {
    const frac x2 = frac_mul(x, x);
    frac sum = frac_madd(terms[5], x2, terms[4]);
    sum = frac_madd(frac_madd(sum, x2, terms[3]), x2, terms[2]);
    return frac_mul(frac_madd(frac_madd(sum, x2, terms[1]), x2, terms[0]), x);
}

#define FRAC_PI 3.141592653589793

/* Within 1e-6. A whole turn is 2^32, so that the angle wraps around by itself. */
KIN_INLINE frac frac_sine_of_turns(uint32_t turns) {
    /* Taylor's series of sin(x pi / 2). */
    static const frac TERMS[6] = {FRAC(1.570796327),  FRAC(-0.645964098), FRAC(0.079692626),
                                  FRAC(-0.004681754), FRAC(0.000160441),  FRAC(-0.000003599)};
    const bool beyond_a_quarter = ((turns + 0x40000000U) & 0x80000000U) != 0;
    return frac_odd_series((int32_t)(beyond_a_quarter ? 0x80000000U - turns : turns) >> 2, TERMS);
}

TRACK_INLINE uint32_t frac_turns(frac angle_rad) {
    return (uint32_t)kin_high_product(angle_rad, FRAC(8 / FRAC_PI)) << 4;
}

TRACK_INLINE frac frac_sin(frac angle_rad) {
    return frac_sine_of_turns(frac_turns(angle_rad));
}

TRACK_INLINE frac frac_cos(frac angle_rad) {
    return frac_sine_of_turns(frac_turns(angle_rad) + 0x40000000U);
}

/* The angle from 0 to pi that has this sine and cosine, within 1e-6. */
KIN_INLINE frac frac_angle(frac sine, frac cosine) {
    static const frac ARCSINE[6] = {FRAC(1.0),        FRAC(1.0 / 6),     FRAC(3.0 / 40),
                                    FRAC(15.0 / 336), FRAC(35.0 / 1152), FRAC(63.0 / 2816)};
    const frac run = frac_max(cosine, frac_neg(cosine));
    const bool steep = sine > run;
    /* Measured from the middle of its eighth of a turn, the angle is small. */
    const frac apart = frac_madd(steep ? run : sine, FRAC(0.923879533),
                                 frac_mul(steep ? sine : run, FRAC(-0.382683432)));
    const frac least = frac_add(FRAC(FRAC_PI / 8), frac_odd_series(apart, ARCSINE));
    const frac acute = steep ? frac_sub(FRAC(FRAC_PI / 2), least) : least;
    return cosine < 0 ? frac_sub(FRAC(FRAC_PI), acute) : acute;
}

#endif
