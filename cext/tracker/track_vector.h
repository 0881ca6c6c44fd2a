/* Short vectors of numbers and of fractions, in either arithmetic. */
#ifndef KINEST_TRACK_VECTOR_H
#define KINEST_TRACK_VECTOR_H

/* The empty statement keeps the compiler from turning a loop into memset or memcpy. */
#if defined(__GNUC__) && !defined(__clang_analyzer__)
#define TRACK_KEEP_LOOP() __asm__ volatile("" ::: "memory")
#else
#define TRACK_KEEP_LOOP()
#endif

/* Added to an exponent, these give the smaller units that frac_fine_madd takes. */
enum { QUARTERS = -2, SIXTEENTHS = -4 };

static inline void track_fill(int count, kin_num *numbers, kin_num value) {
    for (int i = 0; i < count; i++) {
        TRACK_KEEP_LOOP();
        numbers[i] = value;
    }
}

static inline void track_copy(int count, kin_num *to, const kin_num *from) {
    for (int i = 0; i < count; i++) {
        TRACK_KEEP_LOOP();
        to[i] = from[i];
    }
}

KIN_INLINE void clear_fractions(int count, frac *fractions) {
    TRACK_UNROLLED for (int i = 0; i < count; i++) {
        TRACK_KEEP_LOOP();
        fractions[i] = 0;
    }
}

KIN_INLINE void copy_fractions(int count, frac *to, const frac *from) {
    TRACK_UNROLLED for (int i = 0; i < count; i++) {
        TRACK_KEEP_LOOP();
        to[i] = from[i];
    }
}

KIN_INLINE kin_num least(kin_num a, kin_num b) {
    return num_less(a, b) ? a : b;
}

KIN_INLINE kin_num squared(kin_num a) {
    return num_mul(a, a);
}

static inline kin_num quick_sqrt(kin_num a) {
    return num_mul(a, quick_rsqrt(a));
}

static inline kin_num distance2(const kin_num a[3], const kin_num b[3]) {
    kin_num sum = NUM_ZERO;
    for (int i = 0; i < 3; i++) {
        const kin_num apart = num_sub(a[i], b[i]);
        sum = num_madd(apart, apart, sum);
    }
    return sum;
}

/* `a` as a fraction, held within a limit of under 4 either side of zero. */
KIN_INLINE frac held_fraction(kin_num a, frac limit) {
    const frac fraction = frac_of(a, 0);
    return fraction > limit ? limit : fraction < -limit ? -limit : fraction;
}

/* Numbers as fractions, in units of 2^exponent. */
KIN_INLINE void fractions_of(int count, const kin_num *numbers, int32_t exponent, frac *fractions) {
    TRACK_UNROLLED for (int i = 0; i < count; i++) {
        fractions[i] = frac_of(numbers[i], exponent);
    }
}

/* The same in the least unit in which all are under one. Returns its exponent. */
KIN_INLINE int32_t share_unit(int count, const kin_num *numbers, frac *fractions) {
    int32_t exponent = frac_exponent(numbers[0]);
    TRACK_UNROLLED for (int i = 1; i < count; i++) {
        exponent = kin_larger(exponent, frac_exponent(numbers[i]));
    }
    fractions_of(count, numbers, exponent, fractions);
    return exponent;
}

/* Within 2^-25 for each term. */
KIN_INLINE frac frac_dot(int count, const frac *a, const frac *b) {
    frac sixteenth = 0;
    TRACK_UNROLLED for (int i = 0; i < count; i++) {
        sixteenth = frac_fine_madd(a[i], b[i], sixteenth);
    }
    return frac_in_larger_unit(sixteenth, SIXTEENTHS);
}

/* The squared length of a vector that is in units of 2^exponent. It must be under 11 units. */
KIN_INLINE kin_num length2_of(int count, const frac *vector, int32_t exponent) {
    frac_sum sum = 0;
    TRACK_UNROLLED for (int i = 0; i < count; i++) {
        sum = frac_accumulate(sum, vector[i], vector[i]);
    }
    return frac_squares_number(sum, 2 * exponent);
}

/* Gives a vector unit length. One of no length stays as it is. */
KIN_INLINE void normalise(int count, frac *vector) {
    const kin_num scale = quick_rsqrt(length2_of(count, vector, 0));
    TRACK_UNROLLED for (int i = 0; i < count; i++) {
        vector[i] = frac_scaled(vector[i], scale, 0);
    }
}

/* A rotation matrix, row by row, times a vector. */
TRACK_APART void rotate(const frac *restrict matrix, const frac *restrict vector,
                        frac *restrict rotated) {
    TRACK_UNROLLED for (int i = 0; i < 3; i++) {
        rotated[i] = frac_dot(3, &matrix[3 * i], vector);
    }
}

/* Its transpose times a vector. */
TRACK_APART void rotate_back(const frac *restrict matrix, const frac *restrict vector,
                             frac *restrict rotated) {
    TRACK_UNROLLED for (int i = 0; i < 3; i++) {
        const frac column[3] = {matrix[i], matrix[3 + i], matrix[6 + i]};
        rotated[i] = frac_dot(3, column, vector);
    }
}

#endif
