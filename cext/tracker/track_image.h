/* A calibration as the tracker reads it: one block with no pointers, so that it can lie in flash.
 *
 *   track_image, track_coil[coil_count], track_implant[implant_count],
 *   track_seed[seed_count], track_sample[seed_count][coil_count], track_lattice[lattice_count],
 *   then the entries of each table and lattice
 *
 * Format 1 is the same with no lattices.
 */
#ifndef KINEST_TRACK_IMAGE_H
#define KINEST_TRACK_IMAGE_H

#include <stdint.h>

#define TRACK_MOST_COILS 32
#define TRACK_MOST_IMPLANTS 4
/* Fraction bits of a track_sample's along and middle. */
#define TRACK_SAMPLE_BITS 10
/* Fraction bits of scaled readings in the search, and of a track_seed's metres. */
#define TRACK_VOLT_BITS 24
#define TRACK_SEED_BITS 12
/* Fraction bits of a track_implant's size_offset, in the search's scaled volts. */
#define TRACK_OFFSET_BITS 19

/* The entries of tables and lattices are under 2^ENTRY_BITS. */
enum { ENTRY_BITS = 15 };
/* A coil's sigmas: in volts, relative to the reading, and in radians of the field's direction. */
enum { NOISE_FLOOR, NOISE_AMPLITUDE, NOISE_DIRECTION };
/* An implant's variances that no averaging removes. */
enum { FLOOR_POSITION, FLOOR_TILT, FLOOR_ROLL };

typedef struct {
    kin_num center_m[3];
    kin_num frame[9]; /* turns rig vectors into the coil's frame */
    kin_num noise[3];
    kin_num bend_m;
    kin_num low[2];
    kin_num cells_per_unit[2];
    kin_num unit[2]; /* of the table's two components */
    int32_t cells[2];
    /* Where int16_t[cells[0] + 3][cells[1] + 3][2] begins, in bytes from the image's start. */
    int32_t table;
    int32_t spare;
} track_coil;

/* Three smooth functions of the position, as cubic B-splines. Along each of the rig's axes, the
 * coordinate is d / sqrt(1 + (squeeze d)^2), with d measured from the origin. */
typedef struct {
    kin_num origin_m[3];
    kin_num squeeze_per_m; /* cells grow with distance beyond its inverse */
    kin_num low[3];
    kin_num cells_per_unit[3];
    kin_num unit;
    int32_t cells[3]; /* zero if the functions are nothing */
    /* Where int16_t[cells[0] + 3][cells[1] + 3][cells[2] + 3][3] begins, as for a table. */
    int32_t table;
} track_lattice;

typedef struct {
    kin_num gain;
    kin_num response[6];
    kin_num gravity_matrix[6];
    kin_num gravity_offset_g[2];
    kin_num gravity_variance[2];
    kin_num offset_m[3]; /* of the receiver, in the implant's frame */
    kin_num unmount[4];  /* the implant's attitude in the receiver's frame */
    kin_num floor[3];
    kin_num rest_m[3]; /* the receiver's resting pose, if has_rest */
    kin_num rest[4];
    int32_t has_rest;
    int16_t has_gravity;
    int16_t size_offset; /* what the detector adds to a reading's size; zero in format 1 */
} track_implant;

/* The search starts from places spread over the workspace. */
typedef struct {
    int16_t position[3];
    int16_t spare;
} track_seed;

/* At a seed, a coil's reading over its rough sigma is about along . axis + middle. */
typedef struct {
    int32_t per_volt; /* 1 / sigma of the scaled reading, with 12 fraction bits */
    int16_t along[3];
    int16_t middle;
} track_sample;

typedef struct {
    int32_t size; /* of the whole, in bytes */
    int32_t coil_count;
    int32_t implant_count;
    int32_t seed_count;
    int32_t bion;
    int16_t mirrored; /* most poses have a twin that reads the same, so no search can be sure */
    int16_t lattice_count; /* none, or one of the calibration's errors and one for each coil */
    kin_num per_volt;      /* scales readings for the search, so that the strongest is about one */
    kin_num low_m[3];      /* beyond this box the pose is lost */
    kin_num high_m[3];
    kin_num misfit_limit[TRACK_MOST_COILS]; /* by the number of spare readings */
} track_image;

#endif
