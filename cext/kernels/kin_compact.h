/* Makes the fixed-point arithmetic of whatever follows into calls. A long model is then a third
 * of the size, and compiles many times faster; the kernels included before stay inlined.
 * KIN_SMALLEST goes further, for a filter whose factors serve only its first steps. */
#ifndef KIN_COMPACT_H
#define KIN_COMPACT_H

#if defined(KIN_FIXED_H) && defined(__GNUC__)

#define KIN_CALLED static __attribute__((noinline, unused))

/* A struct is returned through memory, but a 64-bit integer comes back in registers. */
KIN_INLINE int64_t kin_pack(kin_num a) {
    return kin_join(a.exponent, (uint32_t)a.mantissa);
}

KIN_INLINE kin_num kin_unpack(int64_t a) {
    return kin_raw((int32_t)a, (int32_t)(a >> 32));
}

KIN_CALLED int64_t kin_call_add(int64_t a, int64_t b) {
    return kin_pack(num_add(kin_unpack(a), kin_unpack(b)));
}

KIN_CALLED int64_t kin_call_mul(int64_t a, int64_t b) {
    return kin_pack(num_mul(kin_unpack(a), kin_unpack(b)));
}

KIN_CALLED int64_t kin_call_madd(int64_t a, int64_t b, int64_t c) {
    return kin_pack(num_madd(kin_unpack(a), kin_unpack(b), kin_unpack(c)));
}

KIN_CALLED int64_t kin_call_recip(int64_t a) {
    return kin_pack(num_recip(kin_unpack(a)));
}

KIN_CALLED int64_t kin_call_value(const kin_state *state) {
    return kin_pack(state_value(state));
}

KIN_CALLED uint32_t kin_call_move(kin_state *state, int64_t change) {
    return state_move(state, kin_unpack(change));
}

#ifdef KIN_SMALLEST
KIN_CALLED uint32_t kin_call_state_add(kin_state *state, int64_t change) {
    return state_add(state, kin_unpack(change));
}

KIN_CALLED int64_t kin_call_nudge(int64_t a, int64_t b, int64_t c, uint32_t dither) {
    return kin_pack(num_madd_nudge(kin_unpack(a), kin_unpack(b), kin_unpack(c), dither));
}

#define state_add(state, change) kin_call_state_add(state, kin_pack(change))
#define num_recip_positive(a) kin_unpack(kin_call_recip(kin_pack(a)))
#define num_madd_nudge(a, b, c, dither)                                                            \
    kin_unpack(kin_call_nudge(kin_pack(a), kin_pack(b), kin_pack(c), dither))
#define num_nudge(change, c, dither) num_madd_nudge(change, NUM_ONE, c, dither)
#endif

#define num_add(a, b) kin_unpack(kin_call_add(kin_pack(a), kin_pack(b)))
#define num_sub(a, b) num_add(a, num_neg(b))
#define num_mul(a, b) kin_unpack(kin_call_mul(kin_pack(a), kin_pack(b)))
#define num_madd(a, b, c) kin_unpack(kin_call_madd(kin_pack(a), kin_pack(b), kin_pack(c)))
#define num_recip(a) kin_unpack(kin_call_recip(kin_pack(a)))
#define state_value(state) kin_unpack(kin_call_value(state))
#define state_move(state, change) kin_call_move(state, kin_pack(change))

#endif

#endif
