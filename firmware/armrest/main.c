/* The armrest: a tracker step for each answer, and the host's commands in between. */
#include "burst.h"
#include "link_trackers.h"
#include "sensing.h"
#include "serial.h"
#include "storage.h"
#include "watchdog.h"

/* Ticks. A host that vanishes must not leave the board on a calibration in RAM. */
enum { HOST_PATIENCE = 3000 };

static union {
    kin_fixed alignment;
    uint32_t words[LINK_IMAGE_BYTES / 4];
    uint8_t bytes[LINK_IMAGE_BYTES];
} loaded;
static tracker_bank bank;
static link_info info;
static bool streaming;
static bool injecting;
static uint32_t host_seen;
static uint32_t sequence;
static uint32_t board_faults;

void make_safe(void) {
    burst_make_safe();
}

static void set_injecting(bool on) {
    injecting = on;
    sensing_pause(on);
}

static void use_stored(void) {
    const storage_header *slot = storage_current();
    trackers_use(&bank, slot ? slot + 1 : NULL);
    info.source = slot ? LINK_SOURCE_FLASH : LINK_SOURCE_NONE;
    info.image_crc = slot ? slot->image_crc : 0;
    set_injecting(false);
}

static void track(const sensed *readings) {
    union {
        link_pose pose;
        link_frame frame;
    } out;
    for (int c = 0; c < LINK_CHANNELS; c++) {
        out.frame.raw[c] = readings->raw[c];
    }
    trackers_sense(&bank, readings->index, readings->elapsed_us, out.frame.raw, &out.pose);
    out.frame.time_us = readings->time_us;
    out.frame.implant = readings->index + 1;
    out.frame.sequence = sequence++;
    if (streaming) {
        serial_send((link_header){LINK_TYPE_FRAME, 0, 0}, &out.frame, sizeof out.frame);
    }
    sensing_done(readings);
}

/* On the fallback clock, checking an image takes longer than the short time-out. */
static void start_usual_watchdog(void) {
    (void)watchdog_start(board_faults & LINK_FAULT_CLOCK ? WATCHDOG_LONG_MS : WATCHDOG_MS);
}

static uint8_t load(const link_load *part, size_t size) {
    const size_t count = size - offsetof(link_load, bytes);
    if (count > sizeof part->bytes || part->offset > sizeof loaded - count) {
        return LINK_STATUS_MALFORMED;
    }
    if (info.source == LINK_SOURCE_RAM) {
        use_stored();
    }
    for (size_t i = 0; i < count; i++) {
        loaded.bytes[part->offset + i] = part->bytes[i];
    }
    return LINK_STATUS_OK;
}

static uint8_t activate(const link_activate *order) {
    if (!image_is_sound(&loaded, order->size) || link_crc(0, &loaded, order->size) != order->crc) {
        return LINK_STATUS_BAD_IMAGE;
    }
    if (order->store) {
        sensing_pause(true);
        /* With the short time-out still in force, the erase would reset the board. */
        const bool stored =
            watchdog_start(WATCHDOG_LONG_MS) && storage_store(loaded.words, order->size);
        use_stored();
        start_usual_watchdog();
        host_seen = board_ticks;
        return stored ? LINK_STATUS_OK : LINK_STATUS_FLASH;
    }
    trackers_use(&bank, &loaded);
    info.source = LINK_SOURCE_RAM;
    info.image_crc = order->crc;
    set_injecting(true);
    return LINK_STATUS_OK;
}

static void answer_hello(const link_reader *command) {
    info.faults = board_faults | sensing_faults();
    info.frames = sensing_frames();
    serial_reply(command, LINK_TYPE_INFO, LINK_STATUS_OK, &info, sizeof info);
}

static void answer_inject(const link_reader *command) {
    link_pose pose;
    /* After a reset or a time-out the tracker is not the one that the host was feeding. */
    const uint8_t status = injecting ? trackers_inject(&bank, link_body_of(command), &pose)
                                     : (uint8_t)LINK_STATUS_NOT_READY;
    const bool has_pose = status == LINK_STATUS_OK;
    serial_reply(command, has_pose ? LINK_TYPE_POSE : LINK_TYPE_DONE, status, &pose,
                 has_pose ? sizeof pose : 0);
}

static void answer_drift(const link_reader *command) {
    struct {
        uint32_t flags;
        uint32_t count;
        kin_fixed numbers[LINK_DRIFT_NUMBERS];
    } answer = {0}; /* the start of a link_numbers */
    const link_drift *asked = link_body_of(command);
    answer.count = trackers_drift(&bank, asked->implant, answer.numbers) ? LINK_DRIFT_NUMBERS : 0;
    serial_reply(command, LINK_TYPE_NUMBERS, LINK_STATUS_OK, &answer, sizeof answer);
}

static void answer_probe(const link_reader *command) {
    link_timing timing;
    sensing_probe(link_body_of(command), &timing);
    serial_reply(command, LINK_TYPE_TIMING, LINK_STATUS_OK, &timing, sizeof timing);
}

/* The commands whose reply is only a status. */
static uint8_t carry_out(const link_reader *command) {
    const void *body = link_body_of(command);
    switch (link_header_of(command)->type) {
    case LINK_TYPE_STREAM:
        streaming = ((const link_stream *)body)->on != 0;
        return LINK_STATUS_OK;
    case LINK_TYPE_LOAD:
        return load(body, command->body_size);
    case LINK_TYPE_ACTIVATE:
        return activate(body);
    case LINK_TYPE_RESUME:
        use_stored();
        return LINK_STATUS_OK;
    case LINK_TYPE_SENSE:
        trackers_use(&bank, bank.image);
        set_injecting(false);
        return LINK_STATUS_OK;
    default:
        return LINK_STATUS_UNKNOWN;
    }
}

static void obey(const link_reader *command) {
    static const uint8_t LEAST_BODY[] = {
        [LINK_TYPE_STREAM] = sizeof(link_stream),     [LINK_TYPE_LOAD] = offsetof(link_load, bytes),
        [LINK_TYPE_ACTIVATE] = sizeof(link_activate), [LINK_TYPE_INJECT] = sizeof(link_inject),
        [LINK_TYPE_PROBE] = sizeof(link_probe),       [LINK_TYPE_ECHO] = sizeof(link_echo),
        [LINK_TYPE_DRIFT] = sizeof(link_drift)};
    const uint8_t type = link_header_of(command)->type;
    if (type < sizeof LEAST_BODY && command->body_size < LEAST_BODY[type]) {
        serial_reply(command, LINK_TYPE_DONE, LINK_STATUS_MALFORMED, NULL, 0);
    } else if (type == LINK_TYPE_HELLO) {
        answer_hello(command);
    } else if (type == LINK_TYPE_INJECT) {
        answer_inject(command);
    } else if (type == LINK_TYPE_DRIFT) {
        answer_drift(command);
    } else if (type == LINK_TYPE_PROBE) {
        answer_probe(command);
    } else if (type == LINK_TYPE_ECHO) {
        serial_reply(command, type, LINK_STATUS_OK, link_body_of(command), sizeof(link_echo));
    } else {
        serial_reply(command, LINK_TYPE_DONE, carry_out(command), NULL, 0);
    }
}

int main(void) {
    burst_make_safe();
    board_faults = board_start();
    info = (link_info){LINK_PROTOCOL, LINK_BOARD_ARMREST, MODEL_HASH, 0, 0, 0, 0};
    sensing_start(board_faults);
    start_usual_watchdog();
    use_stored();
    streaming = true;
    for (;;) {
        watchdog_feed();
        sensed readings;
        if (sensing_next(&readings) && !injecting) {
            track(&readings);
        }
        const link_reader *command = serial_receive();
        if (command != NULL) {
            host_seen = board_ticks;
            if (!serial_repeated(command)) {
                obey(command);
            }
        } else if (info.source == LINK_SOURCE_RAM && board_ticks - host_seen > HOST_PATIENCE) {
            use_stored();
        } else {
            sensing_sleep();
        }
    }
}
