/* The part of the bench that is in C, because it runs for every block of instructions, interrupt
 * and register access. core.py declares the struct `core` too. */
#ifndef KINEST_MACHINE_H
#define KINEST_MACHINE_H

#include <stdbool.h>
#include <stdint.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT
#endif

enum { FLASH_START = 0x08000000, FLASH_BYTES = 1 << 20, RAM_START = 0x20000000 };
enum { EXCEPTIONS = 128, MOST_NESTED = 18, HELD_READS = 16, MOST_POSTED = 64 };
enum { KNOWN_BLOCKS = 1 << 14, MOST_LINES = FLASH_BYTES / 8 };

/* Unicorn's functions, and its numbers for the registers. */
typedef struct {
    void *engine;
    int (*start)(void *engine, uint64_t begin, uint64_t until, uint64_t timeout, uintptr_t count);
    int (*stop)(void *engine);
    int (*read_register)(void *engine, int number, void *value);
    int (*write_register)(void *engine, int number, const void *value);
    int (*save)(void *engine, void *context);
    int (*restore)(void *engine, void *context);
    void *contexts[MOST_NESTED];
    int pc, sp, lr, epsr, primask, basepri;
} emulator;

typedef struct {
    double now_us;
    double deadline_us;
    double cycle_us;
    uint32_t resume_at;
    uint32_t vectors;
    uint32_t asleep;
    uint32_t must_look; /* an interrupt may have become due */
    uint32_t handlers_in_python;
    uint32_t skips_polling;
    uint32_t is_m3;
    uint32_t wait_states;
    uint32_t prefetches;
    uint32_t code_lines; /* in each cache; zero if it is off */
    uint32_t data_lines;
    uint32_t ram_bytes;
    uint32_t post_address; /* so many bytes may be written there before Python need hear of them */
    uint32_t post_room;
    uint32_t post_clears; /* these bits of its peripheral's status */
    uint8_t posted[MOST_POSTED];
    uint8_t enabled[EXCEPTIONS];
    uint8_t pending[EXCEPTIONS];
    uint8_t lines[EXCEPTIONS];
    uint8_t takes_no_time[EXCEPTIONS];
    int16_t priorities[EXCEPTIONS];
    const uint8_t *flash;
    const uint8_t *ram;
    uint32_t (*read)(uint32_t address, uint32_t size);
    void (*write)(uint32_t address, uint32_t size, uint32_t value);
    void (*send_posted)(uint32_t count);
    emulator unicorn;
} core;

typedef struct {
    uint32_t address;
    uint32_t size;
    uint32_t first_halfword;
    uint32_t cycles;
    bool unmasks;
    bool ends_inside_it;
} block;

/* A cache that replaces its oldest line: a line is there until `size` more have come in. */
typedef struct {
    uint64_t fills;
    uint64_t filled_at[MOST_LINES];
} cache;

/* A register that reads `value`, plus `per_us` for each microsecond since, until then. */
typedef struct {
    uint32_t address;
    uint32_t cycles;
    double value;
    double per_us;
    double since_us;
    double until_us;
} held_read;

typedef struct {
    uint32_t number;
    uint32_t resume_at;
    double owed_us;
} interrupted;

typedef struct {
    core shared;
    double paced_cycle_us; /* zero in a handler that takes no time */
    double owed_us;        /* of the block before which it stopped; negative if it did not */
    bool stopped;
    bool awaits_unmasking;
    uint32_t depth;
    interrupted nested[MOST_NESTED];
    held_read held[HELD_READS];
    uint32_t polls;
    uint32_t posted_count;
    bool just_posted;
    block previous;
    uint32_t latest_line;
    block known[KNOWN_BLOCKS];
    cache code;
    cache data;
} machine;

#endif
