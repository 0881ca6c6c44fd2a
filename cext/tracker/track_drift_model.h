/* What is assumed about drift, by the tracker and by the host's fit to a whole recording.
 *
 * Sizes are in parts per million: of a gain, of the coils' mean noise, or of g.
 */
#ifndef KINEST_TRACK_DRIFT_MODEL_H
#define KINEST_TRACK_DRIFT_MODEL_H

/* The kinds of drift. Each has a typical size, which is learnt along with the drift itself. */
typedef enum {
    DRIFT_GAIN,        /* of the implant, so of all coils alike */
    DRIFT_OFFSET,      /* added to every reading */
    DRIFT_SIZE_OFFSET, /* added to every reading's size, as by a peak detector */
    DRIFT_COIL_GAIN,   /* one for each coil */
    DRIFT_GRAVITY,     /* one for each axis of the accelerometer */
    DRIFT_KINDS
} drift_kind;

/* The typical sizes until readings show more: those of a rig that is as it was calibrated. */
#define DRIFT_USUAL_GAIN_PPM 2000
#define DRIFT_USUAL_OFFSET_PPM 70000
#define DRIFT_USUAL_COIL_GAIN_PPM 300
#define DRIFT_USUAL_GRAVITY_PPM 800
/* The gain's, once the rig has been seen to drift at all. */
#define DRIFT_WARM_GAIN_PPM 45000
/* Whatever warms the implant or the coils by some amount spreads their gains by this share of it.
 */
#define DRIFT_COIL_SHARE_PPM 60000

/* The typical sizes when the readings do not fit, and nothing that was learnt vouches for them. */
#define DRIFT_WIDE_GAIN_PPM 100000
#define DRIFT_WIDE_OFFSET_PPM 5000000
#define DRIFT_WIDE_COIL_GAIN_PPM 20000
#define DRIFT_WIDE_GRAVITY_PPM 30000

/* Beyond these the rig should be calibrated again. */
#define DRIFT_MOST_GAIN_PPM 200000
#define DRIFT_MOST_OFFSET_PPM 20000000
#define DRIFT_MOST_COIL_GAIN_PPM 80000
#define DRIFT_MOST_GRAVITY_PPM 200000
#define DRIFT_MOST_NOISE_PPM 6000000

/* A drift wanders by its typical size in this time. */
#define DRIFT_TIME_S 200

/* No field is modelled better than this, whatever a calibration says of itself. */
#define DRIFT_LEAST_MODEL_ERROR_PPM 500
/* The model's error is a new one once the readings have changed by this share. */
#define DRIFT_NEW_PLACE_PPM 500000

/* A report holds these, in volts and g, and then each coil's own gain. Gains are less one. */
typedef enum {
    DRIFT_REPORT_GAIN,
    DRIFT_REPORT_OFFSET_V,
    DRIFT_REPORT_SIZE_OFFSET_V,
    DRIFT_REPORT_AX_G,
    DRIFT_REPORT_AY_G,
    DRIFT_REPORT_NOISE, /* over the calibration's */
    DRIFT_REPORT_COILS
} drift_report_entry;

#endif
