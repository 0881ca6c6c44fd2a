/* Registers that the STM32F405 and the STM32F103 share. Names follow the vendor's SVD files, and a
 * test holds them to it: GROUP_REGISTER is an offset, and GROUP_REGISTER_FIELD a bit position. */
#ifndef KINEST_STM32_H
#define KINEST_STM32_H

#include <stdbool.h>
#include <stdint.h>

#define REG(base, offset) (*(volatile uint32_t *)(uintptr_t)((base) + (offset)))
#define BIT(position) (1U << (position))

#define USART_SR 0x00
#define USART_SR_ORE 3
#define USART_SR_RXNE 5
#define USART_SR_TC 6
#define USART_SR_TXE 7
#define USART_DR 0x04
#define USART_BRR 0x08
#define USART_CR1 0x0C
#define USART_CR1_RE 2
#define USART_CR1_TE 3
#define USART_CR1_RXNEIE 5
#define USART_CR1_TXEIE 7
#define USART_CR1_UE 13

#define TIM2_BASE 0x40000000
#define TIM_CR1 0x00
#define TIM_CR1_CEN 0
#define TIM_CR1_URS 2
#define TIM_CR1_OPM 3
#define TIM_DIER 0x0C
#define TIM_DIER_UIE 0
#define TIM_DIER_CC1IE 1
#define TIM_SR 0x10
#define TIM_SR_UIF 0
#define TIM_SR_CC1IF 1
#define TIM_EGR 0x14
#define TIM_EGR_UG 0
#define TIM_CCMR1_Output 0x18
#define TIM_CCMR1_Output_OC1M 4
#define TIM_CCER 0x20
#define TIM_CCER_CC1E 0
#define TIM_CNT 0x24
#define TIM_PSC 0x28
#define TIM_ARR 0x2C
#define TIM_CCR1 0x34

#define IWDG_BASE 0x40003000
#define IWDG_KR 0x00
#define IWDG_PR 0x04
#define IWDG_RLR 0x08
#define IWDG_SR 0x0C
#define IWDG_SR_PVU 0
#define IWDG_SR_RVU 1

/* The core's own, from the ARMv7-M architecture. */
#define CORE_SYSTICK_CONTROL REG(0xE000E010, 0)
#define CORE_SYSTICK_RELOAD REG(0xE000E014, 0)
#define CORE_SYSTICK_PRIORITY (*(volatile uint8_t *)0xE000ED23)
#define CORE_IRQ_PRIORITY(irq) (((volatile uint8_t *)0xE000E400)[irq])
#define CORE_PEND_IRQ(irq) (REG(0xE000E200, 4 * ((irq) / 32)) = BIT((irq) % 32))
#define CORE_ENABLE_IRQ(irq) (REG(0xE000E100, 4 * ((irq) / 32)) = BIT((irq) % 32))

enum {
    USART_LISTENING = BIT(USART_CR1_UE) | BIT(USART_CR1_TE) | BIT(USART_CR1_RE) |
    BIT(USART_CR1_RXNEIE)
};

static inline void interrupts_off(void) {
    __asm__ volatile("cpsid i" ::: "memory");
}

static inline void interrupts_on(void) {
    __asm__ volatile("cpsie i" ::: "memory");
}

/* Call with interrupts off, so that one cannot slip in between a check and the sleep. */
static inline void sleep_until_interrupt(void) {
    __asm__ volatile("wfi" ::: "memory");
}

/* Waits for bits to take a value. The bound is a count, so it holds even if every clock is dead. */
static inline bool await_bits(const volatile uint32_t *reg, uint32_t mask, uint32_t value,
                              uint32_t tries) {
    while ((*reg & mask) != value) {
        if (tries-- == 0) {
            return false;
        }
    }
    return true;
}

/* Sends and receives 8N1, with an interrupt for each byte that comes. */
static inline void usart_start(uint32_t usart, uint32_t bus_hz, uint32_t baud) {
    REG(usart, USART_BRR) = (bus_hz + baud / 2) / baud;
    REG(usart, USART_CR1) = USART_LISTENING;
}

/* Each image supplies these. `make_safe` runs on any processor fault. */
int main(void);
void make_safe(void);
void on_tick(void);

#endif
