#include "f405.h"

#include "link_messages.h"
#include "serial.h"
#include "watchdog.h"

/* Tens of milliseconds at 16 MHz; a crystal starts in about two. */
enum { CLOCK_TRIES = 50000, INTERNAL_HZ = 16000000 };

static bool start_pll(void) {
    volatile uint32_t *control = &REG(RCC_BASE, RCC_CR);
    *control |= BIT(RCC_CR_HSEON);
    if (!await_bits(control, BIT(RCC_CR_HSERDY), BIT(RCC_CR_HSERDY), CLOCK_TRIES)) {
        return false;
    }
    /* 336 MHz, then halved; bit 29 is reserved, and set from reset. */
    REG(RCC_BASE, RCC_PLLCFGR) = (uint32_t)CRYSTAL_DIVIDER << RCC_PLLCFGR_PLLM0 |
                                 (uint32_t)PLL_MULTIPLIER << RCC_PLLCFGR_PLLN0 |
                                 BIT(RCC_PLLCFGR_PLLSRC) | 7U << RCC_PLLCFGR_PLLQ0 | BIT(29);
    *control |= BIT(RCC_CR_PLLON);
    if (!await_bits(control, BIT(RCC_CR_PLLRDY), BIT(RCC_CR_PLLRDY), CLOCK_TRIES)) {
        return false;
    }
    REG(FLASH_BASE, FLASH_ACR) =
        5U << FLASH_ACR_LATENCY | BIT(FLASH_ACR_PRFTEN) | BIT(FLASH_ACR_ICEN) | BIT(FLASH_ACR_DCEN);
    (void)REG(FLASH_BASE, FLASH_ACR);
    const uint32_t dividers = 5U << RCC_CFGR_PPRE1 | 4U << RCC_CFGR_PPRE2; /* by 4, and by 2 */
    REG(RCC_BASE, RCC_CFGR) = dividers;
    REG(RCC_BASE, RCC_CFGR) = dividers | 2U << RCC_CFGR_SW0;
    if (!await_bits(&REG(RCC_BASE, RCC_CFGR), 3U << RCC_CFGR_SWS0, 2U << RCC_CFGR_SWS0,
                    CLOCK_TRIES)) {
        REG(RCC_BASE, RCC_CFGR) = 0;
        return false;
    }
    return true;
}

uint32_t board_start(void) {
    (void)watchdog_start(WATCHDOG_LONG_MS);
    const bool fast = start_pll();
    uint32_t faults = fast ? 0 : (uint32_t)LINK_FAULT_CLOCK;
    if (REG(RCC_BASE, RCC_CSR) & BIT(RCC_CSR_WDGRSTF)) {
        faults |= LINK_FAULT_WATCHDOG;
    }
    REG(RCC_BASE, RCC_CSR) |= BIT(RCC_CSR_RMVF);
    pins_enable();
    clock_enable(HOST_BUS, BIT(HOST_CLOCK_BIT));
    pin_mode(HOST_TX_PIN, PIN_ALTERNATE, HOST_FUNCTION, PIN_PULLED_UP);
    pin_mode(HOST_RX_PIN, PIN_ALTERNATE, HOST_FUNCTION, PIN_PULLED_UP);
    serial_start(fast ? bus_hz(HOST_BUS) : INTERNAL_HZ, HOST_BAUD);
    CORE_SYSTICK_RELOAD = (fast ? CORE_HZ : INTERNAL_HZ) / (1000000 / LINK_FRAME_US) - 1;
    CORE_SYSTICK_CONTROL = 7; /* on, with its interrupt, from the core's clock */
    return faults;
}
