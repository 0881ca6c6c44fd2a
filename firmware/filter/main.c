/* Runs one generated filter, and RLS, on numbers from the host. The build's model.h includes the
 * filter, and spells its functions as MODEL(name) and its sizes as COUNT(name). */
#define KIN_PRIVATE
#include "model.h"

#include "f405.h"
#include "kin_report.h"
#include "kin_rls.h"
#include "numbers.h"

enum { MOST_REGRESSORS = 64, CLEAR = 1 };

/* Flags of `start` and `step`.
 * WIDE: if the filter has a use for 53 bits, the numbers are followed by what their rounding left
 *   out. A step's answer ends with the same of the states, if that is not all zero.
 * SET: the numbers are a state's index, its value and variance, and what those two left out. */
enum { WIDE = 1, SET = 2 };
enum { STATES = COUNT(STATES), ROW = COUNT(INPUTS) + COUNT(SIGNALS) };

static MODEL(filter) estimator;
static bool started;
static kin_num regression[RLS_SIZE(MOST_REGRESSORS)];
static uint32_t regressors;
static uint32_t regression_dither;
static link_numbers answer;

void make_safe(void) {
    /* This image drives nothing. */
}

/* Adds `count` remainders to the numbers before them. */
static void join(const kin_num *numbers, int count, kin_wide *wide) {
    for (int i = 0; i < count; i++) {
        const kin_wide sum = wide_add(wide_from_num(numbers[i]), wide_from_num(numbers[count + i]));
        wide[i] = num_is_missing(numbers[i]) ? WIDE_MISSING : sum;
    }
}

static bool has_remainders(const link_numbers *given) {
    return COUNT(USES_WIDE) != 0 && (given->flags & WIDE) != 0;
}

static uint8_t set_state(const link_numbers *given) {
    if (!started || given->count != 5) {
        return started ? LINK_STATUS_MALFORMED : LINK_STATUS_NOT_READY;
    }
    kin_wide wide[2];
    join(&given->numbers[1], 2, wide);
    const int state = (int)num_to_q(given->numbers[0], 0, STATES);
    answer.flags = MODEL(set_wide)(&estimator, state, wide[0], wide[1]);
    return LINK_STATUS_OK;
}

static uint8_t start_wide(const link_numbers *given) {
    if (given->count != 2 * COUNT(SETTINGS)) {
        return LINK_STATUS_MALFORMED;
    }
    kin_wide settings[COUNT(SETTINGS) + 1];
    settings[0] = 0;
    join(given->numbers, COUNT(SETTINGS), settings);
    answer.flags = MODEL(init_wide)(&estimator, settings);
    started = true;
    return LINK_STATUS_OK;
}

static uint8_t start(const link_numbers *given) {
    if (given->flags & SET) {
        return set_state(given);
    }
    if (has_remainders(given)) {
        return start_wide(given);
    }
    const bool with_prior = given->count == COUNT(SETTINGS) + 2 * COUNT(STATES);
    if (!with_prior && given->count != COUNT(SETTINGS)) {
        return LINK_STATUS_MALFORMED;
    }
    const kin_num *prior = &given->numbers[COUNT(SETTINGS)];
    answer.flags = MODEL(init)(&estimator, given->numbers);
    if (with_prior) {
        answer.flags = MODEL(reset)(&estimator, prior, prior + COUNT(STATES));
    }
    started = true;
    return LINK_STATUS_OK;
}

static void report_wide(void) {
    kin_wide states[STATES];
    kin_report(&estimator, states, &answer.numbers[STATES]);
    for (int i = 0; i < STATES; i++) {
        const kin_num rest = wide_round(wide_sub(states[i], wide_from_num(answer.numbers[i])));
        answer.numbers[2 * STATES + i] = rest;
        answer.count = num_is_zero(rest) ? answer.count : 3 * STATES;
    }
}

static uint8_t step(const link_numbers *given) {
    if (!started || given->count != (has_remainders(given) ? 2 * ROW : ROW)) {
        return started ? LINK_STATUS_MALFORMED : LINK_STATUS_NOT_READY;
    }
    if (has_remainders(given)) {
        kin_wide row[ROW];
        join(given->numbers, ROW, row);
        answer.flags = MODEL(step_wide)(&estimator, row, &row[COUNT(INPUTS)]);
    } else {
        answer.flags = MODEL(step)(&estimator, given->numbers, &given->numbers[COUNT(INPUTS)]);
    }
    MODEL(states)(&estimator, answer.numbers);
    MODEL(variances)(&estimator, &answer.numbers[STATES]);
    answer.count = 2 * STATES;
    if (given->flags & WIDE) {
        report_wide();
    }
    return LINK_STATUS_OK;
}

static uint8_t regress(const link_numbers *given) {
    const uint32_t n = given->count - 2;
    if (n - 1 >= MOST_REGRESSORS) {
        return LINK_STATUS_MALFORMED;
    }
    if (given->flags & CLEAR) {
        rls_clear((int)n, regression);
        regressors = n;
        regression_dither = 0;
    } else if (n != regressors) {
        return LINK_STATUS_NOT_READY;
    }
    const uint32_t dither = ud_next_dither(&regression_dither);
    for (uint32_t i = 0; i <= n; i++) {
        answer.numbers[i] = given->numbers[1 + i];
        answer.flags |= num_is_missing(answer.numbers[i]) ? (uint32_t)KIN_REJECTED : 0;
    }
    if (answer.flags == 0) {
        answer.flags = rls_update((int)n, regression, answer.numbers, given->numbers[0], dither);
    }
    answer.flags |= rls_solve((int)n, regression, answer.numbers);
    answer.count = n;
    return LINK_STATUS_OK;
}

static uint8_t compute(const link_reader *command) {
    const link_numbers *given = numbers_of(command);
    const uint8_t type = link_header_of(command)->type;
    if (type != LINK_TYPE_START && type != LINK_TYPE_STEP && type != LINK_TYPE_REGRESS) {
        return LINK_STATUS_UNKNOWN;
    }
    if (given == NULL) {
        return LINK_STATUS_MALFORMED;
    }
    return type == LINK_TYPE_START  ? start(given)
           : type == LINK_TYPE_STEP ? step(given)
                                    : regress(given);
}

int main(void) {
    serve_numbers(LINK_BOARD_FILTER, compute, &answer);
}
