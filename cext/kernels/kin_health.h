/* What a filter reports about a step. Zero means that all is well. */
#ifndef KIN_HEALTH_H
#define KIN_HEALTH_H

/* A program that includes a filter's .c file may define KIN_PRIVATE first. The filter's functions
 * are then static, and those that it does not call cost nothing. */
#if defined(KIN_PRIVATE) && defined(__GNUC__)
#define KIN_API static __attribute__((unused))
#else
#define KIN_API
#endif

/* What seldom runs is kept out of the way of what always does. */
#ifdef __GNUC__
#define KIN_RARE static __attribute__((noinline, unused))
#define KIN_SELDOM(test) (__builtin_expect(test, 0) != 0)
#else
#define KIN_RARE static
#define KIN_SELDOM(test) (test)
#endif

typedef enum {
    /* A value could not be held. Results are void, and the flag stays up until a reset. */
    KIN_OVERFLOW = 1,
    /* A reading failed its gate or lay outside its range, and was not used. */
    KIN_REJECTED = 2,
    /* A signal keeps missing its prediction by over four sigma. */
    KIN_DIVERGED = 4,
    /* A state, input, signal or setting is outside the range that the model declares. */
    KIN_OUT_OF_RANGE = 8,
    /* Rounding is no longer small beside the uncertainty. */
    KIN_IMPRECISE = 16,
    /* The data so far do not determine every coefficient, or a state awaits its first reading. */
    KIN_UNDETERMINED = 32,
    /* RLS: forgetting is paused for lack of excitation. */
    KIN_IDLE = 64,
    /* The model has no value or no slope here, as a bearing has none at the origin. A reading that
     * needs it is not used; in the dynamics it counts as zero. */
    KIN_SINGULAR = 128
} kin_health;

#endif
