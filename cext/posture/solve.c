#include "solve.h"

#include "search.h"

enum { POOL = 16, ROLL_STEPS = 12 };
/* With no more spare coils than this, false minima are many and deep. */
enum { FEW_SPARE_COILS = 2 };

/* A rival within this much chi-square is at most 400 times less likely. */
static const double RIVAL_MARGIN = 12;
/* Beyond this jump the previous frame is no guide. */
static const double FARTHEST_STEP_M = 0.03;
static const double LEAST_STEP_COSINE = 0.9;
/* The acceleration of a brisk reach, 0.1 g, squared. */
static const double BRISK_G2 = 0.01;
/* How far beyond the limit a fit is still reported, as poor. */
static const double POOR_FIT = 6;
/* Weight of the past in the running estimate of the limb's acceleration. */
static const double MOTION_MEMORY = 0.95;
/* A frame's share of the spare readings counts as at least this, so that it can be divided by. */
static const double LEAST_SHARE = 0.1;

/* The best few distinct explanations of one frame, best first. */
typedef struct {
    int count;
    kin_fit fits[POOL];
} pool;

typedef struct {
    const kin_rig *rig;
    const kin_options *options;
    kin_searcher *searcher;
    bool has_previous;
    bool had_rival;
    kin_pose previous;
    double motion_g2;
    double motion_sum;
    double motion_weight;
} solver;

static int coils_used(const kin_frame *frame) {
    return kin_used(frame, 0, frame->rig->coil_count);
}

static int axes_used(const kin_frame *frame) {
    return kin_used(frame, frame->rig->coil_count, frame->rig->coil_count + KIN_GRAVITY_AXES);
}

static int fewest_coils(const kin_frame *frame) {
    return KIN_FEWEST_COILS + frame->rig->sees_roll;
}

static bool has_roll(const kin_frame *frame) {
    return frame->rig->sees_roll || axes_used(frame) > 0;
}

/* Readings beyond the unknowns. */
static int spare(const kin_frame *frame) {
    return coils_used(frame) + axes_used(frame) - KIN_FEWEST_COILS - has_roll(frame);
}

/* The misfit over the most that noise explains. */
static double excess(const solver *s, const kin_fit *fit) {
    return fit->misfit / s->options->misfit_limit[spare(&fit->frame)];
}

static bool explained(const solver *s, const pool *p) {
    return p->count > 0 && excess(s, &p->fits[0]) <= 1;
}

static void offer(pool *p, const kin_fit *fit) {
    int slot = p->count < POOL ? p->count : POOL - 1;
    for (int k = p->count - 1; k >= 0; k--) {
        if (p->fits[k].frame.ignored == fit->frame.ignored &&
            kin_separation(&p->fits[k], &fit->pose) < 1) {
            slot = k;
        }
    }
    if (slot == p->count) {
        p->count++;
    } else if (!(fit->score < p->fits[slot].score)) {
        return;
    }
    for (; slot > 0 && p->fits[slot - 1].score > fit->score; slot--) {
        p->fits[slot] = p->fits[slot - 1];
    }
    p->fits[slot] = *fit;
}

static void offer_refined(pool *p, const kin_frame *frame, const kin_pose *start) {
    kin_fit fit;
    kin_refine(frame, start, &fit);
    offer(p, &fit);
}

/* Refines from each roll at which the accelerometer fits better than at its neighbours. */
static void offer_rolled(pool *p, const kin_frame *frame, kin_pose pose) {
    static const double THIRTY_DEGREES[3] = {0, 0, 0.5358983848622454}; /* 2 tan 15 deg */
    const int first = frame->rig->coil_count;
    kin_pose rolled[ROLL_STEPS];
    double cost[ROLL_STEPS] = {0};
    for (int k = 0; k < ROLL_STEPS; k++) {
        kin_reading model[KIN_GRAVITY_AXES];
        rolled[k] = pose;
        kin_gravity(frame->rig, pose.attitude, model);
        for (int i = 0; i < KIN_GRAVITY_AXES; i++) {
            const double error = frame->readings[first + i] - model[i].value;
            cost[k] += kin_uses(frame, first + i) ? error * error : 0;
        }
        kin_turn(pose.attitude, THIRTY_DEGREES);
    }
    int offered = 0;
    for (int k = 0; k < ROLL_STEPS; k++) {
        if (cost[k] < cost[(k + 1) % ROLL_STEPS] &&
            cost[k] <= cost[(k + ROLL_STEPS - 1) % ROLL_STEPS]) {
            offer_refined(p, frame, &rolled[k]);
            offered++;
        }
    }
    if (offered == 0) {
        offer_refined(p, frame, &pose);
    }
}

static void offer_global(const solver *s, pool *p, const kin_frame *frame, int effort) {
    const int coils = frame->rig->coil_count;
    double readings[KIN_MOST_CHANNELS];
    for (int c = 0; c < coils + KIN_GRAVITY_AXES; c++) {
        readings[c] = c < coils ? frame->readings[c] : NAN;
    }
    const kin_frame coils_only = {frame->rig, readings, frame->ignored, 0};
    kin_pose seeds[KIN_MOST_SEEDS];
    pool minima;
    minima.count = 0;
    const int count = kin_search(s->searcher, frame, effort, seeds);
    for (int k = 0; k < count; k++) {
        kin_fit fit;
        if (kin_refine_to_new(&coils_only, &seeds[k], minima.fits, minima.count, &fit)) {
            offer(&minima, &fit);
        }
    }
    for (int k = 0; k < minima.count; k++) {
        kin_fit *fit = &minima.fits[k];
        if (axes_used(frame) == 0) {
            fit->frame = *frame;
            offer(p, fit);
        } else if (frame->rig->sees_roll) {
            offer_refined(p, frame, &fit->pose);
        } else if (p->count == 0 || fit->score < p->fits[0].score + RIVAL_MARGIN) {
            offer_rolled(p, frame, fit->pose);
        }
    }
}

static bool follows(const solver *s, const kin_pose *pose) {
    double axis[3];
    double previous_axis[3];
    kin_z_axis(pose->attitude, axis);
    kin_z_axis(s->previous.attitude, previous_axis);
    return kin_dot(3, axis, previous_axis) > LEAST_STEP_COSINE &&
           kin_distance(pose->position_m, s->previous.position_m) < FARTHEST_STEP_M;
}

static void try_as_read(const solver *s, const kin_frame *frame, bool global, pool *p) {
    p->count = 0;
    if (!global) {
        offer_refined(p, frame, &s->previous);
        return;
    }
    const bool few = coils_used(frame) <= fewest_coils(frame) + FEW_SPARE_COILS;
    for (int effort = few ? KIN_MOST_EFFORT : 1; effort <= KIN_MOST_EFFORT && !explained(s, p);
         effort++) {
        offer_global(s, p, frame, effort);
    }
}

/* Refines each of the pool's fits for another reading of the frame. */
static void try_again(const kin_frame *frame, pool *p) {
    const pool before = *p;
    p->count = 0;
    for (int k = 0; k < before.count; k++) {
        offer_refined(p, frame, &before.fits[k].pose);
    }
}

/* Leaves out each coil in turn, and then the accelerometer. */
static void try_without_one(const solver *s, kin_frame frame, bool global, pool *p) {
    const int coils = s->rig->coil_count;
    const bool has_gravity = axes_used(&frame) > 0;
    p->count = 0;
    for (frame.ignored = 0; frame.ignored <= coils; frame.ignored++) {
        const bool present =
            frame.ignored == coils ? has_gravity : !isnan(frame.readings[frame.ignored]);
        if (!present || spare(&frame) < 1 || coils_used(&frame) < fewest_coils(&frame)) {
            continue;
        }
        if (global) {
            offer_global(s, p, &frame, 1);
        } else {
            offer_refined(p, &frame, &s->previous);
        }
    }
}

/* Tries readings of the frame from the most trusting on, until one explains it: everything as it
 * is, then with the limb accelerating, then without one channel. Failing that, the pool is left
 * with the best fit of all channels. */
static void explain(const solver *s, kin_frame frame, bool global, pool *p) {
    try_as_read(s, &frame, global, p);
    if (!explained(s, p) && axes_used(&frame) > 0) {
        frame.motion_g2 += BRISK_G2;
        try_again(&frame, p);
    }
    /* Dropping a reading costs accuracy, so a middling misfit is no reason to. */
    if (p->count > 0 && excess(s, &p->fits[0]) <= POOR_FIT) {
        return;
    }
    pool partial;
    try_without_one(s, frame, global, &partial);
    if (explained(s, &partial)) {
        *p = partial;
    }
}

static kin_matrix covariance(const kin_fit *fit) {
    kin_matrix factors = fit->information;
    kin_matrix result = {{{0}}};
    const bool positive = kin_factor(KIN_POSE_TERMS, &factors);
    for (int i = 0; i < KIN_POSE_TERMS; i++) {
        result.at[i][i] = positive ? 1 : INFINITY;
        if (positive) {
            kin_back_substitute(KIN_POSE_TERMS, &factors, result.at[i]);
        }
    }
    return result;
}

/* What a frame's accelerometer residuals say of the limb's own acceleration. Their squares over
 * their share of the spare readings estimate a variance, and what exceeds the noise is the limb's.
 */
typedef struct {
    double square_g2;
    double share;
    double at_rest_g2;
    double lean2; /* the square of the readings' slope against roll */
} felt_motion;

static felt_motion feel_motion(const kin_rig *rig, const kin_fit *fit, const kin_matrix *spread) {
    kin_reading model[KIN_GRAVITY_AXES];
    felt_motion felt = {0};
    kin_gravity(rig, fit->pose.attitude, model);
    for (int i = 0; i < KIN_GRAVITY_AXES; i++) {
        const double error = fit->frame.readings[rig->coil_count + i] - model[i].value;
        const double variance = model[i].variance + fit->frame.motion_g2;
        felt.square_g2 += error * error;
        felt.share += 1 - kin_quadratic(spread, model[i].slope) / variance;
        felt.at_rest_g2 += model[i].variance / KIN_GRAVITY_AXES;
        felt.lean2 += model[i].slope[KIN_ROLL] * model[i].slope[KIN_ROLL];
    }
    return felt;
}

static void learn_motion(solver *s, const felt_motion *felt) {
    s->motion_sum = MOTION_MEMORY * s->motion_sum + felt->square_g2;
    s->motion_weight = MOTION_MEMORY * s->motion_weight + felt->share;
    s->motion_g2 = kin_clamp(s->motion_sum / s->motion_weight - felt->at_rest_g2, 0, BRISK_G2);
}

/* Acceleration across the lean looks just like roll. Where this frame shows more along the lean
 * than was allowed for, as when a movement sets in, more is allowed for across it. */
static double unseen_roll_variance(const kin_fit *fit, const felt_motion *felt) {
    const double shown_g2 = felt->square_g2 / fmax(felt->share, LEAST_SHARE) - 2 * felt->at_rest_g2;
    const double further_g2 = kin_clamp(shown_g2 - fit->frame.motion_g2, 0, BRISK_G2);
    return fmin(2 * further_g2 / (felt->lean2 + felt->at_rest_g2), 1);
}

/* Notes any rival of the best fit, and returns the fit to report. */
static const kin_fit *weigh_rivals(const solver *s, const pool *p, double widening,
                                   kin_solution *out) {
    const kin_fit *best = &p->fits[0];
    const kin_fit *chosen = best;
    const double reach = best->score + RIVAL_MARGIN * widening;
    for (int k = 1; k < p->count && p->fits[k].score < reach; k++) {
        const kin_fit *rival = &p->fits[k];
        if (kin_separation(best, &rival->pose) > KIN_SAME_SOLUTION * widening) {
            const double apart_m = kin_distance(rival->pose.position_m, best->pose.position_m);
            out->verdict = KIN_RIVAL;
            out->rival_m = fmax(out->rival_m, apart_m);
            /* Among equals, stay with the one that was being followed. */
            if (s->has_previous &&
                kin_separation(rival, &s->previous) < kin_separation(chosen, &s->previous)) {
                chosen = rival;
            }
        }
    }
    return chosen;
}

static double summed_variance(const kin_matrix *spread, int first, int last) {
    double sum = 0;
    for (int i = first; i <= last; i++) {
        sum += spread->at[i][i];
    }
    return sum;
}

static void describe_motion(solver *s, const kin_fit *fit, const kin_matrix *spread,
                            kin_solution *out) {
    const felt_motion felt = feel_motion(s->rig, fit, spread);
    out->roll_variance += s->rig->sees_roll ? 0 : unseen_roll_variance(fit, &felt);
    out->felt_g2 = felt.square_g2 - felt.share * felt.at_rest_g2;
    out->felt_share = felt.share;
    out->lean2 = felt.lean2 + felt.at_rest_g2;
    if (!s->options->cold && out->verdict == KIN_SOLVED) {
        learn_motion(s, &felt);
    }
}

static void describe(solver *s, const pool *p, kin_solution *out) {
    if (p->count <= 0 || !(excess(s, &p->fits[0]) <= POOR_FIT)) {
        out->verdict = KIN_UNEXPLAINED;
        return;
    }
    const kin_fit *best = &p->fits[0];
    const int extra = spare(&best->frame);
    out->misfit = best->misfit / (extra > 0 ? extra : 1);
    out->at_bound = best->at_bound;
    out->verdict = explained(s, p) ? KIN_SOLVED : KIN_POOR_FIT;
    const double widening = explained(s, p) ? 1 : out->misfit;

    const kin_fit *chosen = weigh_rivals(s, p, widening, out);
    const kin_matrix spread = covariance(chosen);
    out->pose = chosen->pose;
    out->rejected = chosen->frame.ignored;
    out->has_roll = has_roll(&chosen->frame);
    out->position_variance = widening * summed_variance(&spread, KIN_MOVE_X, KIN_MOVE_Z);
    out->tilt_variance = widening * summed_variance(&spread, KIN_TILT_X, KIN_TILT_Y);
    out->roll_variance = widening * spread.at[KIN_ROLL][KIN_ROLL];
    if (axes_used(&chosen->frame) == KIN_GRAVITY_AXES) {
        describe_motion(s, chosen, &spread, out);
    }
}

static bool has_signal(const solver *s, const kin_frame *frame) {
    double power = 0;
    for (int c = 0; c < s->rig->coil_count; c++) {
        const double level = frame->readings[c] / s->rig->coils[c].noise[KIN_NOISE_FLOOR];
        power += kin_uses(frame, c) ? level * level : 0;
    }
    return power > coils_used(frame);
}

static void solve_frame(solver *s, const double *readings, kin_solution *out) {
    const kin_frame frame = {s->rig, readings, KIN_NO_CHANNEL, s->motion_g2};
    *out = (kin_solution){.rejected = KIN_NO_CHANNEL};
    if (coils_used(&frame) < fewest_coils(&frame)) {
        out->verdict = KIN_TOO_FEW;
        return;
    }
    if (!has_signal(s, &frame)) {
        out->verdict = KIN_NO_SIGNAL;
        return;
    }
    pool p;
    bool done = false;
    /* History cannot settle a rivalry that it inherited. */
    if (s->has_previous && !s->had_rival) {
        explain(s, frame, false, &p);
        done = explained(s, &p) && follows(s, &p.fits[0].pose);
    }
    if (!done) {
        explain(s, frame, true, &p);
    }
    describe(s, &p, out);
    s->has_previous = !s->options->cold && out->verdict != KIN_UNEXPLAINED;
    s->had_rival = out->verdict != KIN_SOLVED;
    s->previous = out->pose;
}

void kin_solve(const kin_rig *rig, const kin_options *options, int64_t count,
               const double *readings, kin_solution *solutions) {
    kin_searcher searcher = {.seed = options->seed};
    solver s = {.rig = rig, .options = options, .searcher = &searcher};
    for (int64_t i = 0; i < count; i++) {
        solve_frame(&s, &readings[i * (rig->coil_count + KIN_GRAVITY_AXES)], &solutions[i]);
    }
    kin_end_searches(&searcher);
}

void kin_refine_all(const kin_rig *rig, int64_t count, const double *readings, kin_pose *poses,
                    double *misfits) {
    for (int64_t i = 0; i < count; i++) {
        const kin_frame frame = {rig, &readings[i * (rig->coil_count + KIN_GRAVITY_AXES)],
                                 KIN_NO_CHANNEL, 0};
        kin_fit fit;
        kin_refine(&frame, &poses[i], &fit);
        poses[i] = fit.pose;
        misfits[i] = fit.misfit;
    }
}
