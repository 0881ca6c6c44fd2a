/* The global step: a genetic search of the workspace. */
#ifndef KINEST_SEARCH_H
#define KINEST_SEARCH_H

#include "refine.h"

enum { KIN_MOST_SEEDS = 24, KIN_MOST_EFFORT = 2 };

/* The searches of one rig. Every frame's first generation lies at the same places, so what the
 * coils give there is worked out once. Start it with zeros after the seed. */
typedef struct {
    uint64_t seed;
    struct kin_lobe *settled[KIN_MOST_EFFORT]; /* [settlers][coils] for each effort, or null */
} kin_searcher;

/* Fills `seeds` with the fittest pose of each of several separate niches, best first, and returns
 * their number. Only the coils are used, so roll is arbitrary unless they see it. `effort` is 1
 * or 2. */
int kin_search(kin_searcher *searcher, const kin_frame *frame, int effort,
               kin_pose seeds[KIN_MOST_SEEDS]);

/* Frees what the searches kept. */
void kin_end_searches(kin_searcher *searcher);

#endif
