/* The Langmuir EKF of Li et al., with its running refit.
 *
 * For a given rate the curve is linear in its baseline, drift and amplitude. So one RLS for each of
 * a ladder of rates is the least-squares fit to all past samples, at a fixed cost per sample. A
 * last RLS, with no binding, is the blank that a curve must beat. Time is zero at the injection. */
#include "chain.h"
#include "kin_rls.h"
#include "running_noise.h"

#ifdef CHAIN_FLOAT
#include "langmuir_float.h"
#else
#include "langmuir.h"
#endif

enum { RATES = 72, BLANK = RATES };
/* After this many time constants, what is left of a rise is below the last bit. */
enum { FULLY_RISEN = 30 };
/* A row for RLS is the reading, and then what each term multiplies. */
enum { TARGET, REGRESSORS };
enum { BASELINE, AMPLITUDE, DRIFT, TERMS };
/* The noise is measured from differences of this order, to which even a steep curve adds little.
 * Halved, as running_noise does, their variance is NOISE_GAIN times the noise's. */
enum { NOISE_ORDER = 3, NOISE_GAIN = 10 };

/* The filter's variances are in units of the noise's. After n samples, a step along the refit is
 * in doubt by FIT_DOUBT / n^2, and by PLATEAU_DOUBT / n of the share that it goes to the plateau.
 */
enum { FIT_DOUBT = 40, PLATEAU_DOUBT = 8 };
/* A squared miss beyond this is a step, which the filter takes at once. */
enum { SURPRISE = 20 };
/* The lag is the mean miss over LAG_SAMPLES, and its power is averaged over LAG_POWER_SAMPLES. */
enum { LAG_SAMPLES = 8, LAG_POWER_SAMPLES = 32 };
#define LAG_OF_NOISE NUM(0.0625) /* the squared lag that noise alone gives: 1 / (2 LAG_SAMPLES) */
#define LAG_TO_CATCH_UP NUM(0.5625) /* three sigmas of that */
#define LAG_CAUGHT_UP NUM(0.5)      /* no more than this is left once the filter has caught up */

/* A baseline's wander shows in the mean of the residuals over this part of the record. */
enum { WANDER_PARTS = 8 };
/* The F test's variance grows by the wander's power times this weight. The fit hides some wander,
 * so only a part of the white noise's share is taken off. Both were chosen on simulated random
 * walks of every size, to keep false alarms under two records in a hundred. */
enum { WANDER_WEIGHT = 10 };
#define WHITE_SHARE NUM(0.3)

typedef struct {
    kin_num fits[RATES + 1][RLS_SIZE(TERMS)];
    TWIN(langmuir, filter) filter;
    running_noise noise;
    const kin_num *setup;
    kin_num origin, time;
    kin_num rate, terms[TERMS];           /* the refit so far */
    kin_num differences[NOISE_ORDER - 1]; /* the last reading, then its differences */
    kin_num lag, lag_power;
    kin_num slow_residual, slow_power; /* the fit's mean residual, and that as a variance */
    uint32_t dither;
    int32_t count, since;
    bool binding;
} ekfp_memory;

#define SETUP(name) (m->setup[EKFP_SETUP_##name])

static uint32_t start(void *memory, const void *numbers, uint32_t count) {
    ekfp_memory *m = memory;
    if (count != EKFP_SETUP_COUNT) {
        return 0;
    }
    for (int i = 0; i <= BLANK; i++) {
        rls_clear(TERMS, m->fits[i]);
    }
    noise_start(&m->noise);
    m->setup = numbers;
    m->origin = m->time = m->rate = NUM_ZERO;
    m->terms[BASELINE] = m->terms[AMPLITUDE] = m->terms[DRIFT] = NUM_ZERO;
    m->lag = m->lag_power = m->slow_residual = m->slow_power = NUM_ZERO;
    for (int i = 0; i < NOISE_ORDER - 1; i++) {
        m->differences[i] = NUM_ZERO;
    }
    m->dither = 0;
    m->count = m->since = 0;
    m->binding = false;
    return TWIN(langmuir, init)(&m->filter, NULL) ? 0 : EKFP_IN_COUNT;
}

static kin_num rate_at(const ekfp_memory *m, kin_num rung) {
    return num_mul(SETUP(SLOWEST), num_exp(num_mul(rung, SETUP(LOG_RATIO))));
}

/* How far a Langmuir curve has gone, given minus its rate times the time. */
static kin_num share_risen(kin_num decay) {
    return num_less(decay, num_whole(-FULLY_RISEN)) ? NUM_ONE : num_sub(NUM_ONE, num_exp(decay));
}

/* The rung with the least squared residual. */
static int32_t take_in(ekfp_memory *m, kin_num value) {
    const uint32_t dither = ud_next_dither(&m->dither);
    const kin_num ratio = num_exp(SETUP(LOG_RATIO));
    kin_num decay = num_neg(num_mul(SETUP(SLOWEST), num_max(m->time, NUM_ZERO)));
    int32_t best = 0;
    for (int32_t i = 0; i <= BLANK; i++) {
        kin_num row[REGRESSORS + TERMS];
        row[TARGET] = value;
        row[REGRESSORS + BASELINE] = NUM_ONE;
        row[REGRESSORS + AMPLITUDE] = i == BLANK ? NUM_ZERO : share_risen(decay);
        row[REGRESSORS + DRIFT] = num_mul(SETUP(DRIFTS), m->time);
        (void)rls_update(TERMS, m->fits[i], row, NUM_ZERO, dither);
        best = i < RATES && num_less(rls_misfit(m->fits[i]), rls_misfit(m->fits[best])) ? i : best;
        decay = num_mul(decay, ratio);
    }
    return best;
}

/* Between the best rung and its neighbours, a parabola finds the rate and the terms. */
static void refit(ekfp_memory *m, int32_t best) {
    const int32_t middle = best < 1 ? 1 : best > RATES - 2 ? RATES - 2 : best;
    const kin_num up = num_sub(rls_misfit(m->fits[middle - 1]), rls_misfit(m->fits[middle]));
    const kin_num down = num_sub(rls_misfit(m->fits[middle + 1]), rls_misfit(m->fits[middle]));
    const kin_num x = best == middle && num_is_positive(num_add(up, down))
                          ? num_shift(num_over(num_sub(up, down), num_add(up, down)), -1)
                          : num_whole(best - middle);
    const kin_num shares[] = {num_shift(num_mul(x, num_sub(x, NUM_ONE)), -1),
                              num_sub(NUM_ONE, num_square(x)),
                              num_shift(num_mul(x, num_add(x, NUM_ONE)), -1)};
    m->rate = rate_at(m, num_add(num_whole(middle), x));
    m->terms[BASELINE] = m->terms[AMPLITUDE] = m->terms[DRIFT] = NUM_ZERO;
    for (int k = 0; k < 3; k++) {
        kin_num terms[TERMS];
        (void)rls_solve(TERMS, m->fits[middle - 1 + k], terms);
        for (int j = 0; j < TERMS; j++) {
            m->terms[j] = num_madd(shares[k], terms[j], m->terms[j]);
        }
    }
}

static void measure_noise(ekfp_memory *m, kin_num value) {
    for (int i = 0; i < NOISE_ORDER - 1; i++) {
        const kin_num difference = num_sub(value, m->differences[i]);
        m->differences[i] = value;
        value = difference;
    }
    if (m->count >= NOISE_ORDER) {
        noise_add(&m->noise, value);
    }
}

static kin_num white_variance(const ekfp_memory *m) {
    return num_over(m->noise.variance, num_whole(NOISE_GAIN));
}

/* The variance of the white noise that would move a slow mean of the residuals as much. */
static void measure_wander(ekfp_memory *m, kin_num value) {
    const kin_num risen = share_risen(num_neg(num_mul(m->rate, num_max(m->time, NUM_ZERO))));
    const kin_num baseline = num_madd(m->terms[DRIFT], m->time, m->terms[BASELINE]);
    const kin_num residual = num_sub(value, num_madd(m->terms[AMPLITUDE], risen, baseline));
    const kin_num count = num_whole(m->count);
    const kin_num samples = num_add(NUM_ONE, num_over(count, num_whole(WANDER_PARTS)));
    m->slow_residual = num_towards(m->slow_residual, residual, num_recip(samples));
    const kin_num power =
        num_mul(num_square(m->slow_residual), num_sub(num_shift(samples, 1), NUM_ONE));
    (void)num_tidy(&m->slow_residual);
    /* Each sample's weight grows with its place in the record. */
    m->slow_power = num_towards(m->slow_power, power, num_over(NUM(2), num_add(count, NUM(2))));
}

/* An F test against the blank. A curve that has passed it needs only a quarter from then on. */
static bool beats_blank(const ekfp_memory *m, int32_t best) {
    const kin_num left = rls_misfit(m->fits[best]);
    const kin_num gained = num_sub(rls_misfit(m->fits[BLANK]), left);
    const kin_num variance = num_over(left, num_whole(m->count - TERMS - 1));
    const kin_num wander =
        num_max(num_sub(m->slow_power, num_mul(WHITE_SHARE, white_variance(m))), NUM_ZERO);
    const kin_num weight = num_whole(WANDER_WEIGHT);
    const kin_num bar = num_mul(SETUP(THRESHOLD), num_madd(wander, weight, variance));
    return num_is_positive(num_mul(m->terms[AMPLITUDE], SETUP(DIRECTION))) &&
           num_less(m->binding ? num_shift(bar, -2) : bar, gained);
}

/* The variance to add so that the filter keeps up with what the fit did not foresee. */
static kin_num unforeseen(ekfp_memory *m, kin_num value) {
    kin_num predicted;
    TWIN(langmuir, states)(&m->filter, &predicted);
    const kin_num miss = num_sub(value, predicted);
    const kin_num surprise =
        num_sub(num_over(num_square(miss), white_variance(m)), num_whole(SURPRISE));
    if (num_is_positive(surprise)) {
        return surprise;
    }
    m->lag = num_towards(m->lag, miss, num_recip(num_whole(LAG_SAMPLES)));
    const kin_num lag = num_over(num_square(m->lag), white_variance(m));
    (void)num_tidy(&m->lag);
    m->lag_power = num_towards(m->lag_power, num_min(lag, LAG_CAUGHT_UP),
                               num_recip(num_whole(LAG_POWER_SAMPLES)));
    (void)num_tidy(&m->lag_power);
    return num_shift(num_max(num_sub(lag, LAG_TO_CATCH_UP), NUM_ZERO), -1);
}

/* Steps the filter along the fit to the earlier samples, and takes in the value. */
static void follow(ekfp_memory *m, kin_num time, kin_num value) {
    kin_num in[LANGMUIR_INPUTS];
    in[LANGMUIR_INPUT_DT] = m->count > 0 ? num_max(num_sub(time, m->time), NUM_ZERO) : NUM_ZERO;
    in[LANGMUIR_INPUT_RATE] = m->binding ? m->rate : NUM_ZERO;
    in[LANGMUIR_INPUT_PLATEAU] =
        num_madd(m->terms[DRIFT], m->time, num_add(m->terms[BASELINE], m->terms[AMPLITUDE]));
    in[LANGMUIR_INPUT_DRIFT] = m->binding ? m->terms[DRIFT] : NUM_ZERO;
    in[LANGMUIR_INPUT_R] = NUM_ONE;

    const kin_num samples = num_whole(m->since > 0 ? m->since : m->count + 1);
    const kin_num share =
        share_risen(num_neg(num_mul(in[LANGMUIR_INPUT_RATE], in[LANGMUIR_INPUT_DT])));
    const kin_num doubt =
        num_madd(num_whole(PLATEAU_DOUBT), share, num_over(num_whole(FIT_DOUBT), samples));
    in[LANGMUIR_INPUT_Q] = num_add(SETUP(RATIO), num_over(doubt, samples));
    (void)TWIN(langmuir, predict)(&m->filter, in);
    if (!num_is_missing(value) && noise_is_known(&m->noise)) {
        in[LANGMUIR_INPUT_DT] = NUM_ZERO;
        in[LANGMUIR_INPUT_Q] = unforeseen(m, value);
        (void)TWIN(langmuir, predict)(&m->filter, in);
    }
    (void)TWIN(langmuir, update)(&m->filter, in, &value);
}

static void report(const ekfp_memory *m, kin_num *out) {
    kin_num response;
    kin_num variance;
    TWIN(langmuir, states)(&m->filter, &response);
    TWIN(langmuir, variances)(&m->filter, &variance);
    const kin_num of_lag = num_max(num_sub(m->lag_power, LAG_OF_NOISE), NUM_ZERO);
    out[EKFP_OUT_RESPONSE] = num_add(response, m->origin);
    out[EKFP_OUT_VARIANCE] = num_mul(num_add(variance, of_lag), white_variance(m));
    out[EKFP_OUT_STATUS] = num_whole(m->binding ? EKFP_IS_BINDING : EKFP_IS_BLANK);
    out[EKFP_OUT_RATE] = m->rate;
    out[EKFP_OUT_AMPLITUDE] = m->terms[AMPLITUDE];
}

static void step(void *memory, const void *inputs, void *outputs) {
    ekfp_memory *m = memory;
    const kin_num time = ((const kin_num *)inputs)[EKFP_IN_TIME];
    const kin_num reading = ((const kin_num *)inputs)[EKFP_IN_READING];
    const bool read = !num_is_missing(reading);
    m->origin = m->count == 0 && read ? reading : m->origin;
    const kin_num value = read ? num_sub(reading, m->origin) : reading;

    follow(m, time, value);
    m->time = time;
    if (read) {
        m->count += m->count < INT32_MAX;
        m->since += num_is_positive(time) && m->since < INT32_MAX;
        measure_noise(m, value);
        const int32_t best = take_in(m, value);
        refit(m, best);
        measure_wander(m, value);
        m->binding = m->since >= NOISE_SETTLED && noise_is_known(&m->noise) && beats_blank(m, best);
    }

    report(m, outputs);
}

CHAIN_EXPORT(ekfp, ekfp_memory, EKFP_OUT_COUNT);
