/* The prediction of kin_scaled.h: P = F P F' + Q, for a sparse F and Q. */
#ifndef KIN_SCALED_PREDICT_H
#define KIN_SCALED_PREDICT_H

#include "kin_scaled_guard.h"

enum { SCALED_SLOPE_BITS = 30 };

/* A row of the transition that is not the identity's. Its terms include the one on the diagonal. */
typedef struct {
    uint8_t state;
    uint8_t count; /* of its terms, from 1 to 32, which follow those of the rows before */
} scaled_row;

/* The words of scratch for scaled_predict. */
#define SCALED_SCRATCH(n, rows, terms) ((n) * (rows) + (rows) + (terms))

/* x / 2^shift, rounded up with a probability equal to its fraction. The shift is from 0 to 31. */
KIN_INLINE int32_t scaled_round_near(int32_t x, int32_t shift, uint32_t dither) {
    const uint32_t fraction = (uint32_t)x << 1 << (31 - shift);
    return (int32_t)(((uint64_t)kin_join(x >> shift, fraction) + dither) >> 32);
}

/* The same for any shift. If that is negative, the result is as large as can be. */
PLAIN_CALLED int32_t scaled_round_far(int32_t x, int32_t shift, uint32_t dither) {
    return shift < 0 ? INT32_MAX
                     : scaled_round_near(x >> (shift < 62 ? shift - 31 : 31), 31, dither);
}

KIN_INLINE int32_t scaled_round(int32_t x, int32_t shift, uint32_t dither) {
    return KIN_SELDOM((uint32_t)shift > 31) ? scaled_round_far(x, shift, dither)
                                            : scaled_round_near(x, shift, dither);
}

/* The sum of weights[k] * vector[states[k] * stride]. The weights have SCALED_SLOPE_BITS, and their
 * sizes add up to less than two. */
PLAIN_TERM int32_t scaled_sum(int count, const uint8_t *states, const int32_t *weights,
                              const int32_t *vector, int stride, uint32_t dither) {
    int64_t sum = dither >> (32 - SCALED_SLOPE_BITS);
    PLAIN_SPARSE_LOOP for (int k = 0; k < count; k++) {
        sum = kin_accumulate(sum, weights[k], vector[states[k] * stride]);
    }
    return plain_word(sum, SCALED_SLOPE_BITS);
}

/* The scale of a sum of slopes times states, on which the weights' sizes add up to about one. */
PLAIN_SPARSE int32_t scaled_scale_of(const int32_t *scales, int count, const uint8_t *states,
                                     const kin_num *slopes) {
    int32_t top = slopes[0].exponent + scales[states[0]];
    if (count == 1) {
        return top + SCALED_SLOPE_BITS;
    }
    PLAIN_SPARSE_LOOP for (int k = 1; k < count; k++) {
        top = kin_larger(top, slopes[k].exponent + scales[states[k]]);
    }
    uint32_t size = 0;
    PLAIN_SPARSE_LOOP for (int k = 0; k < count; k++) {
        const int32_t gap = top - slopes[k].exponent - scales[states[k]];
        size += kin_magnitude(slopes[k].mantissa) >> 8 >> (gap < 31 ? gap : 31);
    }
    /* With a sixteenth to spare, the sizes add up to between 0.94 and 1.89. */
    return top + SCALED_SLOPE_BITS + 9 - kin_leading_zeros(size + (size >> 4) + 1);
}

/* Converts slopes to weights for a sum on this scale. False if that does not suit them. */
PLAIN_SPARSE bool scaled_weights(const int32_t *scales, int count, const uint8_t *states,
                                 const kin_num *slopes, int32_t scale, uint32_t dither,
                                 int32_t *weights) {
    uint32_t size = 0; /* with 24 fraction bits */
    PLAIN_SPARSE_LOOP for (int k = 0; k < count; k++) {
        const int32_t shift = scale - SCALED_SLOPE_BITS - slopes[k].exponent - scales[states[k]];
        weights[k] = scaled_round(slopes[k].mantissa, shift, dither);
        size += (uint32_t)(weights[k] ^ weights[k] >> 31) >> 6;
    }
    return size - 0x00800000U < 0x01700000U; /* from 0.5 to 1.94 */
}

/* The weights of a row of the transition, and its state's next scale. False if that is too far. */
PLAIN_SPARSE bool scaled_row_weights(const int32_t *scales, kin_scaled_guard *guard, int state,
                                     int count, const uint8_t *columns, const kin_num *slopes,
                                     uint32_t dither, int32_t *weights, int32_t *scale) {
    /* Steps of the root of two, which keep no time with the golden ratio's. */
    const uint32_t other_dither = dither * 0x7713F11FU;
    *scale = scales[state];
    if (KIN_SELDOM(
            !scaled_weights(scales, count, columns, slopes, *scale, other_dither, weights))) {
        *scale = scaled_scale_of(scales, count, columns, slopes);
        const int32_t strain = 2 * (int32_t)kin_magnitude(*scale - scales[state]);
        if (strain > SCALED_MOST_STRAIN) {
            return false;
        }
        scaled_note_strain(guard, strain);
        (void)scaled_weights(scales, count, columns, slopes, *scale, other_dither, weights);
    }
    return true;
}

/* P = F P F' for an F that changes state i alone. False if it declines. */
PLAIN_SPARSE bool scaled_predict_row(int n, int32_t *p, kin_scaled_guard *guard, int i, int count,
                                     const uint8_t *columns, const kin_num *slopes, uint32_t dither,
                                     int32_t *restrict scratch_count) {
    int32_t *scales = PLAIN_SCALES(n, p);
    int32_t *weights = scratch_count;
    int32_t scale;
    if (!guard->active ||
        !scaled_row_weights(scales, guard, i, count, columns, slopes, dither, weights, &scale)) {
        return false;
    }
    scales[i] = scale;
    const int32_t own = scaled_sum(count, columns, weights, &p[i], n, dither);
    int32_t *mirror = &p[i];
    PLAIN_LOOP for (int32_t *top = p; top < p + n; top++, mirror += n) {
        top[i * n] = *mirror = scaled_sum(count, columns, weights, top, n, dither);
    }
    p[i * n + i] = own;
    p[i * n + i] = scaled_sum(count, columns, weights, &p[i], n, dither);
    scaled_follow(n, p, guard, i);
    return true;
}

/* P = F P F'. The m `rows` have their terms in `columns` and `slopes`. False if it declines.
 * Where each row uses only later ones, scaled_predict_row on each in turn is quicker. */
PLAIN_SPARSE bool scaled_predict(int n, int32_t *restrict p, kin_scaled_guard *guard, int m,
                                 const scaled_row *rows, const uint8_t *columns,
                                 const kin_num *slopes, uint32_t dither,
                                 int32_t *restrict scratch) {
    int32_t *scales = PLAIN_SCALES(n, p);
    int32_t *half_done = scratch; /* these rows of F P */
    int32_t *next_scales = &scratch[n * m];
    int32_t *weights = &scratch[n * m + m];
    if (!guard->active) {
        return false;
    }
    int at = 0;
    PLAIN_SPARSE_LOOP for (int r = 0; r < m; at += rows[r++].count) {
        if (!scaled_row_weights(scales, guard, rows[r].state, rows[r].count, &columns[at],
                                &slopes[at], dither, &weights[at], &next_scales[r])) {
            return false;
        }
    }
    at = 0;
    PLAIN_SPARSE_LOOP for (int r = 0; r < m; at += rows[r++].count) {
        scales[rows[r].state] = next_scales[r];
        PLAIN_LOOP for (int j = 0; j < n; j++) {
            half_done[r * n + j] =
                scaled_sum(rows[r].count, &columns[at], &weights[at], &p[j], n, dither);
        }
    }
    at = 0;
    PLAIN_SPARSE_LOOP for (int r = 0; r < m; at += rows[r++].count) {
        const int i = rows[r].state;
        PLAIN_LOOP for (int j = 0; j < n; j++) {
            p[i * n + j] = p[j * n + i] = half_done[r * n + j];
        }
        PLAIN_LOOP for (int k = 0; k <= r; k++) {
            p[i * n + rows[k].state] = p[rows[k].state * n + i] =
                scaled_sum(rows[r].count, &columns[at], &weights[at], &half_done[k * n], 1, dither);
        }
    }
    PLAIN_SPARSE_LOOP for (int r = 0; r < m; r++) {
        scaled_follow(n, p, guard, rows[r].state);
    }
    return true;
}

/* By how many bits state i's scale must grow before this much can be added to its variance. */
KIN_INLINE int32_t scaled_shortfall(int n, const int32_t *p, int i, int32_t exponent) {
    return (exponent - 2 * PLAIN_SCALES(n, p)[i] + 3) >> 1;
}

/* Makes room for that, unless the variance would change too much at once. */
PLAIN_CALLED bool scaled_make_room(int n, int32_t *p, int i, int32_t exponent) {
    const int32_t shortfall = scaled_shortfall(n, p, i, exponent);
    if (2 * shortfall > SCALED_MOST_CHANGE) {
        return false;
    }
    scaled_rescale(n, p, i, shortfall);
    return true;
}

/* Adds to one state's variance. False if it declines. */
PLAIN_SPARSE bool scaled_add_variance(int n, int32_t *p, kin_scaled_guard *guard, int i,
                                      kin_num variance, uint32_t dither) {
    if (!guard->active || variance.mantissa < 0) {
        return false;
    }
    if (KIN_SELDOM(2 * PLAIN_SCALES(n, p)[i] - variance.exponent < 2) &&
        !scaled_make_room(n, p, i, variance.exponent)) {
        return false;
    }
    const int32_t shift = 2 * PLAIN_SCALES(n, p)[i] - variance.exponent;
    p[i * n + i] += scaled_round(variance.mantissa, shift, dither);
    scaled_follow(n, p, guard, i);
    return true;
}

/* P += variance * g g', where g is `effects` on distinct `states`. False if it declines. */
PLAIN_KERNEL bool scaled_add_noise(int n, int32_t *p, kin_scaled_guard *guard, int count,
                                   const uint8_t *states, const kin_num *effects, kin_num variance,
                                   uint32_t dither) {
    const int32_t *scales = PLAIN_SCALES(n, p);
    int32_t worst = 0;
    if (!guard->active || variance.mantissa < 0) {
        return false;
    }
    PLAIN_LOOP for (int k = 0; k < count; k++) {
        const int32_t exponent = variance.exponent + 2 * num_size(effects[k]);
        worst = kin_larger(worst, scaled_shortfall(n, p, states[k], exponent));
    }
    if (2 * worst > SCALED_MOST_STRAIN) {
        return false;
    }
    for (int k = 0; worst > 0 && k < count; k++) {
        const int32_t exponent = variance.exponent + 2 * num_size(effects[k]);
        const int32_t shortfall = scaled_shortfall(n, p, states[k], exponent);
        if (shortfall > 0) {
            scaled_note_strain(guard, 2 * shortfall);
            scaled_rescale(n, p, states[k], shortfall);
        }
    }
    PLAIN_LOOP for (int k = 0; k < count; k++) {
        const int i = states[k];
        const kin_num weighted = num_factor(variance, effects[k]);
        PLAIN_LOOP for (int l = 0; l <= k; l++) {
            const int j = states[l];
            const kin_num added = num_factor(weighted, effects[l]);
            const int32_t shift = scales[i] + scales[j] - added.exponent;
            p[j * n + i] = p[i * n + j] += scaled_round(added.mantissa, shift, dither);
        }
    }
    PLAIN_LOOP for (int k = 0; k < count; k++) {
        scaled_follow(n, p, guard, states[k]);
    }
    return true;
}

#endif
