/* The posture tracker in fixed point: track_init, then track_step for each frame. */
#ifndef KINEST_TRACK_FIXED_H
#define KINEST_TRACK_FIXED_H

#include "track_fraction_fixed.h"
#include "kin_ekf.h"

#include "track_vector.h"
#include "track_information.h"

/* In a build for size, calls take the place of inlined sums. */
#ifdef __OPTIMIZE_SIZE__
#include "kin_compact.h"
#endif

#include "tracking_fixed.h"

#include "track_state.h"
#include "track_field.h"

static int track_transmitter(const track_state *t, int channel) {
    (void)t;
    return channel;
}

#include "track.h"

#endif
