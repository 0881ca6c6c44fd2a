/* The board's buffered serial line, in frames. */
#ifndef KINEST_SERIAL_H
#define KINEST_SERIAL_H

#include "link_frame.h"

extern volatile uint32_t board_ticks; /* one per frame period */

void serial_start(uint32_t bus_hz, uint32_t baud);
void serial_handler(void);

/* The next sound frame, or null. It stays until the next call. */
const link_reader *serial_receive(void);

bool serial_has_input(void);

/* On the implant: the stopwatch when the last byte that was read came in, or so many before it. */
uint32_t serial_arrival(uint32_t back);

/* Queues a frame no longer than a link_frame, or drops it whole if the line is so far behind that a
 * reply would be late. */
void serial_send(link_header header, const void *body, size_t size);

/* Sleeps, unless bytes have come or the tick has moved on from `tick`. */
void serial_idle(uint32_t tick);

/* Whether this command is the previous one again; its reply has then been sent again. */
bool serial_repeated(const link_reader *command);
void serial_reply(const link_reader *command, uint8_t type, uint8_t status, const void *body,
                  size_t size);

#endif
