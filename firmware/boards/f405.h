/* The STM32F405; see stm32.h. */
#ifndef KINEST_F405_H
#define KINEST_F405_H

#include "stm32.h"
#include "wiring.h"

#define RCC_BASE 0x40023800
#define RCC_CR 0x00
#define RCC_CR_HSEON 16
#define RCC_CR_HSERDY 17
#define RCC_CR_PLLON 24
#define RCC_CR_PLLRDY 25
#define RCC_PLLCFGR 0x04
#define RCC_PLLCFGR_PLLM0 0
#define RCC_PLLCFGR_PLLN0 6
#define RCC_PLLCFGR_PLLSRC 22
#define RCC_PLLCFGR_PLLQ0 24
#define RCC_CFGR 0x08
#define RCC_CFGR_SW0 0
#define RCC_CFGR_SWS0 2
#define RCC_CFGR_PPRE1 10
#define RCC_CFGR_PPRE2 13
#define RCC_AHB1ENR 0x30
#define RCC_AHB1ENR_GPIOAEN 0
#define RCC_APB1ENR 0x40
#define RCC_APB1ENR_TIM2EN 0
#define RCC_APB1ENR_TIM3EN 1
#define RCC_APB1ENR_TIM7EN 5
#define RCC_APB2ENR 0x44
#define RCC_APB2ENR_ADC1EN 8
#define RCC_CSR 0x74
#define RCC_CSR_RMVF 24
#define RCC_CSR_WDGRSTF 29

#define FLASH_BASE 0x40023C00
#define FLASH_ACR 0x00
#define FLASH_ACR_LATENCY 0
#define FLASH_ACR_PRFTEN 8
#define FLASH_ACR_ICEN 9
#define FLASH_ACR_DCEN 10
#define FLASH_ACR_DCRST 12
#define FLASH_KEYR 0x04
#define FLASH_SR 0x0C
#define FLASH_SR_OPERR 1
#define FLASH_SR_WRPERR 4
#define FLASH_SR_PGAERR 5
#define FLASH_SR_PGPERR 6
#define FLASH_SR_PGSERR 7
#define FLASH_SR_BSY 16
#define FLASH_CR 0x10
#define FLASH_CR_PG 0
#define FLASH_CR_SER 1
#define FLASH_CR_SNB 3
#define FLASH_CR_PSIZE 8
#define FLASH_CR_STRT 16
#define FLASH_CR_LOCK 31

#define GPIOA_BASE 0x40020000
#define GPIOB_BASE 0x40020400
#define GPIO_MODER 0x00
#define GPIO_PUPDR 0x0C
#define GPIO_IDR 0x10
#define GPIO_BSRR 0x18
#define GPIO_AFRL 0x20

#define TIM2_IRQ 28
#define TIM3_BASE 0x40000400
#define TIM7_BASE 0x40001400
#define TIM7_IRQ 55

#define ADC1_BASE 0x40012000
#define ADC_SR 0x00
#define ADC_SR_EOC 1
#define ADC_CR2 0x08
#define ADC_CR2_ADON 0
#define ADC_CR2_SWSTART 30
#define ADC_SMPR1 0x0C
#define ADC_SMPR2 0x10
#define ADC_SQR3 0x34
#define ADC_DR 0x4C
#define C_ADC_BASE 0x40012300
#define C_ADC_CCR 0x04
#define C_ADC_CCR_ADCPRE 16

enum { SERIAL = HOST_USART, SERIAL_IRQ = HOST_IRQ, SERIAL_RING = 2048 };
enum { SERIAL_NOTES_ARRIVALS = 0 };
/* A divided bus doubles its timers' clock. */
enum { CORE_HZ = 168000000, APB1_HZ = CORE_HZ / 4, APB2_HZ = CORE_HZ / 2, TIMER_HZ = 2 * APB1_HZ };
enum { PIN_INPUT, PIN_OUTPUT, PIN_ALTERNATE, PIN_ANALOGUE };
enum { PIN_FLOATING, PIN_PULLED_UP, PIN_PULLED_DOWN };
enum { PORTS = 5 };

/* Starts the watchdog; 168 MHz from the crystal or, as a fault, the internal 16 MHz; the host's
 * serial line; and the tick. Returns fault bits. */
uint32_t board_start(void);

/* The armrest's interrupts. */
void alarm_handler(void);
void guard_handler(void);
void telemetry_handler(void);

static inline uint32_t bus_hz(int bus) {
    return bus == 1 ? APB1_HZ : APB2_HZ;
}

/* A clock needs two cycles to arrive, so these read the register back. */
static inline void clock_enable(int bus, uint32_t bits) {
    volatile uint32_t *enabled = &REG(RCC_BASE, bus == 1 ? RCC_APB1ENR : RCC_APB2ENR);
    *enabled |= bits;
    (void)*enabled;
}

static inline void pins_enable(void) {
    REG(RCC_BASE, RCC_AHB1ENR) |= (BIT(PORTS) - 1) << RCC_AHB1ENR_GPIOAEN;
    (void)REG(RCC_BASE, RCC_AHB1ENR);
}

/* Pins are numbered sixteen to a port. */
static inline uint32_t pin_port(uint32_t pin) {
    return GPIOA_BASE + pin / 16 * (GPIOB_BASE - GPIOA_BASE);
}

static inline void set_field(volatile uint32_t *reg, uint32_t index, uint32_t bits,
                             uint32_t value) {
    *reg = (*reg & ~((BIT(bits) - 1) << bits * index)) | value << bits * index;
}

static inline void pin_mode(uint32_t pin, uint32_t mode, uint32_t function, uint32_t pull) {
    set_field(&REG(pin_port(pin), GPIO_AFRL + 4 * (pin % 16 / 8)), pin % 8, 4, function);
    set_field(&REG(pin_port(pin), GPIO_PUPDR), pin % 16, 2, pull);
    set_field(&REG(pin_port(pin), GPIO_MODER), pin % 16, 2, mode);
}

static inline void pin_write(uint32_t pin, bool high) {
    REG(pin_port(pin), GPIO_BSRR) = BIT(high ? pin % 16 : pin % 16 + 16);
}

#endif
