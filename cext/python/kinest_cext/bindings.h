/* What Python sees of a filter, of RLS and of the maths. Numbers cross as doubles, which hold any
 * kin_fixed exactly; NaN is a missing reading. */
#ifndef KINEST_BINDINGS_H
#define KINEST_BINDINGS_H

#include <stdint.h>

#define KIN_MOST_REGRESSORS 64

typedef struct {
    int32_t size; /* of the filter's struct */
    int32_t noises;
    int32_t uses_wide; /* whether it takes more than 30 bits of what it is given */
    uint32_t (*init)(void *filter, const double *settings);
    uint32_t (*set)(void *filter, int32_t state, double value, double variance);
    uint32_t (*loosen)(void *filter, int32_t state, double variance);
    uint32_t (*reset)(void *filter, const double *states, const double *variances);
    void (*read)(const void *filter, double *states, double *covariance);
    /* `linear` is null, or in floating point gets for each step the rows of *_linearise from
     * before it, then the predicted states. */
    void (*run)(void *filter, int64_t count, const double *inputs, const double *signals,
                double *states, double *variances, uint8_t *health, double *linear);
    /* In floating point, steps while adding to the sums of bind_watch.h. Returns all the health. */
    uint32_t (*misfit)(void *filter, int64_t count, const double *inputs, const double *signals,
                       double *sums);
} kin_filter_binding;

typedef struct {
    int32_t regressors;
    double leak; /* RLS: one less the forgetting factor */
    double rate; /* the normalised gradient's step; zero for RLS */
    double bias;
    uint32_t dither;
    void *memory; /* RLS_SIZE(regressors) numbers of eight bytes */
} kin_regression;

typedef struct {
    int32_t (*size)(int32_t regressors);
    void (*clear)(kin_regression *regression);
    /* Row i's coefficients go to coefficients[i * stride]; with stride 0 only the last remain. */
    void (*run)(kin_regression *regression, int64_t count, const double *regressors,
                const double *targets, int64_t stride, double *coefficients, double *errors,
                uint8_t *health);
    void (*read)(const kin_regression *regression, double *memory, uint8_t *conditions);
} kin_regression_binding;

extern const kin_regression_binding kin_regression_fixed;
extern const kin_regression_binding kin_regression_float;

/* What the smoother needs of a frame. `rows` is as *_linearise gives it, and like `correction` it
 * is valid if the filter `continues` from the frame before. */
typedef struct {
    double rows[540];
    double covariance[225];
    double correction[15];
    int64_t continues;
} kin_track_history;

/* Images and results hold the arithmetic's own numbers; see kin_to_fixed and kin_from_fixed. */
typedef struct {
    int32_t size;
    void (*init)(void *tracker, const void *image, int32_t implant, const void *exact,
                 _Bool learns_drift);
    void (*run)(void *tracker, int64_t count, const double *dt, const double *readings,
                void *results, kin_track_history *history);
    void (*drift)(const void *tracker, double *report); /* see drift_report_entry */
} kin_tracker_binding;

extern const kin_tracker_binding kin_tracker_fixed;
extern const kin_tracker_binding kin_tracker_float;
extern const kin_tracker_binding kin_tracker_several; /* in float64, with roll from the coils */

/* `binding` is a kin_chain. */
void kin_run_chain(const void *binding, void *memory, int64_t count, int64_t width,
                   const double *inputs, double *outputs);

/* In place, between doubles and kin_fixed, which have the same size. */
void kin_to_fixed(int64_t count, double *numbers);
void kin_from_fixed(int64_t count, double *numbers);

/* One fixed-point operation, named as in the kernels, on arrays. False if there is none such. */
_Bool kin_fixed_maths(const char *name, int64_t count, const double *a, const double *b,
                      double *results);

/* The same with 53 bits. */
_Bool kin_wide_maths(const char *name, int64_t count, const double *a, const double *b,
                     double *results);

/* The backward pass of a smoother, in place: x += gain (next x - predicted), and
 * P += gain (next P) gain'. Each array has one more row than `gains`, which starts the pass. */
void kin_smooth_back(int64_t count, int32_t n, const double *gains, const double *predicted,
                     double *states, double *covariances);

#endif
