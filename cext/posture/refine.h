/* The local step: weighted least squares in a bounded trust region. */
#ifndef KINEST_REFINE_H
#define KINEST_REFINE_H

#include "linear.h"

enum { KIN_NO_CHANNEL = -1 };
/* Fits closer than this, in squared sigmas, are one solution. */
enum { KIN_SAME_SOLUTION = 16 };

/* A frame's readings, and how they are to be read. */
typedef struct {
    const kin_rig *rig;
    const double *readings; /* NaN where missing */
    int ignored;            /* a coil, coil_count for the accelerometer, or KIN_NO_CHANNEL */
    double motion_g2;       /* variance of the limb's own acceleration */
} kin_frame;

typedef struct {
    kin_frame frame;
    kin_pose pose;
    double misfit;          /* chi-square */
    double score;           /* -2 log likelihood, for comparing fits of one frame */
    kin_matrix information; /* lower triangle */
    double pull[KIN_POSE_TERMS];
    bool at_bound;
    bool converged;
} kin_fit;

static inline bool kin_uses(const kin_frame *frame, int channel) {
    const int coils = frame->rig->coil_count;
    return !isnan(frame->readings[channel]) &&
           frame->ignored != (channel < coils ? channel : coils);
}

/* How many of the channels from `first` up to `end` are in use. */
int kin_used(const kin_frame *frame, int first, int end);

void kin_refine(const kin_frame *frame, const kin_pose *start, kin_fit *fit);

/* The same, but it gives up and returns false once a step leads to one of the `known` fits. */
bool kin_refine_to_new(const kin_frame *frame, const kin_pose *start, const kin_fit *known,
                       int known_count, kin_fit *fit);

/* Squared distance of a pose from a fit, in the fit's sigmas. */
double kin_separation(const kin_fit *fit, const kin_pose *pose);

#endif
