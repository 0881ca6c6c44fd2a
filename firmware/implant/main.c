/* The implant: after each sync it reads every coil's peaks and the accelerometer, and answers. */
#include "f103.h"
#include "receiver.h"
#include "serial.h"
#include "stopwatch.h"
#include "watchdog.h"

enum { TRIES = 20000, CONVERSION_TRIES = 100, TICKS_PER_US = 8, ADC_WAKES_US = 10 };
enum { BYTE_US = 10000000 / LINK_BAUD };
/* Its oscillator may be 3% off. A sync that seems further off than this had a gap in it. */
enum { MOST_CLOCK_ERROR_PERCENT = 5 };

/* The armrest's microseconds in ticks of the implant's own stopwatch, from the end of a sync. */
typedef struct {
    uint32_t start_ticks;
    uint32_t sync_ticks;
    uint32_t sync_us;
} timebase;

static const uint32_t ADC_READY = BIT(ADC_CR2_ADON) | 7U << ADC_CR2_EXTSEL | BIT(ADC_CR2_EXTTRIG);
static const uint8_t ADDRESS_PINS[] = {IMPLANT_ADDRESS_PINS};
static uint32_t faults;

void make_safe(void) {
    /* The implant drives nothing but its own detectors. */
}

/* 64 MHz from the internal oscillator, as there is no room for a crystal. */
static uint32_t start_clock(void) {
    const uint32_t setup = 14U << RCC_CFGR_PLLMUL | 4U << RCC_CFGR_PPRE1 | 2U << RCC_CFGR_ADCPRE;
    REG(FLASH_BASE, FLASH_ACR) = 2U << FLASH_ACR_LATENCY | BIT(FLASH_ACR_PRFTBE);
    REG(RCC_BASE, RCC_CFGR) = setup;
    REG(RCC_BASE, RCC_CR) |= BIT(RCC_CR_PLLON);
    if (await_bits(&REG(RCC_BASE, RCC_CR), BIT(RCC_CR_PLLRDY), BIT(RCC_CR_PLLRDY), TRIES)) {
        REG(RCC_BASE, RCC_CFGR) = setup | 2U << RCC_CFGR_SW;
        if (await_bits(&REG(RCC_BASE, RCC_CFGR), 3U << RCC_CFGR_SWS, 2U << RCC_CFGR_SWS, TRIES)) {
            return 64000000;
        }
    }
    faults |= LINK_FAULT_CLOCK;
    return 8000000;
}

static void start_pins(void) {
    static const uint8_t INPUTS[RECEIVER_INPUTS] = {IMPLANT_INPUT_PINS};
    for (int i = 0; i < RECEIVER_INPUTS; i++) {
        pin_mode(INPUTS[i], PIN_ANALOGUE);
    }
    pin_mode(IMPLANT_DRAIN_PIN, PIN_OUTPUT);
    pin_mode(IMPLANT_TX_PIN, PIN_OPEN_DRAIN_SERIAL);
    pin_mode(ADDRESS_PINS[0], PIN_PULLED_DOWN);
    pin_mode(ADDRESS_PINS[1], PIN_PULLED_DOWN);
}

static void start_peripherals(uint32_t hz) {
    clock_enable(1, BIT(RCC_APB1ENR_TIM2EN));
    clock_enable(2, BIT(RCC_APB2ENR_IOPAEN) | BIT(RCC_APB2ENR_IOPBEN) | BIT(RCC_APB2ENR_ADC1EN));
    clock_enable(IMPLANT_BUS, BIT(IMPLANT_CLOCK_BIT));
    start_pins();
    stopwatch_start(hz / 1000000 / TICKS_PER_US);
    serial_start(IMPLANT_BUS == 1 ? hz / 2 : hz, LINK_BAUD);
    REG(ADC1_BASE, ADC_SMPR2) = 03333333333; /* 28.5 cycles for each channel */
    REG(ADC1_BASE, ADC_CR2) = ADC_READY;
    (void)stopwatch_wait(stopwatch_now() + ADC_WAKES_US * TICKS_PER_US);
    REG(ADC1_BASE, ADC_CR2) = ADC_READY | BIT(ADC_CR2_CAL);
    if (!await_bits(&REG(ADC1_BASE, ADC_CR2), BIT(ADC_CR2_CAL), 0, TRIES)) {
        faults |= LINK_FAULT_ADC;
    }
    CORE_SYSTICK_RELOAD = hz / 100 - 1; /* wakes the loop to feed the watchdog */
    CORE_SYSTICK_CONTROL = 7;
}

static int32_t convert(receiver_input input, link_answer *answer) {
    static const uint8_t CHANNELS[RECEIVER_INPUTS] = {IMPLANT_CHANNELS};
    const uint32_t ended = BIT(ADC_SR_EOC);
    REG(ADC1_BASE, ADC_SQR3) = CHANNELS[input];
    REG(ADC1_BASE, ADC_CR2) = ADC_READY | BIT(ADC_CR2_SWSTART);
    if (!await_bits(&REG(ADC1_BASE, ADC_SR), ended, ended, CONVERSION_TRIES)) {
        answer->faults |= LINK_FAULT_ADC;
    }
    return (int32_t)(REG(ADC1_BASE, ADC_DR) & FULL_SCALE);
}

/* Measures the stopwatch against the sync that has just been read, whose body has this size. */
static timebase timebase_of_sync(size_t body_size, link_answer *answer) {
    const uint32_t gaps = LINK_WIRE_BYTES(body_size) - 1;
    timebase time = {serial_arrival(0), 0, gaps * BYTE_US};
    time.sync_ticks = (uint16_t)(time.start_ticks - serial_arrival(gaps));
    const uint32_t nominal = time.sync_us * TICKS_PER_US;
    const uint32_t margin = nominal * MOST_CLOCK_ERROR_PERCENT / 100;
    if (time.sync_ticks < nominal - margin || time.sync_ticks > nominal + margin) {
        answer->faults |= LINK_FAULT_CLOCK;
        time.sync_ticks = nominal;
    }
    return time;
}

static void wait(const timebase *time, uint32_t until_us, link_answer *answer) {
    const uint32_t until = time->start_ticks + until_us * time->sync_ticks / time->sync_us;
    if ((answer->faults & LINK_FAULT_TIMER) == 0 && !stopwatch_wait(until)) {
        answer->faults |= LINK_FAULT_TIMER;
    }
}

static void sense(const link_reader *sync) {
    const uint32_t frame = ((const link_sync *)link_body_of(sync))->frame;
    const uint32_t slot = (uint32_t)pin_read(ADDRESS_PINS[0]) + 2U * pin_read(ADDRESS_PINS[1]);
    link_answer answer = {(uint8_t)frame, (uint8_t)(slot + 1), (uint16_t)faults, {0}};
    const timebase time = timebase_of_sync(sync->body_size, &answer);
    for (uint32_t c = 0; c < LINK_COILS; c++) {
        const uint32_t slot_us = LINK_FIRST_SLOT_US + c * LINK_SLOT_US;
        pin_write(IMPLANT_DRAIN_PIN, true);
        wait(&time, slot_us + LINK_RELEASE_US, &answer);
        pin_write(IMPLANT_DRAIN_PIN, false);
        wait(&time, slot_us + LINK_SAMPLE_US, &answer);
        const int32_t positive = convert(POSITIVE_PEAK, &answer);
        answer.raw[c] = receiver_peak(positive, convert(NEGATIVE_PEAK, &answer));
    }
    answer.raw[LINK_COILS] = receiver_gravity(convert(GRAVITY_X, &answer));
    answer.raw[LINK_COILS + 1] = receiver_gravity(convert(GRAVITY_Y, &answer));
    wait(&time, LINK_FIRST_ANSWER_US + slot * LINK_ANSWER_US, &answer);
    serial_send((link_header){LINK_TYPE_ANSWER, 0, 0}, &answer, sizeof answer);
}

int main(void) {
    (void)watchdog_start(WATCHDOG_MS);
    start_peripherals(start_clock());
    for (;;) {
        const link_reader *sync = serial_receive();
        if (sync == NULL) {
            serial_idle(board_ticks);
        } else if (link_header_of(sync)->type == LINK_TYPE_SYNC &&
                   sync->body_size >= sizeof(link_sync)) {
            sense(sync);
        }
        watchdog_feed();
    }
}
