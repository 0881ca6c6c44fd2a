/* What one implant's tracker knows about drift. */
#ifndef KINEST_TRACK_DRIFT_STATE_H
#define KINEST_TRACK_DRIFT_STATE_H

#include "track_drift_model.h"

/* The terms of the fit. The coils' gains are followed by the accelerometer's two offsets, and
 * those by the pose's terms. */
enum { TERM_GAIN = 1, TERM_OFFSET, TERM_SIZE_OFFSET, TERM_COILS };
enum { DRIFT_SIZE = TERM_COILS + TRACK_CHANNELS + 2 };

/* Frames in a row with the same coils in use. Their mean residuals are one piece of evidence. */
typedef struct {
    kin_num residual_sums[TRACK_CHANNELS];
    kin_num gravity_sums[2];
    int16_t sign_sums[TRACK_CHANNELS]; /* of the readings */
    kin_num misfit_sum;
    kin_num seconds;
    coil_set used;
    int16_t frames;
    int16_t gravity_frames;
    int16_t skipped;
    bool has_slopes;
    bool has_gravity_slopes;
} drift_block;

typedef enum {
    LEARN_IDLE,
    LEARN_GRAVITY,
    LEARN_LOOSEN,
    LEARN_COILS,
    LEARN_KEEP,
    LEARN_PRIORS,
    LEARN_SOLVE,
    LEARN_SPREADS,
    LEARN_SIZES,
    LEARN_DONE
} learn_stage;

/* The fit that takes in a block. It is worked through over the frames of the next one. */
typedef struct {
    kin_num factors[UD_SIZE(DRIFT_SIZE + SEEN)];
    kin_num expected[TRACK_CHANNELS]; /* in the middle of the block, like all slopes */
    kin_num slopes[TRACK_CHANNELS][SEEN];
    kin_num targets[TRACK_CHANNELS];
    kin_num mean_signs[TRACK_CHANNELS];
    kin_num gravity_targets[2];
    kin_num gravity_per_roll[2];
    kin_num gravity_doubt2;
    kin_num seconds;
    kin_num terms[DRIFT_SIZE];    /* as they were during the block, until they are solved for */
    kin_num spreads[DRIFT_KINDS]; /* the summed variances of each kind's terms */
    kin_num position_variance;
    kin_num tilt_variance;
    kin_num noise_share; /* of one frame's variance that is left in the block's mean */
    kin_num repeats;     /* how many blocks share one error of the model */
    kin_num change2;     /* of the readings since the block before, relative and squared */
    coil_set used;
    int16_t stage;
    int16_t next;
} drift_fit;

/* How much less sure than the calibration says the expected readings are. */
typedef struct {
    kin_num noise2;     /* multiplies the noise's variance */
    kin_num offset2;    /* in volts squared */
    kin_num amplitude2; /* relative */
    kin_num direction2; /* in radians squared */
    bool rough;         /* so much that the lattices do not matter */
} reading_doubt;

typedef struct {
    kin_num evidence[UD_SIZE(DRIFT_SIZE)]; /* of all blocks so far, without any prior */
    drift_fit fit;
    drift_block block;
    kin_num terms[DRIFT_SIZE];
    kin_num undo_gain[TRACK_CHANNELS];
    kin_num typical2[DRIFT_KINDS];
    kin_num owed_s[DRIFT_KINDS]; /* time for which the evidence has not yet been loosened */
    kin_num step2[DRIFT_KINDS];  /* the variance by which each term is loosened in its turn */
    kin_num last_residuals[TRACK_CHANNELS];
    reading_doubt doubt;
    kin_num position_variance; /* what the unrevealed drift could do to the pose */
    kin_num tilt_variance;
    kin_num roll_variance;
    kin_num gravity_doubt2; /* added to the accelerometer's variance */
    kin_num lean2;          /* of the axis from upright, as a sine; an offset over it is a roll */
    kin_num noise;          /* the root of doubt.noise2 */
    kin_num noise_share;    /* of the readings' variances, on average */
    kin_num noise_v;        /* the coils' mean, which is the offsets' unit */
    kin_num dead_zone_v;    /* the offset on a reading's size, negated; zero if that adds to it */
    kin_num trust_s;        /* for how long readings may misfit before drift is suspected */
    kin_num moved_s;        /* since the question was last reopened */
    coil_set last_used;
    int16_t turn;      /* the term that is loosened next */
    int16_t suspicion; /* frames for which a coil that is not dead has been left out */
    bool learns;
    bool relearning;   /* the last fit was too large a step to believe */
    bool has_reopened; /* since there was last firm trust */
    bool has_drifted;  /* the question was reopened, or a drift is 8 times its usual size */
    bool beyond_limit;
} track_drift;

#endif
