#ifndef KINEST_WATCHDOG_H
#define KINEST_WATCHDOG_H

#include "stm32.h"

/* Nominal: the watchdog's own oscillator runs at 17 to 60 kHz. The long one outlasts the slowest
 * erase of a flash sector, during which the processor stalls. */
enum { WATCHDOG_MS = 100, WATCHDOG_LONG_MS = 8000 };
/* A new period takes up to five counts to arrive: 19 ms at 17 kHz. A look takes at least five
 * cycles, so these last 60 ms or more at 168 MHz. */
enum { WATCHDOG_TRIES = 2000000 };
enum { WATCHDOG_START = 0xCCCC, WATCHDOG_UNLOCK = 0x5555, WATCHDOG_FEED = 0xAAAA };

static inline void watchdog_feed(void) {
    REG(IWDG_BASE, IWDG_KR) = WATCHDOG_FEED;
}

/* False if the new period has not taken effect, so that the old one still holds. */
static inline bool watchdog_start(uint32_t ms) {
    const uint32_t updating = BIT(IWDG_SR_PVU) | BIT(IWDG_SR_RVU);
    REG(IWDG_BASE, IWDG_KR) = WATCHDOG_START;
    watchdog_feed();
    REG(IWDG_BASE, IWDG_KR) = WATCHDOG_UNLOCK;
    REG(IWDG_BASE, IWDG_PR) = 4; /* 32 kHz over 64: 2 ms a count */
    REG(IWDG_BASE, IWDG_RLR) = ms / 2;
    const bool arrived = await_bits(&REG(IWDG_BASE, IWDG_SR), updating, 0, WATCHDOG_TRIES);
    watchdog_feed();
    return arrived;
}

#endif
