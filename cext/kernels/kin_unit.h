/* The arithmetic of a unit quaternion's parts, for kin_rotation.h.
 *
 * None exceeds one, so in fixed point they need no exponents: they are in Q30,
 * and their products are summed in Q60. A vector's three parts share one power of two, so that a
 * small one keeps its bits. */
#ifndef KIN_UNIT_H
#define KIN_UNIT_H

enum { UNIT_STATE_EXPONENT = -52 };

#if defined(__GNUC__) && !defined(__AVR__) && !defined(__OPTIMIZE_SIZE__)
#define UNIT_LOOP _Pragma("GCC unroll 4")
#else
#define UNIT_LOOP
#endif

#ifdef KIN_FIXED_H

typedef int32_t unit_part;
typedef int64_t unit_sum;
#define UNIT(x) ((int32_t)((x) * 0x1p30 + 0.5))

KIN_INLINE unit_sum unit_madd(unit_part a, unit_part b, unit_sum sum) {
    return kin_accumulate(sum, a, b);
}

KIN_INLINE unit_part unit_round(unit_sum sum) {
    return (int32_t)((sum + 0x20000000) >> 30);
}

/* Twice the sum, times 2^power. */
KIN_INLINE kin_num unit_twice(unit_sum sum, int32_t power) {
    return kin_normalise(unit_round(sum), power - 29);
}

KIN_INLINE unit_part unit_from_number(kin_num a) {
    return num_to_q(a, 30, UNIT(1));
}

/* sum * 2^power / 4, or one if the power is positive. */
KIN_INLINE unit_part unit_quarter(unit_sum sum, int32_t power) {
    return power > 0 ? UNIT(1) : kin_shift_add(2 * (int32_t)(sum >> 32), 1 - power, 0);
}

KIN_INLINE void unit_halve(const unit_part parts[3], int32_t *power) {
    (void)parts;
    --*power;
}

KIN_INLINE unit_part unit_from_state(const kin_state *state) {
    return (int32_t)((state->value + 0x200000) >> 22);
}

/* Returns the power of two by which `parts` are to be multiplied. */
KIN_INLINE int32_t unit_from_vector(const kin_num vector[3], unit_part parts[3]) {
    const int32_t power =
        kin_larger(kin_larger(vector[0].exponent, vector[1].exponent), vector[2].exponent) + 31;
    UNIT_LOOP for (int i = 0; i < 3; i++) {
        parts[i] = kin_shift_add(vector[i].mantissa, power - 30 - vector[i].exponent, 0);
    }
    return power;
}

/* Likewise, and the power is not positive. */
KIN_INLINE int32_t unit_from_states(const kin_state states[3], unit_part parts[3]) {
    uint32_t bits = 0x100; /* of their upper words */
    UNIT_LOOP for (int i = 0; i < 3; i++) {
        bits |= (uint32_t)(states[i].value >> 32 ^ states[i].value >> 63) << 9 |
                (uint32_t)(states[i].value ^ states[i].value >> 63) >> 23;
    }
    const int32_t power = -kin_larger(kin_leading_zeros(bits) - 3, 0);
    const int32_t shift = 22 + power;
    UNIT_LOOP for (int i = 0; i < 3; i++) {
        const int64_t rounded = states[i].value + (int32_t)(UINT32_C(1) << (shift - 1));
        parts[i] =
            (int32_t)((uint32_t)(rounded >> 32) << (32 - shift) | (uint32_t)rounded >> shift);
    }
    return power;
}

/* Adds scaled * 2^power + plain, for a power below 8. */
KIN_INLINE void unit_add(kin_state *state, unit_sum scaled, int32_t power, unit_sum plain) {
    state->value += kin_narrow(scaled, 8 - power) + (plain >> 8);
}

#else

typedef kin_num unit_part;
typedef kin_num unit_sum;
#define UNIT(x) NUM(x)
#define unit_madd num_madd
#define unit_twice(sum, power) ((void)(power), 2 * (sum))
#define unit_round(sum) (sum)
#define unit_from_number(a) (a)
#define unit_quarter(sum, power) ((sum) / 4)
#define unit_from_state(state) state_value(state)
#define unit_add(state, scaled, power, plain) ((void)(power), *(state) += (scaled) + (plain))

static inline int32_t unit_from_vector(const kin_num vector[3], unit_part parts[3]) {
    for (int i = 0; i < 3; i++) {
        parts[i] = vector[i];
    }
    return 0;
}

#define unit_from_states unit_from_vector

static inline void unit_halve(unit_part parts[3], const int32_t *power) {
    (void)power;
    for (int i = 0; i < 3; i++) {
        parts[i] /= 2;
    }
}

#endif

KIN_INLINE unit_part unit_mul(unit_part a, unit_part b) {
    return unit_round(unit_madd(a, b, 0));
}

#endif
