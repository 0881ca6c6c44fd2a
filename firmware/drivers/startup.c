/* The vector table, and the two library functions that a compiler may call by itself. */
#include <stddef.h>

#include BOARD_HEADER
#include "serial.h"

extern uint32_t stack_top[], bss_start[], bss_end[];
volatile uint32_t board_ticks;

void reset_handler(void);
void reset_handler(void) {
    for (volatile uint32_t *word = bss_start; word < bss_end; word++) {
        *word = 0;
    }
    REG(0xE000ED08, 0) = 0x08000000; /* a bootloader's jump leaves its own vectors in use */
    (void)main();
}

/* The watchdog then resets the chip. */
static void fault_handler(void) {
    interrupts_off();
    make_safe();
    for (;;) {
        sleep_until_interrupt();
    }
}

/* An image that has work for every tick supplies its own. */
__attribute__((weak)) void on_tick(void) {
}

static void tick_handler(void) {
    board_ticks++;
    on_tick();
}

#ifdef TIM7_IRQ
/* Only the armrest enables these, and it supplies its own. */
void alarm_handler(void) __attribute__((weak, alias("fault_handler")));
void guard_handler(void) __attribute__((weak, alias("fault_handler")));
void telemetry_handler(void) __attribute__((weak, alias("fault_handler")));
#endif

typedef union {
    void (*handler)(void);
    uint32_t *stack;
} vector;

/* Configurable faults are left off, so they all arrive as the hard fault. */
__attribute__((section(".vectors"), used)) static const vector VECTORS[] = {
    {.stack = stack_top},
    {reset_handler},
    {fault_handler},
    {fault_handler},
    [15] = {tick_handler},
    [16 + SERIAL_IRQ] = {serial_handler},
#ifdef TIM7_IRQ
    [16 + TIM2_IRQ] = {alarm_handler},
    [16 + TIM7_IRQ] = {guard_handler},
    [16 + TELEMETRY_IRQ] = {telemetry_handler},
#endif
};

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the ARM ABI's names */
#define COPY(name)                                                                                 \
    void name(volatile uint8_t *to, const uint8_t *from, size_t size);                             \
    void name(volatile uint8_t *to, const uint8_t *from, size_t size) {                            \
        while (size-- > 0) {                                                                       \
            *to++ = *from++;                                                                       \
        }                                                                                          \
    }
#define CLEAR(name)                                                                                \
    void name(volatile uint8_t *to, size_t size);                                                  \
    void name(volatile uint8_t *to, size_t size) {                                                 \
        while (size-- > 0) {                                                                       \
            *to++ = 0;                                                                             \
        }                                                                                          \
    }
COPY(__aeabi_memcpy)
COPY(__aeabi_memcpy4)
COPY(__aeabi_memcpy8)
CLEAR(__aeabi_memclr)
CLEAR(__aeabi_memclr4)
CLEAR(__aeabi_memclr8)
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
