/* Makes the kin_regression_binding named BINDING, in whichever arithmetic has been included. */
#define KIN_UNROLLED
#include "kin_rls.h"

#include "bind_numbers.h"
#include "bind_quick.h"
#include "bindings.h"
#include "regression_rows.h"

#if defined(KIN_FIXED_H) && defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12
#include "rls_wave.h"
#endif

static int32_t bound_size(int32_t regressors) {
    return RLS_SIZE(regressors);
}

static void bound_clear(kin_regression *regression) {
    rls_clear(regression->regressors, regression->memory);
}

KIN_INLINE void run_rows_sized(int n, kin_regression *regression, const regression_rows *rows) {
    const kin_num leak = from_double(regression->leak);
    const kin_num rate = from_double(regression->rate);
    const kin_num bias = from_double(regression->bias);
    const bool gradient = regression->rate > 0;
    kin_num *memory = regression->memory;
    kin_num row[KIN_MOST_REGRESSORS + 1];
    kin_num solved[KIN_MOST_REGRESSORS];
    double estimate[KIN_MOST_REGRESSORS];
    uint32_t condition = gradient ? 0 : rls_solve(n, memory, solved);
    to_doubles(n, gradient ? memory : solved, estimate);
    for (int64_t i = 0; i < rows->count; i++) {
        const double *x = &rows->regressors[i * n];
        const uint32_t dither = ud_next_dither(&regression->dither);
        const double error = prediction_error(n, x, rows->targets[i], estimate);
        row[0] = from_double(rows->targets[i]);
        from_doubles(n, x, &row[1]);
        uint32_t flags = 0;
        if (isnan(error)) {
            flags = KIN_REJECTED;
        } else if (gradient) {
            flags = gradient_update(n, memory, row, rate, bias, dither);
        } else {
            flags = rls_update(n, memory, row, leak, dither);
            condition = rls_solve(n, memory, solved);
        }
        to_doubles(n, gradient ? memory : solved, estimate);
        for (int j = 0; j < n; j++) {
            rows->coefficients[i * rows->stride + j] = estimate[j];
        }
        rows->errors[i] = error;
        rows->health[i] = (uint8_t)(flags | condition);
    }
}

/* The usual sizes get loops of known length. */
static void run_rows_plainly(kin_regression *regression, const regression_rows *rows) {
    switch (regression->regressors) {
    case 2:
        run_rows_sized(2, regression, rows);
        break;
    case 3:
        run_rows_sized(3, regression, rows);
        break;
    case 4:
        run_rows_sized(4, regression, rows);
        break;
    default:
        run_rows_sized(regression->regressors, regression, rows);
    }
}

QUICK_LOOP static void run_rows_quickly(kin_regression *regression, const regression_rows *rows) {
    run_rows_plainly(regression, rows);
}

static void run_rows(kin_regression *regression, const regression_rows *rows) {
    (HAS_QUICK_LOOP ? run_rows_quickly : run_rows_plainly)(regression, rows);
}

static void bound_run(kin_regression *regression, int64_t count, const double *regressors,
                      const double *targets, int64_t stride, double *coefficients, double *errors,
                      uint8_t *health) {
    regression_rows rows = {count, regressors, targets, stride, coefficients, errors, health};
#ifdef KINEST_RLS_WAVE_H
    while (wave_suits(regression, rows.count)) {
        regression_rows block = rows;
        block.count = rows.count < WAVE_ROWS ? rows.count : WAVE_ROWS;
        if (!wave_run(regression, &block)) {
            run_rows(regression, &block);
        }
        rows = rows_after(regression->regressors, &rows, block.count);
    }
#endif
    run_rows(regression, &rows);
}

static void bound_read(const kin_regression *regression, double *memory, uint8_t *conditions) {
    const int n = regression->regressors;
    to_doubles(RLS_SIZE(n), regression->memory, memory);
    for (int j = 0; j < n; j++) {
        conditions[j] = (uint8_t)rls_condition(n, regression->memory, j);
    }
}

const kin_regression_binding BINDING = {bound_size, bound_clear, bound_run, bound_read};
