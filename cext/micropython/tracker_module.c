/* The native half of the module tracker: the posture tracker, the link's framing and the burst. */

/* The module lives in the heap, so it is built for size. But the short loops of fractions are
 * unrolled and the factors' arithmetic is inlined, which nearly halves a step; the long formulas
 * call theirs. */
#define TRACK_COMPACT
#undef __OPTIMIZE_SIZE__
#include "track_fraction_fixed.h"
#include "kin_ekf.h"

#include "track_vector.h"
#include "track_information.h"

#include "kin_compact.h"

#include "buffers.h"
#include "burst_wait.h"
#include "link_image.h"
#include "link_trackers.h"

static tracker_bank *bank_of(mp_obj_t memory) {
    return bytes_of(memory, sizeof(tracker_bank), MP_BUFFER_RW);
}

static link_pose *pose_of(mp_obj_t buffer) {
    return bytes_of(buffer, sizeof(link_pose), MP_BUFFER_WRITE);
}

/* memory, image or None. The caller keeps the image alive, and never changes it. */
FUNCTION(use, 2) {
    mp_buffer_info_t view;
    view.buf = NULL;
    if (args[1] != mp_const_none) {
        mp_get_buffer_raise(args[1], &view, MP_BUFFER_READ);
        if (!image_is_sound(aligned(&view), (uint32_t)view.len)) {
            mp_raise_ValueError("not a calibration image");
        }
    }
    trackers_use(bank_of(args[0]), view.buf);
    return mp_const_none;
}

/* memory, implant, frame (dt and the channels), pose (nine numbers). Returns status + 8 reasons. */
FUNCTION(step, 4) {
    kin_num frame[1 + LINK_CHANNELS];
    link_pose pose;
    read_numbers(args[2], 1 + LINK_CHANNELS, frame);
    if (num_is_missing(frame[0]) || frame[0].mantissa < 0 ||
        !trackers_step(bank_of(args[0]), (uint32_t)mp_obj_get_int(args[1]), false, frame[0],
                       &frame[1], &pose)) {
        mp_raise_ValueError("no such implant, or a bad time step");
    }
    write_numbers(args[3], 9, (const kin_fixed *)&pose, pose.status != TRACK_LOST);
    return MP_OBJ_NEW_SMALL_INT(pose.status + 8 * pose.reasons);
}

/* memory, implant, elapsed microseconds, a frame message whose raw readings are filled in */
FUNCTION(sense, 4) {
    link_frame *frame = bytes_of(args[3], sizeof *frame, MP_BUFFER_RW);
    trackers_sense(bank_of(args[0]), (uint32_t)mp_obj_get_int(args[1]),
                   (uint32_t)mp_obj_get_int(args[2]), frame->raw, pose_of(args[3]));
    return MP_OBJ_NEW_SMALL_INT(frame->status);
}

/* memory, an inject message, a pose message */
FUNCTION(inject, 3) {
    const link_inject *given = bytes_of(args[1], sizeof *given, MP_BUFFER_READ);
    return MP_OBJ_NEW_SMALL_INT(trackers_inject(bank_of(args[0]), given, pose_of(args[2])));
}

/* memory, implant, a numbers message. Returns the bytes of it that were used. */
FUNCTION(drift, 3) {
    const size_t size = offsetof(link_numbers, numbers) + LINK_DRIFT_NUMBERS * sizeof(kin_fixed);
    link_numbers *answer = bytes_of(args[2], size, MP_BUFFER_WRITE);
    const uint32_t index = (uint32_t)mp_obj_get_int(args[1]);
    answer->flags = 0;
    answer->count =
        trackers_drift(bank_of(args[0]), index, answer->numbers) ? LINK_DRIFT_NUMBERS : 0;
    return MP_OBJ_NEW_SMALL_INT(size);
}

/* memory, data, start, end. Returns the index after a frame's end, or 0 if no frame ends there. */
FUNCTION(feed, 4) {
    link_reader *reader = bytes_of(args[0], sizeof *reader, MP_BUFFER_RW);
    const size_t end = (size_t)mp_obj_get_int(args[3]);
    const uint8_t *data = bytes_of(args[1], end, MP_BUFFER_READ);
    for (size_t at = (size_t)mp_obj_get_int(args[2]); at < end; at++) {
        if (link_read(reader, data[at])) {
            return MP_OBJ_NEW_SMALL_INT(at + 1);
        }
    }
    return MP_OBJ_NEW_SMALL_INT(0);
}

FUNCTION(body_size, 1) {
    const link_reader *reader = bytes_of(args[0], sizeof *reader, MP_BUFFER_READ);
    return MP_OBJ_NEW_SMALL_INT(reader->body_size);
}

/* type, status, tag, body, its size, wire. Returns the bytes of wire that were used. */
FUNCTION(encode, 6) {
    link_header header;
    header.type = (uint8_t)mp_obj_get_int(args[0]);
    header.status = (uint8_t)mp_obj_get_int(args[1]);
    header.tag = (uint16_t)mp_obj_get_int(args[2]);
    const size_t size = (size_t)mp_obj_get_int(args[4]);
    mp_buffer_info_t body;
    mp_get_buffer_raise(args[3], &body, MP_BUFFER_READ);
    if (size > body.len || size > LINK_MOST_BODY) {
        mp_raise_ValueError("body is too long");
    }
    /* LINK_WIRE_BYTES, rounded up so that it needs no division. */
    uint8_t *wire = bytes_of(args[5], size + (size >> 7) + 12, MP_BUFFER_WRITE);
    return MP_OBJ_NEW_SMALL_INT(link_encode(header, body.buf, size, wire));
}

FUNCTION(crc, 1) {
    mp_buffer_info_t view;
    mp_get_buffer_raise(args[0], &view, MP_BUFFER_READ);
    return mp_obj_new_int_from_uint(link_crc(0, view.buf, view.len));
}

FUNCTION(implant_faults, 1) {
    return MP_OBJ_NEW_SMALL_INT(link_implant_faults((uint32_t)mp_obj_get_int(args[0])));
}

/* The burst sets an STM32F405's registers, so only the module for its core has it. */
#ifdef __ARM_ARCH_7EM__
FUNCTION(start, 1) {
    burst_make_safe();
    burst_start(bytes_of(args[0], sizeof(burst), MP_BUFFER_RW));
    return mp_const_none;
}

/* memory, frame. Returns fault bits. */
FUNCTION(run, 2) {
    burst *state = bytes_of(args[0], sizeof *state, MP_BUFFER_RW);
    return MP_OBJ_NEW_SMALL_INT(burst_run(state, (uint32_t)mp_obj_get_int(args[1])));
}

FUNCTION(safe, 0) {
    burst_make_safe();
    return mp_const_none;
}
#endif

mp_obj_t module_init(mp_obj_fun_bc_t *self, size_t n_args, size_t n_kw, mp_obj_t *args) {
    MP_DYNRUNTIME_INIT_ENTRY
    mp_store_global(MP_QSTR__BANK_SIZE, MP_OBJ_NEW_SMALL_INT(sizeof(tracker_bank)));
    mp_store_global(MP_QSTR__READER_SIZE, MP_OBJ_NEW_SMALL_INT(sizeof(link_reader)));
    EXPORT(MP_QSTR__use, use);
    EXPORT(MP_QSTR__step, step);
    EXPORT(MP_QSTR__sense, sense);
    EXPORT(MP_QSTR__inject, inject);
    EXPORT(MP_QSTR__drift, drift);
    EXPORT(MP_QSTR__feed, feed);
    EXPORT(MP_QSTR__body_size, body_size);
    EXPORT(MP_QSTR_encode, encode);
    EXPORT(MP_QSTR_crc, crc);
    EXPORT(MP_QSTR_implant_faults, implant_faults);
    mp_store_global(MP_QSTR__BURST_SIZE, MP_OBJ_NEW_SMALL_INT(sizeof(burst)));
#ifdef __ARM_ARCH_7EM__
    EXPORT(MP_QSTR__start, start);
    EXPORT(MP_QSTR__run, run);
    EXPORT(MP_QSTR__make_safe, safe);
#endif
    MP_DYNRUNTIME_INIT_EXIT
}
