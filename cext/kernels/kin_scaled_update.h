/* The measurement update of kin_scaled.h, one reading at a time. */
#ifndef KIN_SCALED_UPDATE_H
#define KIN_SCALED_UPDATE_H

#include "kin_scaled_predict.h"

/* What scaled_update returns in place of health flags. */
#define SCALED_DECLINED UINT32_C(0x100)

/* A move has this many bits below its state's scale. Those of so many readings cannot overflow,
 * nor can a weighted sum of them. */
enum { SCALED_MOVE_BITS = 10, SCALED_MOST_READINGS = 48 };

/* What a step's readings have done to the states. It is summed in the integer `moves`, until a
 * reading comes that is too sharp or too far off for them; then it is in `correction`. */
typedef struct {
    int32_t *moves;
    kin_num *correction;
    bool in_moves;
    bool begun; /* whether any reading may have come yet */
} scaled_changes;

PLAIN_KERNEL void scaled_moves_to_numbers(int n, const int32_t *p, const int32_t *moves,
                                          kin_num *correction) {
    PLAIN_LOOP for (int i = 0; i < n; i++) {
        correction[i] = kin_normalise(moves[i], PLAIN_SCALES(n, p)[i] - SCALED_MOVE_BITS);
    }
}

/* Makes sure that the changes are in `correction`. */
PLAIN_TERM void scaled_spill(int n, const int32_t *p, scaled_changes *changes) {
    if (changes->in_moves) {
        scaled_moves_to_numbers(n, p, changes->moves, changes->correction);
        changes->in_moves = false;
    }
}

/* Before a step's readings. */
PLAIN_TERM void scaled_open(int n, const kin_scaled_guard *guard, int32_t *moves,
                            kin_num *correction, scaled_changes *changes) {
    changes->moves = moves;
    changes->correction = correction;
    changes->in_moves = guard->active;
    changes->begun = false;
    /* Through a volatile pointer, since a plain loop would be compiled into a call to memset. */
    volatile int32_t *zeroed = moves;
    PLAIN_DENSE_LOOP for (int i = 0; i < n; i++) {
        zeroed[i] = 0;
    }
    for (int i = 0; !guard->active && i < n; i++) {
        correction[i] = NUM_ZERO;
    }
}

/* After them. The changes are then in `correction`. */
PLAIN_TERM void scaled_close(int n, int32_t *p, kin_scaled_guard *guard, scaled_changes *changes) {
    scaled_spill(n, p, changes);
    if (guard->active) {
        PLAIN_DENSE_LOOP for (int i = 0; i < n; i++) {
            scaled_follow(n, p, guard, i);
        }
    }
}

/* A sharp reading of state i alone leaves the share `kept` of its row, where a difference would
 * cancel. */
PLAIN_CALLED void scaled_keep_share(int n, int32_t *p, int i, kin_num kept) {
    const int32_t bits = (num_size(kept) + 1) >> 1;
    const int32_t variance = p[i * n + i];
    const int32_t weight = num_to_q(kept, 31 - bits, INT32_MAX);
    const int64_t half = INT64_C(1) << 30;
    PLAIN_SCALES(n, p)[i] += bits;
    for (int j = 0; j < n; j++) {
        p[i * n + j] = p[j * n + i] = plain_word(kin_accumulate(half, weight, p[i * n + j]), 31);
    }
    const int32_t own_weight = num_to_q(kept, 31 - 2 * bits, INT32_MAX);
    p[i * n + i] = plain_word(kin_accumulate(half, own_weight, variance), 31);
}

/* A reading as the covariance sees it. */
typedef struct {
    int32_t *shared; /* P h, in units of 2^(scale + each state's scale) */
    int32_t scale;
    int32_t predicted; /* h' P h, in units of 2^(2 scale) */
    int only_state;    /* if it reads just one; otherwise negative */
} scaled_view;

PLAIN_CALLED void scaled_correct_exactly(int n, const int32_t *p, const int32_t *shared,
                                         int32_t scale, kin_num step, kin_num *correction) {
    for (int i = 0; i < n; i++) {
        const kin_num entry = kin_raw(shared[i], scale + PLAIN_SCALES(n, p)[i]);
        correction[i] = num_madd(entry, step, correction[i]);
    }
}

/* K = P h / (h' P h + r); x += K residual; P -= K h' P. */
PLAIN_KERNEL uint32_t scaled_absorb(int n, int32_t *restrict p, kin_scaled_guard *guard,
                                    const scaled_view *view, ekf_reading *reading, uint32_t dither,
                                    uint8_t *doubt, scaled_changes *changes,
                                    int32_t *restrict scratch_n) {
    const int32_t scale = view->scale;
    const kin_num total = num_add(reading->variance, kin_normalise(view->predicted, 2 * scale));
    const int32_t sharpness = total.exponent - reading->variance.exponent;
    const bool alone = view->only_state >= 0;
    if (view->predicted < 0 || sharpness > (alone ? SCALED_MOST_CHANGE : SCALED_MOST_STRAIN)) {
        return SCALED_DECLINED;
    }
    const kin_num inverse = num_recip_positive(total);
    const kin_num step = num_factor(reading->residual, inverse);
    const uint32_t health = ekf_weigh(reading, total, step, doubt);
    if ((health & KIN_REJECTED) != 0) {
        return health;
    }

    const kin_num per_unit = kin_raw(inverse.mantissa, inverse.exponent + 2 * scale);
    const int32_t step_shift =
        plain_shrink_bits(per_unit) - scale - step.exponent - 32 - SCALED_MOVE_BITS;
    const bool sharp = sharpness > 3;
    int32_t *restrict shared = view->shared;
    if (KIN_SELDOM(sharp || step_shift < 3 || !changes->in_moves)) {
        scaled_spill(n, p, changes);
        scaled_correct_exactly(n, p, shared, scale, step, changes->correction);
        if (sharp && alone) {
            scaled_keep_share(n, p, view->only_state, num_mul(reading->variance, inverse));
            shared[view->only_state] = 0;
        } else if (sharp) {
            scaled_note_strain(guard, sharpness);
        }
    }
    plain_shrink(n, p, shared, per_unit, dither, true, scratch_n);
    if (changes->in_moves) {
        const int32_t pace = kin_shift_add(step.mantissa, step_shift, 0);
        int32_t *restrict moves = changes->moves;
        uint32_t carried = dither;
        PLAIN_DENSE_LOOP for (int i = 0; i < n; i++) {
            moves[i] = plain_add_product(moves[i], shared[i], pace, &carried);
        }
    }
    return health;
}

/* The residual once `correction`, from earlier readings of this step, is allowed for. */
PLAIN_CALLED kin_num scaled_corrected(int count, const uint8_t *states, const kin_num *slopes,
                                      const kin_num *correction, kin_num residual) {
    for (int k = 0; k < count; k++) {
        residual = num_madd(num_neg(slopes[k]), correction[states[k]], residual);
    }
    return residual;
}

/* Takes in a reading with `slopes` on from 1 to 32 `states`, between scaled_open and scaled_close.
 * Its residual is from before the step's changes. Returns health flags, or SCALED_DECLINED with
 * the changes in `correction`. */
PLAIN_SPARSE uint32_t scaled_take(int n, int32_t *restrict p, kin_scaled_guard *guard, int count,
                                  const uint8_t *states, const kin_num *slopes,
                                  ekf_reading *reading, uint32_t dither, uint8_t *doubt,
                                  scaled_changes *changes, int32_t *restrict scratch_2n) {
    const int32_t *scales = PLAIN_SCALES(n, p);
    const kin_num given = reading->residual;
    const bool begun = changes->begun;
    int32_t *weights = &scratch_2n[n];
    changes->begun = true;
    if (KIN_SELDOM(!guard->active || !num_is_positive(reading->variance))) {
        scaled_spill(n, p, changes);
        return SCALED_DECLINED;
    }
    scaled_view view;
    view.shared = scratch_2n;
    view.scale = scaled_scale_of(scales, count, states, slopes);
    view.only_state = count == 1 ? states[0] : -1;
    int32_t moved = 0;
    if (count == 1 && slopes[0].mantissa == INT32_C(1) << SCALED_SLOPE_BITS) {
        /* The weight is one. A copy of the row, not the column, could become a call to memcpy. */
        PLAIN_DENSE_LOOP for (int j = 0; j < n; j++) {
            view.shared[j] = p[j * n + states[0]];
        }
        view.predicted = view.shared[states[0]];
        moved = changes->in_moves ? changes->moves[states[0]] : 0;
    } else {
        (void)scaled_weights(scales, count, states, slopes, view.scale, UD_NO_DITHER, weights);
        PLAIN_LOOP for (int j = 0; j < n; j++) {
            view.shared[j] = scaled_sum(count, states, weights, &p[j], n, UD_NO_DITHER);
        }
        view.predicted = scaled_sum(count, states, weights, view.shared, 1, UD_NO_DITHER);
        if (begun && changes->in_moves) {
            moved = scaled_sum(count, states, weights, changes->moves, 1, UD_NO_DITHER);
        }
    }
    if (begun && changes->in_moves) {
        reading->residual = num_sub(given, kin_normalise(moved, view.scale - SCALED_MOVE_BITS));
    } else if (begun) {
        reading->residual = scaled_corrected(count, states, slopes, changes->correction, given);
    }
    const uint32_t outcome =
        scaled_absorb(n, p, guard, &view, reading, dither, doubt, changes, weights);
    if (KIN_SELDOM(outcome == SCALED_DECLINED)) {
        reading->residual = given;
        scaled_spill(n, p, changes);
    }
    return outcome;
}

/* As ekf_update: a reading on its own, whose residual already allows for `correction`. */
static inline uint32_t scaled_update(int n, int32_t *p, kin_scaled_guard *guard, int count,
                                     const uint8_t *states, const kin_num *slopes,
                                     ekf_reading *reading, uint32_t dither, uint8_t *doubt,
                                     kin_num *correction, int32_t *scratch_2n) {
    scaled_changes changes = {0, correction, false, false};
    const uint32_t outcome = scaled_take(n, p, guard, count, states, slopes, reading, dither, doubt,
                                         &changes, scratch_2n);
    scaled_close(n, p, guard, &changes);
    return outcome;
}

/* The slopes with their zeros, for the factors. */
PLAIN_CALLED void scaled_expand(int n, int count, const uint8_t *states, const kin_num *slopes,
                                kin_num *h) {
    for (int i = 0, k = 0; i < n; i++) {
        h[i] = k < count && states[k] == i ? slopes[k++] : NUM_ZERO;
    }
}

#endif
