/* The kernels' arithmetic in integers. kin_num_float.h has the same functions in floating point.
 *
 * A product or reciprocal is within 2^-28 of its value; a sum is within 2^-28 of its larger term.
 */
#ifndef KIN_NUM_H
#define KIN_NUM_H

#include "kin_fixed.h"
#include "kin_health.h"

typedef kin_fixed kin_num;
typedef kin_fixed_state kin_state;

#define NUM_BITS 30
#define NUM_ZERO kin_raw(0, KIN_ZERO_EXPONENT)
#define NUM_ONE kin_raw(0x40000000, -30)
/* What a division by zero gives; it overflows whatever it is stored in. */
#define NUM_HUGE kin_raw(0x40000000, 8 * KIN_EXPONENT_LIMIT)

/* A constant of ordinary size, from 1e-6 to 1e3. The compiler does the arithmetic. */
#define NUM(x) kin_normalise((int32_t)((x) * 0x1p21 + 0.5), -21)

KIN_INLINE bool num_is_zero(kin_num a) {
    return a.mantissa == 0;
}

KIN_INLINE bool num_is_missing(kin_num a) {
    return a.exponent < KIN_ZERO_EXPONENT;
}

KIN_INLINE bool num_is_positive(kin_num a) {
    return a.mantissa > 0;
}

KIN_INLINE kin_num num_neg(kin_num a) {
    return kin_raw(-a.mantissa, a.exponent);
}

KIN_INLINE kin_num num_abs(kin_num a) {
    return kin_raw((int32_t)kin_magnitude(a.mantissa), a.exponent);
}

/* a * 2^bits */
KIN_INLINE kin_num num_shift(kin_num a, int32_t bits) {
    return kin_raw(a.mantissa, a.mantissa == 0 ? a.exponent : a.exponent + bits);
}

/* a < b, where neither is negative. */
KIN_INLINE bool num_smaller(kin_num a, kin_num b) {
    return a.exponent != b.exponent ? a.exponent < b.exponent : a.mantissa < b.mantissa;
}

KIN_INLINE bool num_less(kin_num a, kin_num b) {
    if ((a.mantissa ^ b.mantissa) < 0 || a.exponent == b.exponent) {
        return a.mantissa < b.mantissa;
    }
    return (a.exponent < b.exponent) != (a.mantissa < 0);
}

/* Whether |a| is over 2^bits times |b|, to within a factor of two. */
KIN_INLINE bool num_dwarfs(kin_num a, kin_num b, int32_t bits) {
    return a.exponent - b.exponent > bits;
}

/* Whether a^2 is over 2^bits times b, to within a factor of four. */
KIN_INLINE bool num_square_dwarfs(kin_num a, kin_num b, int32_t bits) {
    return 2 * a.exponent + 31 - b.exponent > bits;
}

/* The power of two just above |a|; far below any other for zero. */
KIN_INLINE int32_t num_size(kin_num a) {
    return a.exponent + 31;
}

KIN_INLINE kin_num num_missing(void) {
    return kin_missing();
}

KIN_INLINE kin_num num_max(kin_num a, kin_num b) {
    return num_less(b, a) ? a : b;
}

KIN_INLINE kin_num num_select(kin_num test, kin_num a, kin_num b) {
    return num_is_positive(test) ? a : b;
}

/* One for a missing value, and else zero. */
KIN_INLINE kin_num num_absent(kin_num a) {
    return num_is_missing(a) ? NUM_ONE : NUM_ZERO;
}

/* c + half * 2^(exponent + 1), where |half| is at most 2^30. */
KIN_INLINE kin_num kin_sum(int32_t half, int32_t exponent, kin_num c) {
#ifdef KIN_THUMB2
    /* The same bits as the C below, in two thirds of the instructions: the carry flag rounds. */
    if (!__builtin_constant_p(c.mantissa)) {
        int32_t shift;
        __asm__("subs %[shift], %[e], %[exponent]\n\t"
                "bgt 1f\n\t"
                "sub %[e], %[e], %[shift]\n\t"
                "rsb %[shift], %[shift], #1\n\t"
                "usat %[shift], #6, %[shift]\n\t"
                "asrs %[shift], %[m], %[shift]\n\t"
                "adcs %[half], %[half], %[shift]\n\t"
                "b 2f\n"
                "1:\tusat %[shift], #6, %[shift]\n\t"
                "asrs %[half], %[half], %[shift]\n\t"
                "adcs %[half], %[half], %[m], asr #1\n"
                "2:\tadd %[shift], %[half], %[half], asr #31\n\t"
                "eor %[shift], %[shift], %[shift], lsl #1\n\t"
                "clz %[shift], %[shift]\n\t"
                "lsls %[half], %[half], %[shift]\n\t"
                "sub %[e], %[e], %[shift]\n\t"
                "it eq\n\t"
                "mvneq %[e], %[zero]"
                : [half] "+&r"(half), [e] "+&r"(c.exponent), [shift] "=&r"(shift)
                : [m] "r"(c.mantissa), [exponent] "r"(exponent), [zero] "n"(-KIN_ZERO_EXPONENT)
                : "cc");
        return kin_raw(half, c.exponent + 1);
    }
#endif
    const int32_t gap = c.exponent - exponent;
    if (gap > 0) {
#ifdef KIN_LONG_REGISTERS
        /* Mostly the exponent stays, and a processor that foresees that need not wait for it. */
        const int64_t sum = (int64_t)(half >> (gap < 32 ? gap - 1 : 31)) + (c.mantissa | 1);
        const int64_t size = sum < 0 ? -sum : sum;
        if (__builtin_expect(size > 0x40000000 && size < INT32_MAX, 1)) {
            return kin_raw((int32_t)sum & ~1, c.exponent);
        }
        return kin_normalise((int32_t)(sum >> 1), c.exponent + 1);
#else
        return kin_normalise(kin_shift_add(half, gap, c.mantissa >> 1), c.exponent + 1);
#endif
    }
    return kin_normalise(kin_shift_add(c.mantissa, 1 - gap, half), exponent + 1);
}

KIN_INLINE kin_num num_add(kin_num a, kin_num b) {
    return kin_sum(b.mantissa >> 1, b.exponent, a);
}

KIN_INLINE kin_num num_sub(kin_num a, kin_num b) {
    return num_add(a, num_neg(b));
}

KIN_INLINE kin_num num_mul(kin_num a, kin_num b) {
    return kin_normalise(kin_high_product(a.mantissa, b.mantissa), a.exponent + b.exponent + 32);
}

/* A product that may lack its leading bit. It is for use as a factor at once, never for storing
 * or comparing, and saves most of the work of num_mul. */
KIN_INLINE kin_num num_factor(kin_num a, kin_num b) {
    const uint32_t half = (uint32_t)kin_high_product(a.mantissa, b.mantissa);
    return kin_raw((int32_t)(half << 1), a.exponent + b.exponent + 31);
}

/* a * b + c */
KIN_INLINE kin_num num_madd(kin_num a, kin_num b, kin_num c) {
    return kin_sum(kin_high_product(a.mantissa, b.mantissa), a.exponent + b.exponent + 31, c);
}

/* wide * 2^exponent, for |wide| below 2^62. */
KIN_INLINE kin_num kin_round_wide(int64_t wide, int32_t exponent) {
    const int32_t high = (int32_t)(wide >> 32);
    const uint32_t low = (uint32_t)wide;
    const uint32_t size = (uint32_t)(high ^ (high >> 31));
    if (size == 0) {
        /* Under 2^32 units, and the last two bits are of no account. */
        return kin_normalise((int32_t)((uint32_t)high << 30 | low >> 2), exponent + 2);
    }
    /* Keep 31 bits and round to 30. */
    const int32_t shift = 33 - kin_leading_zeros(size);
#ifdef KIN_LONG_REGISTERS
    const int32_t doubled = (int32_t)(wide >> shift);
    const int32_t rounded = (int32_t)(((uint32_t)doubled + 1U) & ~1U);
    if (__builtin_expect(rounded != INT32_MIN, 1)) {
        return kin_raw(rounded, exponent + shift);
    }
#else
    const int32_t doubled = (int32_t)((uint32_t)high << (32 - shift) | low >> shift);
#endif
    return kin_normalise(doubled - (doubled >> 1), exponent + shift + 1);
}

/* c + the sum of a[i] * b[i], for at most 31 terms. It is accumulated in 64 bits on the scale of
 * the largest term so far, and rounded once. */
static inline kin_num num_dot(int count, const kin_num *a, const kin_num *b, kin_num c) {
    int64_t sum = kin_widen(c.mantissa >> 1, 27);
    int32_t top = c.exponent - 31;
    for (const kin_num *end = a + count; a < end; a++, b++) {
        const int32_t half = kin_high_product(a->mantissa, b->mantissa);
        int32_t gap = top - a->exponent - b->exponent;
        if ((uint32_t)gap > 27) {
            if (gap > 0) {
                sum += kin_shift_add(half, gap - 27, 0);
                continue;
            }
            sum = kin_narrow(sum, -gap);
            top -= gap;
            gap = 0;
        }
        sum = kin_accumulate(sum, half, 0x8000000 >> gap);
    }
    return kin_round_wide(sum, top + 5);
}

/* As kin_sum, but a small change is rounded up with a probability equal to its fraction, as
 * `dither` varies. A slow filter changes its variances by nearly the same small amount each step;
 * rounding to nearest would make the same error millions of times. */
KIN_INLINE kin_num kin_dithered_sum(int32_t half, int32_t exponent, kin_num c, uint32_t dither) {
    int32_t gap = c.exponent - exponent;
    if (gap < 8) {
        return kin_sum(half, exponent, c);
    }
    if (gap > 30) {
        half = kin_shift_add(half, gap - 30, 0);
        gap = 30;
    }
    const int32_t steps = (half + (int32_t)(dither >> (32 - gap))) >> gap;
    const int32_t sum = (c.mantissa >> 1) + steps;
#ifdef KIN_LONG_REGISTERS
    if (__builtin_expect(sum >> 29 == 1, 1)) {
        return kin_raw(2 * sum, c.exponent);
    }
#endif
    return kin_normalise(sum, c.exponent + 1);
}

KIN_INLINE kin_num num_nudge(kin_num change, kin_num c, uint32_t dither) {
    return kin_dithered_sum(change.mantissa >> 1, change.exponent, c, dither);
}

KIN_INLINE kin_num num_madd_nudge(kin_num a, kin_num b, kin_num c, uint32_t dither) {
    const int32_t half = kin_high_product(a.mantissa, b.mantissa);
    return kin_dithered_sum(half, a.exponent + b.exponent + 31, c, dither);
}

/* 1 / a for a > 0: a 16-bit quotient, then one step of Newton's method. */
KIN_INLINE kin_num num_recip_positive(kin_num a) {
    const uint32_t m = (uint32_t)a.mantissa;
    const uint32_t quotient = kin_inverse((m + 0x4000U) >> 15);
    /* m * quotient is 2^47 and a little, so wrapping arithmetic leaves just the little. */
#ifdef KIN_LONG_REGISTERS
    const int32_t excess = (int32_t)((uint64_t)m * quotient >> 2);
    const uint32_t better = (quotient << 14) - (uint32_t)((int64_t)quotient * excess >> 31);
    if (__builtin_expect(better >> 31 == 0, 1)) {
        return kin_raw((int32_t)better, -61 - a.exponent);
    }
#else
    const int32_t excess = (int32_t)((m >> 2) * quotient + ((m & 3U) * quotient >> 2));
    const uint32_t guess = quotient << 14;
    const uint32_t better = guess - (uint32_t)(kin_high_product((int32_t)guess, excess) >> 13);
#endif
    const uint32_t carry = better >> 31;
    return kin_raw((int32_t)(better >> carry), (int32_t)carry - 61 - a.exponent);
}

KIN_INLINE kin_num num_recip(kin_num a) {
    if (a.mantissa == 0) {
        return NUM_HUGE;
    }
    const kin_num size = num_recip_positive(num_abs(a));
    return a.mantissa < 0 ? num_neg(size) : size;
}

KIN_INLINE kin_num num_from_q(int32_t value, int32_t fraction_bits) {
    return kin_normalise(value, -fraction_bits);
}

/* a * 2^fraction_bits, rounded, and held within the limit either side of zero. */
KIN_INLINE int32_t num_to_q(kin_num a, int32_t fraction_bits, int32_t limit) {
    const int32_t shift = -a.exponent - fraction_bits;
    const int32_t value = shift > 0 ? kin_shift_add(a.mantissa, shift, 0) : a.mantissa;
    return value > limit ? limit : value < -limit ? -limit : value;
}

/* Keeps an exponent from running away in a long chain of products. */
KIN_INLINE kin_num num_limit(kin_num a) {
    if (a.exponent > NUM_HUGE.exponent) {
        return kin_raw(a.mantissa, NUM_HUGE.exponent);
    }
    return a.exponent < -NUM_HUGE.exponent ? NUM_ZERO : a;
}

/* For stored values: what has decayed away becomes zero, and what has blown up is reported. */
KIN_INLINE uint32_t num_tidy(kin_num *a) {
    if ((uint32_t)(a->exponent + KIN_EXPONENT_LIMIT) <= 2 * KIN_EXPONENT_LIMIT) {
        return 0;
    }
    if (a->exponent < 0) {
        *a = NUM_ZERO;
        return 0;
    }
    a->exponent = KIN_EXPONENT_LIMIT;
    return KIN_OVERFLOW;
}

KIN_INLINE kin_num state_value(const kin_state *state) {
    return kin_round_wide(state->value, state->exponent);
}

/* The exponent is the state's Q format, from the compiler; see state_move. */
KIN_INLINE void state_clear(kin_state *state, int32_t exponent) {
    state->value = 0;
    state->exponent = exponent;
}

/* Adds to a state. Its values are below 2^61; one that would not be is refused. */
KIN_INLINE uint32_t state_add(kin_state *state, kin_num change) {
    const int32_t shift = change.exponent - state->exponent;
    if (shift > 31) {
        return KIN_OVERFLOW;
    }
    const int64_t sum =
        (int64_t)((uint64_t)state->value + (uint64_t)kin_widen(change.mantissa, shift));
    if ((uint32_t)((uint64_t)sum >> 32) + 0x20000000U >= 0x40000000U) {
        return KIN_OVERFLOW;
    }
    state->value = sum;
    return 0;
}

/* Moves a state's binary point, so that the larger of it and the change is near 2^56. */
KIN_RARE uint32_t state_rescale(kin_state *state, int32_t change_exponent) {
    const kin_num old = state_value(state);
    int32_t exponent = (old.exponent > change_exponent ? old.exponent : change_exponent) - 26;
    if (exponent > KIN_EXPONENT_LIMIT) {
        return KIN_OVERFLOW;
    }
    if (num_is_zero(old)) {
        state->value = 0;
    }
    exponent = exponent > -KIN_EXPONENT_LIMIT ? exponent : -KIN_EXPONENT_LIMIT;
    if (exponent > state->exponent) {
        state->value = kin_narrow(state->value, exponent - state->exponent);
    } else {
        state->value = kin_enlarge(state->value, state->exponent - exponent);
    }
    state->exponent = exponent;
    return 0;
}

/* Adds to a state that has no declared range, whose binary point follows its value. */
KIN_INLINE uint32_t state_move(kin_state *state, kin_num change) {
    const int32_t high = (int32_t)(state->value >> 32);
    if (change.exponent - state->exponent > 28 || kin_magnitude(high) - 0x200000U > 0x7E00000U) {
        if (state_rescale(state, change.exponent) != 0) {
            return KIN_OVERFLOW;
        }
    }
    return state_add(state, change);
}

/* The bounds are in the state's own Q format. */
KIN_INLINE bool state_outside(const kin_state *state, int64_t low, int64_t high) {
    return state->value < low || state->value > high;
}

/* The same for a state whose binary point moves. */
KIN_RARE bool state_compares_outside(const kin_state *state, kin_num low, kin_num high) {
    const kin_num value = state_value(state);
    return num_less(value, low) || num_less(high, value);
}

KIN_INLINE bool state_strays(const kin_state *state, kin_num low, kin_num high) {
    const int32_t largest = state->exponent + 61 - 30;
    const bool well_inside = low.mantissa < 0 && high.mantissa > 0 && largest <= low.exponent &&
                             largest <= high.exponent;
    return !well_inside && state_compares_outside(state, low, high);
}

KIN_INLINE void state_clamp(kin_state *state, int64_t low, int64_t high) {
    state->value = state->value < low ? low : state->value > high ? high : state->value;
}

/* Brings an angle, which is in Q51, between -pi and pi. */
KIN_INLINE void state_wrap(kin_state *state) {
    const int64_t half_turn = INT64_C(7074237752028440);
    if (!state_outside(state, -half_turn, half_turn)) {
        return;
    }
    /* A state holds under 256 turns. A plain loop would be compiled into a call to divide. */
    for (int32_t doublings = 8; doublings > 0; doublings--) {
        const int64_t turns = kin_enlarge(half_turn, doublings);
        if (state_outside(state, half_turn - turns, turns - half_turn)) {
            state->value += state->value > 0 ? -turns : turns;
        }
    }
}

/* Whether the state's last bit is over a hundredth of the sigma that goes with this variance. */
KIN_INLINE bool state_is_coarse(const kin_state *state, kin_num variance) {
    return variance.exponent + 30 < 2 * state->exponent + 14 && variance.mantissa != 0;
}

/* Whether the value leaves eight or more of its range's 53 bits unused, which a double would use.
 */
KIN_INLINE bool state_is_small(const kin_state *state) {
    return kin_magnitude((int32_t)(state->value >> 32)) < 0x2000;
}

#endif
