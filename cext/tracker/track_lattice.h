/* Tricubic interpolation in a track_lattice, in plain fixed point. */
#ifndef KINEST_TRACK_LATTICE_H
#define KINEST_TRACK_LATTICE_H

#include "track_image.h"
#include "track_spline.h"

typedef struct {
    half_pair up[2];        /* the weights along z */
    int32_t columns[16];    /* those along x times those along y */
    int32_t first;          /* the node at the cell's corner */
    kin_num cells_per_m[3]; /* for use as factors */
} lattice_place;

static inline bool lattices_share_cells(const track_lattice *a, const track_lattice *b) {
    /* Lattices that are not squeezed all span the image's box. */
    return num_is_zero(a->squeeze_per_m) && num_is_zero(b->squeeze_per_m) &&
           a->cells[0] == b->cells[0] && a->cells[1] == b->cells[1] && a->cells[2] == b->cells[2];
}

static void lattice_locate(const track_lattice *lattice, const kin_num position_m[3],
                           lattice_place *place) {
    spline_weights splines[3];
    place->first = 0;
    TRACK_COPIED_LOOP for (int i = 0; i < 3; i++) {
        kin_num coordinate = num_sub(position_m[i], lattice->origin_m[i]);
        place->cells_per_m[i] = lattice->cells_per_unit[i];
        if (!num_is_zero(lattice->squeeze_per_m)) {
            kin_num per_m;
            tracking_squeeze(coordinate, lattice->squeeze_per_m, &coordinate, &per_m);
            place->cells_per_m[i] = num_factor(place->cells_per_m[i], per_m);
        }
        const int32_t at = spline_place(coordinate, lattice->low[i], lattice->cells_per_unit[i]);
        const int32_t cell = spline_cell(at, lattice->cells[i], &splines[i]);
        place->first = place->first * (lattice->cells[i] + 3) + cell;
    }
    place->up[0] = pair_of(splines[2].weights[0], splines[2].weights[1]);
    place->up[1] = pair_of(splines[2].weights[2], splines[2].weights[3]);
    TRACK_UNROLLED for (int i = 0; i < 4; i++) {
        TRACK_UNROLLED for (int j = 0; j < 4; j++) {
            place->columns[4 * i + j] = splines[0].weights[i] * splines[1].weights[j];
        }
    }
}

static inline const int16_t *lattice_corner(const track_image *image, const track_lattice *lattice,
                                            const lattice_place *place) {
    return image_entries(image, lattice->table) + 3 * place->first;
}

/* What a lattice's functions are shares of. */
KIN_INLINE kin_num lattice_full_scale(const track_lattice *lattice) {
    return num_shift(lattice->unit, ENTRY_BITS);
}

/* Adds a column of four nodes to the three functions' sums. Its twelve entries are six pairs. */
TRACK_INLINE void add_column(const int16_t *nodes, half_pair low, half_pair high, int32_t weight,
                             int32_t sums[3]) {
    half_pair entries = pair_at(&nodes[0]);
    int32_t x = pair_madd(entries, 0, low, 0, 0);
    int32_t y = pair_madd(entries, 1, low, 0, 0);
    entries = pair_at(&nodes[2]);
    int32_t z = pair_madd(entries, 0, low, 0, 0);
    x = pair_madd(entries, 1, low, 1, x);
    entries = pair_at(&nodes[4]);
    y = pair_madd(entries, 0, low, 1, y);
    z = pair_madd(entries, 1, low, 1, z);
    entries = pair_at(&nodes[6]);
    x = pair_madd(entries, 0, high, 0, x);
    y = pair_madd(entries, 1, high, 0, y);
    entries = pair_at(&nodes[8]);
    z = pair_madd(entries, 0, high, 0, z);
    x = pair_madd(entries, 1, high, 1, x);
    entries = pair_at(&nodes[10]);
    y = pair_madd(entries, 0, high, 1, y);
    z = pair_madd(entries, 1, high, 1, z);
    sums[0] = add_high_product(x, weight, sums[0]);
    sums[1] = add_high_product(y, weight, sums[1]);
    sums[2] = add_high_product(z, weight, sums[2]);
}

/* The three functions at a place. */
TRACK_APART void lattice_values(const track_image *image, const track_lattice *lattice,
                                const lattice_place *place, frac values[3]) {
    const int32_t row = 3 * (lattice->cells[2] + 3);
    const int32_t to_next_plane = row * (lattice->cells[1] - 1);
    const int16_t *corner = lattice_corner(image, lattice, place);
    const half_pair low = place->up[0];
    const half_pair high = place->up[1];
    int32_t sums[3] = {0, 0, 0};
    int32_t at = 0;
    for (const int32_t *weights = place->columns; weights < place->columns + 16; weights += 4) {
        TRACK_UNROLLED for (int j = 0; j < 4; j++, at += row) {
            add_column(&corner[at], low, high, weights[j], sums);
        }
        at += to_next_plane;
    }
    /* The entries and three weights have 32 + FRAC_BITS fraction bits between them. */
    TRACK_UNROLLED for (int f = 0; f < 3; f++) {
        values[f] = frac_of_word(sums[f]);
    }
}

/* The chain rule: the slopes along each axis, per cell, of something whose slopes against the
 * functions are `per_value`. A lattice is a small part of a field, so its slopes in the middle of
 * the cell will do, and those are differences between the cell's eight corners. */
TRACK_APART void lattice_slopes(const track_image *image, const track_lattice *lattice,
                                const lattice_place *place, const frac per_value[3],
                                frac per_cell[3]) {
    const int32_t row = 3 * (lattice->cells[2] + 3);
    const int32_t plane = row * (lattice->cells[1] + 3);
    const int16_t *low = lattice_corner(image, lattice, place) + plane + row + 3;
    const int16_t *edges[4] = {low, low + row, low + plane, low + plane + row}; /* along z */
    /* With 11 fraction bits, three products with entries add up within a word. */
    enum { SLOPE_BITS = 11 };
    int32_t slopes[3];
    TRACK_UNROLLED for (int f = 0; f < 3; f++) {
        slopes[f] = frac_word(per_value[f]) >> (FRAC_BITS - SLOPE_BITS);
    }
    const half_pair x_and_y = pair_of(slopes[0], slopes[1]);
    const half_pair z_twice = pair_of(slopes[2], slopes[2]);
    /* Eighths, so that the corners add up within a word too. */
    int32_t sums[4];
    int32_t rise_z = 0;
    TRACK_UNROLLED for (int k = 0; k < 4; k++) {
        const half_pair middle = pair_at(&edges[k][2]);
        int32_t bottom = pair_madd(middle, 0, z_twice, 0, 0);
        bottom = pair_madd(pair_at(&edges[k][0]), 0, x_and_y, 0, bottom);
        bottom = pair_madd(pair_at(&edges[k][0]), 1, x_and_y, 1, bottom);
        int32_t top = pair_madd(middle, 1, x_and_y, 0, 0);
        top = pair_madd(pair_at(&edges[k][4]), 0, x_and_y, 1, top);
        top = pair_madd(pair_at(&edges[k][4]), 1, z_twice, 0, top);
        sums[k] = (top >> 3) + (bottom >> 3);
        rise_z += (top >> 3) - (bottom >> 3);
    }
    const int32_t rises[3] = {sums[2] + sums[3] - sums[0] - sums[1],
                              sums[1] + sums[3] - sums[0] - sums[2], rise_z};
    TRACK_UNROLLED for (int i = 0; i < 3; i++) {
        /* The mean of four edges is twice the sum of their eighths. */
        per_cell[i] = frac_of_word(lifted(rises[i], 1 + FRAC_BITS - SLOPE_BITS - ENTRY_BITS));
    }
}

#endif
