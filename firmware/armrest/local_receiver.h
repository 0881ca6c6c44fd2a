/* A receiver and an accelerometer on the armrest's own converter. */
#ifndef KINEST_LOCAL_RECEIVER_H
#define KINEST_LOCAL_RECEIVER_H

#include "f405.h"
#include "receiver.h"

/* In 28 cycles of 21 MHz the input settles; a conversion then takes 2 us in all. */
enum { SAMPLE_28_CYCLES = 2, ADC_BY_4 = 1, CONVERSION_TRIES = 200 };

static inline void local_start(void) {
    static const uint8_t PINS[RECEIVER_INPUTS] = {LOCAL_INPUT_PINS};
    for (int i = 0; i < RECEIVER_INPUTS; i++) {
        pin_mode(PINS[i], PIN_ANALOGUE, 0, PIN_FLOATING);
    }
    pin_write(LOCAL_DRAIN_PIN, true);
    pin_mode(LOCAL_DRAIN_PIN, PIN_OUTPUT, 0, PIN_FLOATING);
    clock_enable(2, BIT(RCC_APB2ENR_ADC1EN));
    REG(C_ADC_BASE, C_ADC_CCR) = ADC_BY_4 << C_ADC_CCR_ADCPRE;
    REG(ADC1_BASE, ADC_SMPR1) = SAMPLE_28_CYCLES * 0111111U; /* three bits a channel */
    REG(ADC1_BASE, ADC_SMPR2) = SAMPLE_28_CYCLES * 01111111111U;
    REG(ADC1_BASE, ADC_CR2) = BIT(ADC_CR2_ADON);
}

/* Returns fault bits. */
static inline uint32_t local_convert(receiver_input input, int32_t *counts) {
    static const uint8_t CHANNELS[RECEIVER_INPUTS] = {LOCAL_CHANNELS};
    const uint32_t ended = BIT(ADC_SR_EOC);
    REG(ADC1_BASE, ADC_SQR3) = CHANNELS[input];
    REG(ADC1_BASE, ADC_CR2) = BIT(ADC_CR2_ADON) | BIT(ADC_CR2_SWSTART);
    const bool done = await_bits(&REG(ADC1_BASE, ADC_SR), ended, ended, CONVERSION_TRIES);
    *counts = (int32_t)(REG(ADC1_BASE, ADC_DR) & FULL_SCALE);
    return done ? 0 : (uint32_t)LINK_FAULT_ADC;
}

/* Then it empties both detectors. */
static inline uint32_t local_read_peak(int16_t *raw) {
    int32_t positive;
    int32_t negative;
    const uint32_t faults =
        local_convert(POSITIVE_PEAK, &positive) | local_convert(NEGATIVE_PEAK, &negative);
    pin_write(LOCAL_DRAIN_PIN, true);
    *raw = receiver_peak(positive, negative);
    return faults;
}

static inline uint32_t local_read_gravity(int16_t raw[2]) {
    int32_t x;
    int32_t y;
    const uint32_t faults = local_convert(GRAVITY_X, &x) | local_convert(GRAVITY_Y, &y);
    raw[0] = receiver_gravity(x);
    raw[1] = receiver_gravity(y);
    return faults;
}

#endif
