/* The variance of the white noise on a signal, from the differences of its past samples. */
#ifndef KINEST_RUNNING_NOISE_H
#define KINEST_RUNNING_NOISE_H

#include "chain.h"

/* In samples: when the variance is known, and how far back it looks. */
enum { NOISE_SETTLED = 12, NOISE_MEMORY = 500 };
/* A step or a spike is not noise, so none counts for over 2^NOISE_CLIP_BITS variances. */
enum { NOISE_CLIP_BITS = 4 };

typedef struct {
    kin_num last, variance;
    int32_t count;
} running_noise;

static inline void noise_start(running_noise *n) {
    n->last = n->variance = NUM_ZERO;
    n->count = 0;
}

static inline bool noise_is_known(const running_noise *n) {
    return n->count >= NOISE_SETTLED && num_is_positive(n->variance);
}

static inline void noise_add(running_noise *n, kin_num value) {
    if (n->count > 0) {
        kin_num half = num_shift(num_square(num_sub(value, n->last)), -1);
        if (noise_is_known(n)) {
            half = num_min(half, num_shift(n->variance, NOISE_CLIP_BITS));
        }
        const kin_num gain = num_recip(num_whole(n->count));
        n->variance = num_towards(n->variance, half, gain);
        (void)num_tidy(&n->variance);
    }
    n->count += n->count < NOISE_MEMORY;
    n->last = value;
}

#endif
