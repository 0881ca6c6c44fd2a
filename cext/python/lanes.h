/* kin_num_fixed.h on eight numbers at once, with AVX2. Each function gives the bits of the one
 * that it is named after. Callers check for the processor, and are marked LANES_TARGET. */
#ifndef KINEST_LANES_H
#define KINEST_LANES_H

#include <immintrin.h>

#include "kin_num_fixed.h"

#define LANES_TARGET __attribute__((target("avx2,bmi,bmi2,lzcnt")))
#define LANES_INLINE static inline __attribute__((always_inline, target("avx2,bmi,bmi2,lzcnt")))
#define LANES_UNROLLED _Pragma("GCC unroll 8")

enum { LANES = 8 };

/* A comparison of these gives a mask: all ones in the lanes where it holds. */
typedef int32_t ints __attribute__((vector_size(4 * LANES)));
typedef uint32_t words __attribute__((vector_size(4 * LANES)));
typedef float floats __attribute__((vector_size(4 * LANES)));

static const ints LANE = {0, 1, 2, 3, 4, 5, 6, 7};

typedef struct {
    ints mantissa, exponent;
} lanes;

LANES_INLINE ints ints_all(int32_t value) {
    return (ints)_mm256_set1_epi32(value);
}

/* In each lane, a where the mask's sign is set and else b. The intrinsic would cost a comparison.
 */
LANES_INLINE ints ints_choose(ints mask, ints a, ints b) {
    ints chosen;
    __asm__("vblendvps %3, %2, %1, %0" : "=x"(chosen) : "x"(b), "xm"(a), "x"(mask));
    return chosen;
}

/* The same for a mask that the compiler knows, which needs no register. */
LANES_INLINE ints ints_choose_known(ints mask, ints a, ints b) {
    return __builtin_shuffle(b, a, LANE + (mask & LANES));
}

/* Eight numbers that lie `step` apart. Broadcasts are quicker than insertions or a gather. */
LANES_INLINE ints ints_load_apart(const int32_t *x, int step) {
    ints found = {0};
    LANES_UNROLLED for (int k = 0; k < LANES; k++) {
        ints one;
        __asm__("vpbroadcastd %1, %0" : "=x"(one) : "m"(x[k * step]));
        found = k == 0 ? one : ints_choose_known(LANE == k, one, found);
    }
    return found;
}

/* One bit for each lane of a mask. */
LANES_INLINE uint32_t ints_bits(ints mask) {
    return (uint32_t)_mm256_movemask_ps((__m256)mask);
}

/* Each lane takes the value of the lane that `from` names. */
LANES_INLINE ints ints_gather(ints x, ints from) {
    return __builtin_shuffle(x, from);
}

LANES_INLINE ints ints_larger(ints a, ints b) {
    return (ints)_mm256_max_epi32((__m256i)a, (__m256i)b);
}

/* x / 2^(shift + 1), rounded as by kin_shift_add. The shift may exceed 32. */
LANES_INLINE ints ints_round(ints x, ints shift) {
    const ints doubled = (ints)_mm256_srav_epi32((__m256i)x, (__m256i)shift);
    return doubled - (doubled >> 1);
}

LANES_INLINE ints ints_high_product(ints a, ints b) {
    enum { ODD_TO_EVEN = 0xF5, ODD_LANES = 0xAA };
    const __m256i even = _mm256_mul_epi32((__m256i)a, (__m256i)b);
    const __m256i odd = _mm256_mul_epi32(_mm256_shuffle_epi32((__m256i)a, ODD_TO_EVEN),
                                         _mm256_shuffle_epi32((__m256i)b, ODD_TO_EVEN));
    return (ints)_mm256_blend_epi32(_mm256_shuffle_epi32(even, ODD_TO_EVEN), odd, ODD_LANES);
}

LANES_INLINE lanes lanes_all(kin_num a) {
    return (lanes){ints_all(a.mantissa), ints_all(a.exponent)};
}

LANES_INLINE kin_num lanes_get(const lanes *a, int lane) {
    return kin_raw(a->mantissa[lane], a->exponent[lane]);
}

LANES_INLINE void lanes_set(lanes *a, int lane, kin_num value) {
    a->mantissa[lane] = value.mantissa;
    a->exponent[lane] = value.exponent;
}

LANES_INLINE lanes lanes_choose(ints mask, lanes a, lanes b) {
    return (lanes){ints_choose(mask, a.mantissa, b.mantissa),
                   ints_choose(mask, a.exponent, b.exponent)};
}

LANES_INLINE lanes lanes_choose_known(ints mask, lanes a, lanes b) {
    return (lanes){ints_choose_known(mask, a.mantissa, b.mantissa),
                   ints_choose_known(mask, a.exponent, b.exponent)};
}

LANES_INLINE lanes lanes_gather(lanes a, ints from) {
    return (lanes){ints_gather(a.mantissa, from), ints_gather(a.exponent, from)};
}

LANES_INLINE lanes lanes_neg(lanes a) {
    return (lanes){-a.mantissa, a.exponent};
}

LANES_INLINE ints lanes_smaller(lanes a, lanes b) {
    return ints_choose(a.exponent == b.exponent, a.mantissa < b.mantissa, a.exponent < b.exponent);
}

LANES_INLINE ints lanes_dwarf(lanes a, lanes b, int32_t bits) {
    return a.exponent - b.exponent > bits;
}

/* AVX2 cannot count leading zeros, but a float's exponent tells them. One bit is cleared first, so
 * that the conversion cannot round up to the next power of two. */
LANES_INLINE lanes lanes_normalise(ints value, ints exponent) {
    enum { FRACTION_BITS = 23, EXPONENT_OF_2_TO_30 = 157 };
    const words size = (words)_mm256_abs_epi32((__m256i)value);
    const floats near = __builtin_convertvector((ints)(size & ~(size >> 8)), floats);
    const ints shift = EXPONENT_OF_2_TO_30 - ((ints)near >> FRACTION_BITS);
    return (lanes){(ints)_mm256_sllv_epi32((__m256i)value, (__m256i)shift),
                   ints_choose(value == 0, ints_all(KIN_ZERO_EXPONENT), exponent - shift)};
}

LANES_INLINE lanes lanes_mul(lanes a, lanes b) {
    return lanes_normalise(ints_high_product(a.mantissa, b.mantissa), a.exponent + b.exponent + 32);
}

LANES_INLINE lanes lanes_factor(lanes a, lanes b) {
    const words half = (words)ints_high_product(a.mantissa, b.mantissa);
    return (lanes){(ints)(half + half), a.exponent + b.exponent + 31};
}

/* kin_sum before it is normalised. `above` is one more than its exponent. */
LANES_INLINE lanes lanes_rough_sum(ints half, ints above, lanes c) {
    const ints lead = c.exponent - above;
    const ints smaller = ints_choose(lead, c.mantissa, half);
    const ints larger = ints_choose(lead, half, c.mantissa >> 1);
    const ints shift = lead ^ lead >> 31;
    return (lanes){ints_round(smaller, shift) + larger, ints_larger(c.exponent + 1, above)};
}

LANES_INLINE lanes lanes_madd(lanes a, lanes b, lanes c) {
    const ints half = ints_high_product(a.mantissa, b.mantissa);
    const lanes sum = lanes_rough_sum(half, a.exponent + b.exponent + 32, c);
    return lanes_normalise(sum.mantissa, sum.exponent);
}

/* num_madd_nudge in the lanes that are `dithered`, and num_madd in the others. */
LANES_INLINE lanes lanes_madd_nudge(lanes a, lanes b, lanes c, words dither, ints dithered) {
    const ints half = ints_high_product(a.mantissa, b.mantissa);
    const ints above = a.exponent + b.exponent + 32;
    const lanes sum = lanes_rough_sum(half, above, c);
    const ints gap = c.exponent - above + 1;
    const ints far = gap > 30;
    const ints change = ints_choose(far, ints_round(half, gap - 31), half);
    const __m256i shift = _mm256_min_epi32((__m256i)gap, _mm256_set1_epi32(30));
    const words fraction = (words)_mm256_srlv_epi32((__m256i)dither, (__m256i)(32 - (ints)shift));
    const ints steps = (ints)_mm256_srav_epi32((__m256i)((words)change + fraction), shift);
    return lanes_normalise(
        ints_choose(dithered & (gap >= 8), (c.mantissa >> 1) + steps, sum.mantissa), sum.exponent);
}

/* A float's quotient is kin_inverse's or one more, and the product's sign tells which. */
LANES_INLINE words words_inverse(words divisor) {
    const floats near = 0x1p32F / __builtin_convertvector((ints)divisor, floats);
    const words quotient = (words)_mm256_cvttps_epi32((__m256)near);
    return quotient + (words)((ints)(quotient * divisor) >= 0);
}

LANES_INLINE lanes lanes_recip_positive(lanes a) {
    const words m = (words)a.mantissa;
    const words quotient = words_inverse((m + 0x4000U) >> 15);
    const ints excess = (ints)((m >> 2) * quotient + ((m & 3U) * quotient >> 2));
    const words guess = quotient << 14;
    const words better = guess - (words)(ints_high_product((ints)guess, excess) >> 13);
    const words carry = better >> 31;
    return (lanes){(ints)(better >> carry), (ints)carry - 61 - a.exponent};
}

/* Exponents within 2^±LANES_ORDINARY need no tidying, and fit a double. Or together what this
 * returns for many numbers, and then ask lanes_were_ordinary. Zero is ordinary. */
enum { LANES_ORDINARY = 512 };

LANES_INLINE ints lanes_extremity(lanes a) {
    return a.exponent + LANES_ORDINARY;
}

LANES_INLINE bool lanes_were_ordinary(ints extremity) {
    return ints_bits((extremity & (-KIN_ZERO_EXPONENT - 2 * LANES_ORDINARY)) != 0) == 0;
}

/* kin_from_ieee on eight doubles. */
LANES_INLINE lanes lanes_from_doubles(const double *values) {
    enum { EVEN_WORDS = 0x88, ODD_WORDS = 0xDD };
    const ints in_order = {0, 1, 4, 5, 2, 3, 6, 7};
    const __m256 first = (__m256)_mm256_loadu_pd(values);
    const __m256 second = (__m256)_mm256_loadu_pd(values + LANES / 2);
    const words low =
        (words)ints_gather((ints)_mm256_shuffle_ps(first, second, EVEN_WORDS), in_order);
    const words high =
        (words)ints_gather((ints)_mm256_shuffle_ps(first, second, ODD_WORDS), in_order);
    const ints biased = (ints)(high >> 20 & 0x7FF);
    const words size = (((high & 0xFFFFF) << 10 | low >> 22) + 0x40000001) >> 1;
    const words carry = size >> 30;
    const ints mantissa = (ints)((size >> carry) * 2);
    const lanes number = {ints_choose((ints)high, -mantissa, mantissa),
                          biased - 1053 + (ints)carry};
    return lanes_choose(biased == 0x7FF, lanes_all(num_missing()),
                        lanes_choose(biased == 0, lanes_all(NUM_ZERO), number));
}

/* kin_to_ieee on eight ordinary numbers. */
LANES_INLINE void lanes_to_doubles(lanes a, double *values) {
    enum { FRACTION_BITS = 52 };
    const __m256i mantissas = (__m256i)a.mantissa;
    const __m256i exponents = (__m256i)a.exponent;
    const __m128i halves[2][2] = {
        {_mm256_castsi256_si128(mantissas), _mm256_castsi256_si128(exponents)},
        {_mm256_extracti128_si256(mantissas, 1), _mm256_extracti128_si256(exponents, 1)}};
    for (int i = 0; i < 2; i++) {
        /* Zero's exponent is shifted out altogether. */
        const __m256i scale = _mm256_slli_epi64(_mm256_cvtepi32_epi64(halves[i][1]), FRACTION_BITS);
        const __m256i whole = (__m256i)_mm256_cvtepi32_pd(halves[i][0]);
        _mm256_storeu_pd(&values[i * LANES / 2], (__m256d)_mm256_add_epi64(whole, scale));
    }
}

#endif
