/* The integer operations that cores differ in. Each fallback gives the same bits as the
 * instruction, and none calls the compiler's support library. Define KIN_PORTABLE to force them. */
#ifndef KIN_BITS_H
#define KIN_BITS_H

#include <stdint.h>

/* C leaves both to the implementation: >> must keep the sign, and casts must wrap. */
typedef char kin_needs_twos_complement[(-3 >> 1) == -2 && (int32_t)UINT32_MAX == -1 ? 1 : -1];

#if defined(__GNUC__) && !defined(KIN_PORTABLE) &&                                                 \
    (defined(__x86_64__) || defined(__i386__) || defined(__aarch64__) ||                           \
     (defined(__ARM_FEATURE_CLZ) && defined(__ARM_FEATURE_IDIV)))
#define KIN_FULL_ALU
#ifdef __thumb2__
#define KIN_THUMB2
#endif
/* These have 64-bit registers and predict branches. Their shortcuts give the same bits too. */
#if defined(__x86_64__) || defined(__aarch64__)
#define KIN_LONG_REGISTERS
#endif
#endif

/* Inlining the arithmetic halves the instructions; builds for size and small cores do without. */
#if defined(KIN_FULL_ALU) && !defined(__OPTIMIZE_SIZE__)
#define KIN_INLINE static inline __attribute__((always_inline))
#else
#define KIN_INLINE static inline
#endif

KIN_INLINE uint32_t kin_magnitude(int32_t x) {
    return x < 0 ? 0U - (uint32_t)x : (uint32_t)x;
}

/* x must not be zero. */
KIN_INLINE int32_t kin_leading_zeros(uint32_t x) {
#ifdef KIN_FULL_ALU
    return __builtin_clz(x);
#else
    int32_t count = 0;
    if (x >> 28 == 0) {
        for (int32_t step = 16; step > 2; step >>= 1) {
            if (x >> (32 - step) == 0) {
                count += step;
                x <<= step;
            }
        }
    }
    for (; x >> 31 == 0; x <<= 1) {
        count++;
    }
    return count;
#endif
}

/* How far x can be shifted left with |x| staying below 2^31. Not for zero or INT32_MIN. */
KIN_INLINE int32_t kin_headroom(int32_t x) {
#ifdef KIN_LONG_REGISTERS
    return kin_leading_zeros((uint32_t)__builtin_abs(x)) - 1;
#else
    const uint32_t like_size = (uint32_t)(x + (x >> 31)); /* |x|, or its complement */
    return kin_leading_zeros(like_size ^ like_size << 1);
#endif
}

/* a * b / 2^32, rounded down. */
KIN_INLINE int32_t kin_high_product(int32_t a, int32_t b) {
#if defined(KIN_THUMB2)
    /* gcc spells this with three multiplications whenever it can share a sign extension. */
    int32_t low;
    int32_t high;
    __asm__("smull %0, %1, %2, %3" : "=r"(low), "=r"(high) : "r"(a), "r"(b));
    return high;
#elif defined(KIN_FULL_ALU)
    return (int32_t)((int64_t)a * b >> 32);
#else
    const int32_t a_low = a & 0xFFFF;
    const int32_t b_low = b & 0xFFFF;
    const int32_t first = (a >> 16) * b_low + (int32_t)((uint32_t)a_low * (uint32_t)b_low >> 16);
    const int32_t second = (b >> 16) * a_low + (first & 0xFFFF);
    return (a >> 16) * (b >> 16) + (first >> 16) + (second >> 16);
#endif
}

/* x / 2^shift, rounded to nearest, plus y. The shift is 1 or more, and may exceed 32. */
KIN_INLINE int32_t kin_shift_add(int32_t x, int32_t shift, int32_t y) {
#ifdef KIN_LONG_REGISTERS
    return (int32_t)((((int64_t)x >> (shift < 32 ? shift - 1 : 31)) + 1) >> 1) + y;
#else
    const int32_t doubled = x >> (shift < 32 ? shift - 1 : 31);
    return doubled - (doubled >> 1) + y;
#endif
}

/* 64-bit values are handled in words, because on small cores a variable shift or a full product
 * is a library call. */
KIN_INLINE int64_t kin_join(int32_t high, uint32_t low) {
    return (int64_t)((uint64_t)(uint32_t)high << 32 | low);
}

/* sum + a * b */
KIN_INLINE int64_t kin_accumulate(int64_t sum, int32_t a, int32_t b) {
#if defined(KIN_THUMB2)
    __asm__("smlal %Q0, %R0, %1, %2" : "+r"(sum) : "r"(a), "r"(b));
    return sum;
#elif defined(KIN_FULL_ALU)
    return sum + (int64_t)a * b;
#else
    return sum + kin_join(kin_high_product(a, b), (uint32_t)a * (uint32_t)b);
#endif
}

/* x * 2^shift, rounded, for a shift below 32. */
KIN_INLINE int64_t kin_widen(int32_t x, int32_t shift) {
#ifdef KIN_LONG_REGISTERS
    return ((kin_join(x, 0) >> (shift > -32 ? 31 - shift : 63)) + 1) >> 1;
#else
    if (shift > 0) {
        return kin_join(x >> (32 - shift), (uint32_t)x << shift);
    }
    return shift == 0 ? x : kin_shift_add(x, -shift, 0);
#endif
}

/* x / 2^shift, for a shift of 1 or more. */
KIN_INLINE int64_t kin_narrow(int64_t x, int32_t shift) {
    const int32_t high = (int32_t)(x >> 32);
    if (shift < 32) {
        return kin_join(high >> shift, (uint32_t)high << (32 - shift) | (uint32_t)x >> shift);
    }
    return kin_shift_add(high * 2, shift - 31, 0);
}

/* x * 2^shift, for a shift that is not negative and loses no bits. */
KIN_INLINE int64_t kin_enlarge(int64_t x, int32_t shift) {
    const uint32_t low = (uint32_t)x;
    if (shift >= 32) {
        return kin_join(shift < 64 ? (int32_t)(low << (shift - 32)) : 0, 0);
    }
    return kin_join((int32_t)((uint32_t)(x >> 32) << shift | low >> 1 >> (31 - shift)),
                    low << shift);
}

KIN_INLINE int32_t kin_larger(int32_t a, int32_t b) {
    return a > b ? a : b;
}

/* (2^32 - 1) / divisor, for a divisor from 2^15 to 2^16. */
KIN_INLINE uint32_t kin_inverse(uint32_t divisor) {
#ifdef KIN_FULL_ALU
    return UINT32_MAX / divisor;
#else
    uint32_t quotient = 0;
    uint32_t rest = 0x7FFF;
    for (int bit = 0; bit < 17; bit++) {
        rest = 2 * rest + 1;
        quotient *= 2;
        if (rest >= divisor) {
            rest -= divisor;
            quotient++;
        }
    }
    return quotient;
#endif
}

#endif
