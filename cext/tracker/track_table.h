/* Bicubic interpolation in a coil's table, in plain fixed point. */
#ifndef KINEST_TRACK_TABLE_H
#define KINEST_TRACK_TABLE_H

#include "track_image.h"
#include "track_spline.h"

/* Rounding may step this far past the end of the last cell, which is the coil's axis. */
enum { TABLE_SLACK = 256 };

/* One of a table's two components, as a share of the largest entry that there can be. */
typedef struct {
    frac value;
    frac per_cell[2];
} table_component;

/* The four nodes of a row, weighted, for one of the two components that each holds. */
TRACK_INLINE int32_t weigh_row(const int16_t *nodes, int component, half_pair near, half_pair far) {
    int32_t sum = pair_madd(pair_at(&nodes[0]), component, near, 0, 0);
    sum = pair_madd(pair_at(&nodes[2]), component, near, 1, sum);
    sum = pair_madd(pair_at(&nodes[4]), component, far, 0, sum);
    return pair_madd(pair_at(&nodes[6]), component, far, 1, sum);
}

/* Four rows' sums, weighted. */
TRACK_INLINE frac weigh_rows(const int32_t sums[4], const int32_t weights[4]) {
    const int32_t raise = 1 << (FRAC_BITS + 32 - ENTRY_BITS - 2 * WEIGHT_BITS);
    frac total = 0;
    TRACK_UNROLLED for (int i = 0; i < 4; i++) {
        total = frac_fine_madd(sums[i], weights[i] * raise, total);
    }
    return total;
}

/* `corner` is the first of 4 by 4 nodes, whose rows are `row` entries apart. */
TRACK_APART void interpolate(const int16_t *corner, int32_t row, const spline_weights splines[2],
                             table_component *restrict components) {
    const int32_t *w = splines[1].weights;
    const int32_t *s = splines[1].slopes;
    const half_pair weights[2] = {pair_of(w[0], w[1]), pair_of(w[2], w[3])};
    const half_pair slopes[2] = {pair_of(s[0], s[1]), pair_of(s[2], s[3])};
    int32_t values[2][4];
    int32_t rises[2][4];
    TRACK_UNROLLED for (int i = 0; i < 4; i++, corner += row) {
        values[0][i] = weigh_row(corner, 0, weights[0], weights[1]);
        values[1][i] = weigh_row(corner, 1, weights[0], weights[1]);
        rises[0][i] = weigh_row(corner, 0, slopes[0], slopes[1]);
        rises[1][i] = weigh_row(corner, 1, slopes[0], slopes[1]);
    }
    TRACK_UNROLLED for (int k = 0; k < 2; k++) {
        components[k].value = weigh_rows(values[k], splines[0].weights);
        components[k].per_cell[0] = weigh_rows(values[k], splines[0].slopes);
        components[k].per_cell[1] = weigh_rows(rises[k], splines[0].weights);
    }
}

/* The spread and the axial component at a place. False beyond the table. */
static bool table_look_up(const track_image *image, const track_coil *coil, const kin_num place[2],
                          table_component components[2]) {
    int32_t cell[2];
    spline_weights splines[2];
    TRACK_COPIED_LOOP for (int i = 0; i < 2; i++) {
        const int32_t at = spline_place(place[i], coil->low[i], coil->cells_per_unit[i]);
        if (at < -TABLE_SLACK || at > (coil->cells[i] << CELL_BITS) + TABLE_SLACK) {
            return false;
        }
        cell[i] = spline_cell(at, coil->cells[i], &splines[i]);
    }
    const int32_t row = 2 * (coil->cells[1] + 3);
    const int16_t *corner = image_entries(image, coil->table) + cell[0] * row + 2 * cell[1];
    interpolate(corner, row, splines, components);
    return true;
}

#endif
