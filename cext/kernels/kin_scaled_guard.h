/* Keeps the scales of kin_scaled.h with the variances, and moves the covariance between its forms.
 */
#ifndef KIN_SCALED_GUARD_H
#define KIN_SCALED_GUARD_H

#include "kin_plain.h"

/* Each variance is kept between these, in its units. */
#define SCALED_LEAST INT32_C(0x04000000)
#define SCALED_MOST PLAIN_MOST

enum {
    /* In bits: by how much one operation may shrink or swell a combination of the states, */
    SCALED_MOST_STRAIN = 8,
    /* or a single state, which does no harm to the correlations. */
    SCALED_MOST_CHANGE = 20,
    /* Every combination of the states must have a variance of 2^this units. */
    SCALED_FLOOR_BITS = 16,
    /* In steps: between audits, and between attempts to come back from the factors. */
    SCALED_LONGEST_INTERVAL = 64,
    SCALED_LONGEST_RETRY = 1024,
    /* Beyond this the factors take over, and report an overflow if one comes. */
    SCALED_LARGEST_SCALE = 200
};

KIN_INLINE int32_t scaled_scale_for(kin_num variance) {
    return (num_size(variance) - 27) >> 1;
}

KIN_INLINE void scaled_note_strain(kin_scaled_guard *guard, int32_t bits) {
    if (bits > guard->strain) {
        guard->strain = (uint8_t)bits;
    }
}

/* Adds to a state's scale, by at most 15 either way. */
PLAIN_CALLED void scaled_rescale(int n, int32_t *p, int i, int32_t bits) {
    int32_t *row = &p[i * n];
    const int32_t variance = row[i];
    PLAIN_SCALES(n, p)[i] += bits;
    if (bits > 0) {
        /* Halves go to the even side, or a scale that swings at every step would add a bias. */
        const int32_t under_half = (INT32_C(1) << (bits - 1)) - 1;
        for (int j = 0; j < n; j++) {
            row[j] = p[j * n + i] = (row[j] + under_half + (row[j] >> bits & 1)) >> bits;
        }
        row[i] = kin_shift_add(variance - (~variance >> 2 * bits & 1), 2 * bits, 0);
    } else {
        for (int j = 0; j < n; j++) {
            row[j] = p[j * n + i] = (int32_t)((uint32_t)row[j] << -bits);
        }
        row[i] = (int32_t)((uint32_t)variance << -2 * bits);
    }
}

PLAIN_CALLED void scaled_recentre(int n, int32_t *p, kin_scaled_guard *guard, int i) {
    const int32_t variance = p[i * n + i];
    if (variance < INT32_C(1) << (SCALED_FLOOR_BITS - SCALED_MOST_STRAIN)) {
        /* It is mostly rounding. Unless noise fills it, the next review will see that. */
        guard->wait = 0;
    } else if (variance >= SCALED_MOST) {
        scaled_rescale(n, p, i, 1);
    } else {
        /* To between 2^26 and 2^28, which leaves room to grow again. */
        scaled_rescale(n, p, i, -((kin_leading_zeros((uint32_t)variance) - 4) >> 1));
    }
}

KIN_INLINE void scaled_follow(int n, int32_t *p, kin_scaled_guard *guard, int i) {
    if (KIN_SELDOM((uint32_t)p[i * n + i] - SCALED_LEAST >= SCALED_MOST - SCALED_LEAST)) {
        scaled_recentre(n, p, guard, i);
    }
}

/* Whether every combination of the states has a variance of over 2^bits units: whether P less that
 * much has a Cholesky factor. The factor has 15 fraction bits. */
PLAIN_CALLED bool scaled_is_above(int n, const int32_t *p, int32_t bits, int32_t *scratch_nn) {
    for (int j = 0; j < n; j++) {
        int32_t inverse_root = 0; /* with 34 fraction bits */
        for (int i = j; i < n; i++) {
            int64_t explained = 0;
            for (int k = 0; k < j; k++) {
                explained = kin_accumulate(explained, scratch_nn[i * n + k], scratch_nn[j * n + k]);
            }
            if (explained >> 30 > SCALED_MOST || explained >> 30 < -SCALED_MOST) {
                return false;
            }
            const int32_t rest = p[i * n + j] - plain_word(explained, 30);
            if (i == j) {
                const int32_t pivot = rest - (INT32_C(1) << bits);
                if (pivot <= 64) {
                    return false;
                }
                inverse_root = num_to_q(num_rsqrt(kin_normalise(pivot, 0)), 34, INT32_MAX);
                continue;
            }
            const int64_t entry = kin_accumulate(0, rest, inverse_root);
            if (kin_magnitude((int32_t)(entry >> 32)) >= UINT32_C(3) << 15) {
                return false; /* its square exceeds any variance */
            }
            scratch_nn[i * n + j] = plain_word(entry, 19);
        }
    }
    return true;
}

/* Rounding may add up as the root of the steps, so from 2^18 to 2^26 of them the floor rises. */
KIN_INLINE int32_t scaled_floor_bits(const kin_scaled_guard *guard) {
    const int32_t doublings = 31 - kin_leading_zeros(guard->age >> 18 | 1);
    return SCALED_FLOOR_BITS + (doublings < 8 ? doublings >> 1 : 4);
}

PLAIN_CALLED bool scaled_is_fit(int n, const int32_t *p, int32_t floor_bits, int32_t *scratch_nn) {
    for (int i = 0; i < n; i++) {
        if (kin_magnitude(PLAIN_SCALES(n, p)[i]) > SCALED_LARGEST_SCALE) {
            return false;
        }
    }
    return scaled_is_above(n, p, floor_bits, scratch_nn);
}

/* The factors hold the covariance, and the next review tries the plain integers. */
static inline void scaled_restart(kin_scaled_guard *guard) {
    guard->age = 0;
    guard->interval = 1;
    guard->wait = 0;
    guard->strain = guard->proven = 0;
    guard->reviewed = true;
    guard->active = false;
}

/* Makes sure that the factors hold the covariance. */
PLAIN_CALLED void scaled_leave(int n, const int32_t *p, kin_scaled_guard *guard, kin_num *ud) {
    if (guard->active) {
        plain_to_factors(n, p, ud);
        guard->active = false;
        /* After a short stay, it waits longer before it tries again. */
        guard->interval = guard->interval < SCALED_LONGEST_INTERVAL ? 16 : 1;
        guard->wait = (uint16_t)(guard->interval - 1);
    }
}

/* Takes the covariance from the factors, if it is well clear of the floor. */
PLAIN_CALLED void scaled_enter(int n, int32_t *p, kin_scaled_guard *guard, const kin_num *ud,
                               int32_t *scratch_nn) {
    for (int i = 0; i < n; i++) {
        const kin_num variance = ud_entry(n, ud, i, i);
        if (!num_is_positive(variance)) {
            return;
        }
        PLAIN_SCALES(n, p)[i] = scaled_scale_for(variance);
    }
    plain_from_factors(n, ud, p);
    guard->active = scaled_is_fit(n, p, scaled_floor_bits(guard) + 1, scratch_nn);
}

PLAIN_CALLED uint32_t scaled_audit(int n, int32_t *p, kin_scaled_guard *guard, kin_num *ud,
                                   int32_t *scratch_nn) {
    const bool was_active = guard->active;
    if (!was_active) {
        scaled_enter(n, p, guard, ud, scratch_nn);
    } else if (!scaled_is_fit(n, p, scaled_floor_bits(guard), scratch_nn)) {
        scaled_leave(n, p, guard, ud);
        const int32_t least_bits = SCALED_FLOOR_BITS - SCALED_MOST_STRAIN;
        return scaled_is_above(n, p, least_bits, scratch_nn) ? 0 : KIN_IMPRECISE;
    }
    if (guard->active != was_active) {
        guard->interval = 1;
    } else if (guard->interval < (was_active ? SCALED_LONGEST_INTERVAL : SCALED_LONGEST_RETRY)) {
        guard->interval = (uint16_t)(guard->interval + (guard->interval + 1) / 2);
    }
    guard->wait = (uint16_t)(guard->interval - 1);
    guard->age += guard->age < INT32_MAX ? guard->interval : 0U;
    guard->proven = guard->strain;
    guard->strain = 0;
    return 0;
}

/* Now and then, and after unusual strain, it checks the correlations and moves the covariance to
 * the form that suits them. Returns KIN_IMPRECISE if they collapsed too fast for that. */
KIN_INLINE uint32_t scaled_review(int n, int32_t *p, kin_scaled_guard *guard, kin_num *ud,
                                  int32_t *scratch_nn) {
    guard->reviewed = true;
    if (guard->wait > 0 && (guard->strain <= guard->proven + 2 || !guard->active)) {
        guard->wait--;
        return 0;
    }
    return scaled_audit(n, p, guard, ud, scratch_nn);
}

/* Before a step's readings, in a filter that may be given several sets with no prediction. */
KIN_INLINE uint32_t scaled_review_again(int n, int32_t *p, kin_scaled_guard *guard, kin_num *ud,
                                        int32_t *scratch_nn) {
    const uint32_t health = guard->reviewed ? 0 : scaled_review(n, p, guard, ud, scratch_nn);
    guard->reviewed = false;
    return health;
}

/* Makes state i independent of the others, as ekf_detach does. False if it declines. */
PLAIN_CALLED bool scaled_detach(int n, int32_t *p, kin_scaled_guard *guard, int i,
                                kin_num variance) {
    if (!guard->active) {
        return false;
    }
    variance = num_is_missing(variance) ? plain_entry(n, p, i, i) : variance;
    const int32_t scale = scaled_scale_for(variance);
    if (!num_is_positive(variance) || kin_magnitude(scale) > SCALED_LARGEST_SCALE) {
        return false;
    }
    for (int j = 0; j < n; j++) {
        p[i * n + j] = p[j * n + i] = 0;
    }
    PLAIN_SCALES(n, p)[i] = scale;
    p[i * n + i] = num_to_q(variance, -2 * scale, INT32_MAX);
    return true;
}

/* As scaled_restart, for factors with no correlations, but it takes to the plain integers at once.
 * That is safe if each row of the transition is a shear, whose strain bounds the harm it can do. */
PLAIN_CALLED void scaled_start(int n, int32_t *p, kin_scaled_guard *guard, const kin_num *ud) {
    scaled_restart(guard);
    guard->active = true;
    for (int i = 0; i < n && guard->active; i++) {
        const kin_num variance = ud[UD_AT(i, i)];
        guard->active = num_is_positive(variance) && scaled_detach(n, p, guard, i, variance);
    }
}

/* As ekf_coarse, for state i, whose last bit is 2^exponent. */
KIN_INLINE uint32_t scaled_coarse(const kin_state *state, int32_t exponent, int n, const int32_t *p,
                                  int i) {
    const bool may_be = PLAIN_SCALES(n, p)[i] < exponent - 5;
    return KIN_SELDOM(may_be) && state_is_coarse(state, plain_entry(n, p, i, i)) &&
                   state_is_small(state)
               ? KIN_IMPRECISE
               : 0;
}

/* A quick lower bound on state i's variance, in either form. */
KIN_INLINE kin_num scaled_at_least(int n, const int32_t *p, const kin_scaled_guard *guard,
                                   const kin_num *ud, int i) {
    return guard->active ? kin_normalise(SCALED_LEAST, 2 * PLAIN_SCALES(n, p)[i]) : ud[UD_AT(i, i)];
}

/* An entry of the covariance in whichever form it is, for i <= j. */
PLAIN_CALLED kin_num scaled_entry(int n, const int32_t *p, const kin_scaled_guard *guard,
                                  const kin_num *ud, int i, int j) {
    return guard->active ? plain_entry(n, p, i, j) : ud_entry(n, ud, i, j);
}

#endif
