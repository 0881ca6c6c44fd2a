"""A settled linear filter runs in plain Q formats, and hands over wherever they are not safe."""

import subprocess

import numpy as np
import pytest
import sympy as sp
from benchmarks import cortex, embedded

import kinest
from kinest import Health, Model
from kinest.filters.build import compiled

STEPS = 1500


def settling(seed, *, reach=300):
    """Random dynamics, with an input, a shared noise, and states in very different units."""
    rng, model = np.random.default_rng(seed), Model("settling")
    n = (3, 5)[seed % 2]
    units = 10.0 ** rng.integers(-6, 7, n)
    a = 0.8 * np.eye(n) + 0.08 * rng.normal(size=(n, n))
    x = model.state("x", sigma=units, range=[(-reach * u, reach * u) for u in units], shape=n)
    plain, push = sp.diag(*(1 / units).tolist()) * x, model.input("push", range=(-99, 99))
    after = sp.Matrix(a) * plain + sp.ones(n, 1) * (push + model.noise(0.02))
    model.next(x, sp.diag(*units.tolist()) * after, variance=0.05 * units**2)
    model.signal(
        "z", [plain[0], plain.dot(rng.normal(size=n))], variance=[0.1, 1], range=(-900, 900)
    )
    return model


def eventful(model):
    """Readings that the model could give, with gaps, outliers, and a spell outside its ranges."""
    rng, push = np.random.default_rng(0), np.zeros(STEPS)
    push[900:940] = 90
    truth = kinest.Filter(model, arith="float").run(np.full((STEPS, 2), np.nan), push).states
    slopes = [[float(s.prediction.diff(x.symbol)) for x in model.states] for s in model.signals]
    z = rng.normal(truth @ np.transpose(slopes), [0.4, 1.2])
    z[200:260], z[300:500:3, 0], z[600, 0], z[700, 1] = np.nan, np.nan, 80, 1e9
    z[800:830, 0] = 3 * (-1) ** np.arange(30)
    return z, push


@pytest.mark.parametrize("seed", [0, 1])
def test_it_agrees_with_float64_through_every_handover(seed):
    model = settling(seed)
    assert not isinstance(compiled(model).forms.formats, str)
    z, push = eventful(model)
    vague = {f"{state.name}_sigma": 1e3 * state.range[1] for state in model.states}
    filters = [kinest.Filter(model, vague, arith) for arith in ("fixed", "float")]
    for each in range(2):
        fixed, exact = (f.run(z, push) for f in filters)
        assert np.max(np.abs(fixed.states - exact.states) / np.sqrt(exact.variances)) < 1e-3
        np.testing.assert_allclose(fixed.variances, exact.variances, rtol=2e-5)
        np.testing.assert_array_equal(fixed.health, exact.health)
        assert (
            np.bitwise_or.reduce(exact.health)
            == Health.REJECTED | Health.DIVERGED | Health.OUT_OF_RANGE
        )
        sigmas = np.sqrt(exact.variances[-1])
        assert (
            np.abs(filters[0].covariance - filters[1].covariance) < 1e-5 * np.outer(sigmas, sigmas)
        ).all()
        for f in filters:
            f.free(model.states[each].name, 30 * sigmas[each])
            f.set(model.states[-1].name, 0, 0)


@pytest.mark.board
@pytest.mark.parametrize(("core", "level"), [("M0", "-Os"), ("M3", "-O2")])
def test_other_cores_give_the_hosts_bits_and_most_steps_are_cheap(core, level):
    if cortex.gcc_version() is None:
        pytest.skip("arm-none-eabi-gcc is not installed")
    model = settling(0)
    z, push = (part[150:1000] for part in eventful(model))
    host = kinest.Filter(model).run(z, push)
    board = embedded.run_filter(model, push[:, None], z, core, flags=[level], counting=core == "M3")
    np.testing.assert_array_equal(board.states, host.states)
    np.testing.assert_array_equal(board.variances, host.variances)
    np.testing.assert_array_equal(board.health, host.health)
    assert np.median(board.instructions) <= max(board.instructions) / 3


def test_predict_then_update_is_a_step_and_nothing_overflows(tmp_path):
    """Under the sanitizers, on readings of every size."""
    kinest.generate(settling(0), tmp_path)
    (tmp_path / "main.c").write_text("""
#include <stdlib.h>
#include <string.h>
#include "settling.c"
int main(void) {
    static settling_filter one, two;
    int scaled = 0;
    settling_init(&one, 0), settling_init(&two, 0);
    for (int i = 0; i < 200000; i++) {
        const int8_t bits = rand() % 50 ? 31 : (int8_t)(20 + rand() % 12);
        kin_fixed push = kin_from_q(rand() - RAND_MAX / 2, (int8_t)(bits + 4)), z[2];
        for (int k = 0; k < 2; k++) {
            z[k] = i % 999 < 60 || rand() % 9 == 0 ? kin_missing()
                                                   : kin_from_q(rand() - RAND_MAX / 2, bits);
        }
        settling_step(&one, &push, z);
        settling_predict(&two, &push), settling_update(&two, &push, z);
        if (memcmp(&one, &two, sizeof one)) return 1;
        scaled += one.scaled;
    }
    return scaled < 100000 || scaled == 200000 ? 2 : 0;
}""")
    flags = ["-O1", "-fsanitize=undefined", "-fno-sanitize-recover=all"]
    subprocess.run(["cc", *flags, "main.c", "-o", "main"], cwd=tmp_path, check=True)
    subprocess.run([tmp_path / "main"], check=True)


def test_generate_says_what_it_chose_and_why(run, tmp_path):
    notes = run("generate", "pot", "-o", tmp_path, "--no-check")["notes"]
    assert "no fixed Q formats, since it has settings" in notes[0]
    assert "resistance, slope, curvature is plain integers on scales that follow" in notes[1]
    notes = run("generate", "gripper", "-o", tmp_path, "--no-check")["notes"]
    assert "an exponent for each entry, since theta2 may have no process noise" in notes[1]
    assert compiled(settling(0, reach=1e7)).forms.formats == "its ranges need over 30 bits"
    assert "too narrow" in compiled(settling(0, reach=9)).forms.formats
