/* Makes a kin_filter_binding of the generated filter that was included just before.
 * MODEL(name) spells its functions and COUNT(name) its sizes; see sources.py. */
#include "bind_numbers.h"
#include "bind_quick.h"
#include "bindings.h"

enum { STATES = COUNT(STATES), INPUTS = COUNT(INPUTS), SIGNALS = COUNT(SIGNALS) };

#ifdef KIN_FIXED_H

#include "kin_report.h"

static uint32_t bound_init(void *filter, const double *settings) {
    kin_wide numbers[COUNT(SETTINGS) + 1] = {0};
    wide_from_doubles(COUNT(SETTINGS), settings, numbers);
    return MODEL(init_wide)(filter, numbers);
}

static uint32_t bound_set(void *filter, int32_t state, double value, double variance) {
    const double given[] = {value, variance};
    kin_wide numbers[2];
    wide_from_doubles(2, given, numbers);
    return MODEL(set_wide)(filter, state, numbers[0], numbers[1]);
}

KIN_INLINE uint32_t step_doubles(void *filter, const double *inputs, const double *signals) {
    if (COUNT(USES_WIDE) != 0) {
        kin_wide given[INPUTS + SIGNALS];
        wide_from_doubles(INPUTS, inputs, given);
        wide_from_doubles(SIGNALS, signals, &given[INPUTS]);
        return MODEL(step_wide)(filter, given, &given[INPUTS]);
    }
    kin_num given[INPUTS + SIGNALS];
    from_doubles(INPUTS, inputs, given);
    from_doubles(SIGNALS, signals, &given[INPUTS]);
    return MODEL(step)(filter, given, &given[INPUTS]);
}

KIN_INLINE void report_doubles(const void *filter, double *states, double *variances) {
    kin_wide found[STATES];
    kin_num spreads[STATES];
    kin_report(filter, found, spreads);
    memcpy(states, found, sizeof found);
    to_doubles(STATES, spreads, variances);
}

#else

static uint32_t bound_init(void *filter, const double *settings) {
    return MODEL(init)(filter, settings);
}

static uint32_t bound_set(void *filter, int32_t state, double value, double variance) {
    return MODEL(set)(filter, state, value, variance);
}

#define step_doubles MODEL(step)

KIN_INLINE void report_doubles(const void *filter, double *states, double *variances) {
    MODEL(states)(filter, states);
    MODEL(variances)(filter, variances);
}

#endif

static uint32_t bound_loosen(void *filter, int32_t state, double variance) {
    return MODEL(free)(filter, state, from_double(variance));
}

static uint32_t bound_reset(void *filter, const double *states, const double *variances) {
    kin_num numbers[2][STATES];
    from_doubles(STATES, states, numbers[0]);
    from_doubles(STATES, variances, numbers[1]);
    return MODEL(reset)(filter, numbers[0], numbers[1]);
}

static void bound_read(const void *filter, double *states, double *covariance) {
    kin_num numbers[STATES * STATES];
    report_doubles(filter, states, covariance);
    MODEL(covariance)(filter, numbers);
    to_doubles(STATES * STATES, numbers, covariance);
}

enum { LINEAR_WIDTH = 2 * STATES + COUNT(NOISES) };

static void linearise(const MODEL(filter) * filter, const double *inputs, double *rows) {
#ifdef KIN_FLOAT_H
    MODEL(filter) ahead = *filter;
    MODEL(linearise)(filter, inputs, rows);
    (void)MODEL(predict)(&ahead, inputs);
    MODEL(states)(&ahead, &rows[STATES * LINEAR_WIDTH]);
#else
    (void)filter, (void)inputs, (void)rows;
#endif
}

static void run_steps(void *filter, int64_t count, const double *inputs, const double *signals,
                      double *states, double *variances, uint8_t *health, double *linear) {
    for (int64_t i = 0; i < count; i++) {
        if (linear) {
            linearise(filter, &inputs[i * INPUTS], &linear[i * STATES * (LINEAR_WIDTH + 1)]);
        }
        health[i] = (uint8_t)step_doubles(filter, &inputs[i * INPUTS], &signals[i * SIGNALS]);
        report_doubles(filter, &states[i * STATES], &variances[i * STATES]);
    }
}

#ifdef KIN_UNROLLED
QUICK_LOOP static void run_steps_quickly(void *filter, int64_t count, const double *inputs,
                                         const double *signals, double *states, double *variances,
                                         uint8_t *health, double *linear) {
    run_steps(filter, count, inputs, signals, states, variances, health, linear);
}
#else
#define run_steps_quickly run_steps /* a large filter would only take long to compile */
#endif

static void bound_run(void *filter, int64_t count, const double *inputs, const double *signals,
                      double *states, double *variances, uint8_t *health, double *linear) {
    (HAS_QUICK_LOOP ? run_steps_quickly : run_steps)(filter, count, inputs, signals, states,
                                                     variances, health, linear);
}

#ifdef KIN_EKF_WATCH
static uint32_t bound_misfit(void *filter, int64_t count, const double *inputs,
                             const double *signals, double *sums) {
    uint32_t health = 0;
    watched = sums;
    for (int64_t i = 0; i < count; i++) {
        health |= MODEL(step)(filter, &inputs[i * INPUTS], &signals[i * SIGNALS]);
    }
    watched = NULL;
    return health;
}
#define MISFIT bound_misfit
#else
#define MISFIT NULL
#endif

#if defined(_WIN32)
__declspec(dllexport)
#else
__attribute__((visibility("default")))
#endif
const kin_filter_binding BINDING = {
    sizeof(MODEL(filter)), COUNT(NOISES), COUNT(USES_WIDE), bound_init, bound_set,
    bound_loosen,          bound_reset,   bound_read,       bound_run,  MISFIT};
