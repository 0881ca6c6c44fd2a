#include "search.h"

#include <stdlib.h>

#include "sensing.h"

/* Per unit of effort. */
enum { SETTLERS = 96, POPULATION = 24, GENERATIONS = 6, SEEDS = KIN_MOST_SEEDS / 2 };

/* An individual stands for its neighbourhood, so its field is only roughly right. Without this
 * allowance, readings near the null would hide a narrow, deep minimum (equation 20). */
static const double ROUGH_AMPLITUDE = 0.15;
static const double ROUGH_DIRECTION_RAD = 0.1;
/* Seeds lie at least this fraction of the workspace's diagonal apart. */
static const double NICHE = 0.06;
/* A child lies from this share of the way to its parent's mate, over this span of it. */
static const double LEAST_BLEND = -0.3;
static const double BLEND_SPAN = 0.8;
/* The first generation's largest mutation, as a share of the workspace. Later ones shrink. */
static const double FIRST_MUTATION = 0.1;
/* Keeps an axis's normal equations solvable where the fields span only a plane. */
static const double RIDGE = 1e-6;

/* The genes are the position. The best attitude there follows by linear least squares. */
typedef struct {
    kin_pose pose;
    double cost;
} individual;

typedef struct {
    const kin_frame *frame;
    uint64_t random;
} search;

/* A 64-bit linear congruential generator with Knuth's constants; only its top bits are used. */
static double uniform(search *s) {
    s->random = s->random * 6364136223846793005U + 1442695040888963407U;
    return (double)(s->random >> 11U) * 0x1p-53;
}

static int pick(search *s, int count) {
    return (int)(uniform(s) * count);
}

/* A coil's reading at one place, as `middle + along . axis`: the response without its warp, for a
 * receiver coil with that axis at the receiver's centre. */
typedef struct kin_lobe {
    double along[3];
    double middle;
    double swing; /* the length of `along` */
} lobe;

/* One reading as `target = along . axis`. */
typedef struct {
    const double *along;
    double target;
    double weight;
} equation;

static void find_lobes(const kin_rig *rig, const double position_m[3], lobe *lobes) {
    enum { MIDDLE, SWING_PER_VOLT };
    double points[KIN_MOST_READINGS][3];
    double fields[KIN_MOST_READINGS][3];
    for (int c = 0; c < rig->coil_count; c++) {
        const kin_coil *coil = &rig->coils[c];
        sensing_coil_point(position_m, coil->center_m, coil->frame, coil->scale, points[c]);
    }
    kin_value_each(rig->coils, rig->coil_count, (const double *)points, (double *)fields);
    for (int c = 0; c < rig->coil_count; c++) {
        const kin_coil *coil = &rig->coils[c];
        double field_v[3];
        double shape[2] = {[MIDDLE] = 0, [SWING_PER_VOLT] = 1};
        for (int i = 0; i < 3; i++) {
            field_v[i] = coil->gain * fields[c][i];
        }
        if (rig->bion) {
            sensing_bion_lobe(field_v, rig->response, shape);
        }
        for (int i = 0; i < 3; i++) {
            const double column[3] = {coil->frame[i], coil->frame[3 + i], coil->frame[6 + i]};
            lobes[c].along[i] = shape[SWING_PER_VOLT] * kin_dot(3, column, field_v);
        }
        lobes[c].middle = shape[MIDDLE];
    }
    for (int c = 0; c < rig->coil_count; c++) {
        lobes[c].swing = sqrt(kin_dot(3, lobes[c].along, lobes[c].along));
    }
}

static equation coil_equation(const kin_frame *frame, int c, const lobe *given) {
    static const double NOTHING[3] = {0, 0, 0};
    if (!kin_uses(frame, c)) {
        return (equation){NOTHING, 0, 0};
    }
    const double floor_v = frame->rig->coils[c].noise[KIN_NOISE_FLOOR];
    const double variances[3] = {floor_v * floor_v, ROUGH_AMPLITUDE * ROUGH_AMPLITUDE,
                                 ROUGH_DIRECTION_RAD * ROUGH_DIRECTION_RAD};
    const double per_radian[2] = {given->swing, 0};
    double variance;
    sensing_variance(variances, frame->readings[c], per_radian, &variance);
    return (equation){given->along, frame->readings[c] - given->middle, 1 / variance};
}

/* The axis of one of the receiver's coils that best suits its own readings, at any length. */
static void fit_axis(const equation *equations, int count, int first, int step, double axis[3]) {
    kin_matrix normal;
    double pull[3] = {0};
    for (int i = 0; i < 3; i++) {
        for (int j = 0; j <= i; j++) {
            normal.at[i][j] = i == j ? RIDGE : 0;
        }
    }
    for (int c = first; c < count; c += step) {
        const equation *e = &equations[c];
        kin_add_outer(3, &normal, e->along, e->weight);
        for (int i = 0; i < 3; i++) {
            pull[i] += e->weight * e->target * e->along[i];
        }
    }
    if (kin_factor(3, &normal)) {
        kin_back_substitute(3, &normal, pull);
    }
    for (int i = 0; i < 3; i++) {
        axis[i] = pull[i];
    }
}

static int receiver_coils(const kin_rig *rig) {
    return rig->receiver_coils > 0 ? rig->receiver_coils : 1;
}

/* The rotation that best takes each coil's axis in the receiver to its fitted one. */
static void fit_attitude(const kin_rig *rig, const equation *equations, double attitude[9]) {
    double sum[3][3] = {{0}};
    for (int k = 0; k < receiver_coils(rig); k++) {
        double own[3];
        double fitted[3];
        kin_z_axis(rig->coils[k].mount.attitude, own);
        fit_axis(equations, rig->coil_count, k, receiver_coils(rig), fitted);
        for (int i = 0; i < 3; i++) {
            for (int j = 0; j < 3; j++) {
                sum[i][j] += fitted[i] * own[j];
            }
        }
    }
    if (rig->sees_roll) {
        kin_nearest_rotation((const double *)sum, attitude);
        return;
    }
    double axis[3];
    kin_z_axis((const double *)sum, axis);
    const double length = sqrt(kin_dot(3, axis, axis));
    for (int i = 0; i < 3; i++) {
        axis[i] = length > 0 && isfinite(length) ? axis[i] / length : i == 2;
    }
    kin_attitude_along(axis, attitude);
}

static double weighted_squares(const kin_rig *rig, const equation *equations,
                               const double attitude[9]) {
    double sum = 0;
    for (int k = 0; k < receiver_coils(rig); k++) {
        double own[3];
        double axis[3];
        kin_z_axis(rig->coils[k].mount.attitude, own);
        for (int i = 0; i < 3; i++) {
            axis[i] = kin_dot(3, &attitude[3 * i], own);
        }
        for (int c = k; c < rig->coil_count; c += receiver_coils(rig)) {
            const double error = equations[c].target - kin_dot(3, equations[c].along, axis);
            sum += equations[c].weight * error * error;
        }
    }
    return sum;
}

/* Finds an individual's attitude and cost, given the lobes at its position. */
static void judge(const kin_frame *frame, const lobe *lobes, individual *who) {
    equation equations[KIN_MOST_READINGS];
    for (int c = 0; c < frame->rig->coil_count; c++) {
        equations[c] = coil_equation(frame, c, &lobes[c]);
    }
    fit_attitude(frame->rig, equations, who->pose.attitude);
    const double cost = weighted_squares(frame->rig, equations, who->pose.attitude);
    who->cost = isnan(cost) ? INFINITY : cost;
}

static void judge_afresh(const kin_frame *frame, individual *who) {
    lobe lobes[KIN_MOST_READINGS];
    find_lobes(frame->rig, who->pose.position_m, lobes);
    judge(frame, lobes, who);
}

/* Puts the fittest `kept` first, in order. It is an insertion sort, which is stable, so the result
 * is the same with every C library. */
static void rank(individual *people, int count, int kept) {
    for (int i = 1; i < count; i++) {
        int j = i < kept ? i : kept - 1;
        if (i >= kept && !(people[j].cost > people[i].cost)) {
            continue;
        }
        const individual next = people[i];
        for (; j > 0 && people[j - 1].cost > next.cost; j--) {
            people[j] = people[j - 1];
        }
        people[j] = next;
    }
}

/* A randomly shifted additive recurrence covers the box more evenly than random points do. */
static void settle(search *s, individual *people, int count) {
    static const double STRIDE[3] = {0.8191725133961645, 0.6710436067037893, 0.5497004779019703};
    const kin_rig *rig = s->frame->rig;
    for (int i = 0; i < 3; i++) {
        double fraction = uniform(s);
        for (int k = 0; k < count; k++) {
            fraction += STRIDE[i] - (fraction + STRIDE[i] >= 1);
            people[k].pose.position_m[i] =
                rig->low_m[i] + fraction * (rig->high_m[i] - rig->low_m[i]);
        }
    }
}

/* Their lobes are kept for the next frame, if there is memory for them. */
static void judge_settlers(const kin_frame *frame, lobe **kept, individual *people, int count) {
    const size_t coils = (size_t)frame->rig->coil_count;
    if (*kept == NULL) {
        *kept = calloc((size_t)count * coils, sizeof **kept);
        for (int k = 0; k < count && *kept != NULL; k++) {
            find_lobes(frame->rig, people[k].pose.position_m, &(*kept)[(size_t)k * coils]);
        }
    }
    for (int k = 0; k < count; k++) {
        if (*kept != NULL) {
            judge(frame, &(*kept)[(size_t)k * coils], &people[k]);
        } else {
            judge_afresh(frame, &people[k]);
        }
    }
}

/* Blend crossover with the nearer of two random mates, then mutation. */
static void breed(search *s, const individual *people, int count, int parent, double mutation,
                  double child_m[3]) {
    const kin_rig *rig = s->frame->rig;
    const double *home = people[parent].pose.position_m;
    const double *mate = people[pick(s, count)].pose.position_m;
    const double *other = people[pick(s, count)].pose.position_m;
    if (kin_distance2(home, other) < kin_distance2(home, mate)) {
        mate = other;
    }
    const double blend = BLEND_SPAN * uniform(s) + LEAST_BLEND;
    for (int i = 0; i < 3; i++) {
        const double jump = mutation * (2 * uniform(s) - 1) * (rig->high_m[i] - rig->low_m[i]);
        const double gene = home[i] + blend * (mate[i] - home[i]) + jump;
        child_m[i] = kin_clamp(gene, rig->low_m[i], rig->high_m[i]);
    }
}

/* A child competes only with the individual nearest to it (crowding), so that mirror solutions
 * both survive. */
static void compete(individual *people, int count, const individual *child) {
    int nearest = 0;
    double least = INFINITY;
    for (int k = 0; k < count; k++) {
        const double distance2 = kin_distance2(child->pose.position_m, people[k].pose.position_m);
        nearest = distance2 < least ? k : nearest;
        least = distance2 < least ? distance2 : least;
    }
    if (child->cost < people[nearest].cost) {
        people[nearest] = *child;
    }
}

static void evolve(search *s, individual *people, int count) {
    for (int generation = 0; generation < GENERATIONS; generation++) {
        const double mutation = FIRST_MUTATION * 2 / (generation + 2);
        for (int parent = 0; parent < count; parent++) {
            individual child;
            breed(s, people, count, parent, mutation, child.pose.position_m);
            judge_afresh(s->frame, &child);
            compete(people, count, &child);
        }
    }
}

/* From ranked people, the first of each niche. Returns how many. */
static int choose_seeds(const kin_rig *rig, const individual *people, int count, int most,
                        kin_pose *seeds) {
    const double niche_m = NICHE * kin_distance(rig->low_m, rig->high_m);
    int chosen = 0;
    for (int k = 0; k < count && chosen < most; k++) {
        bool alone = true;
        for (int j = 0; j < chosen && alone; j++) {
            alone = kin_distance(people[k].pose.position_m, seeds[j].position_m) > niche_m;
        }
        if (alone) {
            seeds[chosen++] = people[k].pose;
        }
    }
    return chosen;
}

int kin_search(kin_searcher *searcher, const kin_frame *frame, int effort,
               kin_pose seeds[KIN_MOST_SEEDS]) {
    individual people[SETTLERS * KIN_MOST_EFFORT * KIN_MOST_EFFORT];
    effort = effort > 1 ? KIN_MOST_EFFORT : 1;
    search s = {frame, searcher->seed + (uint64_t)effort};
    const int settlers = SETTLERS * effort * effort;
    const int population = POPULATION * effort;
    settle(&s, people, settlers);
    judge_settlers(frame, &searcher->settled[effort - 1], people, settlers);
    rank(people, settlers, population);
    evolve(&s, people, population);
    rank(people, population, population);
    return choose_seeds(frame->rig, people, population, SEEDS * effort, seeds);
}

void kin_end_searches(kin_searcher *searcher) {
    for (int i = 0; i < KIN_MOST_EFFORT; i++) {
        free(searcher->settled[i]);
        searcher->settled[i] = NULL;
    }
}
