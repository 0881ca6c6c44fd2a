/* The sensing burst: the only code that touches a coil, in both armrests.
 *
 * It is a list of steps, each at its time on the stopwatch. The C armrest takes them in the
 * stopwatch's interrupt (sensing.c), and MicroPython waits for them (burst_wait.h). A second timer,
 * the guard, runs while a switch is closed, and ends the burst if it runs out. A native module can
 * have no variables of its own, so the caller owns the state. */
#ifndef KINEST_BURST_H
#define KINEST_BURST_H

#include "f405.h"
#include "link_frame.h"
#include "local_receiver.h"
#include "stopwatch.h"

enum { BURST_LATCHED = LINK_FAULT_CLOCK | LINK_FAULT_DUTY | LINK_FAULT_TIMER };
enum { DISCHARGE_NS = 1000, PULSE_DELAY_TICKS = 8, DISCHARGE_FUNCTION = 2, PWM_MODE_2 = 7 };
enum { POWER_TRIES = 1000, SYNC_TRIES = 4000 };
/* The duty limit: no coil closed for 200 us, and no bursts closer together than this. */
enum { GUARD_US = 180, SHORTEST_PERIOD_US = 9000 };
/* A later step would eat the 20 us between it and the implant's next one. */
enum { MOST_LATE_US = 15 };

typedef enum {
    BURST_IDLE,
    BURST_RELEASE, /* this and BURST_SAMPLE are for a local receiver */
    BURST_CLOSE,
    BURST_PULSE,
    BURST_OPEN,
    BURST_SAMPLE,
    BURST_RECONNECT,
    BURST_LISTEN
} burst_phase;

/* The latest that each edge has come in its slot, and the longest closure. */
typedef struct {
    uint32_t close_us;
    uint32_t pulse_us;
    uint32_t open_us;
    uint32_t closed_us;
} burst_edges;

/* tracker_module.py.in reads and writes the first four members. */
typedef struct {
    burst_edges edges;
    uint32_t quiet_frames; /* so many bursts are still to run without their pulses */
    uint32_t has_receiver;
    int16_t local_raw[LINK_CHANNELS];
    uint32_t next; /* a burst_phase */
    uint32_t coil;
    uint32_t faults;
    uint32_t asked_us; /* for a burst, whether or not one began */
    uint32_t began_us;
    uint32_t synced_us;
    uint32_t closed_at_us;
} burst;

static const uint8_t SWITCHES[LINK_COILS] = {SWITCH_PINS};

static inline void open_switches(void) {
    for (int c = 0; c < LINK_COILS; c++) {
        pin_write(SWITCHES[c], false);
    }
}

/* Opens every transmitter and connects the power coil. It is the first thing to run. */
static inline void burst_make_safe(void) {
    pins_enable();
    open_switches();
    pin_write(DISCHARGE_PIN, false);
    pin_mode(DISCHARGE_PIN, PIN_OUTPUT, 0, PIN_FLOATING);
    for (int c = 0; c < LINK_COILS; c++) {
        pin_mode(SWITCHES[c], PIN_OUTPUT, 0, PIN_FLOATING);
    }
    pin_write(POWER_REQUEST_PIN, false);
    pin_mode(POWER_REQUEST_PIN, PIN_OUTPUT, 0, PIN_FLOATING);
}

/* One pulse per start, high from the compare value to the end, so software has no say in its width.
 */
static inline void start_pulse_timer(void) {
    const uint32_t channel = DISCHARGE_CHANNEL - 1;
    REG(TIM3_BASE, TIM_CR1) = REG(TIM3_BASE, TIM_PSC) = 0;
    REG(TIM3_BASE, TIM_CCR1 + 4 * channel) = PULSE_DELAY_TICKS;
    REG(TIM3_BASE, TIM_ARR) = PULSE_DELAY_TICKS + TIMER_HZ / 1000000 * DISCHARGE_NS / 1000 - 1;
    REG(TIM3_BASE, TIM_EGR) = BIT(TIM_EGR_UG);
    REG(TIM3_BASE, TIM_CCMR1_Output + 4 * (channel / 2)) =
        (uint32_t)PWM_MODE_2 << (TIM_CCMR1_Output_OC1M + 8 * (channel % 2));
    REG(TIM3_BASE, TIM_CCER) = BIT(TIM_CCER_CC1E + 4 * channel);
    pin_mode(DISCHARGE_PIN, PIN_ALTERNATE, DISCHARGE_FUNCTION, PIN_FLOATING);
}

static inline void guard_stop(void) {
    REG(TIM7_BASE, TIM_CR1) = 0;
    REG(TIM7_BASE, TIM_CNT) = 0;
}

static inline bool guard_ran_out(void) {
    return (REG(TIM7_BASE, TIM_SR) & BIT(TIM_SR_UIF)) != 0;
}

/* Needs the core at 168 MHz, and the implants' serial port running. */
static inline void burst_start(burst *b) {
    clock_enable(1, BIT(RCC_APB1ENR_TIM2EN) | BIT(RCC_APB1ENR_TIM3EN) | BIT(RCC_APB1ENR_TIM7EN));
    pin_mode(POWER_STATE_PIN, PIN_INPUT, 0, PIN_PULLED_DOWN); /* a loose wire reads as connected */
    stopwatch_start(TIMER_HZ / 1000000);
    start_pulse_timer();
    guard_stop();
    REG(TIM7_BASE, TIM_PSC) = TIMER_HZ / 1000000 - 1;
    REG(TIM7_BASE, TIM_ARR) = GUARD_US - 1;
    REG(TIM7_BASE, TIM_CR1) = BIT(TIM_CR1_URS); /* so that loading the prescaler raises no flag */
    REG(TIM7_BASE, TIM_EGR) = BIT(TIM_EGR_UG);
    REG(TIM7_BASE, TIM_SR) = 0;
    if (b->has_receiver) {
        local_start();
    }
    b->next = BURST_IDLE;
    b->asked_us = b->began_us = stopwatch_now() - SHORTEST_PERIOD_US;
}

static inline bool power_becomes(bool open, uint32_t tries) {
    const uint32_t bit = BIT(POWER_STATE_PIN % 16);
    return await_bits(&REG(pin_port(POWER_STATE_PIN), GPIO_IDR), bit, open ? bit : 0, tries);
}

static inline uint32_t reconnect_power(void) {
    pin_write(POWER_REQUEST_PIN, false);
    return power_becomes(false, POWER_TRIES) ? 0 : (uint32_t)LINK_FAULT_POWER_SWITCH;
}

/* Ends the burst at once, with everything safe. */
static inline void burst_abort(burst *b, uint32_t faults) {
    open_switches();
    guard_stop();
    REG(TIM7_BASE, TIM_SR) = 0;
    if (faults & BURST_LATCHED) {
        burst_make_safe(); /* takes the discharge pin from a timer that may have stuck high */
    }
    b->faults |= faults | reconnect_power();
    b->next = BURST_IDLE;
}

/* The guard has run out. If the stopwatch does not agree that it is late, that has stopped. */
static inline void burst_overdue(burst *b) {
    open_switches();
    const bool agrees = stopwatch_now() - b->closed_at_us >= GUARD_US - MOST_LATE_US;
    burst_abort(b, agrees ? LINK_FAULT_DUTY : LINK_FAULT_TIMER);
}

/* When the next step is due, from the end of the sync frame. */
static inline uint32_t burst_due_us(const burst *b) {
    static const uint16_t INTO_SLOT_US[] = {
        [BURST_RELEASE] = LINK_RELEASE_US, [BURST_CLOSE] = LINK_CLOSE_US,
        [BURST_PULSE] = LINK_PULSE_US,     [BURST_OPEN] = LINK_OPEN_US,
        [BURST_SAMPLE] = LINK_SAMPLE_US,   [BURST_RECONNECT] = 0};
    if (b->next == BURST_LISTEN) {
        return LINK_FIRST_ANSWER_US + LINK_IMPLANTS * LINK_ANSWER_US;
    }
    return LINK_FIRST_SLOT_US + b->coil * LINK_SLOT_US + INTO_SLOT_US[b->next];
}

static inline void begin_slot(burst *b, uint32_t coil) {
    b->coil = coil;
    b->next = coil == LINK_COILS ? BURST_RECONNECT : b->has_receiver ? BURST_RELEASE : BURST_CLOSE;
}

static inline void keep_most(uint32_t *most, uint32_t value) {
    *most = value > *most ? value : *most;
}

/* The discharge is the sawtooth's fast edge. The current then recovers until the switch opens. */
static inline void step_pulse(burst *b) {
    if (!power_becomes(true, 0)) {
        burst_abort(b, LINK_FAULT_POWER_SWITCH);
        return;
    }
    if (b->quiet_frames == 0) {
        REG(TIM3_BASE, TIM_CR1) = BIT(TIM_CR1_OPM) | BIT(TIM_CR1_CEN);
    }
    b->next = BURST_OPEN;
}

static inline void step_open(burst *b) {
    pin_write(SWITCHES[b->coil], false);
    guard_stop();
    if (REG(TIM3_BASE, TIM_CR1) & BIT(TIM_CR1_CEN)) {
        burst_abort(b, LINK_FAULT_TIMER);
    } else if (b->has_receiver) {
        b->next = BURST_SAMPLE;
    } else {
        begin_slot(b, b->coil + 1);
    }
}

static inline void step_reconnect(burst *b) {
    b->faults |= reconnect_power();
    if (b->has_receiver) {
        b->faults |= local_read_gravity(&b->local_raw[LINK_COILS]);
    }
    b->quiet_frames -= b->quiet_frames > 0;
    b->next = BURST_LISTEN;
}

static inline void take_step(burst *b) {
    const uint32_t now_us = stopwatch_now();
    const uint32_t since_sync_us = now_us - b->synced_us;
    const uint32_t into_slot_us = since_sync_us - LINK_FIRST_SLOT_US - b->coil * LINK_SLOT_US;
    if (guard_ran_out()) {
        burst_overdue(b);
    } else if (b->next == BURST_LISTEN) {
        b->next = BURST_IDLE;
    } else if (b->next == BURST_RECONNECT) {
        step_reconnect(b);
    } else if (since_sync_us - burst_due_us(b) > MOST_LATE_US) {
        burst_abort(b, LINK_FAULT_LATE);
    } else if (b->next == BURST_RELEASE) {
        pin_write(LOCAL_DRAIN_PIN, false);
        b->next = BURST_CLOSE;
    } else if (b->next == BURST_CLOSE) {
        REG(TIM7_BASE, TIM_CR1) = BIT(TIM_CR1_OPM) | BIT(TIM_CR1_CEN);
        pin_write(SWITCHES[b->coil], true);
        b->closed_at_us = now_us;
        b->next = BURST_PULSE;
        keep_most(&b->edges.close_us, into_slot_us);
    } else if (b->next == BURST_PULSE) {
        step_pulse(b);
        keep_most(&b->edges.pulse_us, into_slot_us);
    } else if (b->next == BURST_OPEN) {
        step_open(b);
        keep_most(&b->edges.open_us, into_slot_us);
        keep_most(&b->edges.closed_us, now_us - b->closed_at_us);
    } else {
        b->faults |= local_read_peak(&b->local_raw[b->coil]);
        begin_slot(b, b->coil + 1);
    }
}

/* Sets the alarm for the next step, having taken any whose time has come. */
static inline void burst_arm(burst *b) {
    while (b->next != BURST_IDLE && !stopwatch_arm(b->synced_us + burst_due_us(b))) {
        take_step(b);
    }
    if (b->next == BURST_IDLE) {
        stopwatch_hush();
    }
}

/* Call when the stopwatch has rung. */
static inline void burst_step(burst *b) {
    if (b->next != BURST_IDLE) {
        take_step(b);
    }
    burst_arm(b);
}

/* The bytes follow each other without a gap, because the implants set their clocks by them. */
static inline void send_sync(uint32_t frame) {
    const link_sync sync = {frame};
    uint8_t wire[LINK_WIRE_BYTES(sizeof sync)];
    const size_t size = link_encode((link_header){LINK_TYPE_SYNC, 0, 0}, &sync, sizeof sync, wire);
    volatile uint32_t *status = &REG(TELEMETRY_USART, USART_SR);
    const uint32_t empty = BIT(USART_SR_TXE);
    for (size_t i = 0; i < size && await_bits(status, empty, empty, SYNC_TRIES); i++) {
        REG(TELEMETRY_USART, USART_DR) = wire[i];
    }
    (void)await_bits(status, BIT(USART_SR_TC), BIT(USART_SR_TC), SYNC_TRIES);
}

/* Opens the power coil and sends the sync; burst_arm must follow. The burst is over when `next` is
 * BURST_IDLE, and its readings are good if `faults` is then zero. */
static inline void burst_begin(burst *b, uint32_t frame) {
    const uint32_t now_us = stopwatch_now();
    const bool stopped = now_us == b->asked_us;
    b->asked_us = now_us;
    b->faults = 0;
    if (stopped || b->next != BURST_IDLE) {
        burst_abort(b, LINK_FAULT_TIMER);
        return;
    }
    if (now_us - b->began_us < SHORTEST_PERIOD_US) {
        b->faults = LINK_FAULT_LATE;
        return;
    }
    b->began_us = now_us;
    if (b->has_receiver) {
        pin_write(LOCAL_DRAIN_PIN, true);
    }
    pin_write(POWER_REQUEST_PIN, true);
    if (!power_becomes(true, POWER_TRIES)) {
        burst_abort(b, LINK_FAULT_POWER_SWITCH);
        return;
    }
    send_sync(frame);
    b->synced_us = stopwatch_now();
    begin_slot(b, 0);
}

#endif
