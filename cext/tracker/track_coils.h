/* A frame's coil readings, reduced to what they say about the pose and about each other. */
#ifndef KINEST_TRACK_COILS_H
#define KINEST_TRACK_COILS_H

/* The error states of the terms that the coils see: moves along the rig's x, y and z, and then
 * turns about the receiver's. */
static const uint8_t SEEN_STATE[6] = {ALONG_X, ALONG_Y, ALONG_Z, TILT_X, TILT_Y, ROLL};

/* A reading within this many sigma of nothing is silent, as a dead coil's always is. */
#define SILENT_SIGMAS NUM(4)
/* The variance of a reading that alone decides a term counts as at least this share. */
#define LEAST_SPARE_SHARE FRAC(1.0 / 65536)
/* A larger turn in one step is held at twice this, where its series is still a rotation. */
#define MOST_HALF_TURN_RAD FRAC(1.25)

/* residual = sum of slopes[k] * term k + noise */
typedef struct {
    kin_num residual;
    kin_num slopes[SEEN];
    kin_num per_sigma;
    kin_num variance;
    kin_num noise_variance; /* the part of it that is new in each frame */
} coil_row;

/* The j-th of these is like a coil_row of unit variance, on terms 0 to j alone. */
typedef struct {
    kin_num residual;
    kin_num slopes[SEEN];
    kin_num sigma; /* of term j, given those before it; zero if nothing sees the term */
} reduced_row;

typedef struct {
    coil_row rows[TRACK_CHANNELS];
    coil_set usable;
    /* Independent readings that say all that the coils in use say about the pose. */
    reduced_row reduced[SEEN];
    frac shares[SEEN][TRACK_CHANNELS]; /* of each coil in each of them, as unit vectors */
    /* What the best pose nearby leaves of each coil's residual, in its sigmas. */
    frac leftovers[TRACK_CHANNELS];
    int32_t leftover_exponent;
    kin_num misfit; /* the sum of their squares */
} coil_view;

static void look_up_doubt(track_state *t, const kin_num position_m[3]) {
    const track_lattice *lattice = image_lattices(t->image);
    kin_num *variances[3] = {&t->place.field2, &t->place.position2, &t->place.angle2};
    if (has_lattice(t->image, 0)) {
        lattice_place place;
        frac shares[3];
        lattice_locate(lattice, position_m, &place);
        lattice_values(t->image, lattice, &place, shares);
        for (int i = 0; i < 3; i++) {
            *variances[i] =
                squared(num_mul(frac_factor(shares[i], 0), lattice_full_scale(lattice)));
        }
    }
}

/* The drift's doubt, and the calibration's at this place. */
static void usual_doubt(const track_state *t, reading_doubt *doubt) {
    doubt->noise2 = t->drift.doubt.noise2;
    doubt->offset2 = t->drift.doubt.offset2;
    doubt->amplitude2 = num_add(t->drift.doubt.amplitude2, t->place.field2);
    doubt->direction2 = t->place.field2;
    doubt->rough = false;
}

/* Linearises the wanted coils about a pose. */
static void view_coils(const track_state *t, const track_pose *pose, const frac attitude[9],
                       const kin_num *readings, coil_set wanted, const reading_doubt *doubt,
                       coil_view *view) {
    track_probe probe;
    probe_at(t, &probe, pose->position_m, attitude, doubt->rough);
    /* A detector's dead zone hides any smaller signal. Noise can make such a reading twice that. */
    const kin_num hidden_below_v = num_shift(t->drift.dead_zone_v, 1);
    view->usable = 0;
    for (int c = 0; c < t->image->coil_count; c++) {
        coil_row *row = &view->rows[c];
        kin_num expected_v;
        if ((wanted & coil_bit(c)) == 0 ||
            !track_predict(t, c, &probe, &expected_v, row->slopes, &row->slopes[SEEN_TILTS])) {
            continue;
        }
        tracking_variance(image_coils(t->image)[c].noise, doubt->noise2, doubt->offset2,
                          doubt->amplitude2, doubt->direction2, expected_v,
                          &row->slopes[SEEN_TILTS], &row->variance, &row->noise_variance);
        if (num_smaller(num_abs(readings[c]), hidden_below_v)) {
            row->variance = num_add(row->variance, squared(t->drift.dead_zone_v));
        }
        row->per_sigma = quick_rsqrt(row->variance);
        row->residual = num_sub(readings[c], expected_v);
        view->usable |= coil_bit(c);
    }
}

/* Coils that are not in use count as zeros. So on a board, loops can have a constant length. */
KIN_INLINE int column_length(const track_state *t) {
    return TRACK_CHANNELS <= 8 ? TRACK_CHANNELS : t->image->coil_count;
}

/* Term k's slopes, or for k = SEEN the residuals, over each coil's sigma. They come as fractions of
 * under one, and the exponent of their unit is returned. */
TRACK_APART int32_t weigh_column(const track_state *t, const coil_view *view, coil_set used, int k,
                                 frac *restrict column) {
    kin_num weighed[TRACK_CHANNELS];
    int32_t exponent = frac_exponent(NUM_ZERO);
    TRACK_UNROLLED for (int c = 0; c < column_length(t); c++) {
        const coil_row *row = &view->rows[c];
        weighed[c] = NUM_ZERO;
        if (used & coil_bit(c)) {
            weighed[c] = num_factor(*(k < SEEN ? &row->slopes[k] : &row->residual), row->per_sigma);
            exponent = kin_larger(exponent, frac_exponent(weighed[c]));
        }
    }
    fractions_of(column_length(t), weighed, exponent, column);
    return exponent;
}

/* Takes from a column its part along a unit vector, and returns that part's length. */
TRACK_APART frac take_part(const track_state *t, const frac *restrict unit, frac *restrict column) {
    const frac part = frac_dot(column_length(t), unit, column);
    TRACK_UNROLLED for (int c = 0; c < column_length(t); c++) {
        column[c] = frac_sub(column[c], frac_mul(part, unit[c]));
    }
    return part;
}

/* Weighted least squares by modified Gram-Schmidt, from the last term back. No column grows, so
 * with 32 coils none is longer than 6 units. */
static void reduce_coils(const track_state *t, coil_view *view, coil_set used) {
    int32_t exponents[SEEN];
    for (int k = 0; k < SEEN; k++) {
        exponents[k] = weigh_column(t, view, used, k, view->shares[k]);
    }
    view->leftover_exponent = weigh_column(t, view, used, SEEN, view->leftovers);
    for (int j = SEEN - 1; j >= 0; j--) {
        reduced_row *row = &view->reduced[j];
        frac *unit = view->shares[j];
        const kin_num length2 = length2_of(column_length(t), unit, exponents[j]);
        const kin_num sigma = row->sigma = quick_rsqrt(length2);
        row->slopes[j] = num_mul(length2, sigma);
        const int32_t exponent = exponents[j];
        TRACK_UNROLLED for (int c = 0; c < column_length(t); c++) {
            unit[c] = frac_scaled(unit[c], sigma, exponent);
        }
        for (int k = 0; k < j; k++) {
            row->slopes[k] = frac_number(take_part(t, unit, view->shares[k]), exponents[k]);
        }
        row->residual = frac_number(take_part(t, unit, view->leftovers), view->leftover_exponent);
    }
    view->misfit = length2_of(column_length(t), view->leftovers, view->leftover_exponent);
}

/* What the best pose nearby leaves of the residual of a coil that is in use. */
KIN_INLINE kin_num leftover_v(const coil_view *view, int c) {
    const kin_num sigma_v = num_factor(view->rows[c].variance, view->rows[c].per_sigma);
    return num_mul(frac_number(view->leftovers[c], view->leftover_exponent), sigma_v);
}

/* The misfit that would go if a coil that is in use were dropped. */
static kin_num blame_if_dropped(const coil_view *view, int c) {
    frac spare = FRAC(1.0);
    TRACK_UNROLLED for (int j = 0; j < SEEN; j++) {
        spare = frac_sub(spare, frac_mul(view->shares[j][c], view->shares[j][c]));
    }
    const kin_num leftover2 = length2_of(1, &view->leftovers[c], view->leftover_exponent);
    return num_mul(leftover2, num_recip(frac_number(frac_max(spare, LEAST_SPARE_SHARE), 0)));
}

/* The misfit that would come if another coil were taken in, with this residual. */
static kin_num blame_if_taken(const coil_view *view, int c, kin_num residual) {
    kin_num slopes[SEEN];
    kin_num variance = view->rows[c].variance;
    track_copy(SEEN, slopes, view->rows[c].slopes);
    for (int j = SEEN - 1; j >= 0; j--) {
        const reduced_row *row = &view->reduced[j];
        const kin_num minus = num_neg(num_factor(slopes[j], row->sigma));
        variance = num_madd(minus, minus, variance);
        residual = num_madd(minus, row->residual, residual);
        for (int k = 0; k < j; k++) {
            slopes[k] = num_madd(minus, row->slopes[k], slopes[k]);
        }
    }
    return num_mul(squared(residual), num_recip(variance));
}

/* Gives a pose this attitude, at unit length. */
static void set_attitude(track_pose *pose, frac quaternion[4]) {
    normalise(4, quaternion);
    copy_fractions(4, pose->quaternion, quaternion);
}

/* kin_rotation.h is for any turn, to 52 bits, with its error about the world's axes. Here turns are
 * small, and the error is about the receiver's axes so that roll is a state of its own. */
static void turn_pose(track_pose *pose, const kin_num turn_rad[3]) {
    frac half_turn_rad[3];
    frac turned[4];
    TRACK_UNROLLED for (int i = 0; i < 3; i++) {
        half_turn_rad[i] = held_fraction(num_shift(turn_rad[i], -1), MOST_HALF_TURN_RAD);
    }
    tracking_turn(pose->quaternion, half_turn_rad, turned);
    set_attitude(pose, turned);
}

/* Takes a step in the terms of SEEN_STATE. */
static void step_pose(track_pose *pose, const kin_num step[SEEN]) {
    kin_num turn_rad[3];
    for (int i = 0; i < 3; i++) {
        pose->position_m[i] = num_add(pose->position_m[i], step[i]);
        turn_rad[i] = i < SEEN_TURNS ? step[SEEN_TILTS + i] : NUM_ZERO;
    }
    turn_pose(pose, turn_rad);
}

static kin_num misfit_limit(const track_state *t, int spare) {
    if (spare < TRACK_MOST_COILS) {
        return t->image->misfit_limit[spare];
    }
    /* Beyond the list, each further reading adds about two. */
    const int last = TRACK_MOST_COILS - 1;
    return num_add(t->image->misfit_limit[last], num_from_q(2 * (spare - last), 0));
}

static bool coils_agree(const track_state *t, const coil_view *view, coil_set used) {
    return num_less(view->misfit, misfit_limit(t, count_coils(used) - FEWEST_COILS));
}

static bool is_silent(const track_state *t, int c, kin_num reading) {
    const kin_num noise_v = num_factor(image_coils(t->image)[c].noise[NOISE_FLOOR], t->drift.noise);
    return num_smaller(num_abs(reading), num_mul(noise_v, SILENT_SIGMAS));
}

static coil_set silent_coils(const track_state *t, const kin_num *readings) {
    coil_set silent = 0;
    for (int c = 0; c < t->image->coil_count; c++) {
        silent |= is_silent(t, c, readings[c]) ? coil_bit(c) : 0;
    }
    return silent;
}

static bool is_inside(const track_image *image, const kin_num position_m[3]) {
    bool inside = true;
    for (int i = 0; i < 3; i++) {
        inside &=
            num_less(image->low_m[i], position_m[i]) && num_less(position_m[i], image->high_m[i]);
    }
    return inside;
}

#endif
