/* One implant's tracker. The caller owns it. */
#ifndef KINEST_TRACK_STATE_H
#define KINEST_TRACK_STATE_H

#include <stddef.h>

#include "track_image.h"
#include "track_result.h"

/* The error state. An angle is followed by its rate, and a position by its two. */
enum {
    ROLL = 0,
    TILT_X = 2,
    TILT_Y = 4,
    ALONG_X = 6,
    ALONG_Y = 9,
    ALONG_Z = 12,
    TRACK_STATES = 15
};
/* Added to one of those, these give its rates. */
enum { RATE = 1, ACCELERATION = 2 };
/* The process noise has a density for each of these. */
enum { MOVING, TURNING, MOTIONS };
enum { TRACK_CANDIDATES = 6 };

/* The most readings of coils in a frame. A board with fewer may define it, to save memory. */
#ifndef TRACK_CHANNELS
#define TRACK_CHANNELS TRACK_MOST_COILS
#endif

/* One receiver coil sees five terms of the pose, and several see roll too. The position's three
 * come first. */
#ifdef TRACK_SEVERAL_RECEIVER_COILS
enum { SEEN = 6 };
typedef uint64_t coil_set;
#else
enum { SEEN = 5 };
typedef uint32_t coil_set;
#endif
enum { SEEN_TILTS = 3, SEEN_TURNS = SEEN - SEEN_TILTS, FEWEST_COILS = SEEN };

#include "track_drift_state.h"

/* Of the receiver coil, which lies along its own +z. */
typedef struct {
    kin_num position_m[3];
    frac quaternion[4];
} track_pose;

/* Entry (i, j) is in units of 2^(exponents[i] + exponents[j]). Variances are under 4 units. */
typedef struct {
    frac entries[TRACK_STATES][TRACK_STATES];
    int32_t exponents[TRACK_STATES];
} track_covariance;

typedef struct {
    track_pose pose;
    kin_num velocity[3];
    kin_num acceleration[3];
    kin_num rate[3]; /* about the receiver's own axes */
    track_covariance covariance;
    kin_num trends[MOTIONS][3];
    kin_num surprise[MOTIONS];
    kin_num densities[MOTIONS];
    kin_num correction[TRACK_STATES]; /* of the latest frame */
    kin_num blind_s;                  /* since the accelerometer was last used */
    kin_num impact_s;                 /* for which it is still to be ignored */
    int32_t age;                      /* in frames, up to a limit */
} track_filter;

typedef struct {
    frac axis[3];
    int32_t cost;
    int32_t seed;
} track_candidate;

typedef enum { SEARCH_BEGIN, SEARCH_SCAN, SEARCH_REFINE, SEARCH_CATCH_UP } search_stage;

typedef struct {
    track_candidate candidates[TRACK_CANDIDATES]; /* best first */
    int32_t volts[TRACK_CHANNELS];                /* the frame that is being scanned */
    track_pose trial;
    track_pose best;
    kin_num best_misfit;
    coil_set left_out;
    coil_set scanned;
    int32_t stage;
    int32_t next; /* seed, or candidate */
    int32_t count;
    int32_t steps;
    int32_t failures;
    int32_t stride;
    bool found;
    bool rival;
    bool unproven;
    bool from_rest;
    bool lenient; /* this attempt allows for any drift */
} track_search;

typedef struct {
    kin_num previous[TRACK_CHANNELS];
    kin_num peak; /* the largest reading so far */
    kin_num mean_misfit;
    int32_t repeats; /* rises when a reading below the peak repeats, and leaks away */
    int32_t wary;    /* frames for which a poor fit is still held against the pose */
    coil_set left_out;
    coil_set convicted; /* those of them that were shown to be wrong */
    uint8_t agreed[TRACK_CHANNELS];
} track_watch;

/* The calibration's own errors where the implant is, as variances. */
typedef struct {
    kin_num field2; /* relative, beyond the coils' stated noise */
    kin_num position2;
    kin_num angle2;
} place_doubt;

typedef struct {
    track_filter filter;
    track_search search;
    track_watch watch;
    track_drift drift;
    place_doubt place;
    kin_num found_at_m[3];
    kin_num usual_dt;
    kin_num coasted_s;
    const track_image *image;
    const track_implant *implant;
    const void *exact; /* floating point only: the kin_rig that stands in for the tables */
    bool tracking;
} track_state;

static inline const track_coil *image_coils(const track_image *image) {
    return (const track_coil *)(image + 1);
}

static inline const track_implant *image_implants(const track_image *image) {
    return (const track_implant *)(image_coils(image) + image->coil_count);
}

static inline const track_seed *image_seeds(const track_image *image) {
    return (const track_seed *)(image_implants(image) + image->implant_count);
}

static inline const track_sample *image_samples(const track_image *image) {
    return (const track_sample *)(image_seeds(image) + image->seed_count);
}

/* The calibration's own errors, then what each coil's table leaves out. */
static inline const track_lattice *image_lattices(const track_image *image) {
    const track_sample *end = image_samples(image) + image->seed_count * image->coil_count;
    return (const track_lattice *)(const void *)end;
}

static inline bool has_lattice(const track_image *image, int index) {
    return index < image->lattice_count && image_lattices(image)[index].cells[0] > 0;
}

/* Those of a table or lattice, from where it says that they begin. */
static inline const int16_t *image_entries(const track_image *image, int32_t table) {
    return (const int16_t *)image + (table >> 1);
}

static inline coil_set coil_bit(int coil) {
    return (coil_set)1 << coil;
}

static inline int count_coils(coil_set coils) {
    /* Neighbouring bits are added in pairs, fours and eights, and then the bytes. */
    const coil_set ones = (coil_set)-1;
    coils -= coils >> 1 & ones / 3;
    coils = (coils & ones / 5) + (coils >> 2 & ones / 5);
    coils = (coils + (coils >> 4)) & ones / 17;
    return (int)(coils * (ones / 255) >> (8 * (sizeof coils - 1)));
}

static inline void copy_pose(track_pose *to, const track_pose *from) {
    track_copy(3, to->position_m, from->position_m);
    copy_fractions(4, to->quaternion, from->quaternion);
}

#endif
