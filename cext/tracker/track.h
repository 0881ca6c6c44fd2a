/* The posture tracker. Include track_fixed.h, or cext/python's float twin, rather than this. */
#ifndef KINEST_TRACK_H
#define KINEST_TRACK_H

#include "track_coils.h"
#include "track_filter.h"
#include "track_gravity.h"
#include "track_drift.h"
#include "track_watch.h"
#ifdef TRACK_SEVERAL_RECEIVER_COILS
#include "track_search_exact.h"
#else
#include "track_search.h"
#endif

/* Without a coil update for this long, a prediction is worth less than a new search. Coils that
 * disagree may be right, and the prediction wrong, so then it is given up sooner. */
#define LONGEST_COAST_S NUM(0.2)
#define LONGEST_DISPUTE_S NUM(0.055)
/* A frame counts as at least this long, so that coasting ends even if the clock has stopped. */
#define SHORTEST_FRAME_S NUM(1e-3)
/* A step is late beyond this many times the usual one, which is a mean over eight frames. */
#define LATE_RATIO NUM(1.5)
#define USUAL_STEP_SHARE NUM(1.0 / 8)
/* Beyond these squared sigmas, where five are usual, the filter's motion is no longer believed. */
#define JUMP_SIGMAS2 NUM(200)
/* A rival may have been an accident of one place, so the tracker looks again 5 cm on. */
#define RIVAL_RANGE_M2 NUM(0.0025)
/* With a sigma of over 5 mm, a pose may be 2 cm out. */
#define WEAK_POSITION_M2 NUM(25e-6)
/* No receiver gives this, and such a number could swamp every sum. */
#define IMPOSSIBLE_V NUM(1000)

/* A coil that was wrong only once is back before this many frames. */
enum { MOST_SUSPICION = FRAMES_TO_RETURN + 2 };
/* The mean misfit that suggests drift, if the readings' variance is all the model's error or all
 * noise. The model's error does not average out, so it takes more. */
#define DRIFT_MISFIT_OF_MODEL 9
#define DRIFT_MISFIT_OF_NOISE 2

/* The image must outlive the tracker. */
static inline void track_init(track_state *t, const track_image *image, int implant) {
    t->image = image;
    t->implant = &image_implants(image)[implant];
    t->tracking = false;
    t->usual_dt = t->coasted_s = t->watch.peak = t->search.best_misfit = NUM_ZERO;
    t->place.field2 = t->place.position2 = t->place.angle2 = NUM_ZERO;
    t->watch.repeats = COARSE + PER_REPEAT;
    t->watch.left_out = t->watch.convicted = 0;
    track_fill(TRACK_CHANNELS, t->watch.previous, NUM_ZERO);
    drift_init(t);
    search_restart(&t->search);
    t->search.from_rest = t->implant->has_rest != 0;
}

static uint32_t lose(track_state *t, uint32_t reason) {
    t->tracking = false;
    search_restart(&t->search);
    drift_pause(&t->drift);
    return reason;
}

static uint32_t judge_timing(track_state *t, kin_num dt) {
    const kin_num usual = num_is_zero(t->usual_dt) ? dt : t->usual_dt;
    const kin_num latest = num_mul(usual, LATE_RATIO);
    const bool late = num_less(latest, dt);
    /* One long gap must not pass for a new rate. */
    t->usual_dt = num_madd(USUAL_STEP_SHARE, num_sub(late ? latest : dt, usual), usual);
    const bool early = num_less(dt, num_shift(usual, -1));
    if (early && !t->tracking) {
        t->usual_dt = dt; /* the very first step may have been a gap */
    }
    return late || early ? (uint32_t)TRACK_UNEVEN : 0;
}

static uint32_t seek(track_state *t, const kin_num *readings, coil_set present, coil_view *view) {
    if (count_coils(present) < FEWEST_COILS || (present & ~silent_coils(t, readings)) == 0) {
        return lose(t, TRACK_TOO_FEW);
    }
    if (!search_step(t, readings, present, view)) {
        return TRACK_SEARCHING;
    }
    copy_pose(&t->filter.pose, &t->search.trial);
    track_copy(3, t->found_at_m, t->search.trial.position_m);
    start_with_gravity(t, &readings[t->image->coil_count]);
    t->watch.left_out = t->search.left_out;
    t->watch.convicted &= t->search.left_out;
    t->watch.mean_misfit = NUM_ONE;
    t->watch.wary = 0;
    for (int c = 0; c < t->image->coil_count; c++) {
        ((volatile uint8_t *)t->watch.agreed)[c] = 0;
    }
    t->coasted_s = NUM_ZERO;
    t->tracking = true;
    return 0;
}

static void start_afresh(track_state *t) {
    drift_reopen(&t->drift);
    t->watch.left_out = t->watch.convicted = 0;
    t->watch.mean_misfit = NUM_ONE;
    t->watch.wary = 0;
}

/* A misfit can be laid to drift only before there is firm trust in it. Once the question has been
 * reopened in vain, it stays closed until all trust has worn away. */
static bool drift_is_in_question(const track_drift *d) {
    const bool had_its_turn = d->has_reopened && !may_have_drifted(d);
    return d->learns && !d->relearning && !had_its_turn && num_less(d->trust_s, FIRM_TRUST_S);
}

/* At one place, a large drift may show as no more than a slight misfit. So may a dead coil, and
 * while one is silent, lack of movement is no ground for suspicion. */
static bool misfit_suggests_drift(const track_state *t, coil_set silent) {
    const track_drift *d = &t->drift;
    const bool untested =
        num_less(d->trust_s, PROOF_S) || (silent == 0 && num_less(d->moved_s, PROOF_S));
    const kin_num range = NUM(DRIFT_MISFIT_OF_MODEL - DRIFT_MISFIT_OF_NOISE);
    const kin_num most_misfit =
        num_madd(d->noise_share, num_neg(range), NUM(DRIFT_MISFIT_OF_MODEL));
    return t->watch.wary > 0 && untested && num_less(most_misfit, t->watch.mean_misfit);
}

/* Counts the frames in which a coil is left out as wrong, and says whether that has gone on too
 * long for an accident. A silent coil is dead whatever the drift. */
static bool coil_stays_wrong(track_state *t, coil_set silent) {
    if ((t->watch.convicted & ~silent) == 0) {
        return false;
    }
    if (t->drift.suspicion < MOST_SUSPICION) {
        t->drift.suspicion++;
    }
    return t->drift.suspicion == MOST_SUSPICION;
}

/* Learns the drift anew if that is the likelier cause of what is wrong. */
static void suspect_drift(track_state *t, const kin_num *readings) {
    const bool all_is_well = t->watch.wary == 0 && t->watch.convicted == 0;
    if (all_is_well || !drift_is_in_question(&t->drift)) {
        return;
    }
    const coil_set silent = silent_coils(t, readings);
    /* A coil that is still wrong after all drift was allowed for has a fault. */
    const bool coil_suggests_drift = coil_stays_wrong(t, silent) && !t->drift.has_reopened;
    if (coil_suggests_drift || misfit_suggests_drift(t, silent)) {
        start_afresh(t);
    }
}

/* A frame whose coils cannot be believed. */
static uint32_t coast(track_state *t, kin_num dt, coil_verdict verdict) {
    const uint32_t reason = verdict == COILS_TOO_FEW ? TRACK_TOO_FEW : TRACK_DISTURBED;
    const kin_num longest_s = verdict == COILS_TOO_FEW ? LONGEST_COAST_S : LONGEST_DISPUTE_S;
    filter_coast(&t->filter);
    t->coasted_s = num_add(t->coasted_s, num_max(dt, SHORTEST_FRAME_S));
    return num_less(t->coasted_s, longest_s) ? reason : lose(t, reason);
}

/* Whether a new search could settle a doubt that the last one left. */
static bool should_search_again(const track_state *t, const coil_view *view) {
    const track_search *s = &t->search;
    if (s->rival && num_less(RIVAL_RANGE_M2, distance2(t->filter.pose.position_m, t->found_at_m))) {
        return true;
    }
    return s->unproven && !t->image->mirrored &&
           count_coils(view->usable & ~t->watch.left_out) > FEWEST_COILS;
}

/* Takes the frame into the filter, and notes an impact in `reasons`. False if the filter must start
 * again. Apart from its caller, its stack is free again before the drift's fit needs it. */
TRACK_APART bool take_frame(track_state *t, kin_num dt, const coil_view *view, kin_num widening,
                            const frac attitude[9], const kin_num *gravity_g, gravity_view *gravity,
                            uint32_t *reasons) {
    covariance_update update;
    update_begin(&update);
    bool goes_on = !num_less(JUMP_SIGMAS2, filter_take_coils(&t->filter, &update, view, widening));
    gravity->whole = false;
    if (gravity_g != NULL) {
        const gravity_outcome outcome =
            filter_take_gravity(t, &update, attitude, gravity_g, gravity);
        *reasons |= outcome == GRAVITY_IMPACT ? (uint32_t)TRACK_IMPACT : 0;
        goes_on &= outcome != GRAVITY_FINDS_ROLL;
    }
    return filter_correct(&t->filter, &update, dt) && goes_on;
}

static uint32_t follow(track_state *t, kin_num dt, const kin_num *readings, coil_set present,
                       coil_view *view) {
    track_filter *f = &t->filter;
    const kin_num *gravity_g = &readings[t->image->coil_count];
    frac attitude[9];
    filter_predict(f, dt);
    tracking_attitude(f->pose.quaternion, attitude);
    reading_doubt doubt;
    usual_doubt(t, &doubt);
    view_coils(t, &f->pose, attitude, readings, present, &doubt, view);
    const coil_verdict verdict = choose_coils(t, view, readings);
    if (verdict != COILS_AGREE || !t->drift.learns) {
        look_up_doubt(t, f->pose.position_m); /* else it is done once in each block */
    }
    const bool poor = t->watch.wary > 0;
    const kin_num widening = poor ? num_max(t->watch.mean_misfit, NUM_ONE) : NUM_ONE;
    /* Coils that disagree outright may have jumped. If it is drift, the pose is lost, found
     * by a lenient search, and still does not fit. */
    if (t->search.lenient && verdict != COILS_AGREE) {
        start_afresh(t);
    } else if (verdict == COILS_AGREE || verdict == COIL_DROPPED) {
        suspect_drift(t, readings);
    }
    t->search.lenient = false;
    if (verdict == COILS_TOO_FEW || verdict == COILS_DISAGREE) {
        return coast(t, dt, verdict);
    }
    t->coasted_s = NUM_ZERO;
    uint32_t reasons = poor ? (uint32_t)TRACK_POOR_FIT : 0;
    /* A frame that had to find a faulty coil has no time left for the accelerometer. */
    const bool feels = t->implant->has_gravity && verdict == COILS_AGREE;
    gravity_view gravity;
    const bool goes_on =
        take_frame(t, dt, view, widening, attitude, feels ? gravity_g : NULL, &gravity, &reasons);
    if (t->drift.learns && verdict == COILS_AGREE && t->drift.last_used != 0) {
        drift_feel_gravity(t, &gravity, dt);
        drift_gather(t, view, readings, dt);
    }
    if (!goes_on) {
        start_with_gravity(t, gravity_g);
    }
    if (!is_inside(t->image, f->pose.position_m)) {
        return lose(t, TRACK_OUTSIDE);
    }
    return should_search_again(t, view) ? lose(t, TRACK_SEARCHING) : reasons;
}

/* The implant's pose, from the receiver's. */
static void report_pose(const track_state *t, track_result *out) {
    frac unmount[4];
    frac quaternion[4];
    frac attitude[9];
    frac offset[3];
    frac turned[3];
    fractions_of(4, t->implant->unmount, 0, unmount);
    tracking_product(t->filter.pose.quaternion, unmount, quaternion);
    normalise(4, quaternion);
    tracking_attitude(quaternion, attitude);
    const int32_t exponent = share_unit(3, t->implant->offset_m, offset);
    rotate(attitude, offset, turned);
    TRACK_UNROLLED for (int i = 0; i < 4; i++) {
        out->quaternion[i] = frac_number(quaternion[i], 0);
    }
    for (int i = 0; i < 3; i++) {
        out->position_m[i] =
            num_sub(t->filter.pose.position_m[i], frac_number(turned[i], exponent));
    }
}

static void report_variances(const track_state *t, track_result *out) {
    const track_filter *f = &t->filter;
    const track_implant *implant = t->implant;
    kin_num position = num_add(implant->floor[FLOOR_POSITION], t->place.position2);
    position = num_add(position, t->drift.position_variance);
    for (int i = 0; i < 3; i++) {
        position = num_add(position, filter_variance(f, MOVE_STATE[i]));
    }
    const kin_num tilt = num_add(filter_variance(f, TILT_X), filter_variance(f, TILT_Y));
    const kin_num biases = num_add(t->place.angle2, t->drift.tilt_variance);
    kin_num angle = num_add(num_add(tilt, implant->floor[FLOOR_TILT]), biases);
    if (implant->has_gravity || SEEN == 6) {
        kin_num roll = num_add(filter_variance(f, ROLL), implant->floor[FLOOR_ROLL]);
        roll = SEEN == 6 ? roll : num_add(roll, t->drift.roll_variance);
        angle = num_add(angle, least(roll, UNKNOWN_ROLL_RAD2));
        /* An unknown roll swings the implant's origin around the receiver. */
        const kin_num arm2 = ud_dot(2, implant->offset_m, implant->offset_m, NUM_ZERO);
        position = num_madd(arm2, least(roll, MOST_ROLL_SPREAD2), position);
    }
    out->position_variance = position;
    out->angle_variance = angle;
}

/* A result has a bit for each transmitter, whichever of the receiver's coils is meant. */
static uint32_t named_coils(const track_state *t, coil_set channels) {
    uint32_t coils = 0;
    for (int c = 0; c < t->image->coil_count && channels >> c != 0; c++) {
        coils |= channels & coil_bit(c) ? (uint32_t)1 << track_transmitter(t, c) : 0;
    }
    return coils;
}

/* One frame: a reading per coil, then the accelerometer's two; any may be missing. `dt` is the
 * time since this implant's previous frame. The pose is valid unless the status is TRACK_LOST. */
static inline void track_step(track_state *t, kin_num dt, const kin_num *given, track_result *out) {
    const int coils = t->image->coil_count;
    coil_set present = 0;
    coil_set missing = 0;
    coil_view view;
    kin_num readings[TRACK_CHANNELS + 2];
    const kin_num size_v = size_offset_v(t);
    t->drift.dead_zone_v = num_is_positive(size_v) ? NUM_ZERO : num_neg(size_v);
    for (int c = 0; c < coils; c++) {
        const bool absent =
            num_is_missing(given[c]) || num_smaller(IMPOSSIBLE_V, num_abs(given[c]));
        present |= absent ? 0 : coil_bit(c);
        missing |= absent ? coil_bit(c) : 0;
        readings[c] = absent ? NUM_ZERO : undo_coil_drift(&t->drift, c, size_v, given[c]);
    }
    for (int axis = 0; axis < 2; axis++) {
        readings[coils + axis] = undo_gravity_drift(t, axis, given[coils + axis]);
    }
    out->missing = named_coils(t, missing);
    const coil_set clipped = clipped_coils(t, given, present);
    uint32_t reasons = judge_timing(t, dt);
    if (t->tracking && !num_less(num_add(dt, t->coasted_s), num_shift(LONGEST_COAST_S, 1))) {
        (void)lose(t, 0);
    }
    reasons |= t->tracking ? follow(t, dt, readings, present & ~clipped, &view)
                           : seek(t, readings, present & ~clipped, &view);
    const uint32_t misfits = TRACK_TOO_FEW | TRACK_DISTURBED | TRACK_POOR_FIT;
    const bool heard = (reasons & (TRACK_TOO_FEW | TRACK_UNEVEN)) == 0;
    drift_pass_time(&t->drift, dt, heard, t->tracking && (reasons & misfits) == 0);
    out->rejected = named_coils(t, (t->watch.convicted | clipped) & present);
    out->status = TRACK_LOST;
    if (t->tracking) {
        report_pose(t, out);
        report_variances(t, out);
        const bool no_gravity = !has_both_axes(&readings[coils]);
        reasons |= t->implant->has_gravity && no_gravity ? (uint32_t)TRACK_NO_GRAVITY : 0;
        reasons |= t->filter.age < SETTLING_FRAMES ? (uint32_t)TRACK_SETTLING : 0;
        reasons |= t->drift.relearning ? (uint32_t)TRACK_RELEARNING : 0;
        reasons |= t->drift.beyond_limit ? (uint32_t)TRACK_DRIFTED : 0;
        reasons |= t->search.rival || t->search.unproven ? (uint32_t)TRACK_RIVAL : 0;
        reasons |= num_less(WEAK_POSITION_M2, out->position_variance) ? (uint32_t)TRACK_WEAK : 0;
        if (reasons & (TRACK_TOO_FEW | TRACK_DISTURBED)) {
            out->status = TRACK_COASTING;
        } else if (reasons & (TRACK_SETTLING | TRACK_RELEARNING)) {
            out->status = reasons & TRACK_RIVAL ? TRACK_AMBIGUOUS : TRACK_DEGRADED;
            reasons &= ~(uint32_t)TRACK_WEAK;
        } else if (reasons & (TRACK_RIVAL | TRACK_WEAK)) {
            out->status = TRACK_AMBIGUOUS;
        } else {
            out->status = reasons | out->missing | out->rejected ? TRACK_DEGRADED : TRACK_OK;
        }
    }
    out->reasons = reasons;
}

#endif
