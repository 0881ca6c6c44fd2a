/* The accelerometer, which shows the filter roll and acceleration. */
#ifndef KINEST_TRACK_GRAVITY_H
#define KINEST_TRACK_GRAVITY_H

/* Gravity shows roll only where the axis leans by over 6 degrees; this is the sine, squared. */
#define LEAST_LEAN2 NUM(0.01)
/* Over half a radian, a roll is beyond what a linear update can mend. */
#define LINEAR_ROLL_RAD2 NUM(0.25)
/* However unsure the roll, it moves a point by a mean square of twice its radius squared. */
#define MOST_ROLL_SPREAD2 NUM(2)
/* A linear update leaves out the curvature in roll. That error persists from frame to frame, so it
 * counts for this many times the roll's variance squared. */
#define ROLL_CURVATURE_WEIGHT NUM(20)
/* An impact is a jump of 0.25 g, beyond five sigma of the jerk that the filter expects. The
 * accelerometer then rings for a while. */
#define IMPACT_G2 NUM(0.0625)
#define IMPACT_SIGMAS2_PER_G2 NUM(25 / (9.81 * 9.81))
#define IMPACT_S NUM(0.045)

/* The terms that the accelerometer sees: three turns, of which roll is the last, and three
 * accelerations. */
enum { GRAVITY_ROLL = 2, GRAVITY_ACCELERATIONS = 3, GRAVITY_TERMS = 6 };

typedef struct {
    kin_num expected_g;
    kin_num residual_g;
    kin_num slopes[GRAVITY_TERMS]; /* as the filter took them; upright, it leaves roll alone */
    kin_num per_roll;
} gravity_axis;

/* A frame's accelerometer readings, before the filter took them in. */
typedef struct {
    gravity_axis axes[2];
    kin_num lean2;       /* the force across the receiver's axis, squared */
    kin_num roll_doubt2; /* the variance that an unsure roll adds to the readings */
    bool whole;          /* both were used, and the rest is valid */
} gravity_view;

typedef enum { GRAVITY_USED, GRAVITY_IMPACT, GRAVITY_FINDS_ROLL } gravity_outcome;

/* What the accelerometer should read, its slopes, and the lean. */
static void expect_gravity(const track_state *t, const frac attitude[9], gravity_view *view) {
    kin_num force_g[3];
    kin_num per_acceleration;
    frac force[3];
    frac felt[3];
    tracking_force(t->filter.acceleration, force_g, &per_acceleration);
    const int32_t force_exponent = share_unit(3, force_g, force);
    rotate_back(attitude, force, felt);
    view->lean2 = length2_of(2, felt, force_exponent);
    for (int i = 0; i < 2; i++) {
        gravity_axis *axis = &view->axes[i];
        frac row[3];
        frac reading;
        frac per_turn[3];
        frac per_force[3];
        const int32_t row_exponent = share_unit(3, &t->implant->gravity_matrix[3 * i], row);
        const int32_t exponent = force_exponent + row_exponent;
        tracking_gravity(felt, row, &reading, per_turn);
        rotate(attitude, row, per_force);
        axis->expected_g = num_add(frac_number(reading, exponent), t->implant->gravity_offset_g[i]);
        TRACK_UNROLLED for (int k = 0; k < 3; k++) {
            axis->slopes[k] = frac_number(per_turn[k], exponent);
            axis->slopes[GRAVITY_ACCELERATIONS + k] =
                num_mul(frac_factor(per_force[k], row_exponent), per_acceleration);
        }
        axis->per_roll = axis->slopes[GRAVITY_ROLL];
    }
}

static bool has_both_axes(const kin_num gravity_g[2]) {
    return !num_is_missing(gravity_g[0]) && !num_is_missing(gravity_g[1]);
}

/* Rolls the pose until gravity points the way that the accelerometer says. False if it cannot. */
static bool roll_to_gravity(track_state *t, const kin_num gravity_g[2]) {
    frac attitude[9];
    gravity_view view;
    if (!t->implant->has_gravity || !has_both_axes(gravity_g)) {
        return false;
    }
    tracking_attitude(t->filter.pose.quaternion, attitude);
    expect_gravity(t, attitude, &view);
    if (num_less(view.lean2, LEAST_LEAN2)) {
        return false;
    }
    /* A roll moves the reading around a circle: find its angle from the tangent and the radius. */
    const kin_num *x_row = t->implant->gravity_matrix;
    const kin_num *y_row = &x_row[3];
    const bool mirrored = num_less(num_mul(x_row[0], y_row[1]), num_mul(x_row[1], y_row[0]));
    const kin_num tangent_x = view.axes[0].per_roll;
    const kin_num tangent_y = view.axes[1].per_roll;
    const kin_num x = num_sub(gravity_g[0], t->implant->gravity_offset_g[0]);
    const kin_num y = num_sub(gravity_g[1], t->implant->gravity_offset_g[1]);
    const kin_num along = num_madd(x, tangent_x, num_mul(y, tangent_y));
    const kin_num outwards = num_sub(num_mul(y, tangent_x), num_mul(x, tangent_y));
    const kin_num angle = num_atan2(along, mirrored ? num_neg(outwards) : outwards);
    const frac half = frac_of(num_shift(angle, -1), 0);
    frac roll[4];
    frac rolled[4];
    clear_fractions(4, roll);
    roll[0] = frac_cos(half);
    roll[3] = frac_sin(half);
    tracking_product(t->filter.pose.quaternion, roll, rolled);
    set_attitude(&t->filter.pose, rolled);
    return true;
}

/* Starts the filter at its pose, with roll from the accelerometer unless the coils see it. */
static void start_with_gravity(track_state *t, const kin_num gravity_g[2]) {
    track_fill(3, t->filter.acceleration, NUM_ZERO);
    filter_start(&t->filter, SEEN == 6 || roll_to_gravity(t, gravity_g));
}

TRACK_APART void take_gravity_axis(const track_filter *f, covariance_update *update, int index,
                                   const gravity_axis *axis, kin_num variance) {
    static const uint8_t STATES[GRAVITY_TERMS] = {TILT_X,
                                                  TILT_Y,
                                                  ROLL,
                                                  ALONG_X + ACCELERATION,
                                                  ALONG_Y + ACCELERATION,
                                                  ALONG_Z + ACCELERATION};
    const state_reading reading = {GRAVITY_TERMS, STATES, axis->slopes, axis->residual_g, variance};
    if (index == 0) {
        update_add(update, &f->covariance, SEEN, &reading);
    } else {
        update_add(update, &f->covariance, SEEN + 1, &reading);
    }
}

static gravity_outcome filter_take_gravity(track_state *t, covariance_update *update,
                                           const frac attitude[9], const kin_num gravity_g[2],
                                           gravity_view *view) {
    track_filter *f = &t->filter;
    expect_gravity(t, attitude, view);
    const kin_num roll_variance = update_variance(update, &f->covariance, ROLL);
    const bool leans_well = num_less(num_shift(LEAST_LEAN2, 1), view->lean2);
    if (has_both_axes(gravity_g) && leans_well && num_less(LINEAR_ROLL_RAD2, roll_variance)) {
        return GRAVITY_FINDS_ROLL;
    }
    const kin_num jerked2 = num_factor(f->densities[MOVING], f->blind_s);
    const kin_num limit2 = num_madd(jerked2, IMPACT_SIGMAS2_PER_G2, IMPACT_G2);
    for (int i = 0; i < 2; i++) {
        gravity_axis *axis = &view->axes[i];
        axis->residual_g =
            num_is_missing(gravity_g[i]) ? NUM_ZERO : num_sub(gravity_g[i], axis->expected_g);
        if (num_less(limit2, squared(axis->residual_g))) {
            f->impact_s = IMPACT_S;
        }
    }
    if (num_is_positive(f->impact_s)) {
        return GRAVITY_IMPACT;
    }
    /* Upright, roll is left alone, and what it could do to the reading counts as noise. */
    const bool upright = num_less(view->lean2, LEAST_LEAN2);
    const kin_num unexplained = upright ? least(roll_variance, MOST_ROLL_SPREAD2)
                                        : num_mul(squared(roll_variance), ROLL_CURVATURE_WEIGHT);
    view->roll_doubt2 = num_mul(view->lean2, unexplained);
    const kin_num doubt2 = num_add(view->roll_doubt2, t->drift.gravity_doubt2);
    for (int i = 0; i < 2; i++) {
        gravity_axis *axis = &view->axes[i];
        axis->slopes[GRAVITY_ROLL] = upright ? NUM_ZERO : axis->per_roll;
        if (!num_is_missing(gravity_g[i])) {
            take_gravity_axis(f, update, i, axis, num_add(t->implant->gravity_variance[i], doubt2));
            f->blind_s = upright ? f->blind_s : NUM_ZERO;
        }
    }
    view->whole = has_both_axes(gravity_g);
    return GRAVITY_USED;
}

#endif
