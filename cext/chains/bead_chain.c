/* From impedance to a bead's position: baseline, detection, filter, and the verdict on a passage.
 *
 * Signals are in units of the calibrated peak. The setup's table is the calibrated curve in those
 * units, from `first` in steps of `spacing`; `width` is its area. */
#include "chain.h"
#include "moving_median.h"

#ifdef CHAIN_FLOAT
#include "bead_float.h"
#else
#include "bead.h"
#endif

/* Blocks before the baseline is trusted, and missing samples that cut a passage short. */
enum { WARM_UP = 32, LONGEST_SKIP = 256 };
/* Fraction bits of the paper's moving mean, and of a place in the table. */
enum { MEAN_BITS = 26, PLACE_BITS = 8 };
enum { LONGEST_STRIDE = 1 << 20, LARGEST_SPEED_PART = 1 << 20, FARTHEST_PLACE = 1 << 28 };

/* Relative variances from bead to bead: before any is seen, after the first, and at the least. */
#define UNKNOWN_FLOW_SPREAD NUM(0.12)
#define FIRST_FLOW_SPREAD NUM(4e-3)
#define LEAST_FLOW_SPREAD NUM(4e-4)
#define UNKNOWN_SIZE_SPREAD NUM(0.02)
#define LEAST_SIZE_SPREAD NUM(2e-3)
/* What each sound passage counts for. The flow can change quickly, and the beads' size cannot. */
#define FLOW_GAIN NUM(0.5)
#define SIZE_GAIN NUM(0.125)
#define SPREAD_GAIN NUM(0.25)

/* A baseline that leads its slow mean by more than this many peaks has stepped, and not drifted. */
#define LARGEST_DRIFT NUM(0.4)
/* A pulse is stuck beyond this many beads' area, or 2^STUCK_BITS times a passage's duration. */
#define STUCK_BEADS NUM(3.5)
enum { STUCK_BITS = 4 };
/* The mean miss, in peaks and beyond the detector's own level, at which a pulse is a misfit. */
#define LARGEST_MISS NUM(0.15)
/* A pulse over 2^IMPURITY_BITS times too quick is no bead. The speeds from its outline and from the
 * filter must agree to one part in 2^AGREEMENT_BITS. */
enum { IMPURITY_BITS = 3, AGREEMENT_BITS = 2 };
/* Between beads, the held baseline's age falls 2^RECOVERY_BITS times as fast as it rose. */
enum { RECOVERY_BITS = 2 };

/* A quantity that varies from bead to bead; `spread` is its relative variance. */
typedef struct {
    kin_num mean;
    kin_num spread;
} habit;

typedef struct {
    TWIN(bead, filter) filter;
    moving_median median;
    int32_t speeds[MEDIAN_MOST]; /* each one's part of the paper's moving mean, over the guess */
    int32_t speed_sum, speed_at;
    const kin_num *setup;
    kin_num per_peak, per_spacing, per_width, speed_share;
    kin_num baseline, per_baseline, block, signal;
    kin_num slow, drift; /* the baseline's mean over about a second, and its slope in peaks */
    kin_num states[BEAD_STATES];
    kin_num speed, handed; /* the paper's moving mean: now, and after the last sound passage */
    habit flow, size;
    kin_num duration, area, peak, miss; /* of this passage */
    int32_t points, stride, tick, entries, status, passages, beads, doubts, skipped;
    bool sized;
} bead_memory;

#define SETUP(name) (m->setup[BEAD_SETUP_##name])

static void forget_flow(bead_memory *m, kin_num speed) {
    m->flow.mean = m->handed = speed;
    m->flow.spread = UNKNOWN_FLOW_SPREAD;
    m->beads = m->doubts = 0;
}

static uint32_t start(void *memory, const void *numbers, uint32_t count) {
    bead_memory *m = memory;
    if (count < BEAD_SETUP_COUNT + 2) {
        return 0;
    }
    m->setup = numbers;
    m->points = (int32_t)count - BEAD_SETUP_COUNT;
    m->sized = num_is_zero(SETUP(METHOD));
    m->stride = num_count(SETUP(STRIDE), 1, LONGEST_STRIDE);
    median_start(&m->median, num_count(SETUP(WINDOW), 3, MEDIAN_MOST) / 2);
    m->per_peak = num_recip(SETUP(PEAK));
    m->per_spacing = num_recip(SETUP(SPACING));
    m->per_width = num_recip(SETUP(WIDTH));
    m->speed_share = num_recip(num_mul(SETUP(SPEED), num_whole(2 * m->median.half + 1)));
    m->baseline = m->per_baseline = m->block = m->signal = m->slow = m->drift = m->duration =
        NUM_ZERO;
    m->tick = m->entries = m->passages = m->skipped = 0;
    m->status = BEAD_IS_CLEAR;
    m->size.mean = NUM_ONE;
    m->size.spread = UNKNOWN_SIZE_SPREAD;
    forget_flow(m, SETUP(SPEED));
    const kin_num settings[] = {[BEAD_SETTING_R] = SETUP(VARIANCE),
                                [BEAD_SETTING_Q_POSITION] = SETUP(JITTER),
                                [BEAD_SETTING_Q_VELOCITY] = SETUP(WANDER)};
    return TWIN(bead, init)(&m->filter, settings) ? 0 : BEAD_IN_COUNT;
}

/* At high sample rates the median is of block means, so that it still spans its time. */
static void follow_baseline(bead_memory *m, kin_num impedance) {
    m->block = m->tick == 0 ? impedance : num_add(m->block, impedance);
    if (++m->tick >= m->stride) {
        median_add(&m->median, m->stride > 1 ? num_over(m->block, num_whole(m->tick)) : impedance);
        m->baseline = median_at(&m->median, 0);
        m->per_baseline = num_recip(m->baseline);
        m->entries += m->entries < WARM_UP;
        m->tick = 0;
    }
}

/* The held baseline is as old as half its window and the passage so far; `drift` makes that up. */
static void follow_drift(bead_memory *m, kin_num dt) {
    const kin_num lead = num_sub(m->baseline, m->slow);
    const kin_num drift = num_mul(num_mul(lead, m->per_baseline), m->per_peak);
    const bool stepped = m->entries < WARM_UP || num_less(LARGEST_DRIFT, num_abs(drift));
    m->slow = stepped ? m->baseline : num_madd(num_min(dt, NUM_ONE), lead, m->slow);
    m->drift = stepped ? NUM_ZERO : drift;
}

static int32_t speed_part(const bead_memory *m, kin_num speed) {
    return num_to_q(num_mul(speed, m->speed_share), MEAN_BITS, LARGEST_SPEED_PART);
}

/* Equation (14): the flow is the moving mean of the filter's own speed. Until the ring has come
 * round, what leaves it is the speed that the last bead handed on. */
static void average_speed(bead_memory *m, kin_num dt, kin_num moved) {
    if (++m->tick < m->stride || !num_is_positive(dt)) {
        return;
    }
    const int32_t last = 2 * m->median.half;
    const int32_t at = m->speed_at < 0 ? m->speed_at + last + 1 : m->speed_at;
    const int32_t part = speed_part(m, num_over(moved, dt));
    m->speed_sum += part - m->speeds[m->speed_at < 0 ? last : at];
    m->speeds[at] = part;
    m->speed_at = m->speed_at == last ? 0 : m->speed_at + 1;
    m->speed = num_mul(SETUP(SPEED), num_from_q(m->speed_sum, MEAN_BITS));
    m->tick = 0;
}

static void enter(bead_memory *m) {
    kin_num variances[BEAD_STATES] = {SETUP(ENTRY_VARIANCE), NUM_ZERO, NUM_ZERO};
    m->states[BEAD_STATE_POSITION] = SETUP(ENTRY);
    m->states[BEAD_STATE_VELOCITY] = m->speed = m->sized ? m->flow.mean : m->handed;
    m->states[BEAD_STATE_SIZE] = m->sized ? m->size.mean : NUM_ONE;
    if (m->sized) {
        variances[BEAD_STATE_VELOCITY] = num_mul(m->flow.spread, num_square(m->flow.mean));
        variances[BEAD_STATE_SIZE] = num_mul(m->size.spread, num_square(m->size.mean));
    } else {
        const int32_t last = 2 * m->median.half;
        m->speeds[last] = speed_part(m, m->handed);
        m->speed_sum = m->speeds[last] * (last + 1);
        m->speed_at = -(last + 1);
    }
    (void)TWIN(bead, reset)(&m->filter, m->states, variances);
    m->duration = m->area = m->peak = m->miss = NUM_ZERO;
    m->tick = 0;
    m->passages++;
    m->status = BEAD_IS_ENTERING;
}

/* The calibrated curve and its slope at a position. Beyond the table both are zero. */
static void look_up(const bead_memory *m, kin_num position, kin_num *shape, kin_num *slope) {
    const kin_num place = num_mul(num_sub(position, SETUP(FIRST)), m->per_spacing);
    const int32_t fine = num_to_q(place, PLACE_BITS, FARTHEST_PLACE);
    const int32_t cell = fine >> PLACE_BITS;
    *shape = *slope = NUM_ZERO;
    if (cell >= 0 && cell < m->points - 1) {
        const kin_num *point = &m->setup[BEAD_SETUP_COUNT + cell];
        const kin_num rise = num_sub(point[1], point[0]);
        *shape = num_madd(rise, num_from_q(fine - (cell << PLACE_BITS), PLACE_BITS), point[0]);
        *slope = num_mul(rise, m->per_spacing);
    }
}

/* False once the filter has failed. */
static bool estimate(bead_memory *m, kin_num dt, kin_num signal) {
    kin_num in[BEAD_INPUTS];
    const kin_num velocity = m->states[BEAD_STATE_VELOCITY];
    const kin_num before = m->states[BEAD_STATE_POSITION];
    const kin_num speed = m->sized ? velocity : m->speed;
    in[BEAD_INPUT_DT] = dt;
    in[BEAD_INPUT_PULL] = m->sized ? NUM_ZERO : num_sub(speed, velocity);
    in[BEAD_INPUT_AT] = num_madd(dt, speed, before);

    look_up(m, in[BEAD_INPUT_AT], &in[BEAD_INPUT_SHAPE], &in[BEAD_INPUT_SLOPE]);
    if (m->sized && !num_is_missing(signal)) {
        const kin_num expected = num_mul(m->states[BEAD_STATE_SIZE], in[BEAD_INPUT_SHAPE]);
        m->miss = num_towards(m->miss, num_sub(signal, expected), SETUP(SMOOTHING));
    }
    const uint32_t health = TWIN(bead, step)(&m->filter, in, &signal);
    TWIN(bead, states)(&m->filter, m->states);
    if (!m->sized) {
        average_speed(m, dt, num_sub(m->states[BEAD_STATE_POSITION], before));
    }
    return (health & (KIN_OVERFLOW | KIN_OUT_OF_RANGE)) == 0;
}

/* Two beads add twice the area, however they overlap; a stuck one adds it without end. */
static int32_t judge(const bead_memory *m, bool sound) {
    const kin_num pace = num_mul(m->flow.mean, m->per_width);
    const kin_num beads = num_mul(m->area, pace);
    if (num_less(num_shift(NUM_ONE, STUCK_BITS), num_mul(m->duration, pace)) ||
        (m->beads > 0 && num_less(num_mul(STUCK_BEADS, m->size.mean), beads))) {
        return BEAD_IS_STUCK;
    }
    if (m->status == BEAD_IS_DOUBLE || num_less(SETUP(LARGEST), m->peak) ||
        (m->beads > 0 && num_less(num_mul(SETUP(LARGEST), m->size.mean), beads))) {
        return BEAD_IS_DOUBLE;
    }
    if (m->status == BEAD_IS_MISFIT || !sound ||
        num_less(LARGEST_MISS, num_sub(num_abs(m->miss), SETUP(OFF)))) {
        return BEAD_IS_MISFIT;
    }
    return num_less(m->peak, SETUP(SMALLEST)) ? BEAD_IS_ENTERING : BEAD_IS_OK;
}

static void learn(habit *h, kin_num seen, kin_num gain, kin_num least) {
    const kin_num surprise = num_square(num_sub(num_over(seen, h->mean), NUM_ONE));
    h->spread = num_max(num_towards(h->spread, surprise, SPREAD_GAIN), least);
    h->mean = num_towards(h->mean, seen, gain);
}

/* The verdict. Only a sound passage hands its speed and size to the next. */
static int32_t leave(bead_memory *m) {
    if (m->status == BEAD_IS_STUCK || !num_is_positive(m->area)) {
        return m->status == BEAD_IS_STUCK ? BEAD_IS_STUCK : BEAD_IS_IMPURITY;
    }
    /* A speed from the pulse's outline alone, which owes nothing to the filter. */
    const kin_num outline = num_over(num_mul(SETUP(WIDTH), m->peak), m->area);
    if (num_less(m->peak, SETUP(SMALLEST)) ||
        num_less(num_shift(m->flow.mean, IMPURITY_BITS), outline)) {
        return BEAD_IS_IMPURITY;
    }
    const kin_num found = m->sized ? m->states[BEAD_STATE_VELOCITY] : outline;
    const bool through = num_is_positive(m->states[BEAD_STATE_POSITION]);
    const bool agreed =
        through && num_less(num_abs(num_sub(found, outline)), num_shift(outline, -AGREEMENT_BITS));
    if (m->status != BEAD_IS_OK || !agreed) {
        /* Twice running, or with no bead to go by, it is more likely that the flow has changed. */
        if (++m->doubts >= 2 || m->beads == 0) {
            forget_flow(m, outline);
        }
        return m->status == BEAD_IS_OK ? BEAD_IS_MISFIT : m->status;
    }
    learn(&m->flow, found, m->beads == 0 ? NUM_ONE : FLOW_GAIN, LEAST_FLOW_SPREAD);
    learn(&m->size, m->states[BEAD_STATE_SIZE], SIZE_GAIN, LEAST_SIZE_SPREAD);
    m->flow.spread = m->beads == 0 ? FIRST_FLOW_SPREAD : m->flow.spread;
    m->handed = num_max(m->speed, num_shift(found, -1));
    m->beads = 1;
    m->doubts = 0;
    return BEAD_IS_OK;
}

/* The impedance as a signal in peaks, once there is a baseline. The detector smooths it. */
static kin_num detect(bead_memory *m, kin_num impedance) {
    if (num_is_missing(impedance) || m->entries < WARM_UP || num_is_zero(m->baseline)) {
        return impedance;
    }
    kin_num signal =
        num_mul(num_mul(num_sub(impedance, m->baseline), m->per_baseline), m->per_peak);
    if (m->sized && m->status != BEAD_IS_STUCK) {
        signal = num_madd(num_neg(m->drift), num_add(m->duration, SETUP(LAG)), signal);
    }
    m->signal = num_towards(m->signal, signal, SETUP(SMOOTHING));
    return signal;
}

/* A sample between beads. */
static void wait_for_bead(bead_memory *m, kin_num dt, kin_num impedance) {
    if (num_is_missing(impedance)) {
        return;
    }
    if (num_less(SETUP(ON), m->signal)) {
        enter(m);
        return;
    }
    follow_baseline(m, impedance);
    follow_drift(m, dt);
    m->duration = num_max(num_sub(m->duration, num_shift(dt, RECOVERY_BITS)), NUM_ZERO);
}

/* A sample during a passage. Returns the status to show, which at its end is the verdict. */
static int32_t follow_bead(bead_memory *m, kin_num dt, kin_num impedance, kin_num signal) {
    const bool leapt = num_less(SETUP(WIDTH), num_shift(num_mul(dt, m->flow.mean), 1));
    if (m->skipped == LONGEST_SKIP || leapt) {
        m->status = BEAD_IS_CLEAR;
        m->signal = NUM_ZERO;
        return BEAD_IS_CUT;
    }
    if (num_less(m->signal, SETUP(OFF))) {
        const int32_t verdict = leave(m);
        m->status = BEAD_IS_CLEAR;
        return verdict;
    }
    if (m->status != BEAD_IS_STUCK) {
        const bool sound = estimate(m, dt, signal);
        m->duration = num_add(m->duration, dt);
        m->area = num_madd(m->signal, dt, m->area);
        m->peak = num_max(m->peak, m->signal);
        m->status = judge(m, sound);
    } else if (!num_is_missing(impedance)) {
        follow_baseline(m, impedance); /* a bead that stays becomes part of the baseline */
        m->slow = m->baseline;
    }
    return m->status;
}

static void report(const bead_memory *m, int32_t shown, kin_num *out) {
    for (int i = 0; i < BEAD_OUT_COUNT; i++) {
        out[i] = NUM_ZERO;
    }
    if (shown != BEAD_IS_CLEAR) {
        kin_num variances[BEAD_STATES];
        TWIN(bead, variances)(&m->filter, variances);
        out[BEAD_OUT_STATUS] = num_whole(shown);
        out[BEAD_OUT_PASSAGE] = num_whole(m->passages);
        out[BEAD_OUT_POSITION] = m->states[BEAD_STATE_POSITION];
        out[BEAD_OUT_VELOCITY] = m->sized ? m->states[BEAD_STATE_VELOCITY] : m->speed;
        out[BEAD_OUT_POSITION_VARIANCE] = variances[BEAD_STATE_POSITION];
        out[BEAD_OUT_SIZE] = m->states[BEAD_STATE_SIZE];
    }
    out[BEAD_OUT_FLOW] = m->flow.mean;
    out[BEAD_OUT_BASELINE] = m->baseline;
    out[BEAD_OUT_SIGNAL] = m->signal;
}

static void step(void *memory, const void *inputs, void *outputs) {
    bead_memory *m = memory;
    const kin_num *in = inputs;
    const kin_num impedance = in[BEAD_IN_IMPEDANCE];
    const kin_num signal = detect(m, impedance);
    m->skipped = num_is_missing(impedance) ? m->skipped + (m->skipped < LONGEST_SKIP) : 0;
    int32_t shown;
    if (m->status == BEAD_IS_CLEAR) {
        wait_for_bead(m, in[BEAD_IN_DT], impedance);
        shown = m->status;
    } else {
        shown = follow_bead(m, in[BEAD_IN_DT], impedance, signal);
    }
    report(m, shown, outputs);
}

CHAIN_EXPORT(bead, bead_memory, BEAD_OUT_COUNT);
