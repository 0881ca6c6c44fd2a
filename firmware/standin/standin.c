/* The native module's burst, for the stand-in pyboard, whose interpreter is not on the chip. */
#include "burst_wait.h"

static void start(burst *b) {
    burst_make_safe();
    burst_start(b);
}

/* The bench's interpreter.py finds the functions here, in place of a vector table. */
__attribute__((section(".vectors"), used)) static const struct {
    uint32_t stack;
    void (*make_safe)(void);
    void (*start)(burst *);
    uint32_t (*run)(burst *, uint32_t);
} ENTRIES = {0x20020000, burst_make_safe, start, burst_run};

void reset_handler(void);
void reset_handler(void) {
}
