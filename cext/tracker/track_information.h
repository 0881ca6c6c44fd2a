/* Least squares as information factors: U D U' of (target, term 1, .., term n), built by ud_add.
 *
 * Column j is one independent reading, of weight D[j], that says
 *     U[0][j] = U[1][j] term 1 + .. + U[j - 1][j] term j-1 + term j.
 * D[0] is the least misfit. Dropping the last columns leaves what is known whatever their terms.
 */
#ifndef KINEST_TRACK_INFORMATION_H
#define KINEST_TRACK_INFORMATION_H

/* Where a row or a column holds its target. The terms follow. */
enum { TARGET = 0 };

/* Takes in row[TARGET] = row[1] term 1 + .. + row[last] term last. The row is overwritten. */
static inline void information_add(kin_num *factors, int last, kin_num *row, kin_num weight) {
    ud_add(factors, last, row, weight, UD_NO_DITHER);
}

/* The best value of term j, given terms[1] to terms[j - 1], with `target` in place of U[0][j]. */
static inline kin_num information_term(const kin_num *factors, int j, const kin_num *terms,
                                       kin_num target) {
    return num_neg(ud_dot(j - 1, &factors[UD_AT(1, j)], &terms[1], num_neg(target)));
}

/* The variance of row[1] term 1 + .. + row[last] term last, as far as it is due to the terms up to
 * `doubtful`. The row is overwritten. */
static inline kin_num information_spread(const kin_num *factors, int last, int doubtful,
                                         kin_num *row) {
    kin_num spread = NUM_ZERO;
    for (int j = last; j > 0; j--) {
        if (num_is_zero(row[j])) {
            continue;
        }
        const kin_num *column = &factors[UD_SIZE(j)];
        const kin_num minus = num_neg(row[j]);
        if (j <= doubtful) {
            spread = num_madd(num_mul(minus, minus), num_recip(column[j]), spread);
        }
        for (int i = TARGET + 1; i < j; i++) {
            row[i] = num_madd(minus, column[i], row[i]);
        }
    }
    return spread;
}

/* Term j takes a random step of this variance. For information, that is the very sum that a
 * reading of the term, with the inverse variance, does to a covariance. */
static inline void information_loosen(kin_num *factors, int size, int j, kin_num variance,
                                      kin_num *scratch_3_size) {
    kin_num *direct = scratch_3_size;
    kin_num *gain = &scratch_3_size[size];
    kin_num *spread = &scratch_3_size[2 * size];
    const kin_num firmness = num_recip(variance);
    ekf_direct(size, factors, j, direct);
    const kin_num total = ekf_spread(size, factors, j, direct, firmness, gain, spread);
    ekf_absorb(size, factors, j, direct, firmness, gain, spread, num_recip(total), UD_NO_DITHER);
}

#endif
