#include "serial.h"

#include BOARD_HEADER
#include "stopwatch.h"

/* An image that is short of RAM gives smaller sizes in its build.h. */
#ifndef SERIAL_LONGEST_BODY
#define SERIAL_LONGEST_BODY LINK_MOST_BODY
#define SERIAL_IN_BYTES SERIAL_RING
#define SERIAL_OUT_BYTES SERIAL_RING
#endif

/* Each head is written by the producer alone, and each tail by the consumer. */
static volatile struct {
    uint8_t bytes[SERIAL_IN_BYTES];
    uint32_t head;
    uint32_t tail;
} incoming;
static volatile struct {
    uint8_t bytes[SERIAL_OUT_BYTES];
    uint32_t head;
    uint32_t tail;
} outgoing;
static link_reader reader;
static struct {
    uint8_t wire[LINK_WIRE_BYTES(SERIAL_LONGEST_BODY)];
    size_t size;
    uint32_t command_crc;
} last_reply;
static volatile uint16_t arrivals[SERIAL_NOTES_ARRIVALS ? SERIAL_IN_BYTES : 1];

void serial_start(uint32_t bus_hz, uint32_t baud) {
    usart_start(SERIAL, bus_hz, baud);
    CORE_ENABLE_IRQ(SERIAL_IRQ);
}

void serial_handler(void) {
    static bool sending;
    const uint16_t now = SERIAL_NOTES_ARRIVALS ? (uint16_t)stopwatch_now() : 0;
    for (bool busy = true; busy;) {
        const uint32_t status = REG(SERIAL, USART_SR);
        busy = false;
        if (status & (BIT(USART_SR_RXNE) | BIT(USART_SR_ORE))) {
            const uint8_t byte = (uint8_t)REG(SERIAL, USART_DR);
            if (incoming.head - incoming.tail < SERIAL_IN_BYTES) {
                incoming.bytes[incoming.head % SERIAL_IN_BYTES] = byte;
                arrivals[SERIAL_NOTES_ARRIVALS ? incoming.head % SERIAL_IN_BYTES : 0] = now;
                incoming.head++;
                busy = true;
            }
        }
        if ((status & BIT(USART_SR_TXE)) && outgoing.tail != outgoing.head) {
            REG(SERIAL, USART_DR) = outgoing.bytes[outgoing.tail % SERIAL_OUT_BYTES];
            outgoing.tail++;
            busy = true;
        }
    }
    if (sending != (outgoing.tail != outgoing.head)) {
        sending = !sending;
        REG(SERIAL, USART_CR1) = USART_LISTENING | (sending ? BIT(USART_CR1_TXEIE) : 0);
    }
}

bool serial_has_input(void) {
    return incoming.tail != incoming.head;
}

uint32_t serial_arrival(uint32_t back) {
    return arrivals[SERIAL_NOTES_ARRIVALS ? (incoming.tail - 1 - back) % SERIAL_IN_BYTES : 0];
}

const link_reader *serial_receive(void) {
    while (incoming.tail != incoming.head) {
        const uint8_t byte = incoming.bytes[incoming.tail % SERIAL_IN_BYTES];
        incoming.tail++;
        if (link_read(&reader, byte)) {
            return &reader;
        }
    }
    return NULL;
}

static void transmit(const uint8_t *bytes, size_t size) {
    if (size > SERIAL_OUT_BYTES - (outgoing.head - outgoing.tail)) {
        return;
    }
    for (size_t i = 0; i < size; i++) {
        outgoing.bytes[(outgoing.head + i) % SERIAL_OUT_BYTES] = bytes[i];
    }
    outgoing.head += size;
    CORE_PEND_IRQ(SERIAL_IRQ);
}

void serial_send(link_header header, const void *body, size_t size) {
    if (outgoing.head - outgoing.tail < SERIAL_OUT_BYTES / 2) {
        uint8_t wire[LINK_WIRE_BYTES(sizeof(link_frame))];
        transmit(wire, link_encode(header, body, size, wire));
    }
}

void serial_idle(uint32_t tick) {
    interrupts_off();
    if (!serial_has_input() && board_ticks == tick) {
        sleep_until_interrupt();
    }
    interrupts_on();
}

static uint32_t crc_of(const link_reader *command) {
    return link_crc(0, link_header_of(command), sizeof(link_header) + command->body_size);
}

bool serial_repeated(const link_reader *command) {
    const bool repeated = last_reply.size > 0 && crc_of(command) == last_reply.command_crc &&
                          link_header_of(command)->type != LINK_TYPE_HELLO;
    if (repeated) {
        transmit(last_reply.wire, last_reply.size);
    }
    return repeated;
}

void serial_reply(const link_reader *command, uint8_t type, uint8_t status, const void *body,
                  size_t size) {
    const link_header header = {type, status, link_header_of(command)->tag};
    last_reply.size = link_encode(header, body, size, last_reply.wire);
    last_reply.command_crc = crc_of(command);
    transmit(last_reply.wire, last_reply.size);
}
