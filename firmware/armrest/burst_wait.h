/* The burst for a caller that cannot have interrupts of its own: MicroPython. */
#ifndef KINEST_BURST_WAIT_H
#define KINEST_BURST_WAIT_H

#include "burst.h"

/* MicroPython gives its tick and its serial ports the two priorities above this one. They take
 * about a microsecond, and the ports would lose bytes without them. USB and the flash have to wait.
 */
enum { MASKED_PRIORITY = 2 << 4 };
/* Some 250 us of looks, should both timers stop. No step is more than 140 us after the last. */
enum { STEP_TRIES = 2000 };

static inline uint32_t mask_from(uint32_t priority) {
    uint32_t before;
    __asm__ volatile("mrs %0, basepri\n msr basepri, %1"
                     : "=&r"(before)
                     : "r"(priority)
                     : "memory");
    return before;
}

/* Pulses each coil in turn, and returns fault bits once the power coil is back, in 1.9 ms. */
static inline uint32_t burst_run(burst *b, uint32_t frame) {
    const uint32_t unmasked = mask_from(MASKED_PRIORITY);
    burst_begin(b, frame);
    burst_arm(b);
    for (uint32_t tries = 0; b->next != BURST_IDLE && b->next != BURST_LISTEN; tries++) {
        if (stopwatch_rang()) {
            burst_step(b);
            tries = 0;
        } else if (guard_ran_out()) {
            burst_overdue(b);
        } else if (tries == STEP_TRIES) {
            burst_abort(b, LINK_FAULT_TIMER);
        }
    }
    b->next = BURST_IDLE;
    (void)mask_from(unmasked);
    return b->faults;
}

#endif
