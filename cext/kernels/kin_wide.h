/* Sums and products with 53 bits, in integers, for the few expressions that 30 bits cannot hold.
 *
 * A kin_wide has the layout of an IEEE double. Results are rounded to nearest. There is no
 * infinity: what overflows stays at the largest value, which no state or variance can store.
 */
#ifndef KIN_WIDE_H
#define KIN_WIDE_H

#include "kin_ieee.h"
#include "kin_math_fixed.h"

#ifdef __GNUC__
#define WIDE_CALLED static __attribute__((noinline, unused))
#else
#define WIDE_CALLED static
#endif

#define WIDE_SIGN UINT64_C(0x8000000000000000)
#define WIDE_ONE UINT64_C(0x3FF0000000000000)
#define WIDE_HALF UINT64_C(0x3FE0000000000000)
#define WIDE_HUGE UINT64_C(0x7FEFFFFFFFFFFFFF)
#define WIDE_MISSING UINT64_C(0x7FF8000000000000)
#define WIDE_BITS 53

KIN_INLINE uint64_t wide_join(uint32_t high, uint32_t low) {
    return (uint64_t)high << 32 | low;
}

KIN_INLINE uint32_t wide_top(uint64_t x) {
    return (uint32_t)(x >> 32);
}

KIN_INLINE uint64_t wide_left(uint64_t x, int32_t shift) {
    return (uint64_t)kin_enlarge((int64_t)x, shift);
}

/* x / 2^shift, rounded down, for any shift that is not negative. */
KIN_INLINE uint64_t wide_right(uint64_t x, int32_t shift) {
    const uint32_t high = wide_top(x);
    if (shift >= 32) {
        return shift < 64 ? high >> (shift - 32) : 0;
    }
    return wide_join(high >> shift, (uint32_t)x >> shift | high << 1 << (31 - shift));
}

KIN_INLINE uint64_t wide_word_product(uint32_t a, uint32_t b) {
#ifdef KIN_FULL_ALU
    return (uint64_t)a * b;
#else
    const uint32_t first = (a >> 16) * (b & 0xFFFF) + ((a & 0xFFFF) * (b & 0xFFFF) >> 16);
    const uint32_t second = (b >> 16) * (a & 0xFFFF) + (first & 0xFFFF);
    return wide_join((a >> 16) * (b >> 16) + (first >> 16) + (second >> 16), a * b);
#endif
}

/* a * b / 2^64, rounded down. */
WIDE_CALLED uint64_t wide_high_product(uint64_t a, uint64_t b) {
    const uint64_t first = wide_word_product(wide_top(a), (uint32_t)b) +
                           wide_top(wide_word_product((uint32_t)a, (uint32_t)b));
    const uint64_t second = wide_word_product(wide_top(b), (uint32_t)a) + (uint32_t)first;
    return wide_word_product(wide_top(a), wide_top(b)) + wide_top(first) + wide_top(second);
}

/* |a| is wide_mantissa(a) * 2^wide_exponent(a), and the mantissa's top bit is set. */
KIN_INLINE uint64_t wide_mantissa(kin_wide a) {
    return wide_left(a, 11) | WIDE_SIGN;
}

KIN_INLINE int32_t wide_exponent(kin_wide a) {
    return (int32_t)(wide_top(a) >> 20 & 0x7FF) - 1086;
}

KIN_INLINE bool wide_is_zero(kin_wide a) {
    return (wide_top(a) & UINT32_C(0x7FF00000)) == 0;
}

KIN_INLINE bool wide_is_negative(kin_wide a) {
    return wide_top(a) >> 31 != 0;
}

/* size * 2^exponent, with the sign bit of `sign`. */
WIDE_CALLED kin_wide wide_pack(uint64_t size, int32_t exponent, uint32_t sign) {
    if (size == 0) {
        return 0;
    }
    const int32_t zeros = wide_top(size) != 0 ? kin_leading_zeros(wide_top(size))
                                              : 32 + kin_leading_zeros((uint32_t)size);
    const int32_t biased = exponent - zeros + 1086;
    sign &= UINT32_C(0x80000000);
    if (biased <= 0 || biased >= 0x7FE) {
        return biased <= 0 ? 0 : WIDE_HUGE | wide_join(sign, 0);
    }
    size = wide_left(size, zeros);
    const uint32_t dropped = (uint32_t)size & 0x7FF;
    const uint32_t odd = (uint32_t)size >> 11 & 1;
    /* The leading bit adds one to the exponent's field, and so does a carry out of the rounding. */
    return wide_join(sign | (uint32_t)(biased - 1) << 20, 0) + wide_right(size, 11) +
           (dropped + odd > 0x400 ? 1U : 0U);
}

WIDE_CALLED kin_wide wide_from_num(kin_num a) {
    return wide_pack(kin_magnitude(a.mantissa), a.exponent, (uint32_t)a.mantissa);
}

/* The nearest kin_num. */
WIDE_CALLED kin_num wide_round(kin_wide a) {
    return kin_from_ieee(wide_top(a), (uint32_t)a);
}

KIN_INLINE kin_wide wide_neg(kin_wide a) {
    return a ^ WIDE_SIGN;
}

KIN_INLINE kin_wide wide_abs(kin_wide a) {
    return a & ~WIDE_SIGN;
}

WIDE_CALLED kin_wide wide_add(kin_wide a, kin_wide b) {
    const bool swap = wide_abs(a) < wide_abs(b);
    const kin_wide large = swap ? b : a;
    const kin_wide small = swap ? a : b;
    if (wide_is_zero(small)) {
        return large;
    }
    const int32_t exponent = wide_exponent(large) + 1;
    const uint64_t first = wide_right(wide_mantissa(large), 1);
    const uint64_t second = wide_right(wide_mantissa(small), exponent - wide_exponent(small));
    return wide_pack(wide_is_negative(a ^ b) ? first - second : first + second, exponent,
                     wide_top(large));
}

KIN_INLINE kin_wide wide_sub(kin_wide a, kin_wide b) {
    return wide_add(a, wide_neg(b));
}

WIDE_CALLED kin_wide wide_mul(kin_wide a, kin_wide b) {
    if (wide_is_zero(a) || wide_is_zero(b)) {
        return 0;
    }
    return wide_pack(wide_high_product(wide_mantissa(a), wide_mantissa(b)),
                     wide_exponent(a) + wide_exponent(b) + 64, wide_top(a ^ b));
}

KIN_INLINE kin_wide wide_select(kin_wide test, kin_wide a, kin_wide b) {
    return wide_is_zero(test) || wide_is_negative(test) ? b : a;
}

WIDE_CALLED kin_wide wide_max(kin_wide a, kin_wide b) {
    return wide_select(wide_sub(a, b), a, b);
}

/* What wide_round leaves out. */
static inline kin_num wide_remainder(kin_wide a) {
    return wide_round(wide_sub(a, wide_from_num(wide_round(a))));
}

static inline void wide_round_all(int count, const kin_wide *wide, kin_num *narrow) {
    for (int i = 0; i < count; i++) {
        narrow[i] = kin_from_ieee(wide_top(wide[i]), (uint32_t)wide[i]);
    }
}

/* Entry i of an array that the caller gave with 53 bits, or else with 30. */
WIDE_CALLED kin_wide wide_given(const kin_wide *wide, const kin_num *narrow, int i) {
    return wide && !num_is_missing(narrow[i]) ? wide[i] : wide_from_num(narrow[i]);
}

/* A setting that the caller gave with 30 bits, and left at its default, gets all of that. */
WIDE_CALLED kin_wide wide_setting(const kin_wide *wide, const kin_num *narrow, int i,
                                  kin_wide usual) {
    const kin_num rounded = wide_round(usual);
    const bool same =
        rounded.mantissa == narrow[i].mantissa && rounded.exponent == narrow[i].exponent;
    return !wide && same ? usual : wide_given(wide, narrow, i);
}

WIDE_CALLED kin_wide state_wide(const kin_state *state) {
    const uint64_t bits = (uint64_t)state->value;
    return wide_pack(state->value < 0 ? 0 - bits : bits, state->exponent, wide_top(bits));
}

/* As state_add and state_move. */
WIDE_CALLED uint32_t state_add_wide(kin_state *state, kin_wide change) {
    const uint32_t health = state_add(state, wide_round(change));
    return health | state_add(state, wide_remainder(change));
}

WIDE_CALLED uint32_t state_move_wide(kin_state *state, kin_wide change) {
    const uint32_t health = state_move(state, wide_round(change));
    return health | state_add(state, wide_remainder(change));
}

/* Whether even 53 bits were too few for a state's change, whose terms are as large as 2^scale. */
WIDE_CALLED uint32_t wide_review(const kin_state *state, int32_t scale, kin_num variance) {
    const bool noticed = 2 * (scale - WIDE_BITS + 4) > num_size(variance) && !num_is_zero(variance);
    return noticed && scale > num_size(state_value(state)) + 8 ? KIN_IMPRECISE : 0;
}

/* A 30-bit number whose last bit is as large as the rounding of a residual formed with 53 bits,
 * from terms as large as 2^scale and a reading that has 53 bits too if `wide`. */
WIDE_CALLED kin_num wide_like(const kin_wide *wide, kin_num reading, kin_num residual,
                              int32_t scale) {
    const int32_t gained = WIDE_BITS - NUM_BITS;
    const int32_t size = kin_larger(num_size(reading) - (wide ? gained : 0), num_size(residual));
    return num_shift(NUM_ONE, kin_larger(size, scale - gained) - 1);
}

/* Whether rounding a value to 30 bits moves it by over about a thousandth of its sigma. */
KIN_INLINE bool wide_is_needed(kin_num value, kin_num variance) {
    return num_square_dwarfs(value, variance, 2 * (NUM_BITS - 10)) && !num_is_zero(variance);
}

/* As wide_given, but a reading whose own noise hides its rounding keeps to 30 bits. */
WIDE_CALLED kin_wide wide_reading(const kin_wide *wide, const kin_num *narrow, int i,
                                  kin_num variance) {
    const bool hidden = !wide_is_needed(narrow[i], variance) && !num_is_zero(variance);
    return wide_given(hidden ? 0 : wide, narrow, i);
}

#endif
