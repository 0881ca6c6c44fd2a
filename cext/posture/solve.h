/* Frames in, poses out: which explanation of a frame to believe, and how far. */
#ifndef KINEST_SOLVE_H
#define KINEST_SOLVE_H

#include "rig.h"

/* A receiver that sees roll needs one reading more. */
#define KIN_FEWEST_COILS 5

typedef enum {
    KIN_SOLVED,
    KIN_RIVAL,       /* another pose fits as well */
    KIN_POOR_FIT,    /* the best pose misses the readings by more than their noise */
    KIN_UNEXPLAINED, /* no pose comes close */
    KIN_TOO_FEW,
    KIN_NO_SIGNAL
} kin_verdict;

typedef struct {
    kin_pose pose;
    double position_variance; /* traces of the covariance */
    double tilt_variance;
    double roll_variance;
    double misfit;  /* chi-square per spare reading */
    double rival_m; /* how far away the rival is */
    /* Summed over frames, felt_g2 over felt_share is the variance of the limb's acceleration. That
     * over lean2 is roll's. All are zero without the accelerometer. */
    double felt_g2;
    double felt_share;
    double lean2;
    int32_t rejected; /* a coil, coil_count for the accelerometer, or -1 */
    kin_verdict verdict;
    bool has_roll;
    bool at_bound;
} kin_solution;

typedef struct {
    bool cold;
    uint64_t seed;
    double misfit_limit[KIN_MOST_CHANNELS]; /* by the number of spare readings */
} kin_options;

/* readings: [count][coil_count + KIN_GRAVITY_AXES], consecutive frames of one implant, NaN where
 * missing. */
void kin_solve(const kin_rig *rig, const kin_options *options, int64_t count,
               const double *readings, kin_solution *solutions);

/* Refines each frame's pose in place, with no search and no reading left out. */
void kin_refine_all(const kin_rig *rig, int64_t count, const double *readings, kin_pose *poses,
                    double *misfits);

#endif
