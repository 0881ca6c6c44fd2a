#include "sensing.h"

#include "burst.h"
#include "serial.h"

/* Lower is more urgent. An edge waits for nothing, and a serial byte not for the sync. */
enum { EDGE_PRIORITY = 0x00, SERIAL_PRIORITY = 0x10, TICK_PRIORITY = 0x20 };
enum { KEPT_FRAMES = 4, TELEMETRY_RING = 256 };
/* Frames. An implant that falls silent is reported for a while, as coasting and then as lost. */
enum { IMPLANT_PATIENCE = 100 };

/* Written in interrupts. */
static burst pulses;
static volatile struct {
    uint32_t time_us;
    uint32_t faults;
} frames[KEPT_FRAMES];
static volatile uint32_t begun; /* counts of frames */
static volatile uint32_t ended;
static volatile uint32_t latched;
static volatile uint8_t ring[TELEMETRY_RING];
static volatile uint32_t ring_head;
static volatile bool news;

static volatile bool running;
static volatile uint32_t ring_tail;
static link_reader telemetry;
static link_answer answers[KEPT_FRAMES][LINK_IMPLANTS];
static uint32_t next_frame;
static uint32_t next_index;
static uint32_t frame_faults;
static uint32_t latest_faults;
static struct {
    uint32_t last_us;
    uint32_t patience;
} implants[LINK_IMPLANTS];

/* For `kinest board check`. */
static volatile bool timing_frames;
static volatile uint32_t slept_us;
static link_timing worst;

static void note_progress(void) {
    frames[(begun - 1) % KEPT_FRAMES].faults = pulses.faults;
    latched |= pulses.faults & BURST_LATCHED;
    if (pulses.next == BURST_IDLE) {
        ended = begun;
        news = true;
    }
}

void alarm_handler(void) {
    if (stopwatch_rang()) {
        burst_step(&pulses);
        note_progress();
    }
}

void guard_handler(void) {
    if (guard_ran_out()) {
        burst_overdue(&pulses);
        note_progress();
    }
}

void telemetry_handler(void) {
    while (REG(TELEMETRY_USART, USART_SR) & (BIT(USART_SR_RXNE) | BIT(USART_SR_ORE))) {
        const uint8_t byte = (uint8_t)REG(TELEMETRY_USART, USART_DR);
        if (ring_head - ring_tail < TELEMETRY_RING) {
            ring[ring_head % TELEMETRY_RING] = byte;
            ring_head++;
        }
        news |= byte == 0;
    }
}

static void time_frame(uint32_t now_us) {
    static uint32_t last_tick_us;
    static bool was_timing;
    if (timing_frames && was_timing) {
        keep_most(&worst.worst_frame_us, now_us - last_tick_us - slept_us);
    }
    was_timing = timing_frames;
    last_tick_us = now_us;
    slept_us = 0;
}

void on_tick(void) {
    const uint32_t now_us = stopwatch_now();
    time_frame(now_us);
    news = true;
    if (!running && pulses.next == BURST_IDLE) {
        return;
    }
    frames[begun % KEPT_FRAMES].time_us = now_us;
    begun++;
    if (latched == 0) {
        burst_begin(&pulses, begun - 1);
    }
    interrupts_off();
    if (latched == 0) {
        burst_arm(&pulses);
    }
    note_progress();
    interrupts_on();
}

void sensing_start(uint32_t board_faults) {
    latched = board_faults & BURST_LATCHED;
    if (latched != 0) {
        return;
    }
    clock_enable(TELEMETRY_BUS, BIT(TELEMETRY_CLOCK_BIT));
    pin_mode(TELEMETRY_TX_PIN, PIN_ALTERNATE, TELEMETRY_FUNCTION, PIN_PULLED_UP);
    pin_mode(TELEMETRY_RX_PIN, PIN_ALTERNATE, TELEMETRY_FUNCTION, PIN_PULLED_UP);
    usart_start(TELEMETRY_USART, bus_hz(TELEMETRY_BUS), LINK_BAUD);
    burst_start(&pulses);
    REG(TIM2_BASE, TIM_DIER) = BIT(TIM_DIER_CC1IE);
    REG(TIM7_BASE, TIM_DIER) = BIT(TIM_DIER_UIE);
    CORE_SYSTICK_PRIORITY = TICK_PRIORITY;
    CORE_IRQ_PRIORITY(SERIAL_IRQ) = CORE_IRQ_PRIORITY(TELEMETRY_IRQ) = SERIAL_PRIORITY;
    CORE_IRQ_PRIORITY(TIM2_IRQ) = CORE_IRQ_PRIORITY(TIM7_IRQ) = EDGE_PRIORITY;
    CORE_ENABLE_IRQ(TELEMETRY_IRQ);
    CORE_ENABLE_IRQ(TIM2_IRQ);
    CORE_ENABLE_IRQ(TIM7_IRQ);
}

void sensing_pause(bool paused) {
    running = !paused;
    /* If the stopwatch has stopped, the next tick ends the burst. */
    while (paused && ended != begun) {
        interrupts_off();
        if (ended != begun) {
            sleep_until_interrupt();
        }
        interrupts_on();
    }
}

static void read_answers(void) {
    for (; ring_tail != ring_head; ring_tail++) {
        if (link_read(&telemetry, ring[ring_tail % TELEMETRY_RING]) &&
            link_header_of(&telemetry)->type == LINK_TYPE_ANSWER &&
            telemetry.body_size >= sizeof(link_answer)) {
            const link_answer *answer = link_body_of(&telemetry);
            if (answer->address - 1U < LINK_IMPLANTS) {
                answers[answer->frame % KEPT_FRAMES][answer->address - 1] = *answer;
            }
        }
    }
}

static bool has_answered(uint32_t index) {
    const link_answer *answer = &answers[next_frame % KEPT_FRAMES][index];
    return answer->address != 0 && answer->frame == (uint8_t)next_frame;
}

/* An implant's turn is over when it or a later one has answered, or the frame has ended. */
static bool turn_is_over(uint32_t ended_frames) {
    bool over = (int32_t)(ended_frames - next_frame) > 0;
    for (uint32_t k = next_index; k < LINK_IMPLANTS; k++) {
        over |= has_answered(k);
    }
    return over;
}

/* False if the implant has been silent for too long to report. */
static bool take_turn(sensed *out) {
    link_answer *answer = &answers[next_frame % KEPT_FRAMES][next_index];
    const uint32_t burst_faults = frames[next_frame % KEPT_FRAMES].faults;
    const bool heard = has_answered(next_index);
    const uint32_t own_faults = heard ? answer->faults : 0;
    for (int c = 0; c < LINK_CHANNELS; c++) {
        const bool sound = heard && own_faults == 0 && burst_faults == 0;
        out->raw[c] = sound ? answer->raw[c] : (int16_t)LINK_MISSING;
    }
    answer->address = 0;
    worst.implant_faults[next_index] |= (uint8_t)own_faults;
    frame_faults |= burst_faults | link_implant_faults(own_faults);
    out->index = next_index;
    out->time_us = frames[next_frame % KEPT_FRAMES].time_us;
    out->elapsed_us = out->time_us - implants[next_index].last_us;
    implants[next_index].last_us = out->time_us;
    uint32_t *patience = &implants[next_index].patience;
    *patience = heard ? IMPLANT_PATIENCE : *patience - (*patience > 0);
    return *patience > 0;
}

bool sensing_next(sensed *out) {
    news = false;
    const uint32_t ended_frames = ended; /* before the answers, so that none of them is missed */
    read_answers();
    if (begun - next_frame >= KEPT_FRAMES - 1) { /* a long command has kept it waiting */
        next_frame = begun - 1;
        next_index = 0;
    }
    while (next_frame != begun && turn_is_over(ended_frames)) {
        const bool reported = take_turn(out);
        if (++next_index == LINK_IMPLANTS) {
            next_index = 0;
            next_frame++;
            latest_faults = frame_faults;
            frame_faults = 0;
        }
        if (reported) {
            news = true;
            return true;
        }
    }
    return false;
}

void sensing_done(const sensed *readings) {
    keep_most(&worst.worst_latency_us, stopwatch_now() - readings->time_us);
}

void sensing_sleep(void) {
    for (bool idle = true; idle;) {
        interrupts_off();
        idle = !news && !serial_has_input();
        if (idle && timing_frames) {
            const uint32_t from_us = stopwatch_now();
            sleep_until_interrupt();
            slept_us += stopwatch_now() - from_us;
        } else if (idle) {
            sleep_until_interrupt();
        }
        interrupts_on();
    }
}

uint32_t sensing_frames(void) {
    return begun;
}

uint32_t sensing_faults(void) {
    return latched | latest_faults;
}

void sensing_probe(const link_probe *probe, link_timing *timing) {
    interrupts_off();
    *timing = worst;
    timing->now_us = stopwatch_now();
    timing->close_us = pulses.edges.close_us;
    timing->pulse_us = pulses.edges.pulse_us;
    timing->open_us = pulses.edges.open_us;
    timing->closed_us = pulses.edges.closed_us;
    if (probe->restart) {
        worst = (link_timing){0};
        pulses.edges = (burst_edges){0};
        pulses.quiet_frames = probe->quiet_frames;
        timing_frames = true;
    }
    interrupts_on();
}
