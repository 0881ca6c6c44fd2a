/* From a converter's counts to the link's raw readings, with the board file's scales. */
#ifndef KINEST_RECEIVER_H
#define KINEST_RECEIVER_H

#include "link_messages.h"
#include "wiring.h"

typedef enum { POSITIVE_PEAK, NEGATIVE_PEAK, GRAVITY_X, GRAVITY_Y, RECEIVER_INPUTS } receiver_input;
enum { FULL_SCALE = 4095, RAIL_MARGIN = 4, SCALE_BITS = 16 };

static inline int16_t receiver_scaled(int32_t counts, uint32_t scale) {
    const uint32_t size = (uint32_t)(counts < 0 ? -counts : counts);
    const int32_t scaled = (int32_t)((size * scale + (1U << (SCALE_BITS - 1))) >> SCALE_BITS);
    return (int16_t)(counts < 0 ? -scaled : scaled);
}

/* The fast edge of the sawtooth gives the larger peak, so that one has the field's sign. */
static inline int16_t receiver_peak(int32_t positive, int32_t negative) {
    if (positive > FULL_SCALE - RAIL_MARGIN || negative > FULL_SCALE - RAIL_MARGIN) {
        return LINK_CLIPPED;
    }
    return receiver_scaled(positive >= negative ? positive : -negative, VOLT_SCALE);
}

static inline int16_t receiver_gravity(int32_t counts) {
    if (counts < RAIL_MARGIN || counts > FULL_SCALE - RAIL_MARGIN) {
        return LINK_CLIPPED;
    }
    return receiver_scaled(counts - ZERO_G_COUNTS, GRAVITY_SCALE);
}

#endif
