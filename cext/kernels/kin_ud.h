/* A symmetric matrix as U D U', with U unit upper triangular and D diagonal. Variances change
 * only by sums and ratios of positive numbers, so none can go negative and none is ever clipped.
 *
 * The factors are packed by columns: U's entries above the diagonal, then that column's D.
 * Include kin_math_fixed.h or kin_num_float.h first.
 */
#ifndef KIN_UD_H
#define KIN_UD_H

#define UD_SIZE(n) ((n) * ((n) + 1) / 2)
#define UD_AT(row, column) (UD_SIZE(column) + (row))

/* The dither that rounds to nearest. */
#define UD_NO_DITHER UINT32_C(0x80000000)

/* A small filter is quickest with its loops unrolled, and a large one would only grow. */
#if defined(KIN_UNROLLED) && (defined(KIN_FULL_ALU) || defined(KIN_FLOAT_H)) &&                    \
    defined(__GNUC__) && !defined(__OPTIMIZE_SIZE__)
#define KIN_KERNEL KIN_INLINE
#define KIN_INNER KIN_INLINE
#define KIN_LOOP _Pragma("GCC unroll 4")
#else
#define KIN_KERNEL static inline
#define KIN_LOOP
/* An inner loop in a function of its own has all the registers to itself. */
#if defined(__GNUC__) && defined(KIN_THUMB2)
#define KIN_INNER static __attribute__((noinline, unused))
#else
#define KIN_INNER static inline
#endif
#endif

/* c + a . b. A few terms are quicker one by one. */
KIN_KERNEL kin_num ud_dot(int count, const kin_num *a, const kin_num *b, kin_num c) {
    if (count > 2) {
        return num_dot(count, a, b, c);
    }
    KIN_LOOP for (int i = 0; i < count; i++) {
        c = num_madd(a[i], b[i], c);
    }
    return c;
}

/* Steps of the golden ratio cover the range most evenly. */
#define UD_DITHER_STEP UINT32_C(0x9E3779B9)

/* The next dither for num_nudge. */
KIN_INLINE uint32_t ud_next_dither(uint32_t *dither) {
    return *dither += UD_DITHER_STEP;
}

static inline void ud_clear(int n, kin_num *ud) {
    for (int i = 0; i < UD_SIZE(n); i++) {
        ud[i] = NUM_ZERO;
    }
}

/* Sets a variance of cleared factors. */
static inline uint32_t ud_start(kin_num *ud, int j, kin_num variance) {
    ud[UD_AT(j, j)] = variance;
    return num_is_missing(variance) || num_less(variance, NUM_ZERO) ? KIN_OVERFLOW : 0;
}

/* U[row][column], for row <= column. */
KIN_INLINE kin_num ud_unit(const kin_num *ud, int row, int column) {
    return row == column ? NUM_ONE : ud[UD_AT(row, column)];
}

/* One entry of the matrix, for row <= column. */
KIN_KERNEL kin_num ud_entry(int n, const kin_num *ud, int row, int column) {
    kin_num sum = ud[UD_AT(column, column)];
    sum = row == column ? sum : num_mul(ud[UD_AT(row, column)], sum);
    KIN_LOOP for (int k = column + 1; k < n; k++) {
        sum = num_madd(num_factor(ud[UD_AT(row, k)], ud[UD_AT(column, k)]), ud[UD_AT(k, k)], sum);
    }
    return sum;
}

/* Writes the matrix into the rows and columns `order` of a larger one. */
static inline void ud_scatter(int n, const kin_num *ud, const uint8_t *order, int width,
                              kin_num *matrix) {
    for (int j = 0; j < n; j++) {
        for (int i = 0; i <= j; i++) {
            const kin_num entry = ud_entry(n, ud, i, j);
            matrix[order[i] * width + order[j]] = entry;
            matrix[order[j] * width + order[i]] = entry;
        }
    }
}

/* Likewise its square root, U sqrt(D). */
static inline void ud_scatter_root(int n, const kin_num *ud, const uint8_t *order, int width,
                                   kin_num *matrix) {
    for (int j = 0; j < n; j++) {
        const kin_num sigma = num_sqrt(ud[UD_AT(j, j)]);
        for (int i = 0; i <= j; i++) {
            matrix[order[i] * width + order[j]] = num_mul(ud_unit(ud, i, j), sigma);
        }
    }
}

KIN_KERNEL uint32_t ud_tidy(int n, kin_num *ud) {
    uint32_t health = 0;
    KIN_LOOP for (int i = 0; i < UD_SIZE(n); i++) {
        health |= num_tidy(&ud[i]);
    }
    return health;
}

/* P = F P F' for an F that adds `factor` times state `from` to the earlier state `to`. */
KIN_KERNEL void ud_shear(int n, kin_num *ud, int to, int from, kin_num factor) {
    ud[UD_AT(to, from)] = num_add(ud[UD_AT(to, from)], factor);
    KIN_LOOP for (int j = from + 1; j < n; j++) {
        ud[UD_AT(to, j)] = num_madd(factor, ud[UD_AT(from, j)], ud[UD_AT(to, j)]);
    }
}

/* out = U' h, where h is zero before `first`. The two may be one array. */
KIN_KERNEL void ud_project(int n, const kin_num *ud, int first, const kin_num *h, kin_num *out) {
    KIN_LOOP for (int j = n - 1; j >= first; j--) {
        out[j] = ud_dot(j - first, &h[first], &ud[UD_AT(first, j)], h[j]);
    }
}

/* out += factor * that row of U: one term of U' h, for an h that is mostly zeros. */
KIN_INNER void ud_add_row(int n, const kin_num *ud, int row, kin_num factor, kin_num *out) {
    out[row] = num_add(out[row], factor);
    for (int j = row + 1; j < n; j++) {
        out[j] = num_madd(factor, ud[UD_AT(row, j)], out[j]);
    }
}

/* P = F P F', by Thornton's weighted Gram-Schmidt. `f` is the first m rows of F, and is
 * overwritten. The later states stay as they are, and their factors take no rounding. */
static inline void ud_transform(int n, int m, kin_num *ud, kin_num *f, kin_num *scratch_2n) {
    kin_num *weights = scratch_2n;
    kin_num *weighted = scratch_2n + n;
    for (int i = 0; i < m; i++) {
        weights[i] = ud[UD_AT(i, i)];
        ud_project(n, ud, 0, &f[i * n], &f[i * n]);
    }
    for (int j = m; j < n; j++) {
        for (int i = 0; i < m; i++) {
            ud[UD_AT(i, j)] = f[i * n + j];
        }
    }
    for (int j = m - 1; j >= 0; j--) {
        const kin_num *pivot = &f[j * n];
        for (int k = 0; k < m; k++) {
            weighted[k] = num_factor(pivot[k], weights[k]);
        }
        const kin_num d = ud_dot(m, weighted, pivot, NUM_ZERO);
        ud[UD_AT(j, j)] = d;
        const kin_num inverse = j == 0 || num_is_zero(d) ? NUM_ZERO : num_recip_positive(d);
        for (int i = 0; i < j; i++) {
            kin_num *row = &f[i * n];
            ud[UD_AT(i, j)] = num_mul(ud_dot(m, row, weighted, NUM_ZERO), inverse);
            const kin_num minus = num_neg(ud[UD_AT(i, j)]);
            for (int k = 0; k < m; k++) {
                row[k] = num_madd(minus, pivot[k], row[k]);
            }
        }
    }
}

typedef struct {
    kin_num first;
    kin_num second;
} ud_pair;

/* a += first * b, and then b += second * a. */
KIN_INNER void ud_exchange(int count, kin_num *a, kin_num *b, const ud_pair *factors) {
    const kin_num first = factors->first;
    const kin_num second = factors->second;
    KIN_LOOP for (; count > 0; count--, a++, b++) {
        const kin_num old = *b;
        const kin_num fresh = num_madd(first, old, *a);
        *a = fresh;
        *b = num_madd(second, fresh, old);
    }
}

/* a += first * b, and at once b += second * a. Changes to a are dithered: if small ones were lost,
 * readings of a difference would seem to reveal the offset that its states share. */
KIN_INNER void ud_cross(int count, kin_num *a, kin_num *b, const ud_pair *factors,
                        uint32_t dither) {
    const kin_num first = factors->first;
    const kin_num second = factors->second;
    KIN_LOOP for (; count > 0; count--, a++, b++) {
        const kin_num old_a = *a;
        const kin_num old_b = *b;
#ifdef KIN_SMALLEST
        /* Such a filter settles, so it has no such offset. */
        (void)dither;
        *a = num_madd(first, old_b, old_a);
#else
        *a = num_madd_nudge(first, old_b, old_a, dither);
#endif
        *b = num_madd(second, old_a, old_b);
    }
}

/* Adds weight * a a', where a ends at `last`, and is overwritten (Agee and Turner). */
KIN_KERNEL void ud_add(kin_num *ud, int last, kin_num *a, kin_num weight, uint32_t dither) {
    KIN_LOOP for (int j = last; j >= 0; j--) {
        if (num_is_zero(a[j]) || num_is_zero(weight)) {
            continue;
        }
        kin_num *column = &ud[UD_SIZE(j)];
        const kin_num old = column[j];
        const kin_num pull = num_factor(weight, a[j]);
        column[j] = num_madd_nudge(pull, a[j], old, dither);
        if (j == 0 || num_is_zero(column[j])) {
            continue;
        }
        const kin_num inverse = num_recip_positive(column[j]);
        const kin_num gain = num_factor(pull, inverse);
        const kin_num kept = num_factor(old, inverse);
        const kin_num minus = num_neg(a[j]);
        const ud_pair factors = {minus, gain};
        weight = num_mul(weight, kept);
        if (num_dwarfs(column[j], old, 2)) {
            /* Little of the old column is left, so correcting it would cancel. */
            KIN_LOOP for (int i = 0; i < j; i++) {
                const kin_num fresh = num_madd(gain, a[i], num_mul(kept, column[i]));
                a[i] = num_madd(minus, column[i], a[i]);
                column[i] = fresh;
            }
        } else {
            ud_exchange(j, a, column, &factors);
        }
    }
}

/* Adds `variance` to one diagonal entry: ud_add for a unit vector. */
KIN_KERNEL void ud_add_diagonal(kin_num *ud, int j, kin_num variance, uint32_t dither,
                                kin_num *scratch_n) {
    kin_num *column = &ud[UD_SIZE(j)];
    const kin_num old = column[j];
    column[j] = num_nudge(variance, old, dither);
    if (j == 0 || num_is_zero(variance)) {
        return;
    }
    const kin_num inverse = num_recip_positive(column[j]);
    const kin_num share = num_factor(num_neg(variance), inverse);
    const bool slight = num_smaller(variance, old);
    const kin_num kept = slight ? NUM_ZERO : num_factor(old, inverse);
    KIN_LOOP for (int i = 0; i < j; i++) {
        scratch_n[i] = column[i];
        column[i] = slight ? num_madd(share, column[i], column[i]) : num_mul(kept, column[i]);
    }
    ud_add(ud, j - 1, scratch_n, num_neg(num_mul(share, old)), dither);
}

/* Makes state j independent of the others, with this variance. Their covariance stays as it is. */
static inline void ud_detach(int n, kin_num *ud, int j, kin_num variance, kin_num *scratch_n) {
    kin_num *column = &ud[UD_SIZE(j)];
    const kin_num weight = column[j];
    for (int k = j + 1; k < n; k++) {
        ud[UD_AT(j, k)] = NUM_ZERO;
    }
    for (int i = 0; i < j; i++) {
        scratch_n[i] = column[i];
        column[i] = NUM_ZERO;
    }
    column[j] = variance;
    ud_add(ud, j - 1, scratch_n, weight, UD_NO_DITHER);
}

#endif
