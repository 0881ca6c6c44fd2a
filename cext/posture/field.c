#include "field.h"

#include <string.h>

#include "sensing.h"

/* A jet over the axial plane: a value, and its slopes against the radial and the axial distance. */
enum { PLANE_JET = 3 };
/* A field with axial symmetry has two parts there, its spread and its axial component. */
enum { PLANAR_PARTS = 2, PLANAR_TERMS = PLANAR_PARTS * PLANE_JET };
/* A warp has two as well, of direction and of amplitude. */
enum { WARP_PARTS = 2 };
enum { AFFINE_TERMS = 3, CUBIC_TERMS = 4 };

static void accumulate(double *sum, const double *term, int count, double weight) {
    for (int i = 0; i < count; i++) {
        sum[i] += weight * term[i];
    }
}

static void spline_add(const kin_spline *spline, const double plane[2], double *values) {
    const int columns = spline->columns;
    const double affine[AFFINE_TERMS][PLANE_JET] = {{1, 0, 0}, {plane[0], 1, 0}, {plane[1], 0, 1}};
    double sums[KIN_MOST_COLUMNS][PLANE_JET];
    double cover[PLANE_JET] = {0};
    memset(sums, 0, (size_t)columns * sizeof sums[0]);
    for (int k = 0; k < spline->knots + AFFINE_TERMS; k++) {
        double terms[2 * PLANE_JET]; /* the knot's function, and its cover */
        if (k < spline->knots) {
            sensing_knot(plane, &spline->knots_m[2 * k], spline->reach_m, terms);
            accumulate(cover, &terms[PLANE_JET], PLANE_JET, 1);
        } else {
            memcpy(terms, affine[k - spline->knots], sizeof affine[0]);
        }
        for (int c = 0; c < columns; c++) {
            accumulate(sums[c], terms, PLANE_JET, spline->weights[k * spline->columns + c]);
        }
    }
    for (int c = 0; c < columns; c++) {
        double faded[PLANE_JET];
        sensing_fade(sums[c], cover, faded);
        accumulate(&values[PLANE_JET * c], faded, PLANE_JET, 1);
    }
}

/* Where a point lies in a table. */
typedef struct {
    const double *corner; /* the first of the coefficients around it; null outside the table */
    int row_length;
    double fraction[2]; /* of the way across its cell */
    double unit[PLANAR_PARTS];
} table_spot;

static inline void find_spot(const kin_table *table, const double plane[2], table_spot *spot) {
    double place[2];
    int cell[2];
    spot->corner = NULL;
    sensing_table_place(plane, table->bend_m, place, spot->unit);
    for (int i = 0; i < 2; i++) {
        const double index = (place[i] - table->low[i]) * table->cells_per_unit[i];
        if (!(index >= 0 && index < table->cells[i])) {
            return;
        }
        cell[i] = (int)index;
        spot->fraction[i] = index - cell[i];
    }
    spot->row_length = PLANAR_PARTS * (table->cells[1] + CUBIC_TERMS - 1);
    spot->corner = &table->entries[cell[0] * spot->row_length + PLANAR_PARTS * cell[1]];
}

static void table_field(const kin_table *table, const table_spot *spot, const double point[3],
                        double field[KIN_FIELD_TERMS]) {
    enum { VALUE, SLOPE };
    double down[CUBIC_TERMS][2];
    double across[CUBIC_TERMS][2];
    sensing_cubic(spot->fraction[0], (double *)down);
    sensing_cubic(spot->fraction[1], (double *)across);
    double entries[PLANAR_PARTS][PLANE_JET] = {{0}};
    for (int i = 0; i < CUBIC_TERMS; i++) {
        const double *row = &spot->corner[i * spot->row_length];
        double value[PLANAR_PARTS] = {0};
        double slope[PLANAR_PARTS] = {0};
        for (int j = 0; j < CUBIC_TERMS; j++) {
            accumulate(value, &row[PLANAR_PARTS * j], PLANAR_PARTS, across[j][VALUE]);
            accumulate(slope, &row[PLANAR_PARTS * j], PLANAR_PARTS, across[j][SLOPE]);
        }
        for (int c = 0; c < PLANAR_PARTS; c++) {
            entries[c][0] += down[i][VALUE] * value[c];
            entries[c][1] += down[i][SLOPE] * table->cells_per_unit[0] * value[c];
            entries[c][2] += down[i][VALUE] * table->cells_per_unit[1] * slope[c];
        }
    }
    sensing_table_field(point, table->bend_m, (const double *)entries, field);
}

static void table_value(const table_spot *spot, const double point[3], double field[3]) {
    double down[CUBIC_TERMS];
    double across[CUBIC_TERMS];
    sensing_cubic_value(spot->fraction[0], down);
    sensing_cubic_value(spot->fraction[1], across);
    double row[CUBIC_TERMS * PLANAR_PARTS] = {0};
    double entries[PLANAR_PARTS] = {0};
    for (int i = 0; i < CUBIC_TERMS; i++) {
        accumulate(row, &spot->corner[i * spot->row_length], CUBIC_TERMS * PLANAR_PARTS, down[i]);
    }
    for (int j = 0; j < CUBIC_TERMS; j++) {
        accumulate(entries, &row[PLANAR_PARTS * j], PLANAR_PARTS, across[j]);
    }
    sensing_table_value(point, entries, spot->unit, field);
}

static void round_field(const kin_coil *coil, const double point[3], const double plane[2],
                        double field[KIN_FIELD_TERMS]) {
    double planar[PLANAR_TERMS] = {0};
    if (coil->source == KIN_DIPOLE) {
        sensing_dipole(plane, coil->shape[0], planar);
    } else {
        for (int i = 0; i < coil->count; i++) {
            double turn[PLANAR_TERMS];
            sensing_loop(plane, &coil->shape[2 * i], turn);
            accumulate(planar, turn, PLANAR_TERMS, 1);
        }
    }
    sensing_revolve(point, planar, field);
}

static void polyline_field(const kin_coil *coil, const double point[3], bool slopes,
                           double field[KIN_FIELD_TERMS]) {
    double sum[KIN_FIELD_TERMS] = {0};
    for (int i = 0; i + 1 < coil->count; i++) {
        const double *start = &coil->shape[3 * i];
        double term[KIN_FIELD_TERMS];
        if (slopes) {
            sensing_segment(point, start, start + 3, term);
            accumulate(sum, term, KIN_FIELD_TERMS, 1);
        } else {
            sensing_segment_value(point, start, start + 3, term);
            for (int c = 0; c < 3; c++) {
                sum[KIN_JET_TERMS * c] += term[c];
            }
        }
    }
    memcpy(field, sum, sizeof sum);
}

static void apply_warp(const kin_coil *coil, const double point[3], const double plane[2],
                       double field[KIN_FIELD_TERMS]) {
    double warps[WARP_PARTS * PLANE_JET] = {0};
    double plain[KIN_FIELD_TERMS];
    bool warped = false;
    for (int s = 0; s < KIN_COIL_SPLINES; s++) {
        if (coil->splines[s].knots > 0 && coil->splines[s].columns == WARP_PARTS) {
            spline_add(&coil->splines[s], plane, warps);
            warped = true;
        }
    }
    if (warped) {
        memcpy(plain, field, sizeof plain);
        sensing_warp(point, plain, warps, field);
    }
}

static void metal_share(const kin_metal *metal, const double point[3],
                        double share[KIN_JET_TERMS]) {
    sensing_box_fade(point, metal->center_m, metal->frame, metal->half_m, metal->fade_m, share);
}

void kin_add_metal(const kin_metal *metal, const double point[3], bool slopes,
                   double field[KIN_FIELD_TERMS]) {
    double share[KIN_JET_TERMS];
    double plain[KIN_FIELD_TERMS];
    double sum[KIN_FIELD_TERMS] = {0};
    if (metal->sources == 0) {
        return;
    }
    metal_share(metal, point, share);
    if (!(share[0] > 0)) {
        return;
    }
    for (int k = 0; k < metal->sources; k++) {
        double term[KIN_FIELD_TERMS];
        if (slopes) {
            sensing_source(point, &metal->sources_m[3 * k], term);
            accumulate(sum, term, KIN_FIELD_TERMS, metal->strengths[k]);
        } else {
            sensing_source_value(point, &metal->sources_m[3 * k], term);
            for (int c = 0; c < 3; c++) {
                sum[KIN_JET_TERMS * c] += metal->strengths[k] * term[c];
            }
        }
    }
    memcpy(plain, field, sizeof plain);
    sensing_add_metal(plain, sum, share, field);
}

void kin_own_field(const kin_coil *coil, const double point[3], bool slopes,
                   double field[KIN_FIELD_TERMS]) {
    double plane[2];
    table_spot spot;
    bool warped = false;
    sensing_axial_plane(point, plane);
    find_spot(&coil->table, plane, &spot);
    if (spot.corner != NULL) {
        table_field(&coil->table, &spot, point, field);
        warped = coil->table.holds_warp;
    } else if (coil->source == KIN_POLYLINE) {
        polyline_field(coil, point, slopes, field);
    } else {
        round_field(coil, point, plane, field);
    }
    if (!warped) {
        apply_warp(coil, point, plane, field);
    }
}

void kin_field(const kin_coil *coil, const double point[3], bool slopes,
               double field[KIN_FIELD_TERMS]) {
    kin_own_field(coil, point, slopes, field);
    kin_add_metal(&coil->metal, point, slopes, field);
}

static bool has_warp(const kin_coil *coil) {
    return coil->splines[0].knots > 0 || coil->splines[1].knots > 0;
}

/* Finds each coil's spot, or none if its table is not its whole field there. Each step is done for
 * all the coils before the next, so that their roots and quotients overlap in the processor. */
static void find_spots(const kin_coil *coils, int count, const double *points, table_spot *spots) {
    double planes[KIN_MOST_READINGS][2];
    for (int c = 0; c < count; c++) {
        sensing_axial_plane(&points[3 * c], planes[c]);
    }
    for (int c = 0; c < count; c++) {
        spots[c].corner = NULL;
        if (coils[c].table.holds_warp || !has_warp(&coils[c])) {
            find_spot(&coils[c].table, planes[c], &spots[c]);
        }
    }
}

void kin_field_each(const kin_coil *coils, int count, const double *points, double *fields) {
    table_spot spots[KIN_MOST_READINGS];
    find_spots(coils, count, points, spots);
    for (int c = 0; c < count; c++, points += 3, fields += KIN_FIELD_TERMS) {
        if (spots[c].corner != NULL) {
            table_field(&coils[c].table, &spots[c], points, fields);
            kin_add_metal(&coils[c].metal, points, true, fields);
        } else {
            kin_field(&coils[c], points, true, fields);
        }
    }
}

void kin_value_each(const kin_coil *coils, int count, const double *points, double *values) {
    table_spot spots[KIN_MOST_READINGS];
    find_spots(coils, count, points, spots);
    for (int c = 0; c < count; c++, points += 3, values += 3) {
        if (spots[c].corner != NULL && coils[c].metal.sources == 0) {
            table_value(&spots[c], points, values);
        } else {
            double jets[KIN_FIELD_TERMS];
            kin_field(&coils[c], points, false, jets);
            for (int i = 0; i < 3; i++) {
                values[i] = jets[KIN_JET_TERMS * i];
            }
        }
    }
}

void kin_metal_terms(const kin_metal *metal, int64_t count, const double *points, double *fields) {
    for (int64_t i = 0; i < count; i++) {
        double share[KIN_JET_TERMS];
        metal_share(metal, &points[3 * i], share);
        for (int k = 0; k < metal->sources; k++, fields += 3) {
            sensing_source_value(&points[3 * i], &metal->sources_m[3 * k], fields);
            for (int c = 0; c < 3; c++) {
                fields[c] *= share[0];
            }
        }
    }
}

void kin_squeeze(double squeeze_per_m, int64_t count, double *distances_m) {
    for (int64_t i = 0; i < count; i++) {
        sensing_squeeze(distances_m[i], squeeze_per_m, &distances_m[i]);
    }
}

void kin_fields(const kin_coil *coil, int64_t count, const double *points, double *fields) {
    for (int64_t i = 0; i < count; i++) {
        kin_field(coil, &points[3 * i], true, &fields[KIN_FIELD_TERMS * i]);
    }
}

void kin_spline_add(const kin_spline *spline, int64_t count, const double *planes, double *values) {
    for (int64_t i = 0; i < count; i++) {
        spline_add(spline, &planes[2 * i], &values[PLANE_JET * i * spline->columns]);
    }
}

void kin_table_places(double bend_m, int64_t count, const double *points, double *planes,
                      double *places, double *units) {
    for (int64_t i = 0; i < count; i++) {
        sensing_axial_plane(&points[3 * i], &planes[2 * i]);
        sensing_table_place(&planes[2 * i], bend_m, &places[2 * i], &units[2 * i]);
    }
}
