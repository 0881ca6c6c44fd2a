/* The main loop of an image that answers numbers with numbers. Include the board's header first. */
#ifndef KINEST_NUMBERS_H
#define KINEST_NUMBERS_H

#include "serial.h"
#include "watchdog.h"

/* A command's numbers, or NULL if they are malformed. */
static inline const link_numbers *numbers_of(const link_reader *command) {
    const link_numbers *given = link_body_of(command);
    const bool sound = command->body_size >= 8 && given->count == command->body_size / 8 - 1 &&
                       link_numbers_are_sound(given->count, given->numbers);
    return sound ? given : NULL;
}

/* `compute` fills in the answer, and returns its status. */
__attribute__((noreturn)) static inline void
serve_numbers(uint32_t board, uint8_t (*compute)(const link_reader *), link_numbers *answer) {
    const link_info info = {LINK_PROTOCOL, board, MODEL_HASH, board_start(), 0, 0, 0};
    for (;;) {
        watchdog_feed();
        const link_reader *command = serial_receive();
        if (command == NULL) {
            serial_idle(board_ticks);
        } else if (link_header_of(command)->type == LINK_TYPE_HELLO) {
            serial_reply(command, LINK_TYPE_INFO, LINK_STATUS_OK, &info, sizeof info);
        } else if (!serial_repeated(command)) {
            answer->flags = answer->count = 0;
            const uint8_t status = compute(command);
            serial_reply(command, LINK_TYPE_NUMBERS, status, answer, 8 + 8 * answer->count);
        }
    }
}

#endif
