/* The STM32F103; see stm32.h. */
#ifndef KINEST_F103_H
#define KINEST_F103_H

#include "stm32.h"
#include "wiring.h"

#define RCC_BASE 0x40021000
#define RCC_CR 0x00
#define RCC_CR_PLLON 24
#define RCC_CR_PLLRDY 25
#define RCC_CFGR 0x04
#define RCC_CFGR_SW 0
#define RCC_CFGR_SWS 2
#define RCC_CFGR_PPRE1 8
#define RCC_CFGR_ADCPRE 14
#define RCC_CFGR_PLLMUL 18
#define RCC_APB2ENR 0x18
#define RCC_APB2ENR_IOPAEN 2
#define RCC_APB2ENR_IOPBEN 3
#define RCC_APB2ENR_ADC1EN 9
#define RCC_APB1ENR 0x1C
#define RCC_APB1ENR_TIM2EN 0

#define FLASH_BASE 0x40022000
#define FLASH_ACR 0x00
#define FLASH_ACR_LATENCY 0
#define FLASH_ACR_PRFTBE 4

#define GPIOA_BASE 0x40010800
#define GPIOB_BASE 0x40010C00
#define GPIO_CRL 0x00
#define GPIO_IDR 0x08
#define GPIO_BSRR 0x10

#define ADC1_BASE 0x40012400
#define ADC_SR 0x00
#define ADC_SR_EOC 1
#define ADC_CR2 0x08
#define ADC_CR2_ADON 0
#define ADC_CR2_CAL 2
#define ADC_CR2_EXTSEL 17
#define ADC_CR2_EXTTRIG 20
#define ADC_CR2_SWSTART 22
#define ADC_SMPR2 0x10
#define ADC_SQR3 0x34
#define ADC_DR 0x4C

enum { SERIAL = IMPLANT_USART, SERIAL_IRQ = IMPLANT_IRQ, SERIAL_RING = 128 };
enum { SERIAL_NOTES_ARRIVALS = 1 };
/* A pin's four bits of configuration. It is pulled down because its output is low. */
enum { PIN_ANALOGUE = 0x0, PIN_OUTPUT = 0x2, PIN_PULLED_DOWN = 0x8, PIN_OPEN_DRAIN_SERIAL = 0xD };

static inline void clock_enable(int bus, uint32_t bits) {
    REG(RCC_BASE, bus == 1 ? RCC_APB1ENR : RCC_APB2ENR) |= bits;
}

/* Pins are numbered sixteen to a port. */
static inline uint32_t pin_port(uint32_t pin) {
    return GPIOA_BASE + pin / 16 * (GPIOB_BASE - GPIOA_BASE);
}

static inline void pin_mode(uint32_t pin, uint32_t mode) {
    volatile uint32_t *setup = &REG(pin_port(pin), GPIO_CRL + 4 * (pin % 16 / 8));
    *setup = (*setup & ~(15U << 4 * (pin % 8))) | mode << 4 * (pin % 8);
}

static inline void pin_write(uint32_t pin, bool high) {
    REG(pin_port(pin), GPIO_BSRR) = BIT(high ? pin % 16 : pin % 16 + 16);
}

static inline bool pin_read(uint32_t pin) {
    return (REG(pin_port(pin), GPIO_IDR) & BIT(pin % 16)) != 0;
}

#endif
