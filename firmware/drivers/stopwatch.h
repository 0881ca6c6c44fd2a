/* Ticks on TIM2, which has 32 bits on the F405 and 16 on the F103. The armrest's are microseconds.
 */
#ifndef KINEST_STOPWATCH_H
#define KINEST_STOPWATCH_H

#include "stm32.h"

/* More looks than any wait of a frame can take. */
enum { STOPWATCH_TRIES = 100000 };

static inline void stopwatch_start(uint32_t divider) {
    REG(TIM2_BASE, TIM_PSC) = divider - 1;
    REG(TIM2_BASE, TIM_ARR) = UINT32_MAX;
    REG(TIM2_BASE, TIM_EGR) = BIT(TIM_EGR_UG);
    REG(TIM2_BASE, TIM_CR1) = BIT(TIM_CR1_CEN);
}

static inline uint32_t stopwatch_now(void) {
    return REG(TIM2_BASE, TIM_CNT);
}

static inline void stopwatch_hush(void) {
    REG(TIM2_BASE, TIM_SR) = ~BIT(TIM_SR_CC1IF);
}

/* Sets the alarm, up to 32,767 ticks ahead. False if that time has already come. */
static inline bool stopwatch_arm(uint32_t at) {
    REG(TIM2_BASE, TIM_CCR1) = at;
    stopwatch_hush();
    return (int16_t)(at - stopwatch_now()) > 0;
}

static inline bool stopwatch_rang(void) {
    return (REG(TIM2_BASE, TIM_SR) & BIT(TIM_SR_CC1IF)) != 0;
}

/* False if the timer has stopped. */
static inline bool stopwatch_wait(uint32_t until) {
    const uint32_t rang = BIT(TIM_SR_CC1IF);
    return !stopwatch_arm(until) ||
           await_bits(&REG(TIM2_BASE, TIM_SR), rang, rang, STOPWATCH_TRIES);
}

#endif
