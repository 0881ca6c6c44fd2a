/* The sample's stiffness and damping, by RLS or the normalised gradient: (5.1) to (5.9) of Aceto.
 *
 * The thesis assumes known rates and accelerations. Here both sides of each jaw's equation pass
 * through one smooth window, whose own derivatives stand in for them. The setup ends with the taps:
 * the window, the hinge's impedance on it, the torque's, and half a central differentiator.
 *
 * Every sample goes through the linkage and into the window. What comes out of the window is so
 * smooth that one row in six holds nearly all that it tells. So the jaws take turns to give a row,
 * and each row's work is spread over three samples. */
#define KIN_UNROLLED
#include "chain.h"
#include "fir.h"
#include "kin_rls.h"
#include "small_angle.h"

#ifdef CHAIN_FLOAT
#include "fourbar_float.h"
#else
#include "fourbar_fixed.h"
#endif

/* The differentiator reaches this far to either side, so a row is made of LENGTH samples. */
enum { TAPS = FIR_MOST_TAPS, REACH = 6, SLOPE_SPAN = 2 * REACH + 1, LENGTH = TAPS + 2 * REACH };
enum { JAWS = 2 };
enum { DAMPING, STIFFNESS, TERMS };
/* A row is what the sample takes of a jaw's torque, and then that per unit of each term. */
enum { TARGET = 0, REGRESSORS = 1, ROW_SIZE = REGRESSORS + TERMS };

/* Where each table begins in the setup. */
enum {
    WINDOW_TAPS = GRIPPER_SETUP_COUNT,
    HINGE_TAPS = WINDOW_TAPS + TAPS,
    TORQUE_TAPS = HINGE_TAPS + TAPS,
    SLOPE_TAPS = TORQUE_TAPS + TAPS,
    SETUP_SIZE = SLOPE_TAPS + REACH
};

/* A row's work, one stage in each sample. */
enum { FILTER_REGRESSORS, FILTER_TARGET, LEARN, STAGES };
/* The samples from one row of a jaw to its next, and how many such strides cover the window. */
enum { STRIDE = JAWS * STAGES, STRIDES = (TAPS + STRIDE - 1) / STRIDE };

typedef char the_first_whole_window_starts_a_row[(LENGTH - 1) % STAGES == 0 ? 1 : -1];

/* Each value is written twice, so that the last LENGTH always lie in a row. */
typedef kin_num history[2 * LENGTH];

typedef struct {
    int32_t largest[STRIDES]; /* exponent in the last stride, in the last two, and so on */
    history past;
} windowed;

typedef struct {
    windowed angle, torque;
    windowed loads[TERMS]; /* the sample's torque per unit of each term, REACH samples late */
    history lever;
} jaw_memory;

typedef struct {
    const kin_num *setup;
    int32_t at;     /* in the histories */
    int32_t filled; /* samples since the start or a gap, up to LENGTH */
    int32_t jaw, stage;
    uint32_t dither;
    kin_num status, leak; /* the leak is per row */
    kin_num row[ROW_SIZE], fit[RLS_SIZE(TERMS)], found[TERMS], damping, misfit;
    kin_num rest[FOURBAR_SHAPE_SIZE];
    fir_taps slope, window, hinge, drive;
    history stretch;
    jaw_memory jaws[JAWS];
} gripper_memory;

#define SETUP(name) (m->setup[GRIPPER_SETUP_##name])

static void clear(windowed *signal) {
    for (int i = 0; i < 2 * LENGTH; i++) {
        signal->past[i] = NUM_ZERO;
    }
    for (int i = 0; i < STRIDES; i++) {
        signal->largest[i] = fir_largest(1, signal->past);
    }
}

static void restart(gripper_memory *m) {
    m->filled = 0;
    m->jaw = 0;
    m->stage = FILTER_REGRESSORS;
    m->status = num_whole(GRIPPER_IS_FILLING);
}

/* 1 - (1 - leak)^STAGES, without the difference of numbers near one. */
static kin_num leak_per_row(kin_num per_sample) {
    kin_num leak = NUM_ZERO;
    for (int i = 0; i < STAGES; i++) {
        leak = num_towards(leak, NUM_ONE, per_sample);
    }
    return leak;
}

static void prepare_slope(fir_taps *slope, const kin_num later_half[REACH]) {
    kin_num weights[SLOPE_SPAN];
    weights[REACH] = NUM_ZERO;
    for (int i = 0; i < REACH; i++) {
        weights[REACH + 1 + i] = later_half[i];
        weights[REACH - 1 - i] = num_neg(later_half[i]);
    }
    fir_prepare(SLOPE_SPAN, slope, weights);
}

static uint32_t start(void *memory, const void *numbers, uint32_t count) {
    gripper_memory *m = memory;
    if (count != SETUP_SIZE) {
        return 0;
    }
    m->setup = numbers;
    m->leak = leak_per_row(SETUP(LEAK));
    fourbar_shape(SETUP(JAW), SETUP(GAP), SETUP(COSINE), m->rest);
    fir_prepare(TAPS, &m->window, &m->setup[WINDOW_TAPS]);
    fir_prepare(TAPS, &m->hinge, &m->setup[HINGE_TAPS]);
    fir_prepare(TAPS, &m->drive, &m->setup[TORQUE_TAPS]);
    prepare_slope(&m->slope, &m->setup[SLOPE_TAPS]);
    for (jaw_memory *jaw = m->jaws; jaw < m->jaws + JAWS; jaw++) {
        clear(&jaw->angle);
        clear(&jaw->torque);
        clear(&jaw->loads[DAMPING]);
        clear(&jaw->loads[STIFFNESS]);
    }
    rls_clear(TERMS, m->fit);
    m->found[DAMPING] = m->found[STIFFNESS] = m->damping = m->misfit = NUM_ZERO;
    m->dither = 0;
    m->at = 0;
    restart(m);
    return GRIPPER_IN_COUNT;
}

KIN_INLINE void keep(int32_t at, kin_num *past, kin_num value) {
    past[at] = value;
    past[at + LENGTH] = value;
}

KIN_INLINE const kin_num *ago(int32_t at, const kin_num *past, int32_t samples) {
    return &past[at + LENGTH - samples];
}

static void keep_sample(gripper_memory *m, const kin_num *in) {
    const int32_t at = m->at;
    turn swing;
    turn opening;
    turn_of(num_shift(num_add(in[GRIPPER_IN_THETA2], in[GRIPPER_IN_THETA4]), -1), &swing);
    turn_of(num_shift(in[GRIPPER_IN_APART], -1), &opening);
    kin_num stretch;
    kin_num levers[JAWS];
    fourbar_linkage(m->rest, swing.sine, swing.versine, opening.sine, opening.versine, &stretch,
                    levers);
    keep(at, m->stretch, stretch);
    for (int i = 0; i < JAWS; i++) {
        keep(at, m->jaws[i].angle.past, in[GRIPPER_IN_THETA2 + i]);
        keep(at, m->jaws[i].torque.past, in[GRIPPER_IN_TAU2 + i]);
        keep(at, m->jaws[i].lever, levers[i]);
    }
}

/* The sample's torque on each jaw, per unit of damping and of stiffness, REACH samples ago. */
static void keep_loads(gripper_memory *m) {
    const int32_t at = m->at;
    const kin_num *span = ago(at, m->stretch, SLOPE_SPAN - 1);
    const kin_num speed = fir_output(SLOPE_SPAN, &m->slope, span, fir_largest(SLOPE_SPAN, span));
    const kin_num stretch = span[REACH];
    for (jaw_memory *jaw = m->jaws; jaw < m->jaws + JAWS; jaw++) {
        const kin_num lever = *ago(at, jaw->lever, REACH);
        keep(at, jaw->loads[DAMPING].past, num_mul(lever, speed));
        keep(at, jaw->loads[STIFFNESS].past, num_mul(lever, stretch));
    }
}

/* So that nothing from before a gap sets the scale of a row after it. */
static void keep_no_loads(gripper_memory *m) {
    for (jaw_memory *jaw = m->jaws; jaw < m->jaws + JAWS; jaw++) {
        keep(m->at, jaw->loads[DAMPING].past, NUM_ZERO);
        keep(m->at, jaw->loads[STIFFNESS].past, NUM_ZERO);
    }
}

/* A signal through some taps, as far as `newest`. It must be called once in every stride. While
 * the window fills there are no taps, and only the signal's scale is followed. */
KIN_RARE void filter(const kin_num *newest, windowed *signal, const fir_taps *taps, kin_num *out) {
    const int32_t fresh = fir_largest(STRIDE, newest - (STRIDE - 1));
    CHAIN_UNROLLED for (int i = STRIDES - 1; i > 0; i--) {
        signal->largest[i] = signal->largest[i - 1] > fresh ? signal->largest[i - 1] : fresh;
    }
    signal->largest[0] = fresh;
    if (taps != NULL) {
        *out = fir_output(TAPS, taps, newest - (TAPS - 1), signal->largest[STRIDES - 1]);
    }
}

static void filter_regressors(gripper_memory *m, jaw_memory *jaw, bool whole) {
    for (int j = 0; j < TERMS; j++) {
        windowed *load = &jaw->loads[j];
        filter(ago(m->at, load->past, 0), load, whole ? &m->window : NULL, &m->row[REGRESSORS + j]);
    }
}

/* The drive's torque less the hinge's, over the same window as the regressors. */
static void filter_target(gripper_memory *m, jaw_memory *jaw, bool whole) {
    const int32_t delay = REACH + FILTER_TARGET - FILTER_REGRESSORS;
    kin_num hinge = NUM_ZERO;
    kin_num drive = NUM_ZERO;
    filter(ago(m->at, jaw->angle.past, delay), &jaw->angle, whole ? &m->hinge : NULL, &hinge);
    filter(ago(m->at, jaw->torque.past, delay), &jaw->torque, whole ? &m->drive : NULL, &drive);
    m->row[TARGET] = num_sub(drive, hinge);
}

static void learn(gripper_memory *m) {
    const uint32_t dither = ud_next_dither(&m->dither);
    const bool by_gradient = num_is_positive(SETUP(RATE));
    uint32_t health = 0;
    if (by_gradient) {
        health |= gradient_update(TERMS, m->found, m->row, SETUP(RATE), SETUP(BIAS), dither);
    }
    health |= rls_update(TERMS, m->fit, m->row, m->leak, dither);
    if (!by_gradient) {
        health |= rls_solve(TERMS, m->fit, m->found);
    }
    m->damping = num_mul(m->found[DAMPING], SETUP(TIME_SCALE));
    m->misfit = num_mul(rls_misfit(m->fit), num_whole(STRIDE)); /* for the rows left out */
    m->status = num_whole(health & KIN_OVERFLOW ? GRIPPER_IS_OVERFLOW
                          : health & KIN_IDLE   ? GRIPPER_IS_IDLE
                                                : GRIPPER_IS_OK);
}

static void do_next_stage(gripper_memory *m) {
    const bool whole = m->filled >= LENGTH;
    if (m->stage == FILTER_REGRESSORS) {
        filter_regressors(m, &m->jaws[m->jaw], whole);
    } else if (m->stage == FILTER_TARGET) {
        filter_target(m, &m->jaws[m->jaw], whole);
    } else {
        if (whole) {
            learn(m);
        }
        m->jaw = JAWS - 1 - m->jaw;
    }
    m->stage = m->stage == LEARN ? FILTER_REGRESSORS : m->stage + 1;
}

static bool is_whole(const kin_num *in) {
    CHAIN_UNROLLED for (int i = 0; i < GRIPPER_IN_COUNT; i++) {
        if (num_is_missing(in[i])) {
            return false;
        }
    }
    return true;
}

static void step(void *memory, const void *inputs, void *outputs) {
    gripper_memory *m = memory;
    kin_num *out = outputs;
    if (is_whole(inputs)) {
        m->at = m->at == LENGTH - 1 ? 0 : m->at + 1;
        m->filled += m->filled < LENGTH;
        keep_sample(m, inputs);
        if (m->filled >= SLOPE_SPAN) {
            keep_loads(m);
        } else {
            keep_no_loads(m);
        }
        do_next_stage(m);
    } else {
        restart(m);
    }
    out[GRIPPER_OUT_STATUS] = m->status;
    out[GRIPPER_OUT_K] = m->found[STIFFNESS];
    out[GRIPPER_OUT_R] = m->damping;
    out[GRIPPER_OUT_MISFIT] = m->misfit;
}

CHAIN_EXPORT(gripper, gripper_memory, GRIPPER_OUT_COUNT);
