/* A resonance's position by projection, with a parabola through the best three references.
 *
 * The tables are the references' positions, then `ranks` rows of a basis over the pixels, then each
 * reference's weights in that basis. With no ranks the references stand in the basis's place, and
 * there are no weights: that is the single projection. */
#include "chain.h"

enum { MOST_REFERENCES = 512, MOST_PIXELS = 1 << 20, LONGEST_DOT = 31 };

typedef struct {
    kin_num weights[MOST_REFERENCES];
    kin_num scores[MOST_REFERENCES];
    const kin_num *positions;
    int32_t pixels, references, ranks;
} projection_memory;

static uint32_t start(void *memory, const void *numbers, uint32_t count) {
    projection_memory *m = memory;
    const kin_num *setup = numbers;
    if (count < PROJECTION_SETUP_COUNT) {
        return 0;
    }
    m->pixels = num_count(setup[PROJECTION_SETUP_PIXELS], 1, MOST_PIXELS);
    m->references = num_count(setup[PROJECTION_SETUP_REFERENCES], 3, MOST_REFERENCES);
    m->ranks = num_count(setup[PROJECTION_SETUP_RANKS], 0, MOST_REFERENCES);
    m->positions = &setup[PROJECTION_SETUP_COUNT];
    const int32_t tables =
        m->ranks > 0 ? m->ranks * (m->pixels + m->references) : m->references * m->pixels;
    return count == (uint32_t)(PROJECTION_SETUP_COUNT + m->references + tables)
               ? (uint32_t)m->pixels
               : 0;
}

static void multiply(const kin_num *matrix, int32_t rows, int32_t columns, const kin_num *vector,
                     kin_num *product) {
    for (int32_t i = 0; i < rows; i++) {
        product[i] = NUM_ZERO;
        for (int32_t j = 0; j < columns; j += LONGEST_DOT) {
            const int32_t count = columns - j < LONGEST_DOT ? columns - j : LONGEST_DOT;
            product[i] = num_dot(count, &matrix[i * columns + j], &vector[j], product[i]);
        }
    }
}

static void score_references(projection_memory *m, const kin_num *spectrum) {
    const kin_num *basis = &m->positions[m->references];
    if (m->ranks > 0) {
        multiply(basis, m->ranks, m->pixels, spectrum, m->weights);
        multiply(&basis[m->ranks * m->pixels], m->references, m->ranks, m->weights, m->scores);
    } else {
        multiply(basis, m->references, m->pixels, spectrum, m->scores);
    }
}

/* The top of the parabola through a point and its two neighbours. */
static kin_num vertex(const kin_num *x, const kin_num *y) {
    const kin_num left = num_sub(x[0], x[-1]);
    const kin_num right = num_sub(x[1], x[0]);
    const kin_num up = num_mul(num_sub(y[0], y[-1]), right);
    const kin_num down = num_mul(num_sub(y[0], y[1]), left);
    const kin_num lean = num_sub(num_mul(up, right), num_mul(down, left));
    return num_add(x[0], num_shift(num_over(lean, num_add(up, down)), -1));
}

static void step(void *memory, const void *inputs, void *outputs) {
    projection_memory *m = memory;
    kin_num *out = outputs;
    score_references(m, inputs);
    int32_t best = 0;
    for (int32_t i = 1; i < m->references; i++) {
        best = num_less(m->scores[best], m->scores[i]) ? i : best;
    }
    const bool inside = best > 0 && best < m->references - 1;
    out[PROJECTION_OUT_STATUS] = num_whole(inside ? PROJECTION_IS_OK : PROJECTION_IS_OUTSIDE);
    out[PROJECTION_OUT_SCORE] = m->scores[best];
    out[PROJECTION_OUT_POSITION] =
        inside ? vertex(&m->positions[best], &m->scores[best]) : m->positions[best];
}

CHAIN_EXPORT(projection, projection_memory, PROJECTION_OUT_COUNT);
