/* A coil's reading from its table and lattice, in fixed point.
 *
 * Each step works in units of its own input: lengths in the distance from the coil, and fields in
 * the field's size. Everything is then near one, on any rig, and can be a fraction.
 */
#ifndef KINEST_TRACK_FIELD_H
#define KINEST_TRACK_FIELD_H

#include "track_lattice.h"
#include "track_table.h"

/* Positions are in units of 4 m, and are held within 12 m, which is beyond any seed. */
enum { POSITION_EXPONENT = 2 };
#define FURTHEST FRAC(3.0)
/* The BION's response has mu's polynomial, a and b, and then the full scale. The host checks that
 * those keep its slopes in range. */
enum { RESPONSE_SHAPE = 5, RESPONSE_FULL_SCALE = 5 };

/* A pose at which the coils are to be predicted. Coils whose lattices have the same cells, as all
 * those of fixed metal do, share the work of finding its place in them. */
typedef struct {
    const kin_num *position_m;
    const frac *attitude;
    frac position[3];
    frac response[RESPONSE_SHAPE];
    kin_num per_full_scale;
    const track_lattice *lattices; /* one for each coil, or null to do without */
    const track_lattice *located;
    lattice_place place;
} track_probe;

/* A `rough` one leaves out the lattices. */
static void probe_at(const track_state *t, track_probe *probe, const kin_num position_m[3],
                     const frac attitude[9], bool rough) {
    probe->lattices = rough || t->image->lattice_count == 0 ? NULL : &image_lattices(t->image)[1];
    probe->position_m = position_m;
    probe->attitude = attitude;
    for (int i = 0; i < 3; i++) {
        probe->position[i] = held_fraction(num_shift(position_m[i], -POSITION_EXPONENT), FURTHEST);
    }
    fractions_of(RESPONSE_SHAPE, t->implant->response, 0, probe->response);
    probe->per_full_scale = num_recip(t->implant->response[RESPONSE_FULL_SCALE]);
    probe->located = NULL;
}

/* A vector in spherical terms, about the z axis. */
typedef struct {
    kin_num length;
    kin_num per_length;
    frac direction[3];
    frac azimuth[2]; /* the direction of its part across the axis */
    frac sine;       /* of its angle from the axis */
} spherical;

/* The vector is in units of 2^exponent. */
TRACK_APART void to_spherical(const frac given[3], int32_t exponent, spherical *restrict out) {
    /* With its last bit set, even a vector along the axis has an azimuth. */
    const frac vector[3] = {given[0] | 1, given[1], given[2]};
    const kin_num per_across = quick_rsqrt(length2_of(2, vector, 0));
    TRACK_UNROLLED for (int i = 0; i < 2; i++) {
        out->azimuth[i] = frac_scaled(vector[i], per_across, 0);
    }
    const kin_num length2 = length2_of(3, vector, exponent);
    out->per_length = quick_rsqrt(length2);
    out->length = num_mul(length2, out->per_length);
    TRACK_UNROLLED for (int i = 0; i < 3; i++) {
        out->direction[i] = frac_scaled(vector[i], out->per_length, exponent);
    }
    out->sine = frac_dot(2, out->azimuth, out->direction);
}

/* One coil's field at the probe, along the coil's own axes, and what its slopes need. */
typedef struct {
    frac frame[9];
    spherical place;
    /* The spread and the axial component, each with its slopes against the relative distance and
     * the elevation. */
    frac entries[2][3];
    frac field[3];
    /* Of the entries' unit in volts. They are at most 1/16 of it, which leaves room for their
     * slopes beside a wire. The field is in sixteenths of it. */
    int32_t exponent;
    const track_lattice *lattice;
    kin_num lattice_v; /* its full scale */
} coil_field;

/* False beyond the coil's table. */
KIN_INLINE bool find_field(const track_state *t, int c, track_probe *probe, coil_field *f) {
    const track_coil *coil = &image_coils(t->image)[c];
    frac offset[3];
    frac local[3];
    fractions_of(9, coil->frame, 0, f->frame);
    TRACK_UNROLLED for (int i = 0; i < 3; i++) {
        offset[i] = frac_sub(probe->position[i], frac_of(coil->center_m[i], POSITION_EXPONENT));
    }
    rotate(f->frame, offset, local);
    to_spherical(local, POSITION_EXPONENT, &f->place);
    const spherical *at = &f->place;

    kin_num place[2];
    kin_num per_stretch;
    frac elevation;
    tracking_table_nearness(at->length, coil->bend_m, &place[0], &per_stretch);
    tracking_table_elevation(at->direction, at->azimuth, at->sine, &elevation);
    place[1] = frac_number(elevation, 0);
    table_component components[2];
    if (!table_look_up(t->image, coil, place, components)) {
        return false;
    }

    const kin_num decay = num_mul(num_factor(at->per_length, t->implant->gain),
                                  num_factor(at->per_length, at->per_length));
    const kin_num full_v[2] = {num_mul(coil->unit[0], decay), num_mul(coil->unit[1], decay)};
    f->exponent = kin_larger(frac_exponent(full_v[0]), frac_exponent(full_v[1])) + ENTRY_BITS;
    f->lattice =
        probe->lattices != NULL && probe->lattices[c].cells[0] > 0 ? &probe->lattices[c] : NULL;
    f->lattice_v = NUM_ZERO;
    if (f->lattice != NULL) {
        f->lattice_v = num_mul(lattice_full_scale(f->lattice), t->implant->gain);
        f->exponent = kin_larger(f->exponent, frac_exponent(f->lattice_v));
    }
    f->exponent -= SIXTEENTHS;
    const kin_num cells_per_step[2] = {num_factor(coil->cells_per_unit[0], per_stretch),
                                       coil->cells_per_unit[1]};
    TRACK_UNROLLED for (int k = 0; k < 2; k++) {
        const frac fine_full = frac_of(full_v[k], f->exponent - ENTRY_BITS + SIXTEENTHS);
        f->entries[k][0] = frac_fine_madd(components[k].value, fine_full, 0);
        TRACK_UNROLLED for (int i = 0; i < 2; i++) {
            const frac per_cell = frac_fine_madd(components[k].per_cell[i], fine_full, 0);
            f->entries[k][1 + i] = frac_scaled(per_cell, cells_per_step[i], 0);
        }
    }
    tracking_table_field(at->direction, at->azimuth, at->sine, f->entries[0], f->entries[1],
                         f->field);
    TRACK_UNROLLED for (int i = 0; i < 3; i++) {
        f->field[i] = frac_in_larger_unit(f->field[i], SIXTEENTHS);
    }
    return true;
}

KIN_INLINE void add_lattice_field(const track_image *image, track_probe *probe, coil_field *f) {
    if (probe->located == NULL || !lattices_share_cells(f->lattice, probe->located)) {
        lattice_locate(f->lattice, probe->position_m, &probe->place);
        probe->located = f->lattice;
    }
    frac shares[3];
    lattice_values(image, f->lattice, &probe->place, shares);
    const frac full = frac_of(f->lattice_v, f->exponent + SIXTEENTHS);
    TRACK_UNROLLED for (int i = 0; i < 3; i++) {
        f->field[i] = frac_madd(shares[i], full, f->field[i]);
    }
}

/* The slopes against the position of a reading with these slopes against the field. */
KIN_INLINE void find_slopes(const track_image *image, const track_probe *probe, const coil_field *f,
                            const frac per_field[3], kin_num per_m[3]) {
    const spherical *at = &f->place;
    frac local[3];
    frac per_distance[3];
    tracking_table_slopes(at->direction, at->azimuth, at->sine, f->entries[0], f->entries[1],
                          per_field, local);
    rotate_back(f->frame, local, per_distance);
    if (f->lattice != NULL) {
        frac per_cell[3];
        lattice_slopes(image, f->lattice, &probe->place, per_field, per_cell);
        const kin_num scale = num_factor(f->lattice_v, at->length);
        TRACK_UNROLLED for (int i = 0; i < 3; i++) {
            const kin_num factor = num_factor(scale, probe->place.cells_per_m[i]);
            per_distance[i] =
                frac_add(per_distance[i], frac_scaled(per_cell[i], factor, -f->exponent));
        }
    }
    TRACK_UNROLLED for (int i = 0; i < 3; i++) {
        per_m[i] = num_mul(frac_factor(per_distance[i], f->exponent), at->per_length);
    }
}

/* A coil's reading, and its slopes against the position and the tilts. False beyond its table. */
TRACK_APART bool track_predict(const track_state *t, int c, track_probe *probe, kin_num *volts,
                               kin_num per_m[3], kin_num per_rad[SEEN_TURNS]) {
    coil_field f;
    if (!find_field(t, c, probe, &f)) {
        return false;
    }
    if (f.lattice != NULL) {
        add_lattice_field(t->image, probe, &f);
    }
    frac in_rig[3];
    frac received[3];
    spherical field;
    rotate_back(f.frame, f.field, in_rig);
    rotate_back(probe->attitude, in_rig, received);
    to_spherical(received, f.exponent + SIXTEENTHS, &field);

    frac share; /* of the field's size that is read */
    frac per_tilt[2];
    frac per_received[3];
    if (t->image->bion) {
        const frac theta = frac_angle(field.sine, field.direction[2]);
        const frac level = held_fraction(num_mul(field.length, probe->per_full_scale), FRAC(2));
        tracking_bion_response(field.direction, field.azimuth, field.sine, theta, level,
                               probe->response, &share, per_received, per_tilt);
    } else {
        tracking_ideal_response(field.direction, &share, per_received, per_tilt);
    }
    *volts = num_mul(frac_factor(share, 0), field.length);
    TRACK_UNROLLED for (int i = 0; i < 2; i++) {
        per_rad[i] = num_mul(frac_factor(per_tilt[i], 0), field.length);
    }
    frac per_field[3];
    rotate(probe->attitude, per_received, in_rig);
    rotate(f.frame, in_rig, per_field);
    find_slopes(t->image, probe, &f, per_field, per_m);
    return true;
}

#endif
