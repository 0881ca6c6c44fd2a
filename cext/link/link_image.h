/* Checks a calibration image that came from outside. */
#ifndef KINEST_LINK_IMAGE_H
#define KINEST_LINK_IMAGE_H

#include "kin_num_fixed.h"
#include "link_frame.h"
#include "track_image.h"

enum { MOST_SEEDS = 1024, MOST_CELLS = 255, LARGEST_SAMPLE = 8192 };

/* Nothing in a calibration comes near 2^60. */
static inline bool are_sound(const void *record, size_t from, size_t to) {
    bool sound = true;
    for (; from < to; from += sizeof(kin_num)) {
        const kin_num *number = (const kin_num *)((const uint8_t *)record + from);
        sound &= link_number_is_sound(*number, 30) && number->exponent >= KIN_ZERO_EXPONENT;
    }
    return sound;
}

static inline bool coil_is_sound(const track_coil *coil, uint32_t tables, uint32_t size) {
    const uint32_t rows = (uint32_t)coil->cells[0];
    const uint32_t columns = (uint32_t)coil->cells[1];
    const uint32_t at = (uint32_t)coil->table;
    return are_sound(coil, 0, offsetof(track_coil, cells)) && rows - 1 < MOST_CELLS &&
           columns - 1 < MOST_CELLS && at % 2 == 0 && at >= tables && at <= size &&
           4 * (rows + 3) * (columns + 3) <= size - at;
}

static inline bool lattice_is_sound(const track_lattice *lattice, uint32_t tables, uint32_t size) {
    const uint32_t at = (uint32_t)lattice->table;
    uint32_t bytes = 3 * sizeof(int16_t);
    for (int i = 0; i < 3; i++) {
        const uint32_t cells = (uint32_t)lattice->cells[i];
        if (cells - 1 >= MOST_CELLS) {
            return lattice->cells[0] == 0;
        }
        bytes *= cells + 3;
    }
    return are_sound(lattice, 0, offsetof(track_lattice, cells)) && at % 2 == 0 && at >= tables &&
           at <= size && bytes <= size - at;
}

/* Whether the tracker can run on these bytes without reading beyond them. */
static inline bool image_is_sound(const void *bytes, uint32_t size) {
    const track_image *image = bytes;
    if (size < sizeof *image || size > LINK_IMAGE_BYTES || size % 4 != 0 ||
        (uint32_t)image->size != size) {
        return false;
    }
    const uint32_t coils = (uint32_t)image->coil_count;
    const uint32_t implants = (uint32_t)image->implant_count;
    const uint32_t seeds = (uint32_t)image->seed_count;
    if (coils < 5 || coils > LINK_COILS || implants - 1 >= TRACK_MOST_IMPLANTS || seeds < 2 ||
        seeds > MOST_SEEDS) {
        return false;
    }
    const uint32_t lattices = (uint32_t)image->lattice_count;
    /* Lattices follow the seeds, and must lie on a number's boundary. */
    if (lattices != 0 && (lattices != 1 + coils || seeds % 2 != 0)) {
        return false;
    }
    const size_t tables = sizeof *image + lattices * sizeof(track_lattice) +
                          coils * sizeof(track_coil) + implants * sizeof(track_implant) +
                          seeds * (sizeof(track_seed) + coils * sizeof(track_sample));
    if (tables > size) {
        return false;
    }
    bool sound = are_sound(image, offsetof(track_image, per_volt), sizeof *image);
    const track_coil *coil = (const track_coil *)(image + 1);
    for (uint32_t c = 0; c < coils; c++) {
        sound &= coil_is_sound(coil++, (uint32_t)tables, size);
    }
    const track_implant *implant = (const track_implant *)coil;
    for (uint32_t k = 0; k < implants; k++, implant++) {
        sound &= are_sound(implant, 0, offsetof(track_implant, has_rest));
    }
    const track_sample *sample = (const track_sample *)((const track_seed *)implant + seeds);
    for (uint32_t k = 0; k < seeds * coils; k++, sample++) {
        sound &= kin_magnitude(sample->middle) <= LARGEST_SAMPLE;
        for (int i = 0; i < 3; i++) {
            sound &= kin_magnitude(sample->along[i]) <= LARGEST_SAMPLE;
        }
    }
    const track_lattice *lattice = (const track_lattice *)(const void *)sample;
    for (uint32_t k = 0; k < lattices; k++) {
        sound &= lattice_is_sound(lattice++, (uint32_t)tables, size);
    }
    return sound;
}

#endif
