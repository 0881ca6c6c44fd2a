/* An angle's sine and versine together, quickest below one radian. */
#ifndef KINEST_SMALL_ANGLE_H
#define KINEST_SMALL_ANGLE_H

#include "chain.h"

/* The versine is one less the cosine, and keeps its digits near zero. */
typedef struct {
    kin_num sine, versine;
} turn;

static inline void turn_of_any(kin_num angle, turn *found) {
    found->sine = num_sin(angle);
    found->versine = num_shift(num_square(num_sin(num_shift(angle, -1))), 1);
}

#ifdef CHAIN_FLOAT
#define turn_of turn_of_any
#else
enum { TURN_TERMS = 5 };

/* 1 + x (terms[0] + x (terms[1] + ...)) for x in Q31, where that is from a half to one. */
KIN_INLINE kin_num turn_series(int32_t fraction, const int32_t terms[TURN_TERMS]) {
    int32_t sum = terms[TURN_TERMS - 1];
    CHAIN_UNROLLED for (int i = TURN_TERMS - 2; i >= 0; i--) {
        sum = terms[i] + 2 * kin_high_product(fraction, sum);
    }
    return kin_raw(INT32_MAX + 2 * kin_high_product(fraction, sum), -31);
}

KIN_INLINE void turn_of(kin_num angle, turn *found) {
    /* The Taylor series of sin(x) / x and of 2 (1 - cos(x)) / x^2, in x^2. */
    static const int32_t SINE[] = {-KIN_Q31(1, 6), KIN_Q31(1, 120), -KIN_Q31(1, 5040),
                                   KIN_Q31(1, 362880), -KIN_Q31(1, 39916800)};
    static const int32_t VERSINE[] = {-KIN_Q31(1, 12), KIN_Q31(1, 360), -KIN_Q31(1, 20160),
                                      KIN_Q31(1, 1814400), -KIN_Q31(1, 239500800)};
    if (num_size(angle) > 0) {
        turn_of_any(angle, found);
        return;
    }
    const kin_num square = num_mul(angle, angle);
    const int32_t fraction = kin_fraction(square);
    found->sine = num_mul(angle, turn_series(fraction, SINE));
    found->versine = num_shift(num_mul(square, turn_series(fraction, VERSINE)), -1);
}
#endif

#endif
