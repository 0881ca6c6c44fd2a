/* The weights of cubic B-splines, in plain fixed point. */
#ifndef KINEST_TRACK_SPLINE_H
#define KINEST_TRACK_SPLINE_H

#include "tracking_cubic.h"

/* Fraction bits of a place in a table or lattice, counted in cells, and of a weight. With 15, the
 * weighted sum of 16-bit entries fits in a word. */
enum { CELL_BITS = 22, WEIGHT_BITS = 15 };

/* Of the four nodes around a cell. None is over 2/3. */
typedef struct {
    int32_t weights[4];
    int32_t slopes[4]; /* of the weights, per cell */
} spline_weights;

/* One of the generated polynomials, at a fraction whose powers are in Q26, highest first. */
KIN_INLINE int32_t spline_term(const int32_t sixths[4], const int32_t powers[3]) {
    const int32_t sum = sixths[0] * powers[0] + sixths[1] * powers[1] + sixths[2] * powers[2];
    const int32_t sixth = (1 << (32 + WEIGHT_BITS - 26)) / 6;
    const int32_t half_step = 3 << (26 - WEIGHT_BITS);
    return kin_high_product(sum + sixths[3] * (1 << 26) + half_step, sixth);
}

/* The cell that a place is in, held within `cells`, and its weights there. */
TRACK_COPIED int32_t spline_cell(int32_t at, int32_t cells, spline_weights *spline) {
    static const int32_t WEIGHTS[4][4] = {TRACKING_WEIGHT_SIXTHS};
    static const int32_t SLOPES[4][4] = {TRACKING_SLOPE_SIXTHS};
    const int32_t end = cells << CELL_BITS;
    at = at < 0 ? 0 : at >= end ? end - 1 : at;
    const int32_t fraction = (at & ((1 << CELL_BITS) - 1)) << (31 - CELL_BITS);
    const int32_t square = kin_high_product(fraction, fraction >> 4);
    const int32_t powers[3] = {kin_high_product(fraction, 2 * square), square, fraction >> 5};
    /* Weights that add up to exactly one are in error only by the differences between nodes. */
    spline->weights[1] = 1 << WEIGHT_BITS;
    spline->slopes[1] = 0;
    TRACK_UNROLLED for (int k = 0; k < 4; k++) {
        if (k != 1) {
            spline->weights[1] -= spline->weights[k] = spline_term(WEIGHTS[k], powers);
            spline->slopes[1] -= spline->slopes[k] = spline_term(SLOPES[k], powers);
        }
    }
    return at >> CELL_BITS;
}

/* A coordinate, counted in cells with CELL_BITS. */
KIN_INLINE int32_t spline_place(kin_num coordinate, kin_num low, kin_num cells_per_unit) {
    return num_to_q(num_mul(num_sub(coordinate, low), cells_per_unit), CELL_BITS, INT32_MAX);
}

#endif
