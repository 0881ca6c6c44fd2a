/* What the tracker does differently on different cores: how it is inlined, and the products of
 * words and halfwords for which a Cortex-M4 has instructions. Their plain C gives the same bits. */
#ifndef KINEST_TRACK_WORDS_H
#define KINEST_TRACK_WORDS_H

#include "kin_bits.h"

/* Where the core multiplies in one instruction, these are shorter than a call to them. */
#ifdef KIN_FULL_ALU
#define TRACK_INLINE static inline __attribute__((always_inline))
#else
#define TRACK_INLINE static inline
#endif

/* Unrolled, a short loop keeps its operands in registers. A function that is kept apart has all the
 * registers to itself. Builds for size and small cores do without either. */
#if defined(KIN_FULL_ALU) && !defined(__OPTIMIZE_SIZE__)
#define TRACK_UNROLLED _Pragma("GCC unroll 16")
#define TRACK_APART static __attribute__((noinline, unused))
#else
#define TRACK_UNROLLED
#define TRACK_APART static inline
#endif

/* A long function is copied into each use, and its loops are unrolled for that use. Defining
 * TRACK_COMPACT shares one copy instead, which saves 6 KB and costs a fifth more time. */
#if defined(KIN_FULL_ALU) && !defined(__OPTIMIZE_SIZE__) && !defined(TRACK_COMPACT)
#define TRACK_COPIED TRACK_INLINE
#define TRACK_COPIED_LOOP TRACK_UNROLLED
#else
#define TRACK_COPIED TRACK_APART
#define TRACK_COPIED_LOOP
#endif

#if defined(KIN_THUMB2) && defined(__ARM_FEATURE_DSP)
#define TRACK_DSP
#endif

/* x * 2^bits, which wraps around. */
TRACK_INLINE int32_t lifted(int32_t x, int32_t bits) {
    return (int32_t)((uint32_t)x << bits);
}

/* sum + a b / 2^32, rounded to nearest. It wraps around. */
TRACK_INLINE int32_t add_high_product(int32_t a, int32_t b, int32_t sum) {
#ifdef TRACK_DSP
    if (__builtin_constant_p(sum) && sum == 0) {
        __asm__("smmulr %0, %1, %2" : "=r"(sum) : "r"(a), "r"(b));
    } else {
        /* Volatile, or the compiler loads a whole sum's operands first and runs out of registers.
         */
        __asm__ volatile("smmlar %0, %1, %2, %3" : "=r"(sum) : "r"(a), "r"(b), "r"(sum));
    }
    return sum;
#else
    return (int32_t)((uint32_t)sum + (uint32_t)(kin_accumulate(INT64_C(1) << 31, a, b) >> 32));
#endif
}

/* Two 16-bit numbers. A Cortex-M4 loads both at once, and multiplies either where it lies. */
#ifdef TRACK_DSP
typedef uint32_t half_pair;

TRACK_INLINE half_pair pair_of(int32_t first, int32_t second) {
    return (uint16_t)first | (uint32_t)second << 16;
}

TRACK_INLINE half_pair pair_at(const int16_t *halves) {
    typedef struct __attribute__((packed, may_alias)) {
        half_pair pair;
    } unaligned;
    return ((const unaligned *)halves)->pair;
}

#define PAIR_MADD(halves)                                                                          \
    __asm__ volatile("smla" halves " %0, %1, %2, %0" : "+r"(sum) : "r"(a), "r"(b))
#define PAIR_MUL(halves) __asm__ volatile("smul" halves " %0, %1, %2" : "=r"(sum) : "r"(a), "r"(b))
#define PAIR_EITHER(OPERATION)                                                                     \
    if (i == 0 && j == 0) {                                                                        \
        OPERATION("bb");                                                                           \
    } else if (i == 0) {                                                                           \
        OPERATION("bt");                                                                           \
    } else if (j == 0) {                                                                           \
        OPERATION("tb");                                                                           \
    } else {                                                                                       \
        OPERATION("tt");                                                                           \
    }

/* sum + a[i] b[j] */
TRACK_INLINE int32_t pair_madd(half_pair a, int i, half_pair b, int j, int32_t sum) {
    if (__builtin_constant_p(sum) && sum == 0) {
        PAIR_EITHER(PAIR_MUL)
    } else {
        PAIR_EITHER(PAIR_MADD)
    }
    return sum;
}
#else
/* Aligned like this, it is copied through a register and never by a call to memcpy. */
typedef union {
    int32_t whole;
    struct {
        int16_t first;
        int16_t second;
    } halves;
} half_pair;

TRACK_INLINE half_pair pair_of(int32_t first, int32_t second) {
    const half_pair pair = {.halves = {(int16_t)first, (int16_t)second}};
    return pair;
}

TRACK_INLINE half_pair pair_at(const int16_t *halves) {
    return pair_of(halves[0], halves[1]);
}

TRACK_INLINE int32_t pair_madd(half_pair a, int i, half_pair b, int j, int32_t sum) {
    return sum + (i == 0 ? a.halves.first : a.halves.second) *
                     (j == 0 ? b.halves.first : b.halves.second);
}
#endif

#endif
