/* Fixed-point RLS on a block of rows, as a systolic array (Gentleman and Kung). It gives the bits
 * of rls_update and rls_solve, row for row.
 *
 * A row meets the factors' columns one after another, from the last regressor's to the first's.
 * Here each column has its own lanes, and at each tick every row moves on by one column, so the
 * columns work at the same time on successive rows. Solving comes afterwards, with a row in each
 * lane. Fewer than four regressors are padded with zeros, which change nothing. */
#ifndef KINEST_RLS_WAVE_H
#define KINEST_RLS_WAVE_H

#include "bind_numbers.h"
#include "bindings.h"
#include "kin_rls.h"
#include "lanes.h"
#include "regression_rows.h"

/* Column r has two lanes: r in the low half, and COLUMNS + r in the high half. */
enum { COLUMNS = LANES / 2, LAST_COLUMN = COLUMNS - 1, PAIRS = COLUMNS / 2 };
/* A block this long stays in the nearest cache, and a much shorter one is quicker row by row. */
enum { WAVE_ROWS = 96, WAVE_FEWEST_ROWS = 16, WAVE_TICKS = WAVE_ROWS + LAST_COLUMN };

static const ints COLUMN = {0, 1, 2, 3, 0, 1, 2, 3};
static const ints HALF = {0, 0, 0, 0, 1, 1, 1, 1};

/* The regressors' part of RLS's memory. */
typedef struct {
    lanes units[PAIRS]; /* the rows of U, the target's first, one in each half */
    lanes sums;         /* D in the low half, and the powers in the high half */
} wave_factors;

/* The rows that are under way, one in each column. */
typedef struct {
    lanes entries[PAIRS]; /* what is left of the target and the regressors, laid out as `units` */
    lanes pivot;          /* what is left of the column's own regressor */
    lanes weight;
    ints used; /* whether the column has a row that is taken in */
    words dither;
} wave_front;

typedef struct {
    /* At each tick, the low half is the target and first regressors of the row that comes in. The
     * high half is each column's own regressor, of the row that is in that column. */
    lanes given[WAVE_TICKS];
    wave_factors after[WAVE_TICKS + LANES]; /* each tick */
    lanes peak;
    kin_num misfit, leak;
    ints extremity;
    bool used[WAVE_TICKS];
    uint8_t health[WAVE_TICKS];
} wave_block;

LANES_INLINE lanes wave_both_halves(lanes a) {
    return lanes_gather(a, COLUMN);
}

/* Copies one number between RLS's packed memory and a lane. */
LANES_INLINE void wave_copy_one(kin_num *packed, lanes *by_lanes, int lane, bool into_lanes) {
    if (into_lanes) {
        lanes_set(by_lanes, lane, *packed);
    } else {
        *packed = lanes_get(by_lanes, lane);
    }
}

LANES_INLINE void wave_copy(int n, kin_num *packed, wave_factors *f, lanes *peak, bool into_lanes) {
    for (int r = 0; r < n; r++) {
        for (int i = 0; i <= r; i++) {
            wave_copy_one(&packed[UD_AT(i, r + 1)], &f->units[i / 2], COLUMNS * (i % 2) + r,
                          into_lanes);
        }
        wave_copy_one(&packed[UD_AT(r + 1, r + 1)], &f->sums, r, into_lanes);
        wave_copy_one(&packed[RLS_POWER(n, r)], &f->sums, COLUMNS + r, into_lanes);
        wave_copy_one(&packed[RLS_PEAK(n, r)], peak, r, into_lanes);
    }
}

/* Lays the rows out by ticks. A row with a missing number is rejected, and one whose regressors are
 * all zero does nothing. */
LANES_INLINE void wave_take(int n, wave_block *b, const regression_rows *rows) {
    double given[WAVE_TICKS][LANES] = {{0}};
    for (int t = 0; t < rows->count; t++) {
        given[t][0] = rows->targets[t];
        for (int r = 0; r < n; r++) {
            if (r < LAST_COLUMN) {
                given[t][1 + r] = rows->regressors[t * n + r];
            }
            given[t + LAST_COLUMN - r][COLUMNS + r] = rows->regressors[t * n + r];
        }
    }
    const uint32_t new_row = ints_bits((HALF == 0) | (COLUMN == LAST_COLUMN));
    const uint32_t its_regressors = new_row & ~1U;
    const uint8_t unexcited = num_is_zero(b->leak) ? 0 : KIN_IDLE;
    for (int t = 0; t < rows->count + LAST_COLUMN; t++) {
        const lanes row = b->given[t] = lanes_from_doubles(given[t]);
        const bool whole = (ints_bits(row.exponent < KIN_ZERO_EXPONENT) & new_row) == 0;
        const bool excited = (ints_bits(row.mantissa != 0) & its_regressors) != 0;
        b->used[t] = whole && excited;
        b->health[t] = !whole ? KIN_REJECTED : excited ? 0 : unexcited;
    }
}

/* Moves every row on by one column, and lets a new one in. */
LANES_INLINE void wave_advance(wave_front *front, lanes given, bool used) {
    const ints behind = COLUMNS * HALF + (COLUMN + 1) % COLUMNS;
    const ints entrance = COLUMN == LAST_COLUMN;
    LANES_UNROLLED for (int k = 0; k < PAIRS; k++) {
        front->entries[k] = lanes_choose_known(entrance, lanes_gather(given, 2 * k + HALF),
                                               lanes_gather(front->entries[k], behind));
    }
    front->weight =
        lanes_choose_known(entrance, lanes_all(NUM_ONE), lanes_gather(front->weight, behind));
    front->used =
        ints_choose_known(entrance, ints_all(-(int32_t)used), ints_gather(front->used, behind));
    front->dither += UD_DITHER_STEP;

    /* Column r's regressor is entry r + 1. The last column's has just come in. */
    const lanes own = lanes_choose_known(
        entrance, given, lanes_choose_known(COLUMN == 0, front->entries[0], front->entries[1]));
    front->pivot = lanes_gather(own, COLUMNS * ((COLUMN + 1) % 2 | (entrance & 1)) + COLUMN);
}

/* rls_forget in every column. Returns a bit for each that is idle. */
LANES_INLINE uint32_t wave_forget(const wave_front *front, lanes minus_leak, lanes *sums,
                                  lanes *peak) {
    const ints low = HALF == 0;
    *peak = lanes_choose(front->used & lanes_smaller(*peak, *sums), *sums, *peak);
    const ints idle = front->used & low & lanes_dwarf(*peak, *sums, RLS_WIND_UP_BITS);
    const lanes less = lanes_madd_nudge(minus_leak, *sums, *sums, front->dither, low);
    *sums = lanes_choose(front->used & ~idle, less, *sums);
    return ints_bits(idle);
}

/* One pass of ud_add's loop in every column, and beside it the sum of the column's power. */
LANES_INLINE void wave_add(wave_front *front, lanes given, wave_factors *f) {
    const ints low = HALF == 0;
    const ints adds = front->used & ~((front->pivot.mantissa == 0) | (front->weight.mantissa == 0));
    const lanes pull = lanes_factor(front->weight, front->pivot);
    const lanes sums =
        lanes_madd_nudge(lanes_choose_known(low, pull, given),
                         lanes_choose_known(low, front->pivot, given), f->sums, front->dither, low);
    const lanes old = wave_both_halves(f->sums);
    const lanes information = wave_both_halves(sums);
    f->sums = lanes_choose(ints_choose_known(low, adds, front->used), sums, f->sums);

    const lanes inverse = lanes_recip_positive(information);
    lanes left[PAIRS];
    LANES_UNROLLED for (int k = 0; k < PAIRS; k++) {
        left[k] = lanes_madd(lanes_neg(front->pivot), f->units[k], front->entries[k]);
    }
    const lanes kept = lanes_factor(old, inverse);
    const lanes gain = lanes_factor(pull, inverse);
    const ints replaced = adds & lanes_dwarf(information, old, 2);
    front->weight = lanes_choose(adds, lanes_mul(front->weight, kept), front->weight);
    LANES_UNROLLED for (int k = 0; k < PAIRS; k++) {
        const ints changes = adds & (COLUMN >= 2 * k + HALF);
        lanes unit = lanes_madd(gain, left[k], f->units[k]);
        if (__builtin_expect(ints_bits(replaced) != 0, 0)) {
            const lanes fresh = lanes_madd(gain, front->entries[k], lanes_mul(kept, f->units[k]));
            unit = lanes_choose(replaced, fresh, unit);
        }
        front->entries[k] = lanes_choose(changes, left[k], front->entries[k]);
        f->units[k] = lanes_choose(changes, unit, f->units[k]);
    }
}

/* What is left of the target as a row leaves the first column goes to the misfit. */
LANES_INLINE void wave_leave(const wave_front *front, kin_num leak, kin_num *misfit) {
    kin_num residual = lanes_get(&front->entries[0], 0);
    if (!num_is_zero(leak)) {
        *misfit = num_madd(num_neg(leak), *misfit, *misfit);
    }
    ud_add(misfit, 0, &residual, lanes_get(&front->weight, 0), front->dither[0]);
}

/* Takes all the rows into the factors. `dither` is from before the first. */
LANES_INLINE void wave_update(wave_block *b, wave_factors f, int count, uint32_t dither) {
    const lanes minus_leak = lanes_all(num_neg(b->leak));
    wave_front front = {.dither = dither - (words)(LAST_COLUMN - COLUMN) * UD_DITHER_STEP};
    uint32_t idle = 0; /* a bit for each column, which moves on with its row */
    for (int tick = 0; tick < count + LAST_COLUMN; tick++) {
        wave_advance(&front, b->given[tick], b->used[tick]);
        if (!num_is_zero(b->leak)) {
            idle = idle >> 1 | wave_forget(&front, minus_leak, &f.sums, &b->peak);
        }
        wave_add(&front, b->given[tick], &f);
        if (front.used[0] != 0) {
            wave_leave(&front, b->leak, &b->misfit);
            b->health[tick - LAST_COLUMN] = idle & 1U ? KIN_IDLE : 0;
        }
        b->after[tick] = f;
        b->extremity |= lanes_extremity(f.sums) | lanes_extremity(f.units[0]) |
                        lanes_extremity(f.units[1]) | lanes_extremity(lanes_all(b->misfit));
    }
}

/* One number of the factors, as each of eight successive ticks left it. */
LANES_INLINE lanes wave_recall(const lanes *first, int lane) {
    enum { APART = sizeof(wave_factors) / sizeof(int32_t) };
    const int32_t *mantissas = (const int32_t *)&first->mantissa;
    const int32_t *exponents = (const int32_t *)&first->exponent;
    return (lanes){ints_load_apart(&mantissas[lane], APART),
                   ints_load_apart(&exponents[lane], APART)};
}

/* rls_solve for row t and the next seven. Returns their health. */
LANES_INLINE ints wave_solve(int n, wave_block *b, int t, double coefficients[COLUMNS][LANES]) {
    lanes found[COLUMNS];
    ints health = {0};
    LANES_UNROLLED for (int r = 0; r < COLUMNS; r++) {
        if (r >= n) {
            break;
        }
        const wave_factors *f = &b->after[t + LAST_COLUMN - r];
        const lanes power = wave_recall(&f->sums, COLUMNS + r);
        const lanes information = wave_recall(&f->sums, r);
        const ints undetermined = (information.exponent == KIN_ZERO_EXPONENT) |
                                  lanes_dwarf(power, information, RLS_UNDETERMINED_BITS);
        const ints imprecise = ~undetermined & lanes_dwarf(power, information, RLS_IMPRECISE_BITS);
        health |= (undetermined & KIN_UNDETERMINED) | (imprecise & KIN_IMPRECISE);
        lanes sum = wave_recall(&f->units[0], r);
        LANES_UNROLLED for (int i = 1; i <= r; i++) {
            const lanes unit = wave_recall(&f->units[i / 2], COLUMNS * (i % 2) + r);
            sum = lanes_madd(lanes_neg(unit), found[i - 1], sum);
        }
        found[r] = lanes_choose(undetermined, lanes_all(NUM_ZERO), sum);
        b->extremity |= lanes_extremity(found[r]);
        lanes_to_doubles(found[r], coefficients[r]);
    }
    return health;
}

/* Each row's results, given the coefficients before the first. False if a row that was not rejected
 * has no prediction, or the other way round. */
LANES_INLINE bool wave_report(int n, wave_block *b, regression_rows rows, double *estimate) {
    bool sound = true;
    for (int first = 0; first < rows.count; first += LANES) {
        double coefficients[COLUMNS][LANES];
        const ints conditions = wave_solve(n, b, first, coefficients);
        for (int k = 0, t = first; k < LANES && t < rows.count; k++, t++) {
            const double error =
                prediction_error(n, &rows.regressors[t * n], rows.targets[t], estimate);
            sound &= (isnan(error) != 0) == (b->health[t] == KIN_REJECTED);
            for (int r = 0; r < n; r++) {
                rows.coefficients[t * rows.stride + r] = estimate[r] = coefficients[r][k];
            }
            rows.errors[t] = error;
            rows.health[t] = (uint8_t)(b->health[t] | conditions[k]);
        }
    }
    return sound;
}

static inline bool wave_suits(const kin_regression *regression, int64_t count) {
    return count >= WAVE_FEWEST_ROWS && regression->rate <= 0 && regression->regressors > 1 &&
           regression->regressors <= COLUMNS && __builtin_cpu_supports("x86-64-v3");
}

/* Runs up to WAVE_ROWS rows. If a number is of extreme size it returns false, with the regression
 * as it was and the results void. */
LANES_TARGET static bool wave_run(kin_regression *regression, const regression_rows *rows) {
    const int n = regression->regressors;
    const int count = (int)rows->count;
    const int ticks = count + LAST_COLUMN;
    if (n > COLUMNS) {
        return false;
    }
    kin_num *memory = regression->memory;
    kin_num solved[COLUMNS];
    double estimate[COLUMNS];
    (void)rls_solve(n, memory, solved);
    to_doubles(n, solved, estimate);

    const lanes zeros = lanes_all(NUM_ZERO);
    wave_factors before = {{zeros, zeros}, zeros};
    wave_block b;
    b.peak = zeros;
    b.misfit = rls_misfit(memory);
    b.leak = from_double(regression->leak);
    b.extremity = ints_all(0);
    wave_copy(n, memory, &before, &b.peak, true);
    /* With all the columns in use, loops of known length are quicker. */
    n == COLUMNS ? wave_take(COLUMNS, &b, rows) : wave_take(n, &b, rows);
    wave_update(&b, before, count, regression->dither);
    for (int k = 0; (count + k) % LANES != 0; k++) {
        b.after[ticks + k] = b.after[ticks - 1]; /* for the spare lanes of the last solution */
    }
    const bool sound = n == COLUMNS ? wave_report(COLUMNS, &b, *rows, estimate)
                                    : wave_report(n, &b, *rows, estimate);
    if (!sound || !lanes_were_ordinary(b.extremity)) {
        return false;
    }
    wave_copy(n, memory, &b.after[ticks - 1], &b.peak, false);
    memory[UD_AT(0, 0)] = b.misfit;
    regression->dither += (uint32_t)count * UD_DITHER_STEP;
    return true;
}

#endif
