/* What every chain starts with. Define CHAIN_FLOAT to build the float64 twin. */
#ifndef KINEST_CHAIN_H
#define KINEST_CHAIN_H

#include <stddef.h>

#include "chain_binding.h"
#include "chain_layouts.h"

#ifdef CHAIN_FLOAT
#include "kin_num_float.h"
#define TWIN(owner, name) owner##_float_##name
#else
#include "kin_math_fixed.h"
#define TWIN(owner, name) owner##_##name
#endif

/* Goes before a short loop that runs for every sample. */
#if defined(__GNUC__) && defined(KIN_FULL_ALU) && !defined(__OPTIMIZE_SIZE__)
#define CHAIN_UNROLLED _Pragma("GCC unroll 16")
#else
#define CHAIN_UNROLLED
#endif

/* Exports the file's `start` and `step` as <name>_chain, or <name>_float_chain. */
#define CHAIN_EXPORT(name, memory, outputs)                                                        \
    extern const kin_chain TWIN(name, chain);                                                      \
    const kin_chain TWIN(name, chain) = {sizeof(memory), outputs, start, step}

static inline kin_num num_whole(int32_t value) {
    return num_from_q(value, 0);
}

/* A number as an integer from `least` to `most`. */
static inline int32_t num_count(kin_num a, int32_t least, int32_t most) {
    const int32_t count = num_is_missing(a) ? least : num_to_q(a, 0, most);
    return count < least ? least : count;
}

static inline kin_num num_over(kin_num a, kin_num b) {
    return num_mul(a, num_recip(b));
}

static inline kin_num num_min(kin_num a, kin_num b) {
    return num_less(a, b) ? a : b;
}

static inline kin_num num_square(kin_num a) {
    return num_mul(a, a);
}

/* One step of an exponential mean. */
static inline kin_num num_towards(kin_num mean, kin_num value, kin_num gain) {
    return num_madd(gain, num_sub(value, mean), mean);
}

#endif
