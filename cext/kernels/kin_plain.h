/* A covariance as plain 32-bit integers, with sums in 64 bits: what kin_q.h and kin_scaled.h share.
 *
 * It has n rows of n entries, and then a row of scales. Entry (i, j) is in units of
 * 2^(scale i + scale j). Include kin_ekf.h first.
 */
#ifndef KIN_PLAIN_H
#define KIN_PLAIN_H

#define PLAIN_SIZE(n) ((n) * (n) + (n))
#define PLAIN_MOST INT32_C(0x1F000000)
#define PLAIN_SCALES(n, p) (&(p)[(n) * (n)])

/* gcc 12 may address a row and its mirror image as offsets from null, then take that for a null
 * pointer, and so overlook what a function reads and writes. This option stops the second step. */
#if defined(__GNUC__) && !defined(__clang__) && !defined(__AVR__)
#define PLAIN_CALLED KIN_RARE __attribute__((optimize("no-delete-null-pointer-checks")))
#else
#define PLAIN_CALLED KIN_RARE
#endif

/* A filter may define any of these. They cost flash, and change no result.
 *
 *   KIN_PLAIN_SPARSE    Its lists of states are constants, so loops over them become straight code.
 *   KIN_PLAIN_DENSE     Its n is always the same, and at most 16, so the dense loops do.
 *   KIN_PLAIN_UNROLLED  It is small, so everything does.
 */
#if defined(__GNUC__) && !defined(__AVR__) && !defined(__OPTIMIZE_SIZE__) &&                       \
    !defined(KIN_QUICK_BUILD)
#define PLAIN_MAY_UNROLL 1
#define PLAIN_INLINED static inline __attribute__((always_inline))
#define PLAIN_UNROLL _Pragma("GCC unroll 16")
#else
#define PLAIN_MAY_UNROLL 0
#endif

#if PLAIN_MAY_UNROLL && defined(KIN_PLAIN_UNROLLED)
#define PLAIN_IS_UNROLLED true
#define PLAIN_KERNEL PLAIN_INLINED
#define PLAIN_LOOP PLAIN_UNROLL
#else
#define PLAIN_IS_UNROLLED false
#define PLAIN_KERNEL PLAIN_CALLED
#define PLAIN_LOOP
#endif

#if PLAIN_MAY_UNROLL && (defined(KIN_PLAIN_UNROLLED) || defined(KIN_PLAIN_SPARSE))
#define PLAIN_SPARSE PLAIN_INLINED
#define PLAIN_TERM PLAIN_INLINED
#define PLAIN_SPARSE_LOOP PLAIN_UNROLL
#else
#define PLAIN_SPARSE PLAIN_CALLED
#define PLAIN_TERM KIN_INLINE
#define PLAIN_SPARSE_LOOP
#endif

#if PLAIN_MAY_UNROLL && (defined(KIN_PLAIN_UNROLLED) || defined(KIN_PLAIN_DENSE))
#define PLAIN_DENSE_LOOP PLAIN_UNROLL
#else
#define PLAIN_DENSE_LOOP
#endif

KIN_INLINE int64_t plain_product(int32_t a, int32_t b) {
#ifdef KIN_THUMB2
    int64_t product;
    __asm__("smull %Q0, %R0, %1, %2" : "=r"(product) : "r"(a), "r"(b));
    return product;
#else
    return kin_accumulate(0, a, b);
#endif
}

/* sum / 2^bits, rounded down, where that fits a word. `bits` is from 1 to 31. */
KIN_INLINE int32_t plain_word(int64_t sum, int32_t bits) {
    return (int32_t)((uint32_t)(sum >> 32) << (32 - bits) | (uint32_t)sum >> bits);
}

/* x + a * b / 2^32. What rounding down leaves is `carried` into the next such sum, so a dither that
 * starts a run of them serves them all. */
KIN_INLINE int32_t plain_add_product(int32_t x, int32_t a, int32_t b, uint32_t *carried) {
    const int64_t sum = kin_accumulate(kin_join(x, *carried), a, b);
    *carried = (uint32_t)sum;
    return (int32_t)(sum >> 32);
}

/* P[i][j] += a[i] * b[j] / 2^32, which must be symmetric. UD_NO_DITHER rounds to nearest, unless
 * the dither is to be `carried`, which is quicker. */
PLAIN_KERNEL void plain_add_outer(int n, int32_t *restrict p, const int32_t *a, const int32_t *b,
                                  uint32_t dither, bool carried) {
    PLAIN_DENSE_LOOP for (int i = 0; i < n; i++) {
        int32_t *row = &p[i * n];
        int32_t *column = &p[i];
        const int32_t factor = a[i];
        PLAIN_DENSE_LOOP for (int j = 0; j <= i; j++, column += n) {
            uint32_t rest = dither;
            row[j] = *column = plain_add_product(row[j], factor, b[j], &rest);
            dither = carried ? rest : dither;
        }
    }
}

/* The power of two that plain_shrink multiplies `shared` by. */
KIN_INLINE int32_t plain_shrink_bits(kin_num inverse) {
    return (inverse.exponent + 63) >> 1;
}

/* P -= inverse * shared shared', where no variance is over PLAIN_MOST or goes negative. Each side
 * of the product takes half of the power of two in `inverse`, so that both fit a word. */
PLAIN_TERM void plain_shrink(int n, int32_t *restrict p, int32_t *restrict shared, kin_num inverse,
                             uint32_t dither, bool carried, int32_t *restrict scratch_n) {
    const int32_t bits = plain_shrink_bits(inverse);
    const int32_t left = kin_larger(bits, 0);
    const int32_t right = bits < -31 ? 31 : left - bits;
    const int32_t minus = -(inverse.mantissa >> (inverse.exponent & 1));
    PLAIN_DENSE_LOOP for (int i = 0; i < n; i++) {
        shared[i] = (int32_t)((uint32_t)shared[i] << left) >> right;
        scratch_n[i] = plain_word(plain_product(shared[i], minus), 30);
    }
    plain_add_outer(n, p, scratch_n, shared, dither, carried);
}

static inline kin_num plain_entry(int n, const int32_t *p, int i, int j) {
    return kin_normalise(p[i * n + j], PLAIN_SCALES(n, p)[i] + PLAIN_SCALES(n, p)[j]);
}

/* From the factors, on the scales that `p` has. An entry that is too large becomes INT32_MAX. */
PLAIN_CALLED void plain_from_factors(int n, const kin_num *ud, int32_t *p) {
    const int32_t *scales = PLAIN_SCALES(n, p);
    for (int j = 0; j < n; j++) {
        for (int i = 0; i <= j; i++) {
            const int32_t bits = -scales[i] - scales[j];
            p[i * n + j] = p[j * n + i] = num_to_q(ud_entry(n, ud, i, j), bits, INT32_MAX);
        }
    }
}

PLAIN_CALLED void plain_to_factors(int n, const int32_t *p, kin_num *ud) {
    for (int j = 0; j < n; j++) {
        for (int i = 0; i <= j; i++) {
            ud[UD_AT(i, j)] = plain_entry(n, p, i, j);
        }
    }
    for (int j = n - 1; j >= 0; j--) {
        kin_num *column = &ud[UD_SIZE(j)];
        const bool known = !num_is_positive(column[j]);
        const kin_num inverse = known ? NUM_ZERO : num_recip_positive(column[j]);
        column[j] = known ? NUM_ZERO : column[j];
        for (int k = j - 1; k >= 0; k--) {
            const kin_num share = num_mul(column[k], inverse);
            for (int i = 0; i <= k; i++) {
                ud[UD_AT(i, k)] = num_madd(num_neg(share), column[i], ud[UD_AT(i, k)]);
            }
            column[k] = share;
        }
    }
}

static inline void plain_variances(int n, const int32_t *p, const uint8_t *order,
                                   kin_num *variances) {
    for (int i = 0; i < n; i++) {
        variances[order[i]] = plain_entry(n, p, i, i);
    }
}

/* Writes the covariance into the rows and columns `order` of a larger matrix. */
PLAIN_CALLED void plain_scatter(int n, const int32_t *p, const uint8_t *order, int width,
                                kin_num *matrix) {
    for (int i = 0; i < n; i++) {
        for (int j = 0; j < n; j++) {
            matrix[order[i] * width + order[j]] = plain_entry(n, p, i, j);
        }
    }
}

#endif
