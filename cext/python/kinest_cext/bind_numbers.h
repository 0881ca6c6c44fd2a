/* Between doubles and whichever arithmetic has been included. */
#ifndef KINEST_BIND_NUMBERS_H
#define KINEST_BIND_NUMBERS_H

#include <math.h>
#include <string.h>

#ifdef KIN_FIXED_H

#include "kin_ieee.h"

KIN_INLINE kin_num from_double(double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return kin_from_ieee((uint32_t)(bits >> 32), (uint32_t)bits);
}

KIN_INLINE double to_double(kin_num x) {
    /* Where the result is sure to be a normal double, the processor's conversion is quicker. */
    double value = x.mantissa;
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    const bool ordinary = kin_magnitude(x.exponent) <= KIN_EXPONENT_LIMIT;
    bits = ordinary ? bits + ((uint64_t)x.exponent << 52) : (uint64_t)kin_to_ieee(x);
    memcpy(&value, &bits, sizeof value);
    return value;
}

KIN_INLINE void wide_from_doubles(int count, const double *values, kin_wide *numbers) {
    for (int i = 0; i < count; i++) {
        memcpy(&numbers[i], &values[i], sizeof *numbers);
    }
}

#else

#define from_double(value) (value)
#define to_double(x) (x)

#endif

KIN_INLINE void from_doubles(int count, const double *values, kin_num *numbers) {
    for (int i = 0; i < count; i++) {
        numbers[i] = from_double(values[i]);
    }
}

KIN_INLINE void to_doubles(int count, const kin_num *numbers, double *values) {
    for (int i = 0; i < count; i++) {
        values[i] = to_double(numbers[i]);
    }
}

#endif
