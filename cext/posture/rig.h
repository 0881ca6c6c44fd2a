/* What an implant reads at a pose, in float64. */
#ifndef KINEST_RIG_H
#define KINEST_RIG_H

#include "field.h"

/* A frame holds the coils' readings, then the accelerometer's. */
#define KIN_GRAVITY_AXES 2
#define KIN_MOST_CHANNELS 66
/* Moves along the rig's x, y and z, then turns about the receiver's own x, y and z. */
#define KIN_POSE_TERMS 6
#define KIN_RESPONSE_TERMS 6
#define KIN_SENSITIVITY_TERMS 18

typedef enum { KIN_MOVE_X, KIN_MOVE_Y, KIN_MOVE_Z, KIN_TILT_X, KIN_TILT_Y, KIN_ROLL } kin_pose_term;

/* The pose of the receiver. If it is a single coil, that lies along its +z. */
typedef struct {
    double position_m[3];
    double attitude[9]; /* turns receiver vectors into rig vectors */
} kin_pose;

/* Values at the nodes of an even grid, between which they are linear. */
typedef struct {
    int32_t nodes; /* along each axis; zero for a function that is nothing */
    double low_m[3];
    double high_m[3];
    const double *values;
} kin_grid;

typedef struct {
    int32_t coil_count; /* a transmitter counts once for each of the receiver's coils */
    const kin_coil *coils;
    int32_t receiver_coils; /* zero if there is only the one along +z */
    bool sees_roll;         /* whether two of them are not parallel */
    kin_grid field_error;   /* relative, beyond the coils' noise */
    bool bion;
    double response[KIN_RESPONSE_TERMS]; /* mu's polynomial, a, b, full scale in volts */
    double gravity_matrix[6];
    double gravity_offset_g[KIN_GRAVITY_AXES];
    double gravity_noise_g[KIN_GRAVITY_AXES];
    double low_m[3];
    double high_m[3];
} kin_rig;

typedef struct {
    double value;
    double slope[KIN_POSE_TERMS];
    double variance;
} kin_reading;

void kin_coil_point(const kin_coil *coil, const double position_m[3], double point[3]);

/* The pose of the receiver's coil that reads this transmitter. */
kin_pose kin_reader(const kin_rig *rig, const kin_coil *coil, const kin_pose *pose);

/* One coil's reading. `field_error` is added to the relative errors of its noise. */
void kin_read(const kin_rig *rig, const kin_coil *coil, const kin_pose *pose, double field_error,
              kin_reading *reading);

/* Beyond the grid, the value is that of its nearest point. */
double kin_grid_value(const kin_grid *grid, const double position_m[3]);

void kin_gravity(const kin_rig *rig, const double attitude[9],
                 kin_reading readings[KIN_GRAVITY_AXES]);

/* readings: [count][coil_count + KIN_GRAVITY_AXES] */
void kin_predict(const kin_rig *rig, int64_t count, const kin_pose *poses, kin_reading *readings);

/* For calibration: points[count][3] in the coil's frame, and rows of sensing_*_sensitivity. */
void kin_sensitivities(const kin_rig *rig, const kin_coil *coil, int64_t count,
                       const kin_pose *poses, double *points, double *rows);

/* For calibration: rows of sensing_*_sensitivity in uniform fields of high_v[count] along z. */
void kin_sweep(const kin_rig *rig, int64_t count, const double *high_v, const double *axes,
               double *rows);

#endif
