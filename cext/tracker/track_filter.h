/* The error-state Kalman filter over the pose and its rates. */
#ifndef KINEST_TRACK_FILTER_H
#define KINEST_TRACK_FILTER_H

#include "track_covariance.h"

/* The error states of the receiver's x, y and z: turns about them, and moves along the rig's. */
static const uint8_t TURN_STATE[3] = {TILT_X, TILT_Y, ROLL};
static const uint8_t MOVE_STATE[3] = {ALONG_X, ALONG_Y, ALONG_Z};

enum { SETTLING_FRAMES = 5 };

/* The variances at the start. A search is good to 1 cm and 0.1 rad; a limb seldom exceeds 0.5 m/s,
 * 3 m/s^2 and 2 rad/s. */
#define START_POSITION_M2 NUM(1e-4)
#define START_VELOCITY2 NUM(0.25)
#define START_ACCELERATION2 NUM(9)
#define START_TILT_RAD2 NUM(0.01)
#define START_RATE2 NUM(4)
/* Of a roll from one frame of the accelerometer, which takes acceleration for gravity. */
#define START_ROLL_RAD2 NUM(0.1)
/* The variance of an angle that is spread evenly around the circle: pi^2 / 3. */
#define UNKNOWN_ROLL_RAD2 NUM(3.29)
/* The noise densities start as those of a brisk movement. */
#define START_MOVING_SURPRISE NUM(10)
#define START_TURNING_SURPRISE NUM_ONE
/* A roll that nothing has shown for this long loses this share of its rate in each frame. */
#define BLIND_ROLL_S NUM(0.1)
#define BLIND_ROLL_BRAKE NUM(0.25)

static kin_num filter_variance(const track_filter *f, int state) {
    return covariance_entry(&f->covariance, state, state);
}

/* Starts from the filter's pose, knowing little of the motion. */
static void filter_start(track_filter *f, bool knows_roll) {
    track_fill(3, f->velocity, NUM_ZERO);
    track_fill(3, f->acceleration, NUM_ZERO);
    track_fill(3, f->rate, NUM_ZERO);
    track_fill(3, f->trends[MOVING], NUM_ZERO);
    track_fill(3, f->trends[TURNING], NUM_ZERO);
    f->surprise[MOVING] = START_MOVING_SURPRISE;
    f->surprise[TURNING] = START_TURNING_SURPRISE;
    f->blind_s = num_shift(BLIND_ROLL_S, 1);
    f->impact_s = NUM_ZERO;
    f->age = 0;
    track_covariance *p = &f->covariance;
    covariance_clear(p);
    for (int i = 0; i < 3; i++) {
        covariance_start(p, MOVE_STATE[i], START_POSITION_M2);
        covariance_start(p, MOVE_STATE[i] + RATE, START_VELOCITY2);
        covariance_start(p, MOVE_STATE[i] + ACCELERATION, START_ACCELERATION2);
        covariance_start(p, TURN_STATE[i], START_TILT_RAD2);
        covariance_start(p, TURN_STATE[i] + RATE, START_RATE2);
    }
    covariance_start(p, ROLL, knows_roll ? START_ROLL_RAD2 : UNKNOWN_ROLL_RAD2);
}

/* One step of a quantity and its rates. Its noise is a kick in the middle of the step to the
 * highest rate. */
typedef struct {
    int rates;          /* how many the quantity has */
    kin_num carry[3];   /* what a state gains for each unit of its k-th rate */
    kin_num effects[3]; /* of a unit kick, on the quantity and then on each rate */
    kin_num kick2;      /* the kick's variance */
    kin_num kick;
} motion_step;

static void plan_steps(const track_filter *f, kin_num dt, motion_step steps[MOTIONS]) {
    kin_num half_carry[3];
    tracking_carry(num_shift(dt, -1), half_carry);
    TRACK_UNROLLED for (int motion = 0; motion < MOTIONS; motion++) {
        motion_step *step = &steps[motion];
        step->rates = motion == MOVING ? ACCELERATION : RATE;
        tracking_carry(dt, step->carry);
        for (int i = 0; i <= step->rates; i++) {
            step->effects[i] = half_carry[step->rates - i];
        }
        step->kick2 = num_mul(f->densities[motion], dt);
        step->kick = quick_sqrt(step->kick2);
    }
}

/* Predicts the covariance of the quantity at state `first`, and of its rates. */
KIN_INLINE void spread_states(track_covariance *p, int first, int rates, const motion_step *step) {
    /* A state gains at most dt times its rate's sigma, and (a + b)^2 is at most 2 (a^2 + b^2). */
    const kin_num dt2 = num_shift(step->carry[2], 1);
    kin_num gained = step->kick2;
    TRACK_UNROLLED for (int i = rates; i >= 0; i--) {
        const kin_num variance = covariance_entry(p, first + i, first + i);
        const kin_num bound = num_shift(num_add(variance, gained), 1);
        covariance_make_room(p, first + i, bound);
        gained = num_mul(bound, dt2);
    }
    TRACK_UNROLLED for (int to = 0; to < rates; to++) {
        TRACK_UNROLLED for (int from = to + 1; from <= rates; from++) {
            covariance_shear(p, first + to, first + from, step->carry[from - to]);
        }
    }
    covariance_add_noise(p, first, rates + 1, step->effects, step->kick);
}

static void filter_predict(track_filter *f, kin_num dt) {
    motion_step steps[MOTIONS];
    kin_num turn_rad[3];
    tracking_densities(f->surprise, f->velocity, f->rate, f->acceleration, f->densities);
    plan_steps(f, dt, steps);
    const kin_num *carry = steps[MOVING].carry;
    for (int i = 0; i < 3; i++) {
        const kin_num pushed =
            num_madd(carry[ACCELERATION], f->acceleration[i], f->pose.position_m[i]);
        f->pose.position_m[i] = num_madd(carry[RATE], f->velocity[i], pushed);
        f->velocity[i] = num_madd(carry[RATE], f->acceleration[i], f->velocity[i]);
        turn_rad[i] = num_mul(carry[RATE], f->rate[i]);
        spread_states(&f->covariance, MOVE_STATE[i], ACCELERATION, &steps[MOVING]);
        spread_states(&f->covariance, TURN_STATE[i], RATE, &steps[TURNING]);
    }
    turn_pose(&f->pose, turn_rad);
    f->blind_s = num_add(f->blind_s, dt);
    f->impact_s = num_max(num_sub(f->impact_s, dt), NUM_ZERO);
    f->age += f->age < SETTLING_FRAMES;
}

/* In place of an update, in a frame that has no readings to believe. */
static void filter_coast(track_filter *f) {
    track_fill(TRACK_STATES, f->correction, NUM_ZERO);
}

/* `widening` multiplies the readings' variances. Returns the squared sigmas of the surprise. */
TRACK_APART kin_num filter_take_coils(const track_filter *f, covariance_update *update,
                                      const coil_view *view, kin_num widening) {
    kin_num sigmas2 = NUM_ZERO;
    TRACK_COPIED_LOOP for (int j = 0; j < SEEN; j++) {
        const reduced_row *row = &view->reduced[j];
        if (num_is_positive(row->sigma)) {
            const state_reading reading = {j + 1, SEEN_STATE, row->slopes, row->residual, widening};
            update_add(update, &f->covariance, j, &reading);
            sigmas2 = num_madd(update->surprises[j], update->surprises[j], sigmas2);
        }
    }
    return sigmas2;
}

/* Moves what the readings showed into the pose and its rates, and adapts the process noise to it.
 * False if the filter must start again. */
static bool filter_correct(track_filter *f, const covariance_update *update, kin_num dt) {
    kin_num turn_rad[3];
    kin_num highest[MOTIONS][3]; /* the corrections to the rates that the noise drives */
    if (!update_finish(update, &f->covariance, f->correction)) {
        filter_coast(f);
        return false;
    }
    /* A roll that nothing has shown lately comes to rest, while its sigma grows. */
    if (SEEN < 6 && num_less(BLIND_ROLL_S, f->blind_s)) {
        f->correction[ROLL] = NUM_ZERO;
        f->correction[ROLL + RATE] = num_mul(f->rate[2], num_neg(BLIND_ROLL_BRAKE));
    }
    for (int i = 0; i < 3; i++) {
        const kin_num *move = &f->correction[MOVE_STATE[i]];
        const kin_num *turn = &f->correction[TURN_STATE[i]];
        f->pose.position_m[i] = num_add(f->pose.position_m[i], *move);
        f->velocity[i] = num_add(f->velocity[i], move[RATE]);
        f->acceleration[i] = num_add(f->acceleration[i], move[ACCELERATION]);
        turn_rad[i] = *turn;
        f->rate[i] = num_add(f->rate[i], turn[RATE]);
        highest[MOVING][i] = move[ACCELERATION];
        highest[TURNING][i] = turn[RATE];
    }
    turn_pose(&f->pose, turn_rad);
    TRACK_COPIED_LOOP for (int k = 0; k < MOTIONS; k++) {
        tracking_adapt(f->trends[k], f->surprise[k], highest[k], dt, f->trends[k], &f->surprise[k]);
    }
    (void)num_tidy(&f->rate[2]);
    (void)num_tidy(&f->trends[TURNING][2]);
    return true;
}

#endif
