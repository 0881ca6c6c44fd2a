/* Frames on a byte stream: COBS with a CRC-32. A zero byte ends a frame, so any damage is over at
 * the next one. */
#ifndef KINEST_LINK_FRAME_H
#define KINEST_LINK_FRAME_H

#include <stddef.h>

#include "link_messages.h"

enum {
    LINK_CRC_BYTES = 4,
    LINK_MOST_PLAIN = sizeof(link_header) + LINK_MOST_BODY + LINK_CRC_BYTES
};

/* The most bytes that a body takes on the wire, with a zero on each side. */
#define LINK_WIRE_BYTES(body) ((body) + ((body) + 8) / 254 + 11)

/* zlib's CRC-32, four bits at a time. Pass 0 first, then the previous result. */
static inline uint32_t link_crc(uint32_t crc, const void *data, size_t size) {
#define LINK_HALVE(x) ((x) >> 1 ^ ((x) & 1U) * 0xEDB88320U)
#define LINK_ROW(x) LINK_HALVE(LINK_HALVE(LINK_HALVE(LINK_HALVE(x##U))))
    static const uint32_t ROWS[16] = {LINK_ROW(0),  LINK_ROW(1),  LINK_ROW(2),  LINK_ROW(3),
                                      LINK_ROW(4),  LINK_ROW(5),  LINK_ROW(6),  LINK_ROW(7),
                                      LINK_ROW(8),  LINK_ROW(9),  LINK_ROW(10), LINK_ROW(11),
                                      LINK_ROW(12), LINK_ROW(13), LINK_ROW(14), LINK_ROW(15)};
    const uint8_t *bytes = data;
    crc = ~crc;
    for (size_t i = 0; i < size; i++) {
        crc ^= bytes[i];
        crc = crc >> 4 ^ ROWS[crc & 15];
        crc = crc >> 4 ^ ROWS[crc & 15];
    }
    return ~crc;
}

typedef struct {
    uint8_t *wire;
    size_t size;
    size_t code_at;
} link_writer;

static inline void link_stuff(link_writer *w, const void *data, size_t size) {
    for (size_t i = 0; i < size; i++) {
        const uint8_t byte = ((const uint8_t *)data)[i];
        if (byte != 0) {
            w->wire[w->size++] = byte;
        }
        if (byte == 0 || w->size - w->code_at == 255) {
            w->wire[w->code_at] = (uint8_t)(w->size - w->code_at);
            w->code_at = w->size++;
        }
    }
}

/* Fills `wire`, which has room for LINK_WIRE_BYTES(size), and returns how much it used. */
static inline size_t link_encode(link_header header, const void *body, size_t size, uint8_t *wire) {
    const uint32_t crc = link_crc(link_crc(0, &header, sizeof header), body, size);
    link_writer w = {wire, 2, 1};
    wire[0] = 0;
    link_stuff(&w, &header, sizeof header);
    link_stuff(&w, body, size);
    link_stuff(&w, &crc, sizeof crc);
    wire[w.code_at] = (uint8_t)(w.size - w.code_at);
    wire[w.size] = 0;
    return w.size + 1;
}

/* All zeros is ready. The padding puts the body on an eight-byte boundary. */
typedef struct {
    union {
        kin_fixed alignment;
        uint8_t bytes[4 + LINK_MOST_PLAIN];
    } plain;
    size_t size;
    size_t body_size; /* of the latest whole frame */
    uint8_t code;
    uint8_t left;
} link_reader;

static inline const link_header *link_header_of(const link_reader *r) {
    return (const link_header *)(const void *)&r->plain.bytes[4];
}

static inline const void *link_body_of(const link_reader *r) {
    return &r->plain.bytes[8];
}

/* True when the byte completes a sound frame, which stays until the next byte. */
static inline bool link_read(link_reader *r, uint8_t byte) {
    uint8_t *plain = &r->plain.bytes[4];
    if (byte == 0) {
        const size_t size = r->size;
        const bool whole = r->left == 0 && size >= 8 && size <= LINK_MOST_PLAIN;
        r->size = r->code = r->left = 0;
        r->body_size = whole ? size - 8 : 0;
        /* A message followed by its own CRC always has this CRC. */
        return whole && link_crc(0, plain, size) == 0x2144DF1CU;
    }
    if (r->left > 0) {
        r->left--;
    } else {
        const bool stands_for_zero = r->code != 0 && r->code != 255;
        r->code = byte;
        r->left = (uint8_t)(byte - 1);
        byte = 0;
        if (!stands_for_zero) {
            return false;
        }
    }
    if (r->size < LINK_MOST_PLAIN) {
        plain[r->size] = byte;
    }
    r->size += r->size <= LINK_MOST_PLAIN;
    return false;
}

/* An implant's own faults, as the armrest reports them. */
static inline uint32_t link_implant_faults(uint32_t own) {
    const bool mistimed = (own & (LINK_FAULT_CLOCK | LINK_FAULT_TIMER)) != 0;
    return (own & LINK_FAULT_ADC) | (mistimed ? (uint32_t)LINK_FAULT_IMPLANT_CLOCK : 0);
}

/* Whether a number from outside is one that the kernels can take. */
static inline bool link_number_is_sound(kin_fixed x, int32_t largest_exponent) {
    if (x.mantissa == 0) {
        return x.exponent == KIN_ZERO_EXPONENT || x.exponent == KIN_ZERO_EXPONENT - 1;
    }
    return kin_magnitude(x.mantissa) >> 30 == 1 && x.exponent >= -1100 &&
           x.exponent <= largest_exponent;
}

static inline bool link_numbers_are_sound(size_t count, const kin_fixed *numbers) {
    bool sound = true;
    for (size_t i = 0; i < count; i++) {
        sound &= link_number_is_sound(numbers[i], 1000);
    }
    return sound;
}

#endif
