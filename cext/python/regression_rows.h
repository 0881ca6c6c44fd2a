/* Some rows of a regression, and where their results go; see kin_regression_binding. */
#ifndef KINEST_REGRESSION_ROWS_H
#define KINEST_REGRESSION_ROWS_H

#include <stdint.h>

typedef struct {
    int64_t count;
    const double *regressors, *targets;
    int64_t stride;
    double *coefficients, *errors;
    uint8_t *health;
} regression_rows;

/* All but the first `done` rows, which have n regressors each. */
static inline regression_rows rows_after(int n, const regression_rows *rows, int64_t done) {
    return (regression_rows){.count = rows->count - done,
                             .regressors = rows->regressors + done * n,
                             .targets = rows->targets + done,
                             .stride = rows->stride,
                             .coefficients = rows->coefficients + done * rows->stride,
                             .errors = rows->errors + done,
                             .health = rows->health + done};
}

static inline double prediction_error(int n, const double *x, double target,
                                      const double *coefficients) {
    for (int j = 0; j < n; j++) {
        target -= x[j] * coefficients[j];
    }
    return target;
}

#endif
