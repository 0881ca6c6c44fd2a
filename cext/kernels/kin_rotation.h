/* Rotation states, in either arithmetic. Include kin_ud.h first.
 *
 * A rotation is held as a unit quaternion (w, x, y, z) that turns body vectors into world vectors.
 * Its error is a small turn about the world's axes. A rotation vector is an axis times an angle.
 */
#ifndef KIN_ROTATION_H
#define KIN_ROTATION_H

#include "kin_unit.h"

typedef enum { ROTATION_BODY_AXES, ROTATION_WORLD_AXES } rotation_axes;

static inline void rotation_parts(const kin_state rotation[4], kin_num q[4]) {
    for (int i = 0; i < 4; i++) {
        q[i] = state_value(&rotation[i]);
    }
}

/* Row by row. */
static inline void rotation_matrix(const kin_state rotation[4], kin_num matrix[9]) {
    const unit_part w = unit_from_state(&rotation[0]);
    unit_part v[3];
    unit_part fine[3];
    const int32_t power = unit_from_states(&rotation[1], fine);
    UNIT_LOOP for (int i = 0; i < 3; i++) {
        v[i] = unit_from_state(&rotation[1 + i]);
    }
    const unit_sum half_cosine = unit_madd(w, w, unit_madd(UNIT(1), -UNIT(0.5), 0));
    UNIT_LOOP for (int i = 0; i < 3; i++) {
        const int j = i == 2 ? 0 : i + 1;
        const int k = i == 0 ? 2 : i - 1;
        const unit_sum product = unit_madd(fine[j], v[k], 0);
        matrix[4 * i] = unit_twice(unit_madd(v[i], v[i], half_cosine), 0);
        matrix[3 * j + k] = unit_twice(unit_madd(fine[i], -w, product), power);
        matrix[3 * k + j] = unit_twice(unit_madd(fine[i], w, product), power);
    }
}

/* A rotation vector's quaternion, less one, so that a small turn keeps all its bits. */
typedef struct {
    unit_part scalar;
    unit_part vector[3];
    int32_t power; /* of two, in the vector */
} rotation_change;

/* False if the angle is too large to have a sine. */
KIN_RARE bool rotation_large_change(const kin_num vector[3], rotation_change *change) {
    const kin_num half = num_shift(num_sqrt(ud_dot(3, vector, vector, NUM_ZERO)), -1);
    if (!num_less(half, num_shift(NUM_ONE, 15))) {
        return false;
    }
    const kin_num ratio = num_shift(num_mul(num_sin(half), num_recip(half)), -1);
    kin_num parts[3];
    for (int i = 0; i < 3; i++) {
        parts[i] = num_mul(ratio, vector[i]);
    }
    change->power = unit_from_vector(parts, change->vector);
    change->scalar = unit_from_number(num_cos(half)) - UNIT(1);
    return true;
}

KIN_INLINE bool rotation_change_of(const kin_num vector[3], rotation_change *change) {
    unit_part *v = change->vector;
    change->power = unit_from_vector(vector, v);
    const unit_sum length2 = unit_madd(v[0], v[0], unit_madd(v[1], v[1], unit_madd(v[2], v[2], 0)));
    const unit_part half2 = unit_quarter(length2, 2 * change->power);
    if (!(half2 < UNIT(0x1p-12))) {
        return rotation_large_change(vector, change);
    }
    /* The series of sin(half) / half, and of cos(half) - 1. */
    const unit_part ratio =
        UNIT(1) + unit_mul(half2, unit_mul(half2, UNIT(1.0 / 120)) - UNIT(1.0 / 6));
    change->scalar = unit_mul(half2, unit_mul(half2, UNIT(1.0 / 24)) - UNIT(0.5));
    UNIT_LOOP for (int i = 0; i < 3; i++) {
        v[i] = unit_mul(ratio, v[i]);
    }
    unit_halve(v, &change->power);
    return true;
}

/* Turns by a rotation vector, and takes out what rounding has done to the quaternion's length. */
static inline uint32_t rotation_turn(kin_state rotation[4], const kin_num vector[3],
                                     rotation_axes axes) {
    rotation_change turn;
    if (!rotation_change_of(vector, &turn)) {
        return KIN_OVERFLOW;
    }
    unit_part q[4];
    unit_sum excess = unit_madd(UNIT(1), -UNIT(1), 0);
    UNIT_LOOP for (int i = 0; i < 4; i++) {
        q[i] = unit_from_state(&rotation[i]);
        excess = unit_madd(q[i], q[i], excess);
    }
    const unit_part shrink = -unit_round(excess / 2);
    const unit_part *t = turn.vector;
    const unit_part *v = &q[1];
    unit_sum products[4];
    products[0] = -unit_madd(v[0], t[0], unit_madd(v[1], t[1], unit_madd(v[2], t[2], 0)));
    UNIT_LOOP for (int i = 0; i < 3; i++) {
        const int j = i == 2 ? 0 : i + 1;
        const int k = i == 0 ? 2 : i - 1;
        const unit_sum cross = unit_madd(v[j], t[k], unit_madd(-v[k], t[j], 0));
        products[1 + i] = unit_madd(q[0], t[i], axes == ROTATION_BODY_AXES ? cross : -cross);
    }
    UNIT_LOOP for (int i = 0; i < 4; i++) {
        const unit_sum along = unit_madd(q[i], turn.scalar, unit_madd(q[i], shrink, 0));
        unit_add(&rotation[i], products[i], turn.power, along);
    }
    return 0;
}

static inline uint32_t rotation_from_vector(kin_state rotation[4], const kin_num vector[3]) {
    for (int i = 0; i < 4; i++) {
        state_clear(&rotation[i], UNIT_STATE_EXPONENT);
    }
    (void)state_add(&rotation[0], NUM_ONE);
    return rotation_turn(rotation, vector, ROTATION_BODY_AXES);
}

/* The rotation vector of a quaternion of any length. Its angle is at most pi. */
static inline void rotation_vector_of(const kin_num q[4], kin_num vector[3]) {
    const kin_num sine = num_sqrt(ud_dot(3, &q[1], &q[1], NUM_ZERO));
    const kin_num angle = num_shift(num_atan2(sine, num_abs(q[0])), 1);
    const kin_num scale = num_is_zero(sine) ? NUM_ZERO : num_mul(angle, num_recip(sine));
    for (int i = 0; i < 3; i++) {
        vector[i] = num_mul(num_less(q[0], NUM_ZERO) ? num_neg(scale) : scale, q[1 + i]);
    }
}

static inline void rotation_vector(const kin_state rotation[4], kin_num vector[3]) {
    kin_num q[4];
    rotation_parts(rotation, q);
    rotation_vector_of(q, vector);
}

/* From a rotation matrix, row by row. Of the four multiples of the quaternion that the matrix
 * gives, the longest is used (Shepperd). */
static inline uint32_t rotation_from_matrix(kin_state rotation[4], const kin_num m[9]) {
    const kin_num trace = num_add(num_add(m[0], m[4]), m[8]);
    kin_num q[4];
    kin_num vector[3];
    kin_num longest = q[0] = num_add(NUM_ONE, trace);
    for (int i = 0, j = 1, k = 2; i < 3; j = k, k = i, i++) {
        q[1 + i] = num_sub(m[3 * k + j], m[3 * j + k]);
    }
    for (int i = 0, j = 1, k = 2; i < 3; j = k, k = i, i++) {
        const kin_num length = num_add(num_sub(NUM_ONE, trace), num_shift(m[4 * i], 1));
        if (num_less(longest, length)) {
            longest = q[1 + i] = length;
            q[0] = num_sub(m[3 * k + j], m[3 * j + k]);
            q[1 + j] = num_add(m[3 * i + j], m[3 * j + i]);
            q[1 + k] = num_add(m[3 * i + k], m[3 * k + i]);
        }
    }
    rotation_vector_of(q, vector);
    return rotation_from_vector(rotation, vector);
}

#endif
