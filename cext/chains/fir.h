/* Filters with a finite impulse response, in either arithmetic.
 *
 * In fixed point the taps are plain integers on one scale. The samples are shifted to the scale of
 * the largest of them, so a tap costs one multiply-accumulate, and the sum is rounded once. */
#ifndef KINEST_FIR_H
#define KINEST_FIR_H

#include "chain.h"

enum { FIR_MOST_TAPS = 49 };

#ifdef CHAIN_FLOAT

typedef struct {
    kin_num weights[FIR_MOST_TAPS];
} fir_taps;

static inline void fir_prepare(int count, fir_taps *taps, const kin_num *weights) {
    for (int i = 0; i < count; i++) {
        taps->weights[i] = weights[i];
    }
}

static inline int32_t fir_largest(int count, const kin_num *samples) {
    (void)count, (void)samples;
    return 0;
}

static inline kin_num fir_output(int count, const fir_taps *taps, const kin_num *samples,
                                 int32_t largest) {
    (void)largest;
    return num_dot(count, taps->weights, samples, NUM_ZERO);
}

#else

/* Each is weights[i] * 2^exponent. Their sizes add up to under 2^33. */
typedef struct {
    int32_t weights[FIR_MOST_TAPS];
    int32_t exponent;
} fir_taps;

/* The largest exponent among some numbers. */
KIN_INLINE int32_t fir_largest(int count, const kin_num *numbers) {
    int32_t largest = numbers[0].exponent;
    CHAIN_UNROLLED for (int i = 1; i < count; i++) {
        largest = kin_larger(largest, numbers[i].exponent);
    }
    return largest;
}

/* The nearest whole number of 2^exponent to the weight and what is carried to it. What rounding
 * leaves out is carried on, in Q16. Opposite weights give opposite results. */
static inline int64_t fir_round_one(kin_num weight, int32_t exponent, int64_t *carried) {
    const int64_t size = kin_widen(num_abs(weight).mantissa, weight.exponent - exponent + 16);
    const int64_t wanted = *carried + (num_is_positive(weight) ? size : -size);
    const int64_t rounded = wanted < 0 ? -((0x8000 - wanted) >> 16) : (0x8000 + wanted) >> 16;
    *carried = wanted - rounded * 0x10000;
    return rounded;
}

/* Rounds an odd number of weights to the taps' exponent, and says whether they then fit.
 * Errors are carried from both ends to the middle, so that they cancel for a slow signal. */
static inline bool fir_round(int count, fir_taps *taps, const kin_num *weights) {
    int64_t carried[2] = {0, 0};
    int64_t total = 0;
    for (int k = 0; k < count; k++) {
        const int end = k & 1;
        const int i = end == 0 ? k / 2 : count - 1 - k / 2;
        if (k == count - 1) {
            carried[0] += carried[1];
        }
        const int64_t rounded = fir_round_one(weights[i], taps->exponent, &carried[end]);
        const int64_t size = rounded < 0 ? -rounded : rounded;
        if (size > INT32_MAX) {
            return false;
        }
        taps->weights[i] = (int32_t)rounded;
        total += size;
    }
    return total < INT64_C(1) << 33;
}

KIN_RARE void fir_prepare(int count, fir_taps *taps, const kin_num *weights) {
    taps->exponent = fir_largest(count, weights);
    while (!fir_round(count, taps, weights)) {
        taps->exponent++;
    }
}

/* The sum of the weights times the samples, each cut down to a whole number of 2^unit. */
KIN_INLINE int64_t fir_sum(int count, const int32_t *weights, const kin_num *samples,
                           int32_t unit) {
    int64_t sum = 0;
#ifdef KIN_THUMB2
    /* The same bits as the C below, in half the instructions: two taps are loaded at a time. */
    if (__builtin_constant_p(count)) {
        __asm__(".rept %c[pairs]\n\t"
                "ldmia %[samples]!, {r4, r5, r6, r8}\n\t"
                "subs r5, %[unit], r5\n\t"
                "usat r5, #5, r5\n\t"
                "asrs r4, r4, r5\n\t"
                "sub r8, %[unit], r8\n\t"
                "usat r8, #5, r8\n\t"
                "asr r6, r6, r8\n\t"
                "ldmia %[weights]!, {r5, r8}\n\t"
                "smlal %Q[sum], %R[sum], r4, r5\n\t"
                "smlal %Q[sum], %R[sum], r6, r8\n\t"
                ".endr"
                : [sum] "+&r"(sum), [samples] "+&r"(samples), [weights] "+&r"(weights)
                : [unit] "r"(unit), [pairs] "i"(count / 2)
                : "r4", "r5", "r6", "r8", "cc", "memory");
        count %= 2;
    }
#endif
    for (int i = 0; i < count; i++) {
        const int32_t shift = unit - samples[i].exponent;
        sum = kin_accumulate(sum, samples[i].mantissa >> (shift < 31 ? shift : 31), weights[i]);
    }
    return sum;
}

/* The taps times the samples, of which none has an exponent above `largest`. */
KIN_INLINE kin_num fir_output(int count, const fir_taps *taps, const kin_num *samples,
                              int32_t largest) {
    const int32_t unit = largest + 1; /* so that each is within 2^30 units */
    const int64_t sum = fir_sum(count, taps->weights, samples, unit);
    return kin_round_wide(sum >> 1, unit + taps->exponent + 1);
}

#endif

#endif
