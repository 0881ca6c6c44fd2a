/* Passes accesses of registers on to Python, apart from those that it has said it can do without.
 */
#ifndef KINEST_REGISTERS_H
#define KINEST_REGISTERS_H

#include "machine.h"

enum { POLLS_BEFORE_SKIP = 6, PAGE_BITS = 10, THUMB = 1 << 24 };

/* Unicorn gives offsets, so each range of registers has its start beside its machine. */
typedef struct {
    machine *owner;
    uint32_t start;
} window;

/* Before it calls a hook, Unicorn stores the state of any IT block that the access is in. It never
 * clears that, so the next block's first instructions would be conditional. */
static void forget_it_block(const core *c) {
    const uint32_t state = THUMB;
    c->unicorn.write_register(c->unicorn.engine, c->unicorn.epsr, &state);
}

static held_read *place_of(machine *m, uint32_t address) {
    return &m->held[((address >> 2) + 5 * (address >> PAGE_BITS)) % HELD_READS];
}

EXPORT void hold_read(machine *m, uint32_t address, uint32_t cycles, double value, double per_us,
                      double until_us) {
    *place_of(m, address) = (held_read){address, cycles, value, per_us, m->shared.now_us, until_us};
}

EXPORT void release_reads(machine *m) {
    for (int i = 0; i < HELD_READS; i++) {
        m->held[i].address = 0;
    }
}

/* A write may change any other register of its peripheral. A counter is released by its timer. */
static void release_page(machine *m, uint32_t address) {
    for (int i = 0; i < HELD_READS; i++) {
        if (m->held[i].address >> PAGE_BITS == address >> PAGE_BITS && m->held[i].per_us == 0) {
            m->held[i].address = 0;
        }
    }
}

static void send_posted(machine *m) {
    core *c = &m->shared;
    const uint32_t count = m->posted_count;
    if (count > 0) {
        m->posted_count = c->post_room = 0;
        release_page(m, c->post_address);
        c->send_posted(count);
    }
}

/* To the first moment at which something that the code may be waiting for changes. If one has
 * changed already, the code must get the chance to see that first. */
static void skip_polling(machine *m) {
    core *c = &m->shared;
    double until_us = c->deadline_us;
    for (int i = 0; i < HELD_READS; i++) {
        held_read *held = &m->held[i];
        if (held->address != 0 && held->until_us < until_us) {
            until_us = held->until_us;
        }
        if (held->until_us <= c->now_us) {
            held->address = 0;
        }
    }
    c->now_us = until_us > c->now_us ? until_us : c->now_us;
    m->polls = 0;
}

EXPORT uint64_t on_read(void *engine, uint64_t offset, unsigned size, const window *w) {
    machine *m = w->owner;
    core *c = &m->shared;
    const uint32_t address = w->start + (uint32_t)offset;
    const held_read *held = place_of(m, address);
    forget_it_block(c);
    if (!m->just_posted || address >> PAGE_BITS != c->post_address >> PAGE_BITS) {
        send_posted(m); /* it is waiting for them to leave */
    }
    m->just_posted = false;
    if (held->address != address || c->now_us >= held->until_us) {
        send_posted(m);
        m->polls = 0;
        return c->read(address, size);
    }
    const double value = held->value + (c->now_us - held->since_us) * held->per_us;
    c->now_us += m->paced_cycle_us * held->cycles;
    const bool will_change = held->per_us == 0 && !__builtin_isinf(held->until_us);
    if (c->skips_polling && will_change && ++m->polls > POLLS_BEFORE_SKIP && !c->must_look) {
        skip_polling(m);
    }
    return (uint64_t)value & ~(m->posted_count > 0 ? c->post_clears : 0);
}

EXPORT void on_write(void *engine, uint64_t offset, unsigned size, uint64_t value,
                     const window *w) {
    machine *m = w->owner;
    core *c = &m->shared;
    const uint32_t address = w->start + (uint32_t)offset;
    forget_it_block(c);
    m->polls = 0;
    if (address == c->post_address && m->posted_count < c->post_room) {
        c->posted[m->posted_count++] = (uint8_t)value;
        m->just_posted = m->posted_count < c->post_room;
        return;
    }
    send_posted(m);
    release_page(m, address);
    c->write(address, size, (uint32_t)value);
}

#endif
