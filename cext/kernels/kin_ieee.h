/* Between kin_fixed and the bits of a double or a float, with no floating-point instructions. */
#ifndef KIN_IEEE_H
#define KIN_IEEE_H

#include "kin_fixed.h"

/* Rounds to 30 bits, as the compiler rounds constants. NaN and infinity are missing readings. */
KIN_INLINE kin_fixed kin_from_ieee(uint32_t high, uint32_t low) {
    const int32_t biased = (int32_t)(high >> 20 & 0x7FF);
    if (biased == 0 || biased == 0x7FF) {
        return biased == 0 ? kin_raw(0, KIN_ZERO_EXPONENT) : kin_missing();
    }
    const int32_t size = (int32_t)((((high & 0xFFFFF) << 10 | low >> 22) + 0x40000001) >> 1);
    const int32_t carry = size >> 30;
    const int32_t mantissa = (size >> carry) * 2;
    return kin_raw(high >> 31 ? -mantissa : mantissa, biased - 1053 + carry);
}

/* Exact, unless it is beyond a double's range. */
KIN_INLINE int64_t kin_to_ieee(kin_fixed x) {
    const int32_t biased = x.exponent + 1053;
    if (biased <= 0) {
        return 0;
    }
    const uint32_t size = biased < 0x7FF ? kin_magnitude(x.mantissa) : 0;
    const uint32_t head =
        ((uint32_t)x.mantissa & 0x80000000U) | (uint32_t)(biased < 0x7FF ? biased : 0x7FF) << 20;
    return kin_join((int32_t)(head | (size >> 10 & 0xFFFFF)), size << 22);
}

/* Exact, for the bits of a float. NaN and infinity are missing readings. */
static inline kin_fixed kin_from_binary32(uint32_t bits) {
    const int32_t biased = (int32_t)(bits >> 23 & 0xFF);
    if (biased == 0xFF) {
        return kin_missing();
    }
    const int32_t size = (int32_t)(bits & 0x7FFFFF) + (biased != 0 ? INT32_C(0x800000) : 0);
    return kin_normalise(bits >> 31 ? -size : size, (biased != 0 ? biased : 1) - 150);
}

/* The nearest float's bits. What is too large for one is infinite, and what is too small is zero.
 */
static inline uint32_t kin_to_binary32(kin_fixed x) {
    const int32_t biased = x.exponent + 157;
    const uint32_t sign = (uint32_t)x.mantissa & UINT32_C(0x80000000);
    if (biased <= 0 || biased >= 0xFF) {
        return biased <= 0 ? 0 : sign | UINT32_C(0x7F800000);
    }
    return sign | (((uint32_t)(biased - 1) << 23) + ((kin_magnitude(x.mantissa) + 0x40) >> 7));
}

typedef union {
    float value;
    uint32_t bits;
} kin_binary32;

static inline void kin_from_floats(int count, const float *values, kin_fixed *numbers) {
    for (int i = 0; i < count; i++) {
        kin_binary32 given;
        given.value = values[i];
        numbers[i] = kin_from_binary32(given.bits);
    }
}

static inline void kin_to_floats(int count, const kin_fixed *numbers, float *values) {
    for (int i = 0; i < count; i++) {
        kin_binary32 found;
        found.bits = kin_to_binary32(numbers[i]);
        values[i] = found.value;
    }
}

/* A setting that is the nearest float to its default becomes that default. */
static inline void kin_keep_defaults(int count, const kin_fixed *defaults, kin_fixed *settings) {
    for (int i = 0; i < count; i++) {
        const kin_fixed rounded = kin_from_binary32(kin_to_binary32(defaults[i]));
        if (rounded.mantissa == settings[i].mantissa && rounded.exponent == settings[i].exponent) {
            settings[i] = defaults[i];
        }
    }
}

#endif
