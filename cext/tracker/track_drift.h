/* Undoes drift in the readings, gathers the evidence for it, and decides what may count as drift.
 *
 * Drift is slow. While readings fit, the tracker earns trust in what it has learnt; a misfit is
 * then a fault or metal, and is no evidence. Only a misfit that outlasts the trust, or comes before
 * there is any, reopens the question.
 */
#ifndef KINEST_TRACK_DRIFT_H
#define KINEST_TRACK_DRIFT_H

#include "track_learn.h"

/* A block lasts as long as the fit of the one before, or this many frames if there is none. */
enum { SHORT_BLOCK = 6, MOST_SKIPPED = 4 };
/* A block's accelerometer counts if it was heard in all but the frames that were too busy. */
enum { MOST_UNFELT_FRAMES = 3 };
/* Noise alone leaves a misfit of one for each spare reading. Over a block it seldom leaves twice
 * that and this much more. */
enum { BLOCK_MISFIT_MARGIN = 16 };

/* While the drift is learnt anew, a pose may be 1 cm out. */
#define REOPENED_POSITION_M2 NUM(1e-4)
/* A fit that changes the gain by more than this is a step too large for the linear model. */
#define LINEAR_GAIN_STEP NUM(0.015)
/* A fit that moves the pose by 3 mm halves the weight of the evidence so far. */
#define LINEAR_MOVE_M2 NUM(9e-6)
/* A gain counts as at least this, so that a wild fit cannot divide by zero. */
#define LEAST_GAIN NUM(0.25)
/* A second of movement earns this many of trust, and a second at rest earns one. */
#define MOVING_TRUST NUM(5)
/* Even at rest the readings count as changing by 0.2% in a block, so that evidence still grows. */
#define LEAST_CHANGE2 NUM(4e-6)
/* Even in quick movement, a block's error of the model counts for this much. */
#define LEAST_REPEATS NUM(0.5)

/* The noise is followed over 2^this frames, or quickly while the readings misfit by HIGH_MISFIT. */
enum { NOISE_BITS = 8, URGENT_NOISE_BITS = 4 };
#define HIGH_MISFIT NUM(2)
/* A single jump must not count for more than this many times the noise's variance. */
#define LARGEST_JITTER NUM(8)
/* Twenty times the calibration's noise is far beyond the limit already. */
#define MOST_NOISE2 NUM(400)

static void begin_block(track_drift *d, coil_set used) {
    drift_block *block = &d->block;
    track_fill(TRACK_CHANNELS, block->residual_sums, NUM_ZERO);
    track_fill(2, block->gravity_sums, NUM_ZERO);
    for (int c = 0; c < TRACK_CHANNELS; c++) {
        ((volatile int16_t *)block->sign_sums)[c] = 0; /* volatile, or it would call memset */
    }
    block->misfit_sum = block->seconds = NUM_ZERO;
    block->used = used;
    block->frames = block->gravity_frames = block->skipped = 0;
    block->has_slopes = block->has_gravity_slopes = false;
}

/* Drops the work in hand. What has been learnt stays. */
static void drift_pause(track_drift *d) {
    d->fit.stage = LEARN_IDLE;
    d->fit.used = d->last_used = 0;
    begin_block(d, 0);
}

static void drift_init(track_state *t) {
    track_drift *d = &t->drift;
    const int coils = t->image->coil_count;
    d->noise_v = NUM_ZERO;
    for (int c = 0; c < coils; c++) {
        d->noise_v = num_add(d->noise_v, image_coils(t->image)[c].noise[NOISE_FLOOR]);
    }
    d->noise_v = num_mul(d->noise_v, num_recip(num_from_q(coils, 0)));
    track_fill(UD_SIZE(DRIFT_SIZE), d->evidence, NUM_ZERO);
    track_fill(DRIFT_SIZE, d->terms, NUM_ZERO);
    track_fill(TRACK_CHANNELS, d->undo_gain, NUM_ONE);
    track_fill(DRIFT_KINDS, d->owed_s, NUM_ZERO);
    track_fill(DRIFT_KINDS, d->step2, NUM_ZERO);
    DRIFT_SIZES(d, USUAL, d->typical2);
    d->doubt.noise2 = d->noise = d->noise_share = NUM_ONE;
    d->doubt.offset2 = d->doubt.amplitude2 = d->doubt.direction2 = NUM_ZERO;
    d->position_variance = d->tilt_variance = d->roll_variance = d->trust_s = NUM_ZERO;
    d->lean2 = NUM_ONE;
    d->gravity_doubt2 = d->moved_s = d->dead_zone_v = NUM_ZERO;
    d->turn = TERM_GAIN;
    d->suspicion = 0;
    d->learns = true;
    d->relearning = d->has_reopened = d->has_drifted = d->beyond_limit = false;
    drift_pause(d);
}

/* The doubt under which a pose can be found and followed in spite of any drift within the limits.
 */
static void wide_doubt(const track_drift *d, reading_doubt *doubt) {
    doubt->offset2 = squared(num_mul(PPM(DRIFT_WIDE_OFFSET_PPM), d->noise_v));
    /* Most of a common gain passes for a pose, and the rest is like another of each coil's. */
    doubt->amplitude2 = num_shift(squared(PPM(DRIFT_WIDE_COIL_GAIN_PPM)), 1);
}

static bool may_have_drifted(const track_drift *d) {
    return d->learns && !num_is_positive(d->trust_s);
}

/* Sets the evidence aside, and allows for any drift until new evidence comes. */
static void drift_reopen(track_drift *d) {
    track_fill(UD_SIZE(DRIFT_SIZE), d->evidence, NUM_ZERO);
    DRIFT_SIZES(d, WIDE, d->typical2);
    wide_doubt(d, &d->doubt);
    d->position_variance = REOPENED_POSITION_M2;
    d->relearning = d->has_reopened = d->has_drifted = true;
    d->trust_s = NUM_ONE;
    d->moved_s = NUM_ZERO;
    drift_pause(d);
}

/* `heard` is whether the implant gave readings all this time. */
static void drift_pass_time(track_drift *d, kin_num dt, bool heard, bool fitted) {
    for (int kind = 0; kind < DRIFT_KINDS; kind++) {
        d->owed_s[kind] = num_add(d->owed_s[kind], dt);
    }
    if (!fitted) {
        /* Firm trust wears slowly, so that it outlasts metal that lingers for over a minute. */
        const bool firm = num_less(FIRM_TRUST_S, d->trust_s) && heard;
        d->trust_s = num_max(num_sub(d->trust_s, firm ? num_shift(dt, -2) : dt), NUM_ZERO);
    }
}

/* The detector's own offset, as calibrated, together with its drift. */
static kin_num size_offset_v(const track_state *t) {
    const kin_num scaled = num_from_q(t->implant->size_offset, TRACK_OFFSET_BITS);
    return num_madd(scaled, num_recip(t->image->per_volt), t->drift.terms[TERM_SIZE_OFFSET]);
}

static int sign_of(kin_num x) {
    return num_is_positive(x) ? 1 : num_is_zero(x) ? 0 : -1;
}

static kin_num with_sign_of(kin_num size, kin_num signed_value) {
    return num_is_positive(signed_value) ? size : num_neg(size);
}

static kin_num undo_coil_drift(const track_drift *d, int c, kin_num size_v, kin_num reading) {
    const kin_num centred = num_sub(reading, d->terms[TERM_OFFSET]);
    /* A reading within a detector's dead zone is nothing, and has no sign to go by. */
    const kin_num plain =
        num_is_zero(reading) ? reading : num_sub(centred, with_sign_of(size_v, centred));
    return num_mul(plain, d->undo_gain[c]);
}

static kin_num undo_gravity_drift(const track_state *t, int axis, kin_num reading_g) {
    const kin_num offset_g = t->drift.terms[gravity_term(t) + axis];
    return num_is_missing(reading_g) ? reading_g : num_sub(reading_g, offset_g);
}

/* The last two coils are the fit's largest steps, so their frames leave out what they can. */
static bool is_busy(const track_state *t) {
    const drift_fit *fit = &t->drift.fit;
    return fit->stage == LEARN_COILS && fit->next + 2 >= t->image->coil_count;
}

/* Noise is what changes from one frame's residuals to the next; drift and metal hardly do. */
static void drift_hear_noise(track_state *t, const coil_view *view, coil_set used) {
    track_drift *d = &t->drift;
    const int spare = count_coils(used) - SEEN;
    const bool comparable = used == d->last_used && spare > 0 && !is_busy(t);
    kin_num jitter = NUM_ZERO;
    kin_num shares = NUM_ZERO;
    for (int c = 0; c < t->image->coil_count; c++) {
        if (used & coil_bit(c)) {
            const coil_row *row = &view->rows[c];
            const kin_num residual = leftover_v(view, c);
            if (comparable) {
                const kin_num change =
                    num_factor(num_sub(residual, d->last_residuals[c]), row->per_sigma);
                jitter = num_madd(change, change, jitter);
                shares = num_madd(row->noise_variance, num_factor(row->per_sigma, row->per_sigma),
                                  shares);
            }
            d->last_residuals[c] = residual;
        }
    }
    d->last_used = used;
    if (comparable) {
        /* This is one if the noise is as believed. */
        d->noise_share = num_mul(shares, num_recip(num_from_q(spare + SEEN, 0)));
        const kin_num usual = num_mul(d->noise_share, num_from_q(2 * spare, 0));
        const kin_num level = least(num_mul(jitter, num_recip(usual)), LARGEST_JITTER);
        const bool urgent = num_less(HIGH_MISFIT, t->watch.mean_misfit) || d->relearning;
        const kin_num share =
            num_shift(num_sub(level, NUM_ONE), urgent ? -URGENT_NOISE_BITS : -NOISE_BITS);
        const kin_num noise2 = num_madd(share, d->doubt.noise2, d->doubt.noise2);
        d->doubt.noise2 = least(num_max(noise2, NUM_ONE), MOST_NOISE2);
        d->noise = quick_sqrt(d->doubt.noise2);
    }
}

static void keep_slopes(track_state *t, const coil_view *view, const kin_num *readings) {
    track_drift *d = &t->drift;
    const bool comparable = d->fit.used == d->block.used;
    kin_num change2 = NUM_ZERO;
    kin_num size2 = NUM_ZERO;
    for (int c = 0; c < t->image->coil_count; c++) {
        if (d->block.used & coil_bit(c)) {
            const kin_num expected = num_sub(readings[c], d->last_residuals[c]);
            const kin_num change = comparable ? num_sub(expected, d->fit.expected[c]) : expected;
            change2 = num_madd(change, change, change2);
            size2 = num_madd(expected, expected, size2);
            d->fit.expected[c] = expected;
            track_copy(SEEN, d->fit.slopes[c], view->rows[c].slopes);
        }
    }
    d->fit.change2 = least(num_mul(change2, num_recip(size2)), NUM_ONE);
    d->block.has_slopes = true;
}

/* A frame's accelerometer residuals, from which the limb's own acceleration is yet to be taken. */
static void drift_feel_gravity(track_state *t, const gravity_view *gravity, kin_num dt) {
    drift_block *block = &t->drift.block;
    const track_filter *f = &t->filter;
    /* While the filter settles, its velocity is far more wrong than a block allows for. */
    if (block->frames == 0 || is_busy(t) || f->age < SETTLING_FRAMES) {
        return;
    }
    if (!gravity->whole || !num_is_positive(dt)) {
        return;
    }
    /* The filter's acceleration takes up an offset, but the coils keep its velocity true. So the
     * corrections to the velocity show, over a block, what that acceleration had wrong. */
    kin_num errors[GRAVITY_TERMS];
    const kin_num per_s = num_recip(dt);
    for (int i = 0; i < 3; i++) {
        errors[i] = i != GRAVITY_ROLL ? f->correction[TURN_STATE[i]] : NUM_ZERO;
        errors[GRAVITY_ACCELERATIONS + i] = num_mul(f->correction[MOVE_STATE[i] + RATE], per_s);
    }
    for (int i = 0; i < 2; i++) {
        const kin_num explained = ud_dot(GRAVITY_TERMS, gravity->axes[i].slopes, errors, NUM_ZERO);
        const kin_num residual = num_sub(gravity->axes[i].residual_g, explained);
        block->gravity_sums[i] = num_add(block->gravity_sums[i], residual);
    }
    block->gravity_frames++;
    if (block->has_slopes && !block->has_gravity_slopes) {
        t->drift.fit.gravity_per_roll[0] = gravity->axes[0].per_roll;
        t->drift.fit.gravity_per_roll[1] = gravity->axes[1].per_roll;
        t->drift.fit.gravity_doubt2 = gravity->roll_doubt2;
        block->has_gravity_slopes = true;
    }
}

/* Makes the block the fit's next task. */
static void take_block(track_state *t) {
    track_drift *d = &t->drift;
    drift_fit *fit = &d->fit;
    const kin_num share = num_recip(num_from_q(d->block.frames, 0));
    for (int c = 0; c < t->image->coil_count; c++) {
        if (d->block.used & coil_bit(c)) {
            fit->targets[c] = num_mul(d->block.residual_sums[c], share);
            fit->mean_signs[c] = num_mul(num_from_q(d->block.sign_sums[c], 0), share);
        }
    }
    const bool felt = d->block.has_gravity_slopes &&
                      d->block.gravity_frames >= d->block.frames - MOST_UNFELT_FRAMES;
    for (int i = 0; i < 2 && felt; i++) {
        const kin_num per_frame = num_recip(num_from_q(d->block.gravity_frames, 0));
        const kin_num undone_g = d->terms[gravity_term(t) + i];
        fit->gravity_targets[i] = num_madd(d->block.gravity_sums[i], per_frame, undone_g);
    }
    fit->seconds = d->block.seconds;
    fit->noise_share = num_mul(d->doubt.noise2, share);
    fit->repeats = num_madd(PPM(DRIFT_NEW_PLACE_PPM),
                            quick_rsqrt(num_add(fit->change2, LEAST_CHANGE2)), LEAST_REPEATS);
    fit->used = d->block.used;
    fit->stage = felt ? LEARN_GRAVITY : LEARN_LOOSEN;
    fit->next = 0;
    const kin_num earned_s = num_mul(d->block.seconds, is_moving(d) ? MOVING_TRUST : NUM_ONE);
    d->trust_s = least(num_add(d->trust_s, earned_s), MOST_TRUST_S);
    d->moved_s = is_moving(d) ? num_add(d->moved_s, d->block.seconds) : d->moved_s;
    d->has_reopened &= num_less(d->trust_s, FIRM_TRUST_S);
}

/* The pose at which the newly corrected readings fit is not the one at which the old ones did.
 * Moving the filter there keeps it from taking the change for a movement. */
static void move_with_drift(track_state *t, kin_num changes[DRIFT_SIZE + SEEN]) {
    const int size = drift_size(t);
    for (int j = size; j < size + SEEN; j++) {
        changes[j] = information_term(t->drift.fit.factors, j, changes, NUM_ZERO);
    }
    step_pose(&t->filter.pose, &changes[size]);
}

/* The coils' evidence so far was linearised about poses that were this far out. Its error grows
 * with the square of that, so it counts for less, or it would hold the drift at a wrong value. */
static void discount_evidence(track_state *t, const kin_num move_m[3]) {
    const kin_num error = num_mul(ud_dot(3, move_m, move_m, NUM_ZERO), num_recip(LINEAR_MOVE_M2));
    const kin_num kept = num_recip(num_madd(error, error, NUM_ONE));
    for (int term = TERM_GAIN; term < gravity_term(t); term++) {
        kin_num *weight = &t->drift.evidence[UD_AT(term, term)];
        *weight = num_mul(*weight, kept);
    }
}

/* Puts the finished fit to use. False if it is a step too large for the linear model. */
static bool adopt_fit(track_state *t) {
    track_drift *d = &t->drift;
    drift_fit *fit = &d->fit;
    const int coils = t->image->coil_count;
    kin_num changes[DRIFT_SIZE + SEEN];
    for (int term = TERM_GAIN; term < drift_size(t); term++) {
        const kin_num before = d->terms[term];
        changes[term] = num_sub(fit->terms[term], before);
        d->terms[term] = fit->terms[term];
        fit->terms[term] = before;
    }
    const kin_num gain = num_add(NUM_ONE, d->terms[TERM_GAIN]);
    for (int c = 0; c < coils; c++) {
        d->undo_gain[c] = num_recip(num_max(num_add(gain, d->terms[TERM_COILS + c]), LEAST_GAIN));
    }
    move_with_drift(t, changes);
    discount_evidence(t, &changes[drift_size(t)]);
    d->position_variance = fit->position_variance;
    d->tilt_variance = fit->tilt_variance;
    /* Only the offset across the lean passes for roll: one of the two, and the less known. */
    const kin_num across_g2 = least(fit->spreads[DRIFT_GRAVITY], d->typical2[DRIFT_GRAVITY]);
    d->roll_variance = num_mul(across_g2, num_recip(d->lean2));
    d->relearning &= num_less(LINEAR_GAIN_STEP, num_abs(changes[TERM_GAIN]));
    if (d->relearning) {
        track_fill(UD_SIZE(gravity_term(t)), d->evidence, NUM_ZERO);
        return false;
    }
    /* Over half of what is unrevealed would pass for a pose, and cause no misfit. */
    const kin_num per_coil = num_recip(num_from_q(2 * coils, 0));
    d->doubt.amplitude2 = num_mul(fit->spreads[DRIFT_COIL_GAIN], per_coil);
    d->doubt.offset2 = num_add(fit->spreads[DRIFT_OFFSET], fit->spreads[DRIFT_SIZE_OFFSET]);
    return true;
}

/* Adds a frame whose coils agree to the block. drift_hear_noise has left its residuals. */
static void drift_gather(track_state *t, const coil_view *view, const kin_num *readings,
                         kin_num dt) {
    track_drift *d = &t->drift;
    drift_block *block = &d->block;
    const int spare = count_coils(d->last_used) - SEEN;
    if (block->used != d->last_used) {
        if (block->frames > 0 && ++block->skipped <= MOST_SKIPPED) {
            return;
        }
        begin_block(d, d->last_used);
    }
    for (int c = 0; c < t->image->coil_count; c++) {
        if (block->used & coil_bit(c)) {
            block->residual_sums[c] = num_add(block->residual_sums[c], d->last_residuals[c]);
            block->sign_sums[c] = (int16_t)(block->sign_sums[c] + sign_of(readings[c]));
        }
    }
    block->misfit_sum = num_add(block->misfit_sum, view->misfit);
    block->seconds = num_add(block->seconds, dt);
    block->frames++;

    const bool idle = d->fit.stage == LEARN_IDLE;
    if (!block->has_slopes) {
        const bool halfway = d->fit.stage >= LEARN_SOLVE;
        if (idle ? 2 * block->frames >= SHORT_BLOCK : halfway) {
            keep_slopes(t, view, readings);
            look_up_doubt(t, t->filter.pose.position_m);
            return;
        }
    } else if (idle ? block->frames >= SHORT_BLOCK : d->fit.stage == LEARN_DONE) {
        const kin_num most_misfit = num_from_q(2 * spare * block->frames + BLOCK_MISFIT_MARGIN, 0);
        const bool fits =
            d->relearning || (t->watch.wary == 0 && num_less(block->misfit_sum, most_misfit));
        d->fit.stage = LEARN_IDLE;
        if (fits) {
            take_block(t);
        }
        if (idle) {
            track_copy(drift_size(t), d->fit.terms, d->terms);
        } else if (!adopt_fit(t)) {
            drift_pause(d);
        }
        begin_block(d, block->used);
        return;
    }
    learn_some(t);
}

/* The numbers of drift_report_entry, and then one for each coil. */
static inline void track_drift_report(const track_state *t, kin_num *report) {
    const track_drift *d = &t->drift;
    report[DRIFT_REPORT_GAIN] = d->terms[TERM_GAIN];
    report[DRIFT_REPORT_OFFSET_V] = d->terms[TERM_OFFSET];
    report[DRIFT_REPORT_SIZE_OFFSET_V] = d->terms[TERM_SIZE_OFFSET];
    track_copy(2, &report[DRIFT_REPORT_AX_G], &d->terms[gravity_term(t)]);
    report[DRIFT_REPORT_NOISE] = d->noise;
    track_copy(t->image->coil_count, &report[DRIFT_REPORT_COILS], &d->terms[TERM_COILS]);
}

#endif
