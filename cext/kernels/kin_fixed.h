/* The numbers that fixed-point filters take and give. */
#ifndef KIN_FIXED_H
#define KIN_FIXED_H

#include <stdbool.h>

#include "kin_bits.h"

/* Aligned like this, a number is copied through registers and never by a call to memcpy. An AVR
 * has no use for alignment, and avr-gcc 5.4 at -Os gives code that crashes with it. */
#if defined(__GNUC__) && !defined(__AVR__)
#define KIN_DOUBLEWORD __attribute__((aligned(8)))
#else
#define KIN_DOUBLEWORD
#endif

/* mantissa * 2^exponent, with 2^30 <= |mantissa| < 2^31. Make one with kin_from_q. */
typedef struct KIN_DOUBLEWORD {
    int32_t mantissa;
    int32_t exponent;
} kin_fixed;

/* A state: value * 2^exponent. The extra word keeps steps far below a kin_fixed's last bit. */
typedef struct {
    int64_t value;
    int32_t exponent;
} kin_fixed_state;

/* A number with 53 bits, as the bits of an IEEE double: copy one in or out with memcpy. The filters
 * compute with it in integers. NaN is a missing reading. */
typedef uint64_t kin_wide;

/* Whether a covariance is held as plain integers, and what its guards keep; see kin_scaled.h. */
typedef struct {
    uint32_t age;      /* in steps, up to the next audit */
    uint16_t interval; /* between audits, in steps */
    uint16_t wait;     /* until the next one */
    uint8_t strain;    /* the most bits that one operation has put at risk since the last audit */
    uint8_t proven;    /* the strain that the last audit found harmless */
    bool reviewed;     /* since the last readings */
    bool active;       /* if not, the factors hold the covariance */
} kin_scaled_guard;

/* Stored exponents stay within this, which is about float64's range. */
#define KIN_EXPONENT_LIMIT 960
/* Zero's exponent is below any other, so that sums need no special case for it. */
#define KIN_ZERO_EXPONENT (-0x1000000)

KIN_INLINE kin_fixed kin_raw(int32_t mantissa, int32_t exponent) {
    const kin_fixed result = {mantissa, exponent};
    return result;
}

/* value must not be INT32_MIN. */
KIN_INLINE kin_fixed kin_normalise(int32_t value, int32_t exponent) {
    if (value == 0) {
        return kin_raw(0, KIN_ZERO_EXPONENT);
    }
    const int32_t shift = kin_headroom(value);
    return kin_raw((int32_t)((uint32_t)value << shift), exponent - shift);
}

/* value / 2^fraction_bits: kin_from_q(3, 0) is 3, and kin_from_q(x, 16) reads Q16.16. */
static inline kin_fixed kin_from_q(int32_t value, int8_t fraction_bits) {
    return value == INT32_MIN ? kin_raw(value / 2, 1 - fraction_bits)
                              : kin_normalise(value, -fraction_bits);
}

/* Stores x * 2^fraction_bits, rounded. False, with nothing stored, if it does not fit. */
static inline bool kin_to_q(kin_fixed x, int8_t fraction_bits, int32_t *value) {
    const int32_t shift = -x.exponent - fraction_bits;
    if (shift < 0) {
        return false;
    }
    *value = shift > 0 ? kin_shift_add(x.mantissa, shift, 0) : x.mantissa;
    return true;
}

/* Stands for a reading that did not arrive. */
static inline kin_fixed kin_missing(void) {
    return kin_raw(0, KIN_ZERO_EXPONENT - 1);
}

#endif
