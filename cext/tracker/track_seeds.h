/* Ranks the places that a search starts from. It is in plain integers in either arithmetic. */
#ifndef KINEST_TRACK_SEEDS_H
#define KINEST_TRACK_SEEDS_H

/* Candidates lie at least 4 cm apart. */
enum { NICHE = (1 << TRACK_SEED_BITS) / 25 };
/* Fraction bits of a reading over its sigma: the high word of the volts times their 1 / sigma. */
enum { TARGET_BITS = 4, MOST_TARGET = 511 };
/* Products with those drop this many bits, so that 32 coils add up within a word. */
enum { SUM_SHIFT = 6 };
/* Fraction bits of an axis, and of the errors whose squares are a candidate's cost. */
enum { AXIS_BITS = 14, COST_BITS = 6 };

typedef struct {
    int32_t xx, xy, xz, yy, yz, zz;
} symmetric_matrix;

/* a d - b c, over 2^32 */
KIN_INLINE int32_t minor_of(int32_t a, int32_t b, int32_t c, int32_t d) {
    return kin_high_product(a, d) - kin_high_product(b, c);
}

/* Row (a, b, c) of an adjugate times the pull. The one keeps the axis from having no length. */
KIN_INLINE frac axis_part(int32_t a, int32_t b, int32_t c, const int32_t pull[3]) {
    return frac_of_word(1 + kin_high_product(a, lifted(pull[0], 2)) +
                        kin_high_product(b, lifted(pull[1], 2)) +
                        kin_high_product(c, lifted(pull[2], 2)));
}

/* The direction of the solution of n axis = pull, for which the adjugate serves as the inverse. */
KIN_INLINE void solve_axis(const symmetric_matrix *n, const int32_t pull[3], frac axis[3]) {
    const int32_t lift = kin_headroom(n->xx + n->yy + n->zz);
    const int32_t xx = lifted(n->xx, lift);
    const int32_t xy = lifted(n->xy, lift);
    const int32_t xz = lifted(n->xz, lift);
    const int32_t yy = lifted(n->yy, lift);
    const int32_t yz = lifted(n->yz, lift);
    const int32_t zz = lifted(n->zz, lift);
    const int32_t minor_xy = minor_of(xz, xy, zz, yz);
    const int32_t minor_xz = minor_of(xy, yy, xz, yz);
    const int32_t minor_yz = minor_of(xy, xx, yz, xz);
    axis[0] = axis_part(minor_of(yy, yz, yz, zz), minor_xy, minor_xz, pull);
    axis[1] = axis_part(minor_xy, minor_of(xx, xz, xz, zz), minor_yz, pull);
    axis[2] = axis_part(minor_xz, minor_yz, minor_of(xx, xy, xy, yy), pull);
    normalise(3, axis);
}

/* The coils that a scan uses, one after another. */
typedef struct {
    struct {
        int32_t offset; /* of its sample among a seed's, in bytes */
        int32_t volts;
    } coils[TRACK_CHANNELS];
    int count;
} coil_list;

KIN_INLINE const track_sample *sample_of(const track_sample *samples, const coil_list *used,
                                         int k) {
    return (const track_sample *)(const void *)((const char *)samples + used->coils[k].offset);
}

/* The best axis at a seed by linear least squares, and how badly it fits. */
TRACK_APART void judge_seed(const track_sample *samples, const coil_list *used,
                            track_candidate *candidate) {
    const int32_t ridge = 1 << (2 * TRACK_SAMPLE_BITS - 8); /* keeps it from being singular */
    symmetric_matrix n = {ridge, 0, 0, ridge, 0, ridge};
    for (int k = 0; k < used->count; k++) {
        const int16_t *along = sample_of(samples, used, k)->along;
        n.xx += along[0] * along[0];
        n.xy += along[0] * along[1];
        n.xz += along[0] * along[2];
        n.yy += along[1] * along[1];
        n.yz += along[1] * along[2];
        n.zz += along[2] * along[2];
    }
    int32_t targets[TRACK_CHANNELS];
    int32_t pull[3] = {0, 0, 0};
    for (int k = 0; k < used->count; k++) {
        const track_sample *sample = sample_of(samples, used, k);
        int32_t target = kin_high_product(used->coils[k].volts, sample->per_volt);
        target = target > MOST_TARGET ? MOST_TARGET : target < ~MOST_TARGET ? ~MOST_TARGET : target;
        targets[k] = target = target * (1 << (TRACK_SAMPLE_BITS - TARGET_BITS)) - sample->middle;
        TRACK_UNROLLED for (int i = 0; i < 3; i++) {
            pull[i] += sample->along[i] * target >> SUM_SHIFT;
        }
    }
    solve_axis(&n, pull, candidate->axis);
    int32_t axis[3];
    TRACK_UNROLLED for (int i = 0; i < 3; i++) {
        axis[i] = frac_word(candidate->axis[i]) >> (FRAC_BITS - AXIS_BITS);
    }
    int32_t cost = 0;
    for (int k = 0; k < used->count; k++) {
        const int16_t *along = sample_of(samples, used, k)->along;
        const int32_t fitted = along[0] * axis[0] + along[1] * axis[1] + along[2] * axis[2];
        const int32_t error =
            (targets[k] - (fitted >> AXIS_BITS)) >> (TRACK_SAMPLE_BITS - COST_BITS);
        cost += error * error;
    }
    candidate->cost = cost;
}

static bool share_niche(const track_seed *a, const track_seed *b) {
    int32_t sum = 0;
    TRACK_UNROLLED for (int i = 0; i < 3; i++) {
        const int32_t quarter = (a->position[i] - b->position[i]) >> 2; /* so that the sum fits */
        sum += quarter * quarter;
    }
    return sum < NICHE * NICHE / 16;
}

static void copy_candidate(track_candidate *to, const track_candidate *from) {
    copy_fractions(3, to->axis, from->axis);
    to->cost = from->cost;
    to->seed = from->seed;
}

/* Keeps the best candidate of each niche, in order. */
static void rank_candidate(track_search *s, const track_seed *seeds, const track_candidate *next) {
    const int last = TRACK_CANDIDATES - 1;
    if (s->count > last && s->candidates[last].cost <= next->cost) {
        return;
    }
    int slot = s->count < last ? s->count : last;
    for (int k = s->count - 1; k >= 0; k--) {
        slot = share_niche(&seeds[s->candidates[k].seed], &seeds[next->seed]) ? k : slot;
    }
    if (slot < s->count && s->candidates[slot].cost <= next->cost) {
        return;
    }
    s->count += slot == s->count;
    for (; slot > 0 && s->candidates[slot - 1].cost > next->cost; slot--) {
        copy_candidate(&s->candidates[slot], &s->candidates[slot - 1]);
    }
    copy_candidate(&s->candidates[slot], next);
}

/* Ranks the next seeds, until it has judged about so many samples. True when none is left. */
static bool scan_seeds(track_state *t, int most_samples) {
    track_search *s = &t->search;
    const track_image *image = t->image;
    const track_seed *seeds = image_seeds(image);
    const track_sample *samples = image_samples(image);
    coil_list used;
    used.count = 0;
    for (int c = 0; c < image->coil_count; c++) {
        if (s->scanned & coil_bit(c)) {
            used.coils[used.count].offset = c * (int32_t)sizeof(track_sample);
            used.coils[used.count++].volts = s->volts[c];
        }
    }
    for (int work = 0; work < most_samples && s->next < image->seed_count;
         work += image->coil_count) {
        track_candidate candidate;
        candidate.seed = s->next;
        judge_seed(&samples[s->next * image->coil_count], &used, &candidate);
        rank_candidate(s, seeds, &candidate);
        s->next += s->stride;
    }
    return s->next >= image->seed_count;
}

#endif
