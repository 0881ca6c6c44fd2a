/* The constant-state filter, equations (1) to (5) of Li et al., which starts afresh at a step.
 *
 * Only Q / R sets the gain, so the filter runs with R = 1 and the measured noise scales it. */
#include "chain.h"
#include "running_noise.h"

#ifdef CHAIN_FLOAT
#include "level_float.h"
#else
#include "level.h"
#endif

/* A reading beyond four sigmas is far, and this many running on one side are a step. */
#define FAR_SIGMAS2 NUM(16)
enum { STEP_SAMPLES = 3 };

typedef struct {
    TWIN(level, filter) filter;
    running_noise noise;
    kin_num level;
    int32_t streak; /* of readings far above the level, or if negative far below it */
} kfp_memory;

static uint32_t start(void *memory, const void *numbers, uint32_t count) {
    kfp_memory *m = memory;
    if (count != KFP_SETUP_COUNT) {
        return 0;
    }
    noise_start(&m->noise);
    m->level = NUM_ZERO;
    m->streak = 0;
    const kin_num settings[] = {[LEVEL_SETTING_Q] = ((const kin_num *)numbers)[KFP_SETUP_RATIO],
                                [LEVEL_SETTING_R] = NUM_ONE,
                                [LEVEL_SETTING_GATE] = NUM_ZERO};
    return TWIN(level, init)(&m->filter, settings) ? 0 : KFP_IN_COUNT;
}

static void step(void *memory, const void *inputs, void *outputs) {
    kfp_memory *m = memory;
    const kin_num reading = ((const kin_num *)inputs)[KFP_IN_READING];
    kin_num *out = outputs;
    int32_t status = KFP_IS_MISSING;
    (void)TWIN(level, predict)(&m->filter, NULL);
    if (!num_is_missing(reading)) {
        const kin_num miss = num_sub(reading, m->level);
        const int32_t side = num_is_positive(miss) ? 1 : -1;
        const bool far = noise_is_known(&m->noise) &&
                         num_less(num_mul(FAR_SIGMAS2, m->noise.variance), num_square(miss));
        m->streak = !far ? 0 : side + (m->streak * side > 0 ? m->streak : 0);
        status = !far ? KFP_IS_OK : m->streak * side < STEP_SAMPLES ? KFP_IS_HELD : KFP_IS_STEP;
        noise_add(&m->noise, reading);
    }
    if (status == KFP_IS_STEP) {
        const kin_num variance = NUM_ONE;
        (void)TWIN(level, reset)(&m->filter, &reading, &variance);
        m->streak = 0;
    } else if (status == KFP_IS_OK) {
        (void)TWIN(level, update)(&m->filter, NULL, &reading);
    }
    TWIN(level, states)(&m->filter, &m->level);
    TWIN(level, variances)(&m->filter, &out[KFP_OUT_VARIANCE]);
    out[KFP_OUT_VARIANCE] = num_mul(out[KFP_OUT_VARIANCE], m->noise.variance);
    out[KFP_OUT_RESPONSE] = m->level;
    out[KFP_OUT_STATUS] = num_whole(status);
}

CHAIN_EXPORT(kfp, kfp_memory, KFP_OUT_COUNT);
