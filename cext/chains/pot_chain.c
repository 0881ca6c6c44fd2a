/* From a pot's voltage and current to its resistance, slope and curvature.
 *
 * Whatever may have moved the resistance by a step (an anode move, an anode effect, a gap) frees
 * the filter's level and leaves its slope alone. The filter runs with R = 1, and the measured noise
 * scales its variances. */
#include "chain.h"

#ifdef CHAIN_FLOAT
#include "pot_float.h"
#else
#include "pot.h"
#endif

/* A move shows as a gap between a fast and a slow mean of the misses. It is noticed late, so the
 * filter goes back to a copy that is at least HINDSIGHT samples old. */
enum { FAST = 16, SLOW = 128, NOISE = 2048, HINDSIGHT = 32, WARM_UP = 60, BRIEF = 8 };
enum { NEWER, OLDER, COPIES };
/* A miss beyond this many sigmas is a spike, and a squared gap beyond this many variances a move.
 */
#define SPIKE_SIGMAS NUM(5)
#define MOVE_VARIANCES NUM(18)
/* No square counts for over 2^CLIP_BITS times its mean. A freed level has 2^FREED_BITS times the
 * noise's variance. */
enum { CLIP_BITS = 4, FREED_BITS = 24 };

/* Behind a feeding cycle the filter lags, and its slope is then off by its gain times its mean
 * miss. That mean is taken over a LAG_PARTS-th of the filter's memory, which is one over its gain,
 * and the mean's square over LAG_MEMORIES of them. */
enum { LAG_PARTS = 4, LAG_MEMORIES = 8 };
#define LAG_ALLOWANCE NUM(1.25) /* for what the mean smooths away */
/* The share of the filter's own variance that is noise. The rest is the lag that Q expects, and
 * the measured lag takes its place. */
#define NOISE_SHARE NUM(0.6)

typedef TWIN(pot, filter) pot_state;

typedef struct {
    kin_num mean_miss, power; /* its square, less the noise's share */
} pot_lag;

typedef struct {
    pot_state filter, copies[COPIES];
    pot_lag lag, lag_copies[COPIES];
    kin_num gain; /* of the resistance: the least so far, which becomes the steady one */
    const kin_num *setup;
    kin_num fast, slow, variance, gap_variance;
    int32_t ages[COPIES], count, judged, unread, resting, moving, rested_for;
} pot_memory;

#define SETUP(name) (m->setup[POT_SETUP_##name])

/* Assigning the struct would call memcpy, which a bare build does not have. */
static void copy(pot_state *to, const pot_state *from) {
    for (size_t i = 0; i < sizeof *to; i++) {
        ((volatile unsigned char *)to)[i] = ((const unsigned char *)from)[i];
    }
}

static void forget_misses(pot_memory *m) {
    copy(&m->copies[NEWER], &m->filter);
    copy(&m->copies[OLDER], &m->filter);
    m->lag_copies[NEWER] = m->lag_copies[OLDER] = m->lag;
    m->ages[NEWER] = m->ages[OLDER] = 0;
    m->fast = m->slow = NUM_ZERO;
}

static uint32_t restart(pot_memory *m) {
    const kin_num settings[] = {[POT_SETTING_Q1] = SETUP(Q1),  [POT_SETTING_Q2] = SETUP(Q2),
                                [POT_SETTING_Q3] = SETUP(Q3),  [POT_SETTING_R] = NUM_ONE,
                                [POT_SETTING_GAMMA] = NUM_ONE, [POT_SETTING_GATE] = NUM_ZERO};
    const uint32_t health = TWIN(pot, init)(&m->filter, settings);
    m->lag.mean_miss = m->lag.power = NUM_ZERO;
    m->gain = NUM_ONE;
    forget_misses(m);
    m->variance = m->gap_variance = NUM_ZERO;
    m->count = m->judged = m->unread = m->resting = m->moving = 0;
    m->rested_for = POT_IS_GAP;
    return health;
}

static uint32_t start(void *memory, const void *numbers, uint32_t count) {
    pot_memory *m = memory;
    m->setup = numbers;
    return count != POT_SETUP_COUNT || restart(m) ? 0 : POT_IN_COUNT;
}

static void advance(pot_state *filter, int32_t samples) {
    for (int32_t i = 0; i < samples; i++) {
        (void)TWIN(pot, predict)(filter, NULL);
    }
}

static void free_level(pot_memory *m) {
    (void)TWIN(pot, free)(&m->filter, POT_STATE_RESISTANCE, num_shift(NUM_ONE, FREED_BITS));
}

static void renew_copies(pot_memory *m) {
    copy(&m->copies[OLDER], &m->copies[NEWER]);
    copy(&m->copies[NEWER], &m->filter);
    m->lag_copies[OLDER] = m->lag_copies[NEWER];
    m->lag_copies[NEWER] = m->lag;
    m->ages[OLDER] = m->ages[NEWER];
    m->ages[NEWER] = 0;
}

static void go_back(pot_memory *m) {
    copy(&m->filter, &m->copies[OLDER]);
    m->lag = m->lag_copies[OLDER];
    advance(&m->filter, m->ages[OLDER]);
    forget_misses(m);
}

/* An exponential mean of squares that an outlier cannot drag far. */
static kin_num learnt(const pot_memory *m, kin_num mean, kin_num square) {
    const bool known = m->count > BRIEF && num_is_positive(mean);
    const kin_num value = known ? num_min(square, num_shift(mean, CLIP_BITS)) : square;
    return num_max(num_towards(mean, value, num_recip(num_whole(m->count))), SETUP(FINEST));
}

static void measure_lag(pot_memory *m, kin_num miss, kin_num gain) {
    m->gain = num_min(m->gain, gain);
    const kin_num quick = num_min(num_mul(num_whole(LAG_PARTS), m->gain), NUM_ONE);
    m->lag.mean_miss = num_towards(m->lag.mean_miss, miss, quick);
    const kin_num of_noise = num_over(num_mul(quick, m->variance), num_sub(NUM(2), quick));
    const kin_num excess = num_sub(num_square(m->lag.mean_miss), of_noise);
    /* A young filter has not yet fallen behind, so at first only its latest part counts. */
    const kin_num young = num_over(num_whole(LAG_PARTS), num_whole(m->judged + LAG_PARTS));
    const kin_num slow = num_max(num_over(m->gain, num_whole(LAG_MEMORIES)), young);
    m->judged += m->judged < INT32_MAX - LAG_PARTS;
    m->lag.power = num_towards(m->lag.power, excess, slow);
    (void)num_tidy(&m->lag.mean_miss);
    (void)num_tidy(&m->lag.power);
}

static int32_t judge(pot_memory *m, kin_num reading) {
    kin_num states[POT_STATES];
    kin_num variances[POT_STATES];
    TWIN(pot, states)(&m->filter, states);
    TWIN(pot, variances)(&m->filter, variances);
    const kin_num spread = num_rsqrt(num_add(variances[POT_STATE_RESISTANCE], NUM_ONE));
    const kin_num miss = num_mul(num_sub(reading, states[POT_STATE_RESISTANCE]), spread);
    const kin_num limit = num_mul(SPIKE_SIGMAS, num_sqrt(m->variance));
    const bool warm = m->count > WARM_UP;
    const kin_num kept = warm ? num_max(num_min(miss, limit), num_neg(limit)) : miss;
    m->fast = num_towards(m->fast, kept, num_recip(num_whole(FAST)));
    m->slow = num_towards(m->slow, kept, num_recip(num_whole(SLOW)));
    const kin_num gap = num_square(num_sub(m->fast, m->slow));
    if (warm && num_less(num_mul(MOVE_VARIANCES, m->gap_variance), gap)) {
        return POT_IS_MOVE;
    }
    m->count += m->count < NOISE;
    m->variance = learnt(m, m->variance, num_square(miss));
    measure_lag(m, kept, num_mul(variances[POT_STATE_RESISTANCE], num_square(spread)));
    m->gap_variance = learnt(m, m->gap_variance, gap);
    /* No less than white noise would give. */
    m->gap_variance = num_max(m->gap_variance, num_over(m->variance, num_whole(3 * FAST)));
    return warm && num_less(limit, num_abs(miss)) ? POT_IS_SPIKE : POT_IS_OK;
}

static int32_t take_in(pot_memory *m, kin_num reading, bool moved) {
    const int32_t status = moved ? POT_IS_MOVE : m->moving > 0 ? POT_IS_OK : judge(m, reading);
    if (status == POT_IS_MOVE) {
        if (!moved) {
            go_back(m);
        }
        m->moving = num_count(SETUP(MOVE_SAMPLES), 1, INT16_MAX);
    }
    const bool moving = m->moving > 0;
    if (moving || m->unread > BRIEF) {
        free_level(m);
    }
    if (status != POT_IS_SPIKE) {
        (void)TWIN(pot, update)(&m->filter, NULL, &reading);
    }
    if (moving || m->unread > BRIEF) {
        m->fast = m->slow = NUM_ZERO;
    } else if (m->ages[NEWER] >= HINDSIGHT) {
        renew_copies(m);
    }
    m->moving -= moving;
    m->unread = 0;
    return moving ? POT_IS_MOVE : status;
}

static kin_num slope_variance(const pot_memory *m, kin_num modelled) {
    const kin_num of_lag =
        num_mul(num_mul(LAG_ALLOWANCE, num_square(m->gain)), num_max(m->lag.power, NUM_ZERO));
    return num_madd(num_mul(NOISE_SHARE, modelled), m->variance, of_lag);
}

static int32_t trouble(const pot_memory *m, kin_num voltage, kin_num current) {
    if (num_is_missing(voltage) || num_is_missing(current)) {
        return POT_IS_GAP;
    }
    if (!num_less(SETUP(LEAST_CURRENT), current) || !num_less(SETUP(EMF), voltage)) {
        return POT_IS_OFF;
    }
    return num_less(SETUP(EFFECT), voltage) ? POT_IS_EFFECT : POT_IS_OK;
}

/* Predicts over the samples since the last row, or starts afresh after too long a gap. */
static void pass_time(pot_memory *m, kin_num since) {
    const int32_t longest = num_count(SETUP(LONGEST_GAP), 1, INT16_MAX);
    const int32_t samples = num_count(since, 1, longest + 1);
    m->unread += samples;
    m->ages[NEWER] += samples;
    m->ages[OLDER] += samples;
    m->resting -= m->resting < samples ? m->resting : samples;
    if (m->unread > longest) {
        (void)restart(m);
    } else {
        advance(&m->filter, samples);
    }
}

/* Takes in a row's reading, unless the pot is in trouble or resting after it. Returns the status.
 */
static int32_t consider(pot_memory *m, const kin_num *in) {
    int32_t status = trouble(m, in[POT_IN_VOLTAGE], in[POT_IN_CURRENT]);
    if (status == POT_IS_OFF || status == POT_IS_EFFECT) {
        if (status == POT_IS_EFFECT && m->resting == 0) {
            go_back(m); /* the voltage was climbing before it crossed the limit */
        }
        m->resting = num_count(SETUP(RECOVERY), 1, INT16_MAX);
        m->rested_for = status;
    } else if (status == POT_IS_OK && m->resting > 0) {
        status = m->rested_for;
    } else if (status == POT_IS_OK) {
        const kin_num reading =
            num_over(num_sub(in[POT_IN_VOLTAGE], SETUP(EMF)), in[POT_IN_CURRENT]);
        status = take_in(m, reading, num_is_positive(in[POT_IN_MOVED]));
    }
    return status;
}

static void report(const pot_memory *m, int32_t status, kin_num *out) {
    kin_num variances[POT_STATES];
    TWIN(pot, states)(&m->filter, &out[POT_OUT_RESISTANCE]);
    TWIN(pot, variances)(&m->filter, variances);
    const bool settled = m->count > BRIEF && num_less(variances[POT_STATE_SLOPE], SETUP(SETTLED));
    out[POT_OUT_STATUS] = num_whole(status == POT_IS_OK && !settled ? POT_IS_SETTLING : status);
    out[POT_OUT_SLOPE_VARIANCE] =
        m->count > BRIEF ? slope_variance(m, variances[POT_STATE_SLOPE]) : NUM_ZERO;
}

static void step(void *memory, const void *inputs, void *outputs) {
    const kin_num *in = inputs;
    pass_time(memory, in[POT_IN_SAMPLES]);
    report(memory, consider(memory, in), outputs);
}

CHAIN_EXPORT(pot, pot_memory, POT_OUT_COUNT);
