/* The motion filter's covariance, as fractions, with a unit for each state that follows its sigma.
 *
 * kin_scaled.h is alike, but hands a sharp reading over to the factors of kin_ud.h, and audits
 * itself now and then. Every start has such a reading, so the worst frame would be no quicker. This
 * form never hands over. Instead no reading may count as sharper than rounding can follow, which
 * can only make the filter less sure. A frame's readings are also gathered first, and then taken
 * from the covariance together in one pass.
 */
#ifndef KINEST_TRACK_COVARIANCE_H
#define KINEST_TRACK_COVARIANCE_H

/* A reading's variance counts as at least 2^-this of its largest term's unit, squared. That is over
 * ten times the rounding, and lets one frame take a sigma of 1 cm down to about 0.02 mm. */
enum { SHARPEST_BITS = 21 };
/* The most readings in a frame, and the most states that one reading depends on. */
enum { FRAME_READINGS = SEEN + 2, READING_TERMS = 6 };

/* A frame's readings so far. With W for `gains`, the covariance is P - W W', and the states'
 * correction is W `surprises`. A row of W is shorter than two of its state's units, and is
 * held in quarters of that unit, so that products need no shift. */
typedef struct {
    frac gains[TRACK_STATES * FRAME_READINGS]; /* row by row */
    kin_num surprises[FRAME_READINGS];         /* each reading's residual, in its own sigmas */
} covariance_update;

static inline kin_num covariance_entry(const track_covariance *p, int i, int j) {
    return frac_number(p->entries[i][j], p->exponents[i] + p->exponents[j]);
}

/* The exponent of the least unit whose square is over a quarter of the variance. */
KIN_INLINE int32_t exponent_for(kin_num variance) {
    return (frac_exponent(variance) - 1) >> 1;
}

static void covariance_clear(track_covariance *p) {
    for (int i = 0; i < TRACK_STATES; i++) {
        clear_fractions(TRACK_STATES, p->entries[i]);
    }
}

/* Sets a variance of a cleared covariance. */
static void covariance_start(track_covariance *p, int state, kin_num variance) {
    p->exponents[state] = exponent_for(variance);
    p->entries[state][state] = frac_of(variance, 2 * p->exponents[state]);
}

TRACK_APART void change_unit(track_covariance *p, int state, int32_t bits) {
    frac *row = p->entries[state];
    TRACK_UNROLLED for (int j = 0; j < TRACK_STATES; j++) {
        p->entries[j][state] = row[j] = frac_in_larger_unit(row[j], bits);
    }
    row[state] = frac_in_larger_unit(row[state], bits);
    p->exponents[state] += bits;
}

/* Gives a state a unit in which a variance of `bound` lies between 1/4 and 4. */
KIN_INLINE void covariance_make_room(track_covariance *p, int state, kin_num bound) {
    const int32_t bits = exponent_for(bound) - p->exponents[state];
    if (bits > 0 || bits < -1) {
        change_unit(p, state, bits);
    }
}

/* P = F P F' for an F that adds `factor` times state `from` to state `to`. There must be room. */
TRACK_APART void covariance_shear(track_covariance *p, int to, int from, kin_num factor) {
    const int32_t exponent = p->exponents[from] - p->exponents[to];
    const frac *source = p->entries[from];
    frac *row = p->entries[to];
    const frac shared = source[to];
    const frac variance = row[to];
    TRACK_UNROLLED for (int j = 0; j < TRACK_STATES; j++) {
        p->entries[j][to] = row[j] = frac_add(row[j], frac_scaled(source[j], factor, exponent));
    }
    const frac gained = frac_scaled(shared, factor, exponent);
    row[to] = frac_add(frac_add(variance, gained), frac_scaled(row[from], factor, exponent));
}

/* P += g g', where g is `effects` times `sigma`, from state `first` on. There must be room. */
KIN_INLINE void covariance_add_noise(track_covariance *p, int first, int count,
                                     const kin_num *effects, kin_num sigma) {
    frac kick[3]; /* under 2, in quarters */
    TRACK_UNROLLED for (int i = 0; i < count; i++) {
        kick[i] = frac_of_product(effects[i], sigma, p->exponents[first + i]);
        kick[i] = frac_in_larger_unit(kick[i], QUARTERS);
        TRACK_UNROLLED for (int j = 0; j <= i; j++) {
            frac *entry = &p->entries[first + i][first + j];
            p->entries[first + j][first + i] = *entry = frac_fine_madd(kick[i], kick[j], *entry);
        }
    }
}

static void update_begin(covariance_update *update) {
    for (int i = 0; i < TRACK_STATES; i++) {
        clear_fractions(FRAME_READINGS, &update->gains[i * FRAME_READINGS]);
    }
    track_fill(FRAME_READINGS, update->surprises, NUM_ZERO);
}

/* sum + weights . a state's gains, over the first `count` readings. The weights are in quarters. */
KIN_INLINE frac add_gains(int count, const frac *weights, const covariance_update *update,
                          int state, frac sum) {
    const frac *gains = &update->gains[state * FRAME_READINGS];
    TRACK_UNROLLED for (int k = 0; k < count; k++) {
        sum = frac_fine_madd(weights[k], gains[k], sum);
    }
    return sum;
}

/* A state's variance after the readings so far. */
static kin_num update_variance(const covariance_update *update, const track_covariance *p,
                               int state) {
    const frac *gains = &update->gains[state * FRAME_READINGS];
    const frac taken = add_gains(FRAME_READINGS, gains, update, state, 0);
    return frac_number(frac_sub(p->entries[state][state], taken), 2 * p->exponents[state]);
}

/* residual = sum of slopes[k] * states[k] + noise */
typedef struct {
    int count;
    const uint8_t *states;
    const kin_num *slopes;
    kin_num residual;
    kin_num variance;
} state_reading;

/* The sum of weights[k] times the entry for the reading's k-th state, of entries that lie `stride`
 * apart. The weights are in sixteenths. */
KIN_INLINE frac weigh_states(const state_reading *reading, const frac *weights, const frac *entries,
                             int stride) {
    frac sum = 0;
    TRACK_COPIED_LOOP for (int k = 0; k < reading->count; k++) {
        sum = frac_fine_madd(weights[k], entries[reading->states[k] * stride], sum);
    }
    return sum;
}

/* Completes reading `index`, given its covariance with each state in units of 2^exponent. */
TRACK_APART void set_gains(covariance_update *restrict update, int index, const frac *shared,
                           int32_t exponent, const kin_num *variance) {
    const kin_num per_sigma = quick_rsqrt(*variance);
    update->surprises[index] = num_mul(update->surprises[index], per_sigma);
    frac *gains = &update->gains[index];
    TRACK_UNROLLED for (int i = 0; i < TRACK_STATES; i++) {
        const frac gain = frac_scaled(shared[i], per_sigma, exponent);
        gains[i * FRAME_READINGS] = frac_in_larger_unit(gain, QUARTERS);
    }
}

/* Adds the frame's reading `index`, after any earlier ones. Each use is compiled for its own index
 * and states, which halves the work. */
TRACK_COPIED void update_add(covariance_update *update, const track_covariance *p, int index,
                             const state_reading *reading) {
    int32_t largest = INT32_MIN;
    TRACK_COPIED_LOOP for (int k = 0; k < reading->count; k++) {
        const int32_t size = frac_exponent(reading->slopes[k]) + p->exponents[reading->states[k]];
        largest = kin_larger(largest, size);
    }
    /* In this unit no slope is over 1/8, so the reading's sigma is under 2 like a state's. */
    const int32_t exponent = largest + 3;
    frac weights[READING_TERMS];
    TRACK_COPIED_LOOP for (int k = 0; k < reading->count; k++) {
        const int32_t unit = exponent + SIXTEENTHS - p->exponents[reading->states[k]];
        weights[k] = frac_of(reading->slopes[k], unit);
    }

    kin_num residual = reading->residual;
    frac minus_overlaps[FRAME_READINGS]; /* with each earlier reading, in quarters */
    TRACK_COPIED_LOOP for (int j = 0; j < index; j++) {
        minus_overlaps[j] =
            frac_neg(weigh_states(reading, weights, &update->gains[j], FRAME_READINGS));
        const kin_num factor = frac_factor(minus_overlaps[j], exponent + QUARTERS);
        residual = num_madd(factor, update->surprises[j], residual);
    }
    update->surprises[index] = residual;
    frac shared[TRACK_STATES]; /* the covariance of each state with the reading */
    for (int i = 0; i < TRACK_STATES; i++) {
        const frac at_first = weigh_states(reading, weights, p->entries[i], 1);
        shared[i] = add_gains(index, minus_overlaps, update, i, at_first);
    }

    frac_sum spread = 0;
    TRACK_COPIED_LOOP for (int k = 0; k < reading->count; k++) {
        spread = frac_accumulate(spread, weights[k], shared[reading->states[k]]);
    }
    const kin_num predicted =
        frac_squares_number(spread > 0 ? spread : 0, 2 * exponent + SIXTEENTHS);
    const kin_num sharpest = frac_resolution(2 * largest - SHARPEST_BITS);
    const kin_num total =
        num_add(predicted, num_smaller(reading->variance, sharpest) ? sharpest : reading->variance);
    set_gains(update, index, shared, exponent, &total);
}

/* Takes the readings from the covariance, and gives the states' correction. False, with both
 * spoilt, if rounding has left a variance that is not positive. */
TRACK_APART bool update_finish(const covariance_update *restrict update,
                               track_covariance *restrict p, kin_num *restrict correction) {
    frac surprises[FRAME_READINGS];
    /* With each surprise under one, a correction is under 6. */
    const int32_t exponent = share_unit(FRAME_READINGS, update->surprises, surprises);
    TRACK_UNROLLED for (int k = 0; k < FRAME_READINGS; k++) {
        surprises[k] = frac_in_larger_unit(surprises[k], QUARTERS);
    }
    for (int i = 0; i < TRACK_STATES; i++) {
        const frac sum = add_gains(FRAME_READINGS, surprises, update, i, 0);
        correction[i] = frac_number(sum, exponent + p->exponents[i]);
    }
    bool sound = true;
    for (int i = 0; i < TRACK_STATES; i++) {
        frac minus[FRAME_READINGS];
        TRACK_UNROLLED for (int k = 0; k < FRAME_READINGS; k++) {
            minus[k] = frac_neg(update->gains[i * FRAME_READINGS + k]);
        }
        for (int j = 0; j <= i; j++) {
            p->entries[i][j] = add_gains(FRAME_READINGS, minus, update, j, p->entries[i][j]);
        }
        sound &= p->entries[i][i] > 0;
    }
    TRACK_COPIED_LOOP for (int i = 1; i < TRACK_STATES; i++) {
        TRACK_COPIED_LOOP for (int j = 0; j < i; j++) {
            p->entries[j][i] = p->entries[i][j];
        }
    }
    return sound;
}

#endif
