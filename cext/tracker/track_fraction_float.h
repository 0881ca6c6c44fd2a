/* Fractions in floating point; see track_fraction_fixed.h for what each function means.
 *
 * A float carries its own exponent, so every unit is one, whatever exponent the caller gives.
 */
#ifndef KINEST_TRACK_FRACTION_H
#define KINEST_TRACK_FRACTION_H

#include "kin_num_float.h"

typedef kin_num frac;
typedef kin_num frac_sum;

enum { FRAC_BITS = 28 };
#define FRAC(x) NUM(x)

#define frac_add num_add
#define frac_sub num_sub
#define frac_neg num_neg
#define frac_max num_max
#define frac_select num_select
#define frac_mul num_mul
#define frac_madd num_madd
#define frac_fine_madd num_madd
#define frac_recip num_recip
#define frac_sin num_sin
#define frac_cos num_cos

#define frac_accumulate(sum, a, b) num_madd(a, b, sum)
#define frac_of_word(word) ((frac)(word) / (1 << FRAC_BITS))
#define frac_word(a) ((int32_t)((a) * (1 << FRAC_BITS)))
#define frac_exponent(a) ((void)(a), 0)
#define frac_of(a, exponent) ((void)(exponent), (a))
#define frac_of_product(a, b, exponent) frac_of(num_mul(a, b), exponent)
#define frac_number frac_of
#define frac_factor frac_of
#define frac_squares_number frac_of
#define frac_in_larger_unit frac_of
#define frac_scaled frac_of_product
#define frac_resolution(exponent) frac_of(NUM_ZERO, exponent)

KIN_INLINE kin_num quick_rsqrt(kin_num a) {
    return a > 0 ? num_rsqrt(a) : 0;
}

#endif
