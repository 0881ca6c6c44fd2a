/* The kernels' arithmetic in floating point; see kin_num_fixed.h for what each function means. */
#ifndef KIN_NUM_H
#define KIN_NUM_H

#include <float.h>
#include <math.h>

#include "kin_float.h"
#include "kin_health.h"

typedef kin_float kin_num;
typedef kin_float kin_state;

#ifdef KIN_FLOAT32
#define NUM_BITS FLT_MANT_DIG
#define NUM_LEAST FLT_MIN
#define NUM_LIBM(name) name##f
#else
#define NUM_BITS DBL_MANT_DIG
#define NUM_LEAST DBL_MIN
#define NUM_LIBM(name) name
#endif

#if defined(__GNUC__) && !defined(__OPTIMIZE_SIZE__)
#define KIN_INLINE static inline __attribute__((always_inline))
#else
#define KIN_INLINE static inline
#endif

#define NUM_ZERO ((kin_num)0)
#define NUM_ONE ((kin_num)1)
#define NUM(x) ((kin_num)(x))

#define num_sqrt NUM_LIBM(sqrt)
#define num_sin NUM_LIBM(sin)
#define num_cos NUM_LIBM(cos)
#define num_atan2 NUM_LIBM(atan2)
#define num_exp NUM_LIBM(exp)
#define num_log NUM_LIBM(log)
#define num_abs NUM_LIBM(fabs)
#define num_shift NUM_LIBM(ldexp)
#define num_recip_positive num_recip
#define num_smaller num_less
#define num_factor num_mul

/* clang-format off */
KIN_INLINE bool num_is_zero(kin_num a) { return a == 0; }
KIN_INLINE bool num_is_missing(kin_num a) { return isnan(a); }
KIN_INLINE bool num_is_positive(kin_num a) { return a > 0; }
KIN_INLINE bool num_less(kin_num a, kin_num b) { return a < b; }
KIN_INLINE kin_num num_neg(kin_num a) { return -a; }
KIN_INLINE kin_num num_max(kin_num a, kin_num b) { return a > b ? a : b; }
KIN_INLINE kin_num num_select(kin_num test, kin_num a, kin_num b) { return test > 0 ? a : b; }
KIN_INLINE kin_num num_missing(void) { return (kin_num)NAN; }
KIN_INLINE kin_num num_absent(kin_num a) { return isnan(a) ? NUM_ONE : NUM_ZERO; }
KIN_INLINE kin_num num_add(kin_num a, kin_num b) { return a + b; }
KIN_INLINE kin_num num_sub(kin_num a, kin_num b) { return a - b; }
KIN_INLINE kin_num num_mul(kin_num a, kin_num b) { return a * b; }
KIN_INLINE kin_num num_madd(kin_num a, kin_num b, kin_num c) { return a * b + c; }
KIN_INLINE kin_num num_recip(kin_num a) { return 1 / a; }
KIN_INLINE kin_num num_rsqrt(kin_num a) { return 1 / num_sqrt(a); }
KIN_INLINE kin_num num_limit(kin_num a) { return a; }
KIN_INLINE kin_num state_value(const kin_state *state) { return *state; }
/* clang-format on */

KIN_INLINE kin_num num_from_q(int32_t value, int32_t fraction_bits) {
    return num_shift((kin_num)value, -fraction_bits);
}

KIN_INLINE int32_t num_to_q(kin_num a, int32_t fraction_bits, int32_t limit) {
    const kin_num scaled = NUM_LIBM(round)(num_shift(a, fraction_bits));
    return num_abs(scaled) < (kin_num)limit ? (int32_t)scaled : a < 0 ? -limit : limit;
}

KIN_INLINE kin_num num_wrap(kin_num a) {
    const kin_num turn = (kin_num)6.283185307179586;
    return a - turn * NUM_LIBM(floor)(a / turn + (kin_num)0.5);
}

KIN_INLINE kin_num num_floor(kin_num a) {
    const kin_num slack = num_shift(num_abs(a), 3 - NUM_BITS);
    return NUM_LIBM(floor)(slack < (kin_num)0.5 ? a + slack : a);
}

KIN_INLINE kin_num num_mod(kin_num a, kin_num b) {
    const kin_num rest = a - b * num_floor(a * num_recip(b));
    return (rest < 0) != (b < 0) ? 0 : rest;
}

KIN_INLINE bool num_dwarfs(kin_num a, kin_num b, int32_t bits) {
    return num_abs(a) > num_abs(b) * num_shift(1, bits);
}

KIN_INLINE bool num_square_dwarfs(kin_num a, kin_num b, int32_t bits) {
    return num_dwarfs(a * a, b, bits);
}

KIN_INLINE kin_num num_dot(int count, const kin_num *a, const kin_num *b, kin_num c) {
    for (int i = 0; i < count; i++) {
        c += a[i] * b[i];
    }
    return c;
}

KIN_INLINE kin_num num_nudge(kin_num change, kin_num c, uint32_t dither) {
    (void)dither;
    return change + c;
}

KIN_INLINE kin_num num_madd_nudge(kin_num a, kin_num b, kin_num c, uint32_t dither) {
    return num_nudge(a * b, c, dither);
}

KIN_INLINE uint32_t num_tidy(kin_num *a) {
    if (num_abs(*a) < NUM_LEAST) {
        *a = 0;
    }
    return isfinite(*a) ? 0U : (uint32_t)KIN_OVERFLOW;
}

KIN_INLINE void state_clear(kin_state *state, int32_t exponent) {
    (void)exponent;
    *state = 0;
}

KIN_INLINE uint32_t state_add(kin_state *state, kin_num change) {
    const kin_num sum = *state + change;
    if (!isfinite(sum)) {
        return KIN_OVERFLOW;
    }
    *state = sum;
    return 0;
}

#define state_move state_add

KIN_INLINE bool state_outside(const kin_state *state, kin_num low, kin_num high) {
    return *state < low || *state > high;
}

KIN_INLINE void state_clamp(kin_state *state, kin_num low, kin_num high) {
    *state = *state < low ? low : *state > high ? high : *state;
}

KIN_INLINE void state_wrap(kin_state *state) {
    if (num_abs(*state) > (kin_num)3.141592653589793) {
        *state = num_wrap(*state);
    }
}

#endif
