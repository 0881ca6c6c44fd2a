/* Gives a hot loop a second copy, for processors with quicker shifts and bit counts. The results
 * are the same. Include this before the code that the loop calls. */
#ifndef KINEST_BIND_QUICK_H
#define KINEST_BIND_QUICK_H

#include <stdint.h> /* which says whether this is glibc */

#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12 &&                                 \
    !defined(__SANITIZE_ADDRESS__) && !defined(KIN_QUICK_BUILD)
/* The copy must take in all that it calls. gcc will not inline a function that it has specialised,
 * nor across a change of arch=, so specialising is off and the features are listed. */
#pragma GCC optimize("no-ipa-cp", "no-ipa-sra")
#define QUICK_LOOP __attribute__((flatten, target("avx2,bmi,bmi2,lzcnt")))
#define HAS_QUICK_LOOP __builtin_cpu_supports("x86-64-v3")
#else
#define QUICK_LOOP
#define HAS_QUICK_LOOP 0
#endif

#endif
