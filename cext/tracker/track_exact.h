/* The tracker in float64, on the pose solver's exact model in place of the tables. */
#ifndef KINEST_TRACK_EXACT_H
#define KINEST_TRACK_EXACT_H

#include "track_words.h"
#undef KIN_INLINE
#include "track_fraction_float.h"
#include "kin_ekf.h"

#include "track_vector.h"
#include "track_information.h"
#include "tracking_float.h"

#include "rig.h"
#include "track_state.h"
#include "track_lattice.h"

typedef kin_pose track_probe;

static void probe_at(const track_state *t, track_probe *probe, const double position_m[3],
                     const double attitude[9], bool rough) {
    (void)t;
    (void)rough;
    track_copy(3, probe->position_m, position_m);
    track_copy(9, probe->attitude, attitude);
}

static int track_transmitter(const track_state *t, int channel) {
    const kin_rig *rig = t->exact;
    return rig->receiver_coils > 0 ? channel / rig->receiver_coils : channel;
}

static bool track_predict(const track_state *t, int c, track_probe *probe, double *volts,
                          double per_m[3], double per_rad[SEEN_TURNS]) {
    const kin_rig *rig = t->exact;
    kin_reading exact;
    kin_read(rig, &rig->coils[c], probe, 0, &exact);
    *volts = exact.value;
    track_copy(3, per_m, exact.slope);
    track_copy(SEEN_TURNS, per_rad, &exact.slope[3]);
    return true;
}

#include "track.h"

#endif
