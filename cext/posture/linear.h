/* Small dense algebra for the pose solver. */
#ifndef KINEST_LINEAR_H
#define KINEST_LINEAR_H

#include <math.h>
#include <stdbool.h>

#include "rig.h"

typedef struct {
    double at[KIN_POSE_TERMS][KIN_POSE_TERMS];
} kin_matrix;

static inline double kin_dot(int n, const double *a, const double *b) {
    double sum = 0;
    for (int i = 0; i < n; i++) {
        sum += a[i] * b[i];
    }
    return sum;
}

static inline double kin_distance2(const double a[3], const double b[3]) {
    const double apart[3] = {a[0] - b[0], a[1] - b[1], a[2] - b[2]};
    return kin_dot(3, apart, apart);
}

static inline double kin_distance(const double a[3], const double b[3]) {
    return sqrt(kin_distance2(a, b));
}

/* Where an attitude takes +z. */
static inline void kin_z_axis(const double attitude[9], double axis[3]) {
    for (int i = 0; i < 3; i++) {
        axis[i] = attitude[3 * i + 2];
    }
}

static inline double kin_clamp(double value, double low, double high) {
    const double raised = value > low ? value : low;
    return raised < high ? raised : high;
}

/* x' A x, from the lower triangle. */
static inline double kin_quadratic(const kin_matrix *a, const double x[KIN_POSE_TERMS]) {
    double sum = 0;
    for (int i = 0; i < KIN_POSE_TERMS; i++) {
        sum += x[i] * (2 * kin_dot(i, a->at[i], x) + a->at[i][i] * x[i]);
    }
    return sum;
}

/* Adds weight * row row' to the lower triangle. */
static inline void kin_add_outer(int n, kin_matrix *a, const double *row, double weight) {
    for (int i = 0; i < n; i++) {
        for (int j = 0; j <= i; j++) {
            a->at[i][j] += weight * row[i] * row[j];
        }
    }
}

/* L D L' of the lower triangle, in place, with 1/D on the diagonal. False unless positive. */
static inline bool kin_factor(int n, kin_matrix *a) {
    for (int i = 0; i < n; i++) {
        double scaled[KIN_POSE_TERMS];
        for (int j = 0; j < i; j++) {
            scaled[j] = a->at[i][j] - kin_dot(j, scaled, a->at[j]);
            a->at[i][j] = scaled[j] * a->at[j][j];
        }
        const double pivot = a->at[i][i] - kin_dot(i, scaled, a->at[i]);
        if (!(pivot > 0)) {
            return false;
        }
        a->at[i][i] = 1 / pivot;
    }
    return true;
}

static inline void kin_back_substitute(int n, const kin_matrix *factors, double *x) {
    for (int i = 0; i < n; i++) {
        x[i] -= kin_dot(i, factors->at[i], x);
    }
    for (int i = n - 1; i >= 0; i--) {
        x[i] *= factors->at[i][i];
        for (int j = i + 1; j < n; j++) {
            x[i] -= factors->at[j][i] * x[j];
        }
    }
}

/* Turns an attitude about its own axes by 2 atan(|turn| / 2), which needs no trigonometry. */
static inline void kin_turn(double attitude[9], const double turn[3]) {
    const double scale = 1 / (1 + kin_dot(3, turn, turn) / 4);
    for (int i = 0; i < 3; i++) {
        double *row = &attitude[3 * i];
        double once[3];
        for (int j = 0; j < 3; j++) {
            once[j] = row[(j + 1) % 3] * turn[(j + 2) % 3] - row[(j + 2) % 3] * turn[(j + 1) % 3];
        }
        for (int j = 0; j < 3; j++) {
            const double twice =
                once[(j + 1) % 3] * turn[(j + 2) % 3] - once[(j + 2) % 3] * turn[(j + 1) % 3];
            row[j] += scale * (once[j] + twice / 2);
        }
    }
}

/* The attitude that reaches a unit axis from +z by the shortest turn. */
static inline void kin_attitude_along(const double axis[3], double attitude[9]) {
    const double x = axis[0];
    const double y = axis[1];
    const double across = x * x + y * y;
    const double drop = across > 0 ? (1 - axis[2]) / across : 0;
    const double yy = across > 0 ? 1 - drop * y * y : axis[2];
    const double result[9] = {1 - drop * x * x, -drop * x * y, x, -drop * x * y, yy, y, -x, -y,
                              axis[2]};
    for (int i = 0; i < 9; i++) {
        attitude[i] = result[i];
    }
}

/* The rotation R that makes the sum of R[i] * m[i] greatest (Davenport's method: its quaternion is
 * a 4 x 4 matrix's leading eigenvector, found here by repeated squaring). */
static inline void kin_nearest_quaternion(const double m[9], double quaternion[4]) {
    enum { SQUARINGS = 7 };
    const double lift = sqrt(3 * kin_dot(9, m, m)) + 1e-12; /* makes every eigenvalue positive */
    double k[4][4] = {{lift + m[0] + m[4] + m[8], m[7] - m[5], m[2] - m[6], m[3] - m[1]},
                      {m[7] - m[5], lift + m[0] - m[4] - m[8], m[1] + m[3], m[2] + m[6]},
                      {m[2] - m[6], m[1] + m[3], lift - m[0] + m[4] - m[8], m[5] + m[7]},
                      {m[3] - m[1], m[2] + m[6], m[5] + m[7], lift - m[0] - m[4] + m[8]}};
    for (int round = 0; round < SQUARINGS; round++) {
        const double trace = k[0][0] + k[1][1] + k[2][2] + k[3][3];
        double square[4][4];
        for (int i = 0; i < 16; i++) {
            square[i / 4][i % 4] = kin_dot(4, k[i / 4], k[i % 4]) / (trace * trace);
        }
        for (int i = 0; i < 16; i++) {
            k[i / 4][i % 4] = square[i / 4][i % 4];
        }
    }
    int largest = 0;
    for (int i = 1; i < 4; i++) {
        largest = k[i][i] > k[largest][largest] ? i : largest;
    }
    const double length = sqrt(kin_dot(4, k[largest], k[largest]));
    for (int i = 0; i < 4; i++) {
        quaternion[i] = k[largest][i] / length;
    }
}

static inline void kin_nearest_rotation(const double m[9], double attitude[9]) {
    double q[4];
    kin_nearest_quaternion(m, q);
    /* kin_turn's argument is twice the quaternion's vector over its scalar. */
    const double scalar = fabs(q[0]) > 1e-9 ? q[0] : 1e-9;
    const double turn[3] = {2 * q[1] / scalar, 2 * q[2] / scalar, 2 * q[3] / scalar};
    for (int i = 0; i < 9; i++) {
        attitude[i] = i % 4 == 0;
    }
    kin_turn(attitude, turn);
}

#endif
