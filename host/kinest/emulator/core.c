/* Runs a Cortex-M in Unicorn up to a deadline, with its exceptions. Unicorn has no interrupt
 * controller, so a handler is called as a function, between saving and restoring the context. */
#include "cycles.h"
#include "registers.h"

/* Where a handler returns to. Unicorn translates its own end address afresh for every run, so that
 * is one that is never reached. */
enum { RETURN = 0x100, NO_END = 0x800 };
enum { HARD_FAULT = 3, ENTRY_CYCLES = 12, EXIT_CYCLES = 10, STACKED_BYTES = 32, THREAD = 256 };
/* Why `run` ended; or else the number of an exception for Python to handle. */
enum { DEADLINE = -1, RETURNED = -2, LOCKED_UP = -3 };

EXPORT uint32_t machine_bytes(void) {
    return sizeof(machine);
}

EXPORT void start(machine *m) {
    m->owed_us = -1;
}

/* Charges a block before it runs. One that would pass the deadline is charged up to it, and runs
 * after whatever is due then; so an interrupt comes on time, however long the block. */
EXPORT void on_block(void *engine, uint64_t address, uint32_t size, machine *m) {
    core *c = &m->shared;
    if (address == RETURN) {
        c->resume_at = RETURN;
        m->stopped = true;
        c->unicorn.stop(engine);
        return;
    }
    const block *b = block_at(m, (uint32_t)address, size);
    const double cost_us = m->owed_us >= 0 ? m->owed_us : m->paced_cycle_us * cycles_of(m, b);
    const bool look = c->must_look || (m->awaits_unmasking && m->previous.unmasks);
    if ((look || c->now_us + cost_us >= c->deadline_us) && !m->previous.ends_inside_it) {
        const bool waits = !look && c->deadline_us > c->now_us;
        const double paid_us = waits ? c->deadline_us - c->now_us : 0;
        c->now_us = waits ? c->deadline_us : c->now_us;
        c->resume_at = (uint32_t)address;
        m->owed_us = cost_us > paid_us ? cost_us - paid_us : 0;
        m->stopped = true;
        m->previous.unmasks = false;
        c->unicorn.stop(engine);
        return;
    }
    c->now_us += cost_us;
    m->owed_us = -1;
    m->previous = *b;
}

EXPORT void on_flash_data(void *engine, int access, uint64_t address, int size, int64_t value,
                          machine *m) {
    core *c = &m->shared;
    forget_it_block(c);
    if (!hits(&m->data, line_of(c, (uint32_t)address), c->data_lines)) {
        c->now_us += m->paced_cycle_us * c->wait_states;
    }
}

static uint32_t get(const core *c, int number) {
    uint32_t value = 0;
    c->unicorn.read_register(c->unicorn.engine, number, &value);
    return value;
}

static void set(const core *c, int number, uint32_t value) {
    c->unicorn.write_register(c->unicorn.engine, number, &value);
}

static void set_pace(machine *m) {
    const core *c = &m->shared;
    const bool free = m->depth > 0 && c->takes_no_time[m->nested[m->depth - 1].number];
    m->paced_cycle_us = free ? 0 : c->cycle_us;
}

/* The exception to take now, or zero. One that only PRIMASK holds back still ends a sleep. */
static uint32_t due_exception(machine *m) {
    core *c = &m->shared;
    int priority = m->depth > 0 ? c->priorities[m->nested[m->depth - 1].number] : THREAD;
    uint32_t chosen = 0;
    for (uint32_t number = 0; number < EXCEPTIONS; number++) {
        if (c->pending[number] && c->enabled[number] && c->priorities[number] < priority) {
            priority = c->priorities[number];
            chosen = number;
        }
    }
    c->must_look = false;
    m->awaits_unmasking = chosen != 0;
    const int base = chosen ? (int)get(c, c->unicorn.basepri) : 0;
    if (chosen == 0 || (base != 0 && base <= priority)) {
        return 0;
    }
    c->asleep = false;
    m->awaits_unmasking = get(c, c->unicorn.primask) != 0;
    return m->awaits_unmasking ? 0 : chosen;
}

static void enter(machine *m, uint32_t number) {
    core *c = &m->shared;
    const uint8_t *vector = memory_at(c, c->vectors + 4 * number);
    c->unicorn.save(c->unicorn.engine, c->unicorn.contexts[m->depth]);
    m->nested[m->depth++] = (interrupted){number, c->resume_at, m->owed_us};
    set(c, c->unicorn.sp, (get(c, c->unicorn.sp) - STACKED_BYTES) & ~7U);
    set(c, c->unicorn.lr, RETURN | 1);
    c->resume_at = vector ? halfword(vector) | halfword(vector + 2) << 16 : 0;
    c->pending[number] = false;
    m->owed_us = -1;
    set_pace(m);
    c->now_us += ENTRY_CYCLES * m->paced_cycle_us;
}

static void leave(machine *m) {
    core *c = &m->shared;
    const interrupted left = m->nested[--m->depth];
    c->unicorn.restore(c->unicorn.engine, c->unicorn.contexts[m->depth]);
    c->resume_at = left.resume_at;
    m->owed_us = left.owed_us;
    c->now_us += EXIT_CYCLES * m->paced_cycle_us;
    c->pending[left.number] |= c->lines[left.number];
}

/* Wakes the core if it should, and gives any exception that Python is to handle, or zero. */
EXPORT int look(machine *m) {
    const uint32_t number = due_exception(m);
    if (number != 0 && !m->shared.handlers_in_python) {
        enter(m, number);
        return 0;
    }
    return (int)number;
}

/* Also ends, as at its deadline, when the core sleeps. */
EXPORT int run(machine *m) {
    core *c = &m->shared;
    for (;;) {
        const int number = look(m);
        if (number != 0 || c->asleep || c->now_us >= c->deadline_us) {
            return number != 0 ? number : DEADLINE;
        }
        set_pace(m);
        m->stopped = false;
        const bool faulted = c->unicorn.start(c->unicorn.engine, c->resume_at | 1, NO_END, 0, 0);
        send_posted(m);
        if (faulted) {
            const bool again = m->depth > 0 && m->nested[m->depth - 1].number == HARD_FAULT;
            if (again || c->handlers_in_python) {
                return LOCKED_UP;
            }
            enter(m, HARD_FAULT);
        } else if (!m->stopped) {
            c->resume_at = get(c, c->unicorn.pc);
            c->asleep = true;
        } else if (c->resume_at == RETURN && m->depth == 0) {
            return RETURNED;
        } else if (c->resume_at == RETURN) {
            leave(m);
        }
    }
}
