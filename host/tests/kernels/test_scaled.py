"""kin_scaled.h, called as a hand-written filter would, against the textbook in long double."""

import subprocess

import pytest

from paths import ROOT

# Two chains of position, speed and acceleration, which the readings tie together.
MAIN = r"""
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include "kin_math_fixed.h"
#include "kin_ekf.h"
#include "kin_scaled.h"
enum { N = 6 };
static long double exact[N][N], error[N];
static int32_t p[PLAIN_SIZE(N)], words[N * N + 20];
static kin_num ud[UD_SIZE(N)], scratch[2 * N];
static kin_scaled_guard guard;
static uint32_t dither, health;
static kin_num num(double x) {
    int e;
    const double fraction = frexp(x, &e);
    return kin_normalise((int32_t)ldexp(fraction, 30), e - 30);
}
static double real(kin_num x) { return ldexp(x.mantissa, x.exponent); }
static void shear(int to, int from, long double by) {
    for (int j = 0; j < N; j++) exact[to][j] += by * exact[from][j];
    for (int j = 0; j < N; j++) exact[j][to] += by * exact[j][from];
    error[to] += by * error[from];
}
static void predict(kin_num dt, kin_num q) {
    static const scaled_row rows[] = {{0, 2}, {1, 2}, {3, 2}, {4, 2}};
    static const uint8_t columns[] = {0, 1, 1, 2, 3, 4, 4, 5}, kicked[] = {1, 2};
    const kin_num slopes[] = {NUM_ONE, dt, NUM_ONE, dt, NUM_ONE, dt, NUM_ONE, dt};
    kin_num kick[] = {NUM_ZERO, dt, NUM_ONE};
    ud_next_dither(&dither);
    if (!scaled_predict(N, p, &guard, 4, rows, columns, slopes, dither, words)) {
        scaled_leave(N, p, &guard, ud);
        for (int r = 0; r < 4; r++) ud_shear(N, ud, rows[r].state, rows[r].state + 1, dt);
    }
    for (int r = 0; r < 4; r++) shear(rows[r].state, rows[r].state + 1, real(dt));
    for (int i = 1; i < 3; i++)
        for (int j = 1; j < 3; j++) exact[i][j] += real(q) * real(kick[i]) * real(kick[j]);
    exact[5][5] += real(q);
    if (!scaled_add_noise(N, p, &guard, 2, kicked, &kick[1], q, dither)) {
        scaled_leave(N, p, &guard, ud);
        ud_add(ud, 2, kick, q, dither);
    }
    if (!scaled_add_variance(N, p, &guard, 5, q, dither)) {
        scaled_leave(N, p, &guard, ud);
        ud_add_diagonal(ud, 5, q, dither, scratch);
    }
    health |= scaled_review(N, p, &guard, ud, words);
}
static void update(int count, const kin_num *slopes, kin_num variance) {
    static const uint8_t states[] = {0, 3};
    kin_num correction[N], f[N];
    long double shared[N] = {0}, total = real(variance), predicted = 0;
    ekf_reading reading = {NUM_ZERO, num(sqrt(total) * (rand() % 201 - 100) / 58), variance,
                           NUM_ZERO, NUM_ZERO};
    uint8_t doubt = 0;
    for (int i = 0; i < N; i++) correction[i] = f[i] = NUM_ZERO;
    if (scaled_update(N, p, &guard, count, states, slopes, &reading, dither, &doubt, correction,
                      words) == SCALED_DECLINED) {
        scaled_leave(N, p, &guard, ud);
        for (int k = 0; k < count; k++) ud_add_row(N, ud, states[k], slopes[k], f);
        ekf_update(N, ud, 0, f, &reading, dither, &doubt, correction, scratch);
    }
    for (int k = 0; k < count; k++)
        for (int i = 0; i < N; i++) shared[i] += real(slopes[k]) * exact[states[k]][i];
    for (int k = 0; k < count; k++) {
        total += real(slopes[k]) * shared[states[k]];
        predicted += real(slopes[k]) * error[states[k]];
    }
    for (int i = 0; i < N; i++) {
        error[i] += shared[i] / total * (real(reading.residual) - predicted) - real(correction[i]);
        for (int j = 0; j < N; j++) exact[i][j] -= shared[i] * shared[j] / total;
    }
}
int main(int count, char **given) {
    const double prior = atof(given[1]), q = atof(given[2]), r = atof(given[3]);
    const int steps = atoi(given[4]), every = atoi(given[5]);
    double worst_state = 0, worst_variance = 0, active = 0;
    ud_clear(N, ud);
    scaled_restart(&guard);
    for (int i = 0; i < N; i++) exact[i][i] = real(ud[UD_AT(i, i)] = num(prior));
    for (int step = 0; step < steps; step++) {
        const kin_num slopes[] = {num(-0.7), num(1.3 + sin(step))};
        predict(num(0.01), num(q));
        if (step % every == 0) update(1, slopes, num(r)), update(2, slopes, num(r));
        active += guard.active;
        for (int i = 0; i < N; i++) {
            const double variance = real(scaled_entry(N, p, &guard, ud, i, i));
            worst_variance = fmax(worst_variance, fabs(variance / exact[i][i] - 1));
            worst_state = fmax(worst_state, fabs(error[i]) / sqrt(exact[i][i]));
        }
    }
    printf("%g %g %g %u", worst_state, worst_variance, active / steps, health);
    return count != 6;
}
"""


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scaled")
    (folder / "main.c").write_text(MAIN)
    flags = ["-O1", "-fsanitize=undefined", "-fno-sanitize-recover=all", f"-I{ROOT}/cext/kernels"]
    subprocess.run(["cc", *flags, "main.c", "-lm", "-o", "main"], cwd=folder, check=True)
    return folder / "main"


@pytest.mark.parametrize(
    ("prior", "noise", "variance", "steps", "every", "least_share"),
    [
        pytest.param(1, 1e-2, 1e-2, 3000, 1, 0.99, id="ordinary"),
        pytest.param(1e6, 1e-2, 1e-4, 3000, 1, 0.95, id="vague prior"),
        pytest.param(1e-4, 1e3, 1e-4, 3000, 1, 0.95, id="agile"),
        pytest.param(1e-4, 1e3, 1e-7, 3000, 1, 0, id="too sharp for the integers"),
        pytest.param(1, 1e-4, 1e-2, 5000, 100, 0.8, id="rare readings"),
        pytest.param(1, 0, 1, 300_000, 1, 0.99, id="never forgets"),
        pytest.param(1, 1e-22, 1, 300_000, 1, 0.99, id="noise below a unit"),
        pytest.param(1, 1e-9, 1e-6, 9000, 3000, 0, id="gaps make it singular"),
    ],
)
def test_it_follows_the_textbook(program, prior, noise, variance, steps, every, least_share):
    arguments = map(str, (prior, noise, variance, steps, every))
    printed = subprocess.check_output([program, *arguments], text=True)
    sigmas, relative_variance, share_in_integers, health = map(float, printed.split())
    assert sigmas < 2e-3
    assert relative_variance < 1e-3
    assert share_in_integers > least_share
    assert health == 0
