/* Finds the pose from nothing, a bounded share of the work in each frame: rank the seeds, refine
 * the best few by Gauss-Newton, and see whether more than one of them fits. */
#ifndef KINEST_TRACK_SEARCH_H
#define KINEST_TRACK_SEARCH_H

#include "track_seeds.h"

/* The work of one frame: samples of the scan, or steps of refinement. Only one of the steps may
 * read the coils' lattices. */
enum { SAMPLES_PER_FRAME = 512, STEPS_PER_FRAME = 2 };
/* A candidate gets this many steps. Far from the answer the weights must be those of a rough model,
 * or one coil rules; so for the first few, the field counts as 10% off. */
enum { MOST_STEPS = 9, ROUGH_STEPS = 2 };
#define ROUGH_ERROR2 NUM(0.01)
/* The attempts that leave out no coil on mere suspicion. */
enum { PLAIN_ATTEMPTS = 4 };
/* Once a pose fits, only a candidate that ranked nearly as well could be its rival. */
enum { MOST_RIVAL_RANK = 2, RIVAL_COST_RATIO = 3, RIVAL_COST_MARGIN = 2 << (2 * COST_BITS) };
/* A rival is ruled out if its misfit is larger by this, which makes it 400 times less likely. */
#define RIVAL_MISFIT NUM(12)
/* Within 3 cm it is the pose already found, which has moved since. */
#define SAME_POSE_M2 NUM(9e-4)
/* A step is at most 5 cm or 0.6 radians. With these weights, that is a size of one. */
#define STEP_SIZE2_PER_M2 NUM(400)
#define STEP_SIZE2_PER_RAD2 NUM(2.8)
/* After a step of 1 cm the linear model holds. After one of 1.6 mm, no more will help. */
#define LINEAR_STEP2 NUM(0.04)
#define STUCK_STEP2 NUM(1e-3)
/* A trial stays this far inside the box, so that the filter does not lose it at once. */
#define TRIAL_MARGIN_M NUM(0.01)

static void search_restart(track_search *s) {
    s->stage = SEARCH_BEGIN;
    s->failures = 0;
    s->lenient = false;
}

/* The coils that this attempt does without: the doubtful ones, quietest first, while a spare
 * reading remains. Once the plain attempts have failed, every other one drops each coil in turn. */
static coil_set doubtful_coils(const track_state *t, const kin_num *readings, coil_set present) {
    const int turn = t->search.failures - PLAIN_ATTEMPTS;
    coil_set left_out = 0;
    for (int round = 0; round < 2 && count_coils(present & ~left_out) > FEWEST_COILS + 1; round++) {
        int chosen = -1;
        kin_num quietest = NUM_ZERO;
        for (int c = 0; c < t->image->coil_count; c++) {
            const bool convicted = (t->watch.convicted & coil_bit(c)) && t->search.failures == 0;
            const bool forced = convicted || (turn == 2 * c && !t->search.lenient);
            const kin_num size = num_abs(readings[c]);
            /* A second silent coil is likelier at its null than dead, and the search needs it. */
            const bool silent = is_silent(t, c, readings[c]) &&
                                (round == 0 || t->search.failures == PLAIN_ATTEMPTS - 1);
            if ((present & ~left_out & coil_bit(c)) && (forced || silent) &&
                (chosen < 0 || num_less(size, quietest))) {
                chosen = c;
                quietest = size;
            }
        }
        left_out |= chosen < 0 ? 0 : coil_bit(chosen);
    }
    return left_out;
}

static void begin_candidate(track_state *t) {
    track_search *s = &t->search;
    const track_candidate *candidate = &s->candidates[s->next];
    for (int i = 0; i < 3; i++) {
        const int16_t at = image_seeds(t->image)[candidate->seed].position[i];
        s->trial.position_m[i] = num_from_q(at, TRACK_SEED_BITS);
    }
    /* The shortest turn from +z; the nudge keeps it defined straight down. */
    frac turn[4];
    turn[0] = frac_add(FRAC(1.0), candidate->axis[2]);
    turn[1] = frac_sub(FRAC(1e-3), candidate->axis[1]);
    turn[2] = candidate->axis[0];
    turn[3] = 0;
    set_attitude(&s->trial, turn);
    s->steps = 0;
}

/* The step to the best pose, in the order of SEEN_STATE. */
static void best_step(const coil_view *view, kin_num step[SEEN]) {
    for (int j = 0; j < SEEN; j++) {
        const reduced_row *row = &view->reduced[j];
        const kin_num excess = ud_dot(j, row->slopes, step, num_neg(row->residual));
        step[j] = num_mul(num_neg(excess), row->sigma);
    }
}

typedef enum { TRIAL_GOING, TRIAL_FITS, TRIAL_FAILS } trial_outcome;

static bool next_step_is_rough(const track_search *s) {
    return s->steps < ROUGH_STEPS && s->stage == SEARCH_REFINE;
}

static bool coils_have_lattices(const track_image *image) {
    bool any = false;
    for (int c = 0; c < image->coil_count; c++) {
        any |= has_lattice(image, 1 + c);
    }
    return any;
}

static trial_outcome refine_trial(track_state *t, const kin_num *readings, coil_set used,
                                  coil_view *view) {
    track_search *s = &t->search;
    frac attitude[9];
    kin_num step[SEEN];
    reading_doubt doubt;
    const bool rough = next_step_is_rough(s);
    if (!rough) {
        look_up_doubt(t, s->trial.position_m);
    }
    usual_doubt(t, &doubt);
    if (s->lenient) {
        wide_doubt(&t->drift, &doubt);
    }
    if (rough) {
        doubt.amplitude2 = doubt.direction2 = ROUGH_ERROR2;
        doubt.rough = true;
    }
    tracking_attitude(s->trial.quaternion, attitude);
    view_coils(t, &s->trial, attitude, readings, used, &doubt, view);
    if (count_coils(view->usable) < FEWEST_COILS) {
        return TRIAL_FAILS;
    }
    reduce_coils(t, view, view->usable);
    best_step(view, step);
    const kin_num *tilts = &step[SEEN_TILTS];
    const kin_num turn2 = num_mul(ud_dot(2, tilts, tilts, NUM_ZERO), STEP_SIZE2_PER_RAD2);
    const kin_num size2 = num_madd(ud_dot(3, step, step, NUM_ZERO), STEP_SIZE2_PER_M2, turn2);
    const kin_num scale = quick_rsqrt(num_max(size2, NUM_ONE));
    for (int j = 0; j < SEEN; j++) {
        step[j] = num_mul(scale, step[j]);
    }
    step_pose(&s->trial, step);
    for (int i = 0; i < 3; i++) {
        kin_num *at = &s->trial.position_m[i];
        *at = num_max(*at, num_add(t->image->low_m[i], TRIAL_MARGIN_M));
        *at = least(*at, num_sub(t->image->high_m[i], TRIAL_MARGIN_M));
    }
    s->steps++;
    /* A coil whose wire is too near cannot be read, but then the others must have some to spare. */
    const bool enough = view->usable == used || count_coils(view->usable) > FEWEST_COILS;
    const bool agree = enough && coils_agree(t, view, view->usable);
    if (!rough && num_less(size2, LINEAR_STEP2) && agree) {
        return TRIAL_FITS;
    }
    const bool stuck = !rough && num_less(size2, STUCK_STEP2);
    return stuck || s->steps >= MOST_STEPS ? TRIAL_FAILS : TRIAL_GOING;
}

static void fail_attempt(track_state *t) {
    track_search *s = &t->search;
    s->stage = SEARCH_BEGIN;
    /* After two failures the rig may have drifted, so every other attempt allows for that. */
    s->lenient = !s->lenient && s->failures > 0 && may_have_drifted(&t->drift);
    if (!s->lenient) {
        s->failures = s->failures < PLAIN_ATTEMPTS + 2 * t->image->coil_count ? s->failures + 1 : 0;
    }
}

static bool could_be_rival(const track_search *s, int rank, coil_set used) {
    const bool well_checked = count_coils(used) > FEWEST_COILS + 1;
    const int32_t most_cost = RIVAL_COST_RATIO * s->candidates[0].cost + RIVAL_COST_MARGIN;
    return !well_checked || (rank <= MOST_RIVAL_RANK && s->candidates[rank].cost <= most_cost);
}

static void next_candidate(track_state *t, coil_set used) {
    track_search *s = &t->search;
    s->next++;
    if (s->next < s->count && (!s->found || could_be_rival(s, s->next, used))) {
        begin_candidate(t);
    } else if (s->found) {
        copy_pose(&s->trial, &s->best);
        s->stage = SEARCH_CATCH_UP;
        s->steps = 0;
    } else {
        fail_attempt(t);
    }
}

static void begin_search(track_state *t, const kin_num *readings, coil_set present) {
    track_search *s = &t->search;
    s->left_out = doubtful_coils(t, readings, present);
    s->found = s->rival = false;
    s->next = s->count = s->steps = 0;
    s->stage = SEARCH_SCAN;
    for (int c = 0; c < t->image->coil_count; c++) {
        const kin_num volts = present & coil_bit(c) ? readings[c] : NUM_ZERO;
        const kin_num plain = num_mul(volts, num_recip(t->implant->gain));
        s->volts[c] = num_to_q(num_mul(plain, t->image->per_volt), TRACK_VOLT_BITS, INT32_MAX);
    }
    /* The same candidates would fail again. Odd and even seeds lie in opposite halves of the
     * workspace, so later attempts take one half at a time, and with it new candidates. */
    s->stride = s->failures > 0 && s->failures < 3 && !s->lenient ? 2 : 1;
    s->next = s->stride == 2 && s->failures == 2;
    s->scanned = present & ~s->left_out;
    if (s->from_rest) {
        track_copy(3, s->trial.position_m, t->implant->rest_m);
        fractions_of(4, t->implant->rest, 0, s->trial.quaternion);
        s->stage = SEARCH_CATCH_UP;
    }
    /* With no spare reading, every false minimum fits perfectly. */
    s->unproven = !s->from_rest && (t->image->mirrored || count_coils(s->scanned) <= FEWEST_COILS);
    s->from_rest = false;
}

/* One frame's share. True once search.trial is this frame's pose. */
static bool search_step(track_state *t, const kin_num *readings, coil_set present,
                        coil_view *view) {
    track_search *s = &t->search;
    if (s->stage == SEARCH_BEGIN) {
        begin_search(t, readings, present);
    }
    if (s->stage == SEARCH_SCAN) {
        if (scan_seeds(t, SAMPLES_PER_FRAME)) {
            s->stage = SEARCH_REFINE;
            s->next = 0;
            begin_candidate(t);
        }
        return false;
    }
    const coil_set used = present & ~s->left_out;
    bool took_fine_step = false;
    for (int work = 0; work < STEPS_PER_FRAME && s->stage != SEARCH_BEGIN; work++) {
        if (!next_step_is_rough(s)) {
            if (took_fine_step && coils_have_lattices(t->image)) {
                break;
            }
            took_fine_step = true;
        }
        const trial_outcome outcome = refine_trial(t, readings, used, view);
        if (s->stage == SEARCH_CATCH_UP) {
            if (outcome == TRIAL_FITS) {
                return true;
            }
            s->stage = outcome == TRIAL_FAILS ? SEARCH_BEGIN : SEARCH_CATCH_UP;
            continue;
        }
        const bool same =
            s->found && num_less(distance2(s->trial.position_m, s->best.position_m), SAME_POSE_M2);
        if (outcome == TRIAL_FITS) {
            const kin_num apart = num_sub(view->misfit, s->best_misfit);
            if (s->found && !same) {
                s->rival =
                    num_less(num_abs(apart), RIVAL_MISFIT) || (s->rival && num_is_positive(apart));
            }
            if (!s->found || same || !num_is_positive(apart)) {
                copy_pose(&s->best, &s->trial);
                s->best_misfit = view->misfit;
            }
            s->found = true;
        }
        if (outcome != TRIAL_GOING || (same && s->steps > 1)) {
            next_candidate(t, used);
        }
    }
    return false;
}

#endif
