/* Bursts and answers, in interrupts, so that the processor tracks while they go on. */
#ifndef KINEST_SENSING_H
#define KINEST_SENSING_H

#include <stdbool.h>

#include "link_messages.h"

typedef struct {
    uint32_t index; /* the implant's address less one */
    uint32_t time_us;
    uint32_t elapsed_us; /* since its previous frame */
    int16_t raw[LINK_CHANNELS];
} sensed;

/* With a fault of the clock, frames are counted but no coil is pulsed. */
void sensing_start(uint32_t board_faults);

/* Pausing waits for the end of a burst: the flash may then stall the core with no coil closed. */
void sensing_pause(bool paused);

/* The next implant's readings, in order of frame and address. False if none are ready. */
bool sensing_next(sensed *out);

/* Notes that the pose from these readings is on its way. */
void sensing_done(const sensed *readings);

/* Sleeps until there are readings, a byte from the host or a new tick. */
void sensing_sleep(void);

uint32_t sensing_frames(void);
uint32_t sensing_faults(void);
void sensing_probe(const link_probe *probe, link_timing *timing);

#endif
