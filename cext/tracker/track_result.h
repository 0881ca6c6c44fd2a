/* What the tracker says about a frame. */
#ifndef KINEST_TRACK_RESULT_H
#define KINEST_TRACK_RESULT_H

#include <stdint.h>

typedef enum { TRACK_OK, TRACK_DEGRADED, TRACK_AMBIGUOUS, TRACK_COASTING, TRACK_LOST } track_status;

typedef enum {
    TRACK_SEARCHING = 1,
    TRACK_TOO_FEW = 2,   /* fewer than five usable coils */
    TRACK_DISTURBED = 4, /* the coils disagree, and no single one is to blame */
    TRACK_POOR_FIT = 8,  /* they have disagreed slightly for a while */
    TRACK_IMPACT = 16,
    TRACK_UNEVEN = 32,       /* the time step is far from the usual one */
    TRACK_SETTLING = 64,     /* the filter has only just started */
    TRACK_RIVAL = 128,       /* when this pose was found, another could not be ruled out */
    TRACK_WEAK = 256,        /* the position's sigma is over 5 mm */
    TRACK_OUTSIDE = 512,     /* the pose has left the workspace */
    TRACK_NO_GRAVITY = 1024, /* an accelerometer reading is missing */
    TRACK_RELEARNING = 2048, /* the drift is being learnt anew */
    TRACK_DRIFTED = 4096     /* the drift is beyond its limits */
} track_reason;

typedef struct {
    kin_num position_m[3];
    kin_num quaternion[4];
    kin_num position_variance; /* traces of the covariance */
    kin_num angle_variance;
    uint32_t missing; /* one bit per coil */
    uint32_t rejected;
    uint32_t status;
    uint32_t reasons;
} track_result;

#endif
