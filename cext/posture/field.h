/* A transmitter's field in its own frame, in float64. The caller owns every array. */
#ifndef KINEST_FIELD_H
#define KINEST_FIELD_H

#include <stdbool.h>
#include <stdint.h>

/* A coil's own spline, and the one that it shares with the other coils. */
#define KIN_COIL_SPLINES 2
#define KIN_MOST_COLUMNS 128
#define KIN_MOST_COILS 32
/* One for each transmitter and coil of the receiver. */
#define KIN_MOST_READINGS 64
/* A jet is a value and then its gradient. A field is one jet for each of its three components. */
#define KIN_JET_TERMS 4
#define KIN_FIELD_TERMS 12

/* A coil's noise: a floor in volts, a relative amplitude, and a direction in radians. */
typedef enum { KIN_NOISE_FLOOR, KIN_NOISE_AMPLITUDE, KIN_NOISE_DIRECTION } kin_noise_term;

typedef enum { KIN_DIPOLE, KIN_LOOPS, KIN_POLYLINE } kin_source;

/* Thin-plate splines over the axial plane, one per column, on common knots. */
typedef struct {
    int32_t knots;
    int32_t columns; /* at most KIN_MOST_COLUMNS */
    double reach_m;
    const double *knots_m; /* [knots][2] */
    const double *weights; /* [knots + 3][columns]; the last rows multiply 1, rho and z */
} kin_spline;

/* Uniform cubic B-spline coefficients over sensing_table_place's coordinates. */
typedef struct {
    int32_t cells[2]; /* zero without a table */
    double low[2];
    double cells_per_unit[2];
    double bend_m;
    bool holds_warp;
    const double *entries; /* [cells[0] + 3][cells[1] + 3][2] */
} kin_table;

/* What fixed metal adds to a coil's field: charges around a box, in the coil's frame. */
typedef struct {
    int32_t sources;         /* zero without metal */
    const double *sources_m; /* [sources][3] */
    const double *strengths;
    double center_m[3]; /* of the box */
    double frame[9];    /* turns the coil's vectors into the box's */
    double half_m[3];
    double fade_m;
} kin_metal;

/* One coil of a receiver that has several, in the receiver's frame. */
typedef struct {
    int32_t index; /* among the receiver's coils */
    double offset_m[3];
    double attitude[9];
} kin_mount;

/* A transmitter, as one of the receiver's coils reads it. */
typedef struct {
    double center_m[3];
    double frame[9]; /* turns rig vectors into the coil's frame */
    double scale;    /* built size over nominal size */
    double gain;     /* volts per unit of field */
    double noise[3]; /* by kin_noise_term */
    kin_source source;
    int32_t count;
    const double *shape; /* the dipole's area, [count][radius, height] or [count][x, y, z] */
    kin_spline splines[KIN_COIL_SPLINES]; /* two columns: direction and amplitude */
    kin_table table;
    kin_metal metal;
    kin_mount mount;
} kin_coil;

/* Each row of `field` is a component and, with `slopes`, its gradient. Points that the table does
 * not cover are computed directly. */
void kin_field(const kin_coil *coil, const double point[3], bool slopes,
               double field[KIN_FIELD_TERMS]);

/* kin_field for each of up to KIN_MOST_READINGS coils, at its own point, and quicker.
 * points: [count][3]; fields: [count][KIN_FIELD_TERMS] */
void kin_field_each(const kin_coil *coils, int count, const double *points, double *fields);

/* The same with no gradients. values: [count][3] */
void kin_value_each(const kin_coil *coils, int count, const double *points, double *values);

/* As kin_field, without the metal's. */
void kin_own_field(const kin_coil *coil, const double point[3], bool slopes,
                   double field[KIN_FIELD_TERMS]);

/* Adds the metal's to a field. */
void kin_add_metal(const kin_metal *metal, const double point[3], bool slopes,
                   double field[KIN_FIELD_TERMS]);

/* fields: [count][KIN_FIELD_TERMS] */
void kin_fields(const kin_coil *coil, int64_t count, const double *points, double *fields);

/* fields: [count][sources][3], each source's field at unit strength, faded. */
void kin_metal_terms(const kin_metal *metal, int64_t count, const double *points, double *fields);

/* In place, from distances to a lattice's coordinates. */
void kin_squeeze(double squeeze_per_m, int64_t count, double *distances_m);

/* planes: [count][2]; values: [count][columns][value, d/drho, d/dz], which is added to. */
void kin_spline_add(const kin_spline *spline, int64_t count, const double *planes, double *values);

/* Fills in planes[count][2], and the table's coordinates and units at them. */
void kin_table_places(double bend_m, int64_t count, const double *points, double *planes,
                      double *places, double *units);

#endif
