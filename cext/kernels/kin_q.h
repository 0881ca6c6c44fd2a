/* A settled linear filter in plain Q formats: the covariance is 32-bit integers on scales that the
 * compiler chose, and sums are accumulated in 64 bits.
 *
 * The compiler has proved that nothing overflows while each variance is below its limit, each state
 * is inside its range and each residual is small. The filter checks just those, and hands over to
 * the factors of kin_ud.h when one fails. Include kin_ekf.h and kin_compact.h first.
 */
#ifndef KIN_Q_H
#define KIN_Q_H

#include "kin_plain.h"

/* A state's range fills 53 bits, so without this many it fits a word. */
enum { Q_STATE_SHIFT = 23 };

/* A state, in the order of its block. Entry (i, j) of the covariance is in units of
 * 2^(scale i + scale j). */
typedef struct {
    uint8_t index;     /* among the filter's states */
    uint8_t move_bits; /* the fraction bits of its terms' `move` */
    uint16_t first;    /* its terms are from here */
    uint16_t end;      /* to here */
    int16_t scale;
    int16_t exponent; /* of its last bit */
    int32_t least;    /* the variances between which the Q formats take over */
    int32_t most;
    int32_t low; /* the range of its upper word */
    int32_t high;
} q_state;

/* An entry of the transition less the identity. */
typedef struct {
    int32_t column;
    int32_t spread; /* on the covariance's scales */
    int32_t move;   /* on the states' scales */
} q_term;

typedef struct {
    int32_t spread;
    int32_t predict;
} q_slope;

/* A reading is in units of 2^exponent, and its variance in units of 2^(2 scale). */
typedef struct {
    int16_t exponent;
    int16_t scale;
    uint8_t spread_bits; /* the fraction bits of its slopes, */
    uint8_t predict_bits;
    uint8_t pace_bits; /* and of its residual over that's variance */
    int32_t variance;
    int32_t low; /* its range */
    int32_t high;
    int32_t furthest; /* residual */
} q_signal;

/* x * 2^shift, for a shift of either sign. */
KIN_INLINE int64_t q_shift(int64_t x, int32_t shift) {
    return shift >= 0 ? kin_enlarge(x, shift) : kin_narrow(x, -shift);
}

/* What a sum starts from, so that plain_word rounds it to nearest. `bits` is from 1 to 31. */
KIN_INLINE int64_t q_half(int32_t bits) {
    return (int64_t)(UINT32_C(1) << (bits - 1));
}

KIN_INLINE int32_t q_value(const kin_state *states, const q_state *state) {
    return plain_word(states[state->index].value, Q_STATE_SHIFT);
}

PLAIN_KERNEL bool q_inside(int n, const q_state *rows, const kin_state *states) {
    PLAIN_LOOP for (int i = 0; i < n; i++) {
        const int32_t word = (int32_t)(states[rows[i].index].value >> 32);
        if (word < rows[i].low || word > rows[i].high) {
            return false;
        }
    }
    return true;
}

PLAIN_KERNEL bool q_may_predict(int n, const q_state *rows, const int32_t *p) {
    PLAIN_LOOP for (int i = 0; i < n; i++) {
        if (p[i * n + i] > rows[i].most) {
            return false;
        }
    }
    return true;
}

/* Row i of F times a vector whose entries lie `stride` apart. */
PLAIN_TERM int32_t q_transform(const q_state *row, int i, const q_term *terms, int32_t bits,
                               const int32_t *vector, int stride) {
    int64_t sum = q_half(bits);
    PLAIN_LOOP for (int k = row->first; k < row->end; k++) {
        sum = kin_accumulate(sum, terms[k].spread, vector[terms[k].column * stride]);
    }
    return vector[i * stride] + plain_word(sum, bits);
}

/* x = F x, and P = F P F' + noise. */
PLAIN_KERNEL void q_predict(int n, const q_state *rows, const q_term *terms, int32_t bits,
                            const int32_t *noise, kin_state *states, int32_t *restrict p,
                            int32_t *restrict scratch_nn) {
    PLAIN_LOOP for (int i = 0; i < n; i++) {
        scratch_nn[i] = q_value(states, &rows[i]);
    }
    PLAIN_LOOP for (int i = 0; i < n; i++) {
        int64_t sum = 0;
        PLAIN_LOOP for (int k = rows[i].first; k < rows[i].end; k++) {
            sum = kin_accumulate(sum, terms[k].move, scratch_nn[terms[k].column]);
        }
        states[rows[i].index].value += q_shift(sum, -rows[i].move_bits);
    }
    PLAIN_LOOP for (int i = 0; i < n; i++) {
        PLAIN_LOOP for (int j = 0; j < n; j++) {
            scratch_nn[i * n + j] = q_transform(&rows[i], i, terms, bits, &p[j], n);
        }
    }
    PLAIN_LOOP for (int j = 0; j < n; j++) {
        PLAIN_LOOP for (int i = 0; i <= j; i++) {
            const int32_t entry = q_transform(&rows[j], j, terms, bits, &scratch_nn[i * n], 1);
            p[i * n + j] = p[j * n + i] = entry + noise[UD_AT(i, j)];
        }
    }
}

PLAIN_KERNEL int32_t q_residual(int n, const q_state *rows, const q_signal *signal,
                                const q_slope *slopes, const kin_state *states, int32_t reading) {
    int64_t sum = q_half(signal->predict_bits);
    PLAIN_DENSE_LOOP for (int j = 0; j < n; j++) {
        if (!PLAIN_IS_UNROLLED || slopes[j].predict != 0) {
            sum = kin_accumulate(sum, slopes[j].predict, q_value(states, &rows[j]));
        }
    }
    return reading - plain_word(sum, signal->predict_bits);
}

/* Converts a reading, and says whether the Q formats can take it. */
PLAIN_KERNEL bool q_may_update(int n, const q_state *rows, const q_signal *signal,
                               const q_slope *slopes, const kin_state *states, kin_num value,
                               int32_t *reading) {
    *reading = num_to_q(value, -signal->exponent, INT32_C(0x3FFFFFFF));
    const int32_t residual = q_residual(n, rows, signal, slopes, states, *reading);
    return *reading >= signal->low && *reading <= signal->high &&
           kin_magnitude(residual) <= (uint32_t)signal->furthest;
}

PLAIN_TERM int32_t q_project(int n, const q_signal *signal, const q_slope *slopes,
                             const int32_t *vector) {
    int64_t sum = q_half(signal->spread_bits);
    PLAIN_DENSE_LOOP for (int j = 0; j < n; j++) {
        if (!PLAIN_IS_UNROLLED || slopes[j].spread != 0) {
            sum = kin_accumulate(sum, slopes[j].spread, vector[j]);
        }
    }
    return plain_word(sum, signal->spread_bits);
}

/* K = P h / (h' P h + r); x += K residual; P -= K h' P. */
PLAIN_KERNEL uint32_t q_update(int n, const q_state *rows, const q_signal *signal,
                               const q_slope *slopes, int32_t reading, kin_state *restrict states,
                               int32_t *restrict p, uint8_t *doubt, int32_t *restrict scratch_2n) {
    const int32_t residual = q_residual(n, rows, signal, slopes, states, reading);
    int32_t *shared = scratch_2n;
    PLAIN_LOOP for (int i = 0; i < n; i++) {
        shared[i] = q_project(n, signal, slopes, &p[i * n]);
    }
    const int32_t total = q_project(n, signal, slopes, shared) + signal->variance;
    const kin_num inverse = num_recip_positive(kin_normalise(total, 0));
    const int32_t dropped = -inverse.exponent - signal->pace_bits;
    const int32_t pace = (int32_t)q_shift(plain_product(residual, inverse.mantissa), -dropped);
    const int32_t shift = signal->exponent - signal->scale - signal->pace_bits;
    PLAIN_LOOP for (int i = 0; i < n; i++) {
        const int64_t move = plain_product(shared[i], pace);
        states[rows[i].index].value += q_shift(move, shift + rows[i].scale - rows[i].exponent);
    }
    plain_shrink(n, p, shared, inverse, UD_NO_DITHER, false, &scratch_2n[n]);
    const int64_t four_sigmas2 = q_shift(total, 4 + 2 * (signal->scale - signal->exponent));
    return ekf_count_miss(plain_product(residual, residual) > four_sigmas2, doubt);
}

/* For the factors' update: a reading's prediction from its slopes, and the states as corrected so
 * far. */
PLAIN_CALLED kin_num q_prediction(int n, const uint8_t *order, const kin_num *h,
                                  const kin_state *states, const kin_num *correction,
                                  kin_num *scratch_n) {
    for (int j = 0; j < n; j++) {
        scratch_n[j] = state_value(&states[order[j]]);
    }
    return num_dot(n, h, scratch_n, num_dot(n, h, correction, NUM_ZERO));
}

/* From the factors. False, with `p` spoilt, if a variance is not near its settled value. */
PLAIN_CALLED bool q_from_factors(int n, const q_state *rows, const kin_num *ud, int32_t *p) {
    for (int j = n - 1; j >= 0; j--) {
        const int32_t variance = num_to_q(ud_entry(n, ud, j, j), -2 * rows[j].scale, INT32_MAX);
        if (variance < rows[j].least || variance > rows[j].most - rows[j].most / 4) {
            return false;
        }
        PLAIN_SCALES(n, p)[j] = rows[j].scale;
    }
    plain_from_factors(n, ud, p);
    return true;
}

/* The factors serve only the first steps and the odd ones, so a large filter has one copy of each
 * of their kernels. */
#if !defined(KIN_PLAIN_UNROLLED) && defined(__GNUC__)
KIN_RARE void q_call_shear(int n, kin_num *ud, int to, int from, kin_num factor) {
    ud_shear(n, ud, to, from, factor);
}

KIN_RARE void q_call_add_diagonal(kin_num *ud, int j, kin_num variance, uint32_t dither,
                                  kin_num *scratch_n) {
    ud_add_diagonal(ud, j, variance, dither, scratch_n);
}

KIN_RARE void q_call_project(int n, const kin_num *ud, int first, const kin_num *h, kin_num *out) {
    ud_project(n, ud, first, h, out);
}

KIN_RARE bool q_call_outside(int64_t x, int64_t low, int64_t high) {
    return ekf_outside(kin_unpack(x), kin_unpack(low), kin_unpack(high));
}

#define ekf_outside(x, low, high) q_call_outside(kin_pack(x), kin_pack(low), kin_pack(high))
#define ud_project q_call_project
#define ud_shear q_call_shear
#define ud_add_diagonal q_call_add_diagonal
#endif

#endif
