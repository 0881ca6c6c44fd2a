/* Fits the drift to a block's mean residuals, a bounded share of the work in each frame.
 *
 * The pose is a free term of every block, so only what no pose can explain counts as evidence, and
 * the motion filter's errors cannot become drift. The evidence is kept apart from the prior. Each
 * kind's typical size can then follow what the evidence shows (MacKay's rule), so that a rig that
 * has not drifted loses next to no accuracy, and one that has is followed quickly.
 */
#ifndef KINEST_TRACK_LEARN_H
#define KINEST_TRACK_LEARN_H

/* The work of one frame, in multiply-adds. A step that would start beyond it waits. */
enum { LEARNING_WORK = 110, LOOSENED_TERMS = 3 };

#define PPM(parts) NUM((parts) * 1e-6)

#define MOST_TRUST_S NUM(30)
/* With less trust than this, little is known yet, and what is known may change quickly. */
#define FIRM_TRUST_S NUM(5)
#define FULL_TRUST_S NUM(25)

/* The implant is moving if its readings change by over 2% between two blocks. */
#define MOVING_CHANGE2 NUM(4e-4)
/* At rest nothing could be learnt again, so only 2^-this of the time counts for loosening. */
enum { REST_LOOSENING_BITS = 9 };

/* A block's mean of the accelerometer is off by this, and by the velocity's error at the block's
 * two ends, about 12 mm/s, over its length. */
#define GRAVITY_FLOOR_G NUM(0.002)
#define VELOCITY_ERROR_G_S NUM(0.0012)
/* This slight lean gives an upright implant a direction too. */
#define LEAST_LEAN NUM(1e-3)
/* An offset shows beyond this many times the noise's variance. It lasts, so until it is learnt it
 * weighs like many times its square. */
#define OFFSET_SHOWS_BEYOND NUM(3)
#define LASTING_WEIGHT NUM(5)
/* Roll could explain this many g^2 along its own direction, for each unit of the lean squared. */
#define FREE_ROLL_G2 NUM(1000)

/* Of the variance of a reading's sign over a block, 2^-this counts as an error of its mean. */
enum { SIGN_DOUBT_BITS = 2 };
/* Beyond this mean, a reading kept its sign throughout. */
#define SETTLED_SIGN NUM(0.999)

/* A drift of 2^(this / 2) times its usual size shows that the rig has drifted. */
enum { DRIFTED_BITS = 6 };
/* With less trust or movement than this, the drift has hardly been put to the test. */
#define PROOF_S NUM_ONE
/* Until then, the usual squared sizes gain this share of the wide ones. Afterwards they gain a
 * smaller share, over the square of the seconds of movement. */
#define UNTESTED_SHARE NUM(1.0 / 8)
#define TESTED_SHARE_S2 NUM(1.0 / 32)
/* The most by which a typical size, squared, changes in a block. Growing slowly once there is trust
 * keeps passing metal from making room for itself. Shrinking slowly keeps the doubt until there has
 * been movement enough to settle it. */
#define GROWTH_IN_FULL_TRUST NUM(1.02)
#define GROWTH_IN_FIRM_TRUST NUM(1.25)
#define FREE_GROWTH NUM(8)
#define SHRINKAGE_WHILE_MOVING NUM(0.6)
#define SHRINKAGE_AT_REST NUM(0.75)

static int gravity_term(const track_state *t) {
    return TERM_COILS + t->image->coil_count;
}

/* Of the factors without the pose: the target and every term of the drift. */
static int drift_size(const track_state *t) {
    return gravity_term(t) + 2;
}

static drift_kind kind_of(const track_state *t, int term) {
    if (term < TERM_COILS) {
        return (drift_kind)(term - TERM_GAIN);
    }
    return term < gravity_term(t) ? DRIFT_COIL_GAIN : DRIFT_GRAVITY;
}

static int terms_of_kind(const track_state *t, int kind) {
    if (kind == DRIFT_COIL_GAIN) {
        return t->image->coil_count;
    }
    return kind == DRIFT_GRAVITY ? 2 : 1;
}

/* Each kind's size, squared, from the four sizes of one row of track_drift_model.h. */
static void drift_sizes(const track_drift *d, kin_num gain, kin_num offset, kin_num coil_gain,
                        kin_num gravity_g, kin_num sizes2[DRIFT_KINDS]) {
    sizes2[DRIFT_GAIN] = squared(gain);
    sizes2[DRIFT_OFFSET] = sizes2[DRIFT_SIZE_OFFSET] = squared(num_mul(offset, d->noise_v));
    sizes2[DRIFT_COIL_GAIN] = squared(coil_gain);
    sizes2[DRIFT_GRAVITY] = squared(gravity_g);
}

#define DRIFT_SIZES(d, ROW, sizes2)                                                                \
    drift_sizes(d, PPM(DRIFT_##ROW##_GAIN_PPM), PPM(DRIFT_##ROW##_OFFSET_PPM),                     \
                PPM(DRIFT_##ROW##_COIL_GAIN_PPM), PPM(DRIFT_##ROW##_GRAVITY_PPM), sizes2)

static bool is_moving(const track_drift *d) {
    return num_less(MOVING_CHANGE2, d->fit.change2);
}

/* What a unit of each of the first three terms does to a coil's corrected reading. */
static void coil_effects(const track_drift *d, int c, kin_num row[TERM_COILS]) {
    row[TERM_GAIN] = num_mul(d->fit.expected[c], d->undo_gain[c]);
    row[TERM_OFFSET] = d->undo_gain[c];
    row[TERM_SIZE_OFFSET] = num_mul(d->undo_gain[c], d->fit.mean_signs[c]);
}

/* Roll is known from the accelerometer alone, so it explains any offset in its own direction. */
static int add_gravity_evidence(track_state *t) {
    track_drift *d = &t->drift;
    drift_fit *fit = &d->fit;
    const int term = gravity_term(t);
    kin_num along[2];
    kin_num across[2];
    along[0] = num_add(fit->gravity_per_roll[0], LEAST_LEAN);
    across[0] = along[1] = fit->gravity_per_roll[1];
    across[1] = num_neg(along[0]);
    d->lean2 = ud_dot(2, along, along, squared(LEAST_LEAN));
    const kin_num noise_g = num_madd(VELOCITY_ERROR_G_S, num_recip(fit->seconds), GRAVITY_FLOOR_G);
    kin_num variance = num_madd(noise_g, noise_g, fit->gravity_doubt2);
    /* An offset that a turn has only now brought to light must not pass for an acceleration while
     * it is being learnt. */
    const kin_num left_g = num_sub(ud_dot(2, across, fit->gravity_targets, NUM_ZERO),
                                   ud_dot(2, across, &d->terms[term], NUM_ZERO));
    const kin_num left2 = num_mul(squared(left_g), num_recip(d->lean2));
    const kin_num excess2 =
        num_max(num_madd(variance, num_neg(OFFSET_SHOWS_BEYOND), left2), NUM_ZERO);
    d->gravity_doubt2 = num_max(num_mul(excess2, LASTING_WEIGHT), num_shift(d->gravity_doubt2, -1));
    (void)num_tidy(&d->gravity_doubt2);
    d->typical2[DRIFT_GRAVITY] = num_max(d->typical2[DRIFT_GRAVITY], num_shift(excess2, 2));
    for (int k = 0; k < 2; k++) {
        const kin_num *direction = k == 0 ? across : along;
        kin_num row[DRIFT_SIZE];
        track_fill(term, row, NUM_ZERO);
        row[TARGET] = ud_dot(2, direction, fit->gravity_targets, NUM_ZERO);
        track_copy(2, &row[term], direction);
        information_add(d->evidence, term + 1, row, num_recip(num_mul(variance, d->lean2)));
        /* Along roll's direction, a reading tells something only if the lean is slight. */
        variance = num_madd(d->lean2, FREE_ROLL_G2, variance);
    }
    fit->stage = LEARN_LOOSEN;
    return LEARNING_WORK;
}

/* The implant's gain is loosened for every block, and the other terms take turns. */
static int loosen_evidence(track_state *t) {
    track_drift *d = &t->drift;
    const int size = drift_size(t);
    kin_num scratch[3 * DRIFT_SIZE];
    int term = TERM_GAIN;
    if (d->fit.next > 0) {
        d->turn = (int16_t)(d->turn + 1 < size ? d->turn + 1 : TERM_OFFSET);
        term = d->turn;
    }
    const drift_kind kind = kind_of(t, term);
    const bool first_of_kind = term == TERM_GAIN || kind_of(t, term - 1) != kind;
    if (first_of_kind) {
        /* All but the gain wait for the next movement. */
        const bool due = kind == DRIFT_GAIN || is_moving(d);
        const kin_num paid_s =
            due ? d->owed_s[kind] : num_shift(d->owed_s[kind], -REST_LOOSENING_BITS);
        d->owed_s[kind] = num_sub(d->owed_s[kind], paid_s);
        d->step2[kind] = num_mul(num_mul(paid_s, NUM(1.0 / DRIFT_TIME_S)), d->typical2[kind]);
    }
    if (num_is_positive(d->step2[kind])) {
        information_loosen(d->evidence, size, term, d->step2[kind], scratch);
    }
    if (++d->fit.next == LOOSENED_TERMS) {
        track_copy(UD_SIZE(size), d->fit.factors, d->evidence);
        track_fill(UD_SIZE(size + SEEN) - UD_SIZE(size), &d->fit.factors[UD_SIZE(size)], NUM_ZERO);
        d->fit.stage = LEARN_COILS;
        d->fit.next = 0;
        return LEARNING_WORK;
    }
    return size * size - term * term;
}

/* Where a reading passes its null, the offset on its size may count either way, or hide it in a
 * dead zone. To fit that by the other terms would take a large and wrong drift. */
static kin_num sign_variance(const track_drift *d, int c) {
    const kin_num size_v = d->terms[TERM_SIZE_OFFSET];
    const kin_num mean_sign = d->fit.mean_signs[c];
    if (num_smaller(SETTLED_SIGN, num_abs(mean_sign))) {
        return NUM_ZERO;
    }
    const kin_num unsettled = num_madd(num_neg(mean_sign), mean_sign, NUM_ONE);
    const kin_num size2 = num_madd(size_v, size_v, d->doubt.offset2);
    return num_shift(num_mul(unsettled, size2), -SIGN_DOUBT_BITS);
}

static int add_coil_evidence(track_state *t) {
    drift_fit *fit = &t->drift.fit;
    const int size = drift_size(t);
    const int c = fit->next++;
    if (fit->next == t->image->coil_count) {
        fit->stage = LEARN_KEEP;
    }
    if ((fit->used & coil_bit(c)) == 0) {
        return 0;
    }
    kin_num row[DRIFT_SIZE + SEEN];
    coil_effects(&t->drift, c, row);
    /* The residuals are what was left after the drift of that time was undone. */
    row[TARGET] = num_madd(row[TERM_GAIN], fit->terms[TERM_COILS + c], fit->targets[c]);
    row[TARGET] =
        ud_dot(TERM_COILS - TERM_GAIN, &row[TERM_GAIN], &fit->terms[TERM_GAIN], row[TARGET]);
    track_fill(size - TERM_COILS, &row[TERM_COILS], NUM_ZERO);
    row[TERM_COILS + c] = row[TERM_GAIN];
    track_copy(SEEN, &row[size], fit->slopes[c]);

    /* The noise averages out over a block. The model's error does not, nor over the next. */
    kin_num model_variance;
    kin_num no_noise;
    const kin_num *noise = image_coils(t->image)[c].noise;
    const kin_num error2 = num_add(t->place.field2, squared(PPM(DRIFT_LEAST_MODEL_ERROR_PPM)));
    tracking_variance(noise, NUM_ZERO, NUM_ZERO, error2, error2, fit->expected[c],
                      &fit->slopes[c][SEEN_TILTS], &model_variance, &no_noise);
    kin_num variance = sign_variance(&t->drift, c);
    variance = num_madd(squared(noise[NOISE_FLOOR]), fit->noise_share, variance);
    variance = num_madd(model_variance, fit->repeats, variance);
    information_add(fit->factors, size + SEEN - 1, row, num_recip(variance));
    /* The first readings go no further than the pose's columns. */
    const bool spare = count_coils(fit->used & (coil_bit(c) - 1)) >= SEEN;
    return spare ? size * size : SEEN * size;
}

static int keep_evidence(track_state *t) {
    track_drift *d = &t->drift;
    const int size = drift_size(t);
    d->fit.factors[UD_AT(TARGET, TARGET)] = NUM_ZERO;
    (void)ud_tidy(size, d->fit.factors);
    /* The accelerometer's columns are apart from the coils', and are up to date already. */
    track_copy(UD_SIZE(gravity_term(t)), d->evidence, d->fit.factors);
    d->fit.stage = LEARN_PRIORS;
    d->fit.next = TERM_GAIN;
    return size * size / 4;
}

static int add_prior(track_state *t) {
    track_drift *d = &t->drift;
    const int term = d->fit.next++;
    const drift_kind kind = kind_of(t, term);
    kin_num row[DRIFT_SIZE];
    track_fill(term, row, NUM_ZERO);
    row[term] = NUM_ONE;
    information_add(d->fit.factors, term, row, num_recip(d->typical2[kind]));
    if (d->fit.next == drift_size(t)) {
        d->fit.stage = LEARN_SOLVE;
    }
    return kind == DRIFT_GRAVITY ? 3 * term : term * term + 2 * term;
}

static int solve_terms(track_state *t) {
    drift_fit *fit = &t->drift.fit;
    const int size = drift_size(t);
    for (int j = 1; j < size; j++) {
        fit->terms[j] =
            information_term(fit->factors, j, fit->terms, fit->factors[UD_AT(TARGET, j)]);
    }
    track_fill(DRIFT_KINDS, fit->spreads, NUM_ZERO);
    fit->position_variance = fit->tilt_variance = NUM_ZERO;
    fit->stage = LEARN_SPREADS;
    fit->next = TERM_GAIN;
    return size * size / 4;
}

/* The variance of one term, of the drift or of the pose, that is due to the drift's. */
static int add_spread(track_state *t) {
    drift_fit *fit = &t->drift.fit;
    const int size = drift_size(t);
    const int term = fit->next++;
    kin_num row[DRIFT_SIZE + SEEN];
    track_fill(term, row, NUM_ZERO);
    row[term] = NUM_ONE;
    const kin_num spread = information_spread(fit->factors, term, size - 1, row);
    kin_num *sum = &fit->position_variance;
    if (term < size) {
        sum = &fit->spreads[kind_of(t, term)];
    } else if (term - size >= SEEN_TILTS) {
        sum = &fit->tilt_variance;
    }
    *sum = num_add(*sum, spread);
    if (fit->next == size + SEEN) {
        fit->stage = LEARN_SIZES;
    }
    return term < size && kind_of(t, term) == DRIFT_GRAVITY ? 2 * term : term * term / 2 + 3 * term;
}

/* A few places cannot tell the kinds apart, so each is ruled out only as the movement goes on. */
static void allow_untested_kinds(const track_drift *d, kin_num usual2[DRIFT_KINDS]) {
    const kin_num share = num_less(d->moved_s, PROOF_S)
                              ? UNTESTED_SHARE
                              : num_mul(TESTED_SHARE_S2, num_recip(squared(d->moved_s)));
    kin_num wide2[DRIFT_KINDS];
    DRIFT_SIZES(d, WIDE, wide2);
    for (int kind = 0; kind < DRIFT_KINDS; kind++) {
        usual2[kind] = num_madd(share, wide2[kind], usual2[kind]);
    }
}

/* MacKay's rule, with one imagined term of the usual size among each kind's own. */
static int revise_typical_sizes(track_state *t) {
    track_drift *d = &t->drift;
    kin_num sums[DRIFT_KINDS];
    kin_num limits2[DRIFT_KINDS];
    DRIFT_SIZES(d, USUAL, sums);
    DRIFT_SIZES(d, MOST, limits2);
    for (int term = TERM_GAIN; term < TERM_COILS; term++) {
        d->has_drifted |=
            num_less(num_shift(sums[kind_of(t, term)], DRIFTED_BITS), squared(d->terms[term]));
    }
    if (d->has_drifted) {
        allow_untested_kinds(d, sums);
        sums[DRIFT_GAIN] = squared(PPM(DRIFT_WARM_GAIN_PPM));
    }
    const kin_num spread = num_mul(PPM(DRIFT_COIL_SHARE_PPM), d->fit.terms[TERM_GAIN]);
    sums[DRIFT_COIL_GAIN] = num_madd(spread, spread, sums[DRIFT_COIL_GAIN]);
    d->beyond_limit = num_less(squared(PPM(DRIFT_MOST_NOISE_PPM)), d->doubt.noise2);
    for (int term = TERM_GAIN; term < drift_size(t); term++) {
        const drift_kind kind = kind_of(t, term);
        const kin_num size2 = squared(d->fit.terms[term]);
        sums[kind] = num_add(sums[kind], size2);
        d->beyond_limit |= num_less(limits2[kind], size2);
    }
    const bool firm = !num_less(d->trust_s, FIRM_TRUST_S);
    const bool full = num_less(FULL_TRUST_S, d->trust_s);
    const kin_num growth = full ? GROWTH_IN_FULL_TRUST : firm ? GROWTH_IN_FIRM_TRUST : FREE_GROWTH;
    const kin_num shrinkage = is_moving(d) ? SHRINKAGE_WHILE_MOVING : SHRINKAGE_AT_REST;
    for (int kind = 0; kind < DRIFT_KINDS && !d->relearning; kind++) {
        const kin_num before = d->typical2[kind];
        const kin_num unrevealed = num_mul(d->fit.spreads[kind], num_recip(before));
        const kin_num count = num_sub(num_from_q(1 + terms_of_kind(t, kind), 0), unrevealed);
        const kin_num shown = num_mul(sums[kind], num_recip(num_max(count, NUM_ONE)));
        const kin_num most = num_mul(before, kind == DRIFT_GRAVITY ? FREE_GROWTH : growth);
        d->typical2[kind] =
            least(least(num_max(shown, num_mul(before, shrinkage)), most), limits2[kind]);
    }
    d->fit.stage = LEARN_DONE;
    return LEARNING_WORK;
}

/* The stages are told apart in two halves, since a longer chain would be made into a jump table,
 * for which a Cortex-M0 needs a library. */
static int gather_step(track_state *t, int stage) {
    if (stage < LEARN_COILS) {
        return stage == LEARN_GRAVITY ? add_gravity_evidence(t) : loosen_evidence(t);
    }
    return stage == LEARN_COILS ? add_coil_evidence(t) : keep_evidence(t);
}

static int solve_step(track_state *t, int stage) {
    if (stage < LEARN_SPREADS) {
        return stage == LEARN_PRIORS ? add_prior(t) : solve_terms(t);
    }
    return stage == LEARN_SPREADS ? add_spread(t) : revise_typical_sizes(t);
}

/* One frame's share of the fit. Revising the sizes has a frame to itself. */
static void learn_some(track_state *t) {
    for (int work = 0; work < LEARNING_WORK / 2;) {
        const volatile int stage = t->drift.fit.stage;
        if (stage == LEARN_IDLE || stage == LEARN_DONE || (stage == LEARN_SIZES && work > 0)) {
            return;
        }
        work += stage < LEARN_PRIORS ? gather_step(t, stage) : solve_step(t, stage);
    }
}

#endif
