/* One tracker per implant's address, in the link's terms. */
#ifndef KINEST_LINK_TRACKERS_H
#define KINEST_LINK_TRACKERS_H

#include "link_frame.h"

#ifndef TRACK_CHANNELS
#define TRACK_CHANNELS LINK_COILS
#endif
#include "track_fixed.h"

enum { LINK_DRIFT_NUMBERS = DRIFT_REPORT_COILS + LINK_COILS };

typedef union {
    track_result result;
    link_pose pose;
    char same_size[sizeof(track_result) == sizeof(link_pose) ? 1 : -1];
} either;

typedef struct {
    track_state trackers[LINK_IMPLANTS];
    const track_image *image;
    uint32_t started;
} tracker_bank;

/* The image has passed image_is_sound, or is null. Every tracker starts afresh. */
static inline void trackers_use(tracker_bank *bank, const void *image) {
    bank->image = image;
    bank->started = 0;
}

/* False if the image has no such implant. Without an image the pose is lost. */
static inline bool trackers_step(tracker_bank *bank, uint32_t index, bool restart, kin_fixed dt,
                                 const kin_fixed readings[LINK_CHANNELS], link_pose *pose) {
    const track_image *image = bank->image;
    track_result *out = &((either *)pose)->result;
    track_fill(3, out->position_m, NUM_ZERO);
    track_fill(4, out->quaternion, NUM_ZERO);
    out->position_variance = out->angle_variance = NUM_ZERO;
    out->missing = out->rejected = out->reasons = 0;
    out->status = TRACK_LOST;
    /* A calibration of one receiver serves for all. */
    const int implant = image != NULL && image->implant_count == 1 ? 0 : (int)index;
    const bool known = image != NULL && index < LINK_IMPLANTS && implant < image->implant_count;
    if (known) {
        kin_num given[LINK_CHANNELS];
        track_copy(image->coil_count, given, readings);
        track_copy(2, &given[image->coil_count], &readings[LINK_COILS]);
        if (restart || (bank->started & coil_bit((int)index)) == 0) {
            track_init(&bank->trackers[index], image, implant);
            bank->started |= coil_bit((int)index);
            dt = NUM_ZERO;
        }
        track_step(&bank->trackers[index], dt, given, out);
    }
    return known;
}

/* From an implant's counts and the microseconds since its previous frame. */
static inline void trackers_sense(tracker_bank *bank, uint32_t index, uint32_t elapsed_us,
                                  const int16_t raw[LINK_CHANNELS], link_pose *pose) {
    kin_num readings[LINK_CHANNELS];
    for (int c = 0; c < LINK_CHANNELS; c++) {
        const int8_t bits = c < LINK_COILS ? LINK_VOLT_BITS : LINK_GRAVITY_BITS;
        readings[c] = raw[c] <= LINK_CLIPPED ? kin_missing() : kin_from_q(raw[c], bits);
    }
    const kin_num elapsed = kin_from_q(elapsed_us < INT32_MAX ? (int32_t)elapsed_us : INT32_MAX, 0);
    (void)trackers_step(bank, index, false, num_mul(elapsed, num_recip(kin_from_q(1000000, 0))),
                        readings, pose);
}

/* What an implant's tracker has learnt, in the order of drift_report_entry. Coils that the rig
 * lacks are missing. False if that tracker has not started. */
static inline bool trackers_drift(const tracker_bank *bank, uint32_t index,
                                  kin_fixed numbers[LINK_DRIFT_NUMBERS]) {
    const bool started = index < LINK_IMPLANTS && (bank->started & coil_bit((int)index)) != 0;
    if (started) {
        track_fill(LINK_DRIFT_NUMBERS, numbers, kin_missing());
        track_drift_report(&bank->trackers[index], numbers);
    }
    return started;
}

/* Returns a link status. */
static inline uint8_t trackers_inject(tracker_bank *bank, const link_inject *given,
                                      link_pose *pose) {
    if (!link_numbers_are_sound(LINK_CHANNELS, given->readings) ||
        !link_number_is_sound(given->dt, 0) || given->dt.mantissa < 0) {
        return LINK_STATUS_MALFORMED;
    }
    const bool known =
        trackers_step(bank, given->implant, given->restart, given->dt, given->readings, pose);
    return known ? LINK_STATUS_OK : LINK_STATUS_NOT_READY;
}

#endif
