/* What a block of instructions costs.
 *
 * Cycle counts follow the Cortex-M3 and M4 technical reference manuals, with two cycles to refill
 * the pipeline. Flash follows the reference manuals' wait states, prefetch and caches. */
#ifndef KINEST_CYCLES_H
#define KINEST_CYCLES_H

#include <stddef.h>

#include "machine.h"

enum {
    REFILL_CYCLES = 2,
    DIVIDE_CYCLES = 7,
    FLOAT_DIVIDE_CYCLES = 14,
    M3_LONG_MULTIPLY_CYCLES = 4
};

/* The F103 reads 8 bytes of flash at a time, and the F405 16. */
static uint32_t line_bits(const core *c) {
    return c->is_m3 ? 3 : 4;
}

static uint32_t line_of(const core *c, uint32_t address) {
    return (address - FLASH_START) >> line_bits(c);
}

static const uint8_t *memory_at(const core *c, uint32_t address) {
    if (address - FLASH_START < FLASH_BYTES) {
        return &c->flash[address - FLASH_START];
    }
    return address - RAM_START < c->ram_bytes ? &c->ram[address - RAM_START] : NULL;
}

static bool hits(cache *c, uint32_t line, uint32_t size) {
    if (c->filled_at[line] != 0 && c->fills - c->filled_at[line] < size) {
        return true;
    }
    c->filled_at[line] = ++c->fills;
    return false;
}

static uint32_t bits_in(uint32_t list) {
    return (uint32_t)__builtin_popcount(list);
}

static bool is_narrow_load(uint32_t op) {
    const bool literal = op >> 11 == 0x09;
    const bool by_register = op >> 9 >= 0x2B && op >> 9 <= 0x2F;
    const bool by_offset = op >> 12 >= 0x6 && op >> 12 <= 0x9 && (op & 0x0800) != 0;
    return literal || by_register || by_offset;
}

static bool is_wide_load(uint32_t op) {
    return (op & 0xFE10) == 0xF810;
}

static uint32_t narrow_cycles(uint32_t op) {
    if ((op & 0xF600) == 0xB400) { /* PUSH, POP */
        return 1 + bits_in(op & 0x1FF);
    }
    return op >> 12 == 0xC ? 1 + bits_in(op & 0xFF) : 1; /* LDM, STM */
}

static uint32_t wide_cycles(uint32_t op, uint32_t second, bool is_m3) {
    if ((op & 0xFE40) == 0xE800) { /* LDM, STM */
        return 1 + bits_in(second);
    }
    if ((op & 0xFE40) == 0xE840) { /* LDRD, STRD; or a table branch */
        return (op & 0x0120) != 0 ? 3 : 2;
    }
    if ((op & 0xFFD0) == 0xFB90) {
        return DIVIDE_CYCLES;
    }
    if ((op & 0xFF80) == 0xFB80) {
        return is_m3 ? M3_LONG_MULTIPLY_CYCLES : 1;
    }
    if ((op & 0xFE00) == 0xEC00) { /* VLDR, VSTR; or several registers */
        return (op & 0x0120) == 0x0100 ? 2 : 1 + (second & 0x3F);
    }
    return (op & 0xFFB0) == 0xEE80 && (second & 0x10) == 0 ? FLOAT_DIVIDE_CYCLES : 1;
}

static uint32_t halfword(const uint8_t *code) {
    return code[0] | (uint32_t)code[1] << 8;
}

static block decode(const uint8_t *code, uint32_t address, uint32_t size, bool is_m3) {
    block b = {address, size, halfword(code), 0, false, false};
    bool after_load = false;
    uint32_t left_in_it = 0;
    for (uint32_t at = 0; at < size;) {
        const uint32_t op = halfword(code + at);
        const bool wide = op >= 0xE800;
        const bool load = wide ? is_wide_load(op) : is_narrow_load(op);
        b.cycles += wide ? wide_cycles(op, halfword(code + at + 2), is_m3) : narrow_cycles(op);
        b.cycles += load && !after_load;                      /* neighbouring loads overlap */
        b.unmasks |= op == 0xB662 || (op & 0xFFF0) == 0xF380; /* CPSIE, MSR */
        left_in_it -= left_in_it > 0;
        if ((op & 0xFF00) == 0xBF00 && (op & 0xF) != 0) {
            left_in_it = 4 - (uint32_t)__builtin_ctz(op);
        }
        after_load = load;
        at += wide ? 4 : 2;
    }
    b.ends_inside_it = left_in_it > 0;
    return b;
}

static const block *block_at(machine *m, uint32_t address, uint32_t size) {
    static const block ELSEWHERE = {0};
    const core *c = &m->shared;
    const uint8_t *code = memory_at(c, address);
    if (code == NULL) {
        return &ELSEWHERE;
    }
    block *b = &m->known[address / 2 % KNOWN_BLOCKS];
    if (b->address != address || b->size != size || b->first_halfword != halfword(code)) {
        *b = decode(code, address, size, c->is_m3);
    }
    return b;
}

/* A line that follows the one before has been on its way while that one ran. */
static double fetch_cycles(machine *m, const block *b, bool jumped) {
    const core *c = &m->shared;
    if (b->address - FLASH_START >= FLASH_BYTES) {
        /* In RAM, fetches share the system bus with data, and take a cycle more to start. */
        return b->size / 16.0 + jumped;
    }
    const uint32_t first = line_of(c, b->address);
    const uint32_t last = line_of(c, b->address + b->size - 1);
    const double line_cycles = (double)(b->cycles << line_bits(c)) / b->size;
    const double unhidden = c->wait_states + 1 > line_cycles ? c->wait_states + 1 - line_cycles : 0;
    double cycles = 0;
    for (uint32_t line = first; line <= last; line++) {
        if (line != m->latest_line && !hits(&m->code, line, c->code_lines)) {
            const bool prefetched = c->prefetches && line == m->latest_line + 1;
            cycles += prefetched ? unhidden : c->wait_states;
        }
        m->latest_line = line;
    }
    return cycles;
}

static double cycles_of(machine *m, const block *b) {
    const bool jumped = b->address != m->previous.address + m->previous.size;
    return b->cycles + REFILL_CYCLES * jumped + fetch_cycles(m, b, jumped);
}

#endif
