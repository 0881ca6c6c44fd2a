/* Finds the pose of a receiver of several coils, on the host, by the pose solver's own search. */
#ifndef KINEST_TRACK_SEARCH_EXACT_H
#define KINEST_TRACK_SEARCH_EXACT_H

#include "linear.h"
#include "solve.h"

/* Mirror images lie far apart, so a box of this reach about the resting pose holds only one. */
#define REST_RANGE_M 0.05

static void search_restart(track_search *s) {
    s->failures = 0;
}

static void take_pose(track_pose *pose, const kin_pose *found) {
    track_copy(3, pose->position_m, found->position_m);
    kin_nearest_quaternion(found->attitude, pose->quaternion);
}

/* True once search.trial is this frame's pose. */
static bool search_step(track_state *t, const kin_num *readings, coil_set present,
                        coil_view *view) {
    const int coils = t->image->coil_count;
    track_search *s = &t->search;
    reading_doubt doubt;
    (void)view;
    s->lenient = s->failures++ % 2 == 1 && may_have_drifted(&t->drift);
    t->place.field2 = 0;
    usual_doubt(t, &doubt);
    if (s->lenient) {
        wide_doubt(&t->drift, &doubt);
    }

    kin_rig rig = *(const kin_rig *)t->exact;
    kin_coil doubted[KIN_MOST_READINGS];
    double frame[KIN_MOST_CHANNELS];
    kin_options options = {.cold = true};
    for (int c = 0; c < coils; c++) {
        doubted[c] = rig.coils[c];
        double *noise = doubted[c].noise;
        noise[NOISE_FLOOR] =
            sqrt(noise[NOISE_FLOOR] * noise[NOISE_FLOOR] * doubt.noise2 + doubt.offset2);
        noise[NOISE_AMPLITUDE] =
            sqrt(noise[NOISE_AMPLITUDE] * noise[NOISE_AMPLITUDE] + doubt.amplitude2);
        frame[c] = present & coil_bit(c) ? readings[c] : NAN;
        options.misfit_limit[c] = misfit_limit(t, c);
    }
    frame[coils] = frame[coils + 1] = NAN;
    rig.coils = doubted;
    if (s->from_rest) {
        for (int i = 0; i < 3; i++) {
            rig.low_m[i] = t->implant->rest_m[i] - REST_RANGE_M;
            rig.high_m[i] = t->implant->rest_m[i] + REST_RANGE_M;
        }
        s->from_rest = s->failures < 2;
    }
    kin_solution found;
    kin_solve(&rig, &options, 1, frame, &found);
    if (found.verdict != KIN_SOLVED && found.verdict != KIN_RIVAL) {
        return false;
    }
    take_pose(&s->trial, &found.pose);
    s->left_out = found.rejected >= 0 ? coil_bit(found.rejected) : 0;
    s->rival = found.verdict == KIN_RIVAL;
    s->unproven = s->from_rest = false;
    return true;
}

#endif
