"""Models with settings run on scales that follow their variances, and agree with float64."""

import subprocess

import numpy as np
import pytest
from benchmarks import cortex, embedded

import kinest
from kinest import Health, Model
from kinest.filters.build import c_files, compiled
from models.random_models import random_model

STEPS = 1500
REPLAY = """
#include <stdio.h>
#define KIN_PRIVATE
#include "{name}.c"
int main(void) {{
    static {name}_filter filter;
    kin_fixed settings[{upper}_SETTINGS + 1];
    kin_wide row[{upper}_INPUTS + {upper}_SIGNALS];
    {name}_defaults(settings);
    {name}_init(&filter, settings);
    while (fread(row, sizeof row, 1, stdin) == 1) {{
        {name}_step_wide(&filter, row, &row[{upper}_INPUTS]);
        {prints}
    }}
}}
"""


def steps_in_integers(model, signals, inputs, folder):
    """By step and block: whether the plain integers held the covariance. UBSan watches the run."""
    found = compiled(model)
    blocks = [found.plan.blocks.index(block) for block in found.forms.scaled]
    prints = "".join(f"putchar(filter.guard_{b}.active);" for b in blocks)
    main = REPLAY.format(name=model.name, upper=model.name.upper(), prints=prints)
    for name, text in (c_files(model) | {"main.c": main}).items():
        (folder / name).write_text(text)
    flags = ["-fsanitize=undefined", "-fno-sanitize-recover=all", "-DKIN_QUICK_BUILD"]
    subprocess.run(["cc", *flags, "-DKIN_PORTABLE", "main.c", "-o", "main"], cwd=folder, check=True)
    rows = np.hstack(kinest.Filter(model, arith="float").tables(signals, inputs, None))
    printed = subprocess.check_output([folder / "main"], input=rows.tobytes())
    return np.frombuffer(printed, bool).reshape(len(rows), len(blocks))


def plant():
    """A lag that drives two integrals, and a constant. Every noise and the lag's rate is set."""
    model = Model("plant")
    q_lag, q_speed, r_place, r_mix = (
        model.setting(name, 1e-2, range=(0, 1e9))
        for name in ("q_lag", "q_speed", "r_place", "r_mix")
    )
    rate = model.setting("rate", 5, range=(0, 90))
    dt = model.time_step(0.01, range=(0, 0.011))
    lag, place, speed, offset = model.state(["lag", "place", "speed", "offset"], sigma=1)
    kick = model.noise(q_speed * dt)
    model.next(lag, lag - rate * dt * lag, variance=q_lag * dt)
    model.next(place, place + (speed + kick / 2) * dt)
    model.next(speed, speed + lag * dt + kick)
    model.signal("z_place", place, variance=r_place, gate=8)
    model.signal("z_mix", 0.7 * place - offset + lag, variance=r_mix)
    return model


PLANT = plant()


def simulate(rng, settings):
    """The plant's readings, with gaps."""
    lag, place, speed, offset = rng.normal(size=4) * np.sqrt(settings["r_place"])
    rows = []
    for push, kick in rng.normal(size=(STEPS, 2)) * 0.1:
        kick *= np.sqrt(settings["q_speed"])
        place += (speed + kick / 2) * 0.01
        speed += lag * 0.01 + kick
        lag += push * np.sqrt(settings["q_lag"]) - settings["rate"] * 0.01 * lag
        rows.append([place, 0.7 * place - offset + lag])
    z = rng.normal(rows, np.sqrt([settings["r_place"], settings["r_mix"]]))
    z[300 : 300 + rng.integers(500)], z[900:1100:2, 0] = np.nan, np.nan
    return z


def random_settings(rng):
    settings = {name: 10 ** rng.uniform(-9, 3) for name in ("r_place", "r_mix")}
    for name in ("q_lag", "q_speed"):
        settings[name] = 10 ** rng.uniform(-16, 2) if rng.random() < 0.8 else 0
    for state in PLANT.states:
        sigma = 1e3 if rng.random() < 0.5 else 10 ** rng.uniform(0, 3) * settings["r_place"] ** 0.5
        settings[f"{state.name}_sigma"] = sigma
    return settings | {"rate": 10 ** rng.uniform(-3, 1.9)}


@pytest.mark.parametrize("seed", range(4))
def test_any_settings_and_priors_agree_with_float64_through_gaps_and_changes(seed):
    rng = np.random.default_rng(seed)
    for _ in range(25):
        settings = random_settings(rng)
        z = simulate(rng, settings)
        filters = [kinest.Filter(PLANT, settings, arith) for arith in ("fixed", "float")]
        for part in (z[:1200], z[1200:]):
            fixed, exact = (f.run(part) for f in filters)
            sigmas = np.sqrt(exact.variances)
            shown = sigmas > 1e-100  # a lag with no noise fades away
            assert (np.abs(fixed.states - exact.states) < 0.01 * sigmas)[shown].all(), settings
            np.testing.assert_allclose(fixed.variances[shown], exact.variances[shown], rtol=2e-3)
            assert not (fixed.health & Health.IMPRECISE).any(), settings
            for f in filters:
                f.free("speed", 30 * sigmas[-1, 2])
                f.set("offset", sigma=10 * sigmas[-1, 3])


def usual_run():
    defaults = {setting.name: setting.default for setting in PLANT.settings}
    return simulate(np.random.default_rng(0), defaults)


def test_with_its_defaults_the_plant_stays_in_the_integers(tmp_path):
    z = usual_run()
    z[50, 1], z[60, 0] = 30, 1e9  # an outlier, and one that the gate refuses
    assert steps_in_integers(PLANT, z, None, tmp_path).all()


def test_a_sum_that_is_known_ever_better_than_its_parts_goes_to_the_factors(tmp_path):
    model = Model("total")
    slopes = [1, 0.9, -0.5, 0.2]
    model.signal("z", model.state("x", sigma=1, shape=4).dot(slopes), variance=0.5)
    z = np.random.default_rng(0).normal(1, 0.7, 20_000)
    (active,) = steps_in_integers(model, z, None, tmp_path).T
    assert active[:100].all()
    assert not active[5000:].any()
    kalman = kinest.Filter(model)
    assert not kalman.run(z).health.any()
    information = np.eye(4) + len(z) * np.outer(slopes, slopes) / 0.5
    np.testing.assert_allclose(np.linalg.inv(kalman.covariance), information, rtol=5e-3)


def test_a_slow_filter_keeps_its_variances_for_a_million_steps():
    """A straight line through equally spaced readings, whose covariance has a closed form."""
    model, count = Model("line"), 1_000_000
    level, slope = model.state(["level", "slope"], sigma=1e3)
    model.next(level, level + slope)
    model.signal("z", level, variance=1)
    assert compiled(model).forms.scaled
    z = np.random.default_rng(0).normal(size=count)
    found = kinest.Filter(model).run(z)
    variances = np.array([2 * (2 * count - 1) / (count + 1), 12 / (count**2 - 1)]) / count
    np.testing.assert_allclose(found.variances[-1], variances, rtol=5e-4)
    fitted = np.polyfit(np.arange(1 - count, 1), z, 1)[::-1]
    assert (np.abs(found.states[-1] - fitted) < 2e-3 * np.sqrt(variances)).all()


def test_the_random_models_spend_most_steps_in_the_integers(tmp_path):
    active = steps_in_integers(*random_model(0), tmp_path)
    assert active.shape[1] >= 1
    assert active.mean() > 0.5


@pytest.mark.board
@pytest.mark.parametrize(("core", "level"), [("M0", "-Os"), ("M3", "-O2")])
def test_other_cores_give_the_hosts_bits(core, level):
    if cortex.gcc_version() is None:
        pytest.skip("arm-none-eabi-gcc is not installed")
    z, kalman = usual_run()[:400], kinest.Filter(PLANT)
    z[50, 1] = 30
    board = embedded.run_filter(PLANT, *kalman.tables(z, None, None), core, flags=[level])
    host = kalman.run(z)
    np.testing.assert_array_equal(board.states, host.states)
    np.testing.assert_array_equal(board.variances, host.variances)
    np.testing.assert_array_equal(board.health, host.health)


def test_readings_with_no_predictions_between_are_audited_too(tmp_path):
    model = Model("still")
    model.signal("z", sum(model.state("x", sigma=1, shape=4)), variance=0.5)
    kinest.generate(model, tmp_path)
    (tmp_path / "main.c").write_text("""
#include "still.c"
int main(void) {
    still_filter filter;
    const kin_fixed z = kin_from_q(1, 0);
    still_init(&filter, 0), still_step(&filter, 0, &z);
    if (!filter.guard_0.active) return 1;
    for (int i = 0; i < 20000; i++) still_update(&filter, 0, &z);
    return filter.guard_0.active ? 2 : 0;
}""")
    subprocess.run(["cc", "-DKIN_QUICK_BUILD", "main.c", "-o", "main"], cwd=tmp_path, check=True)
    subprocess.run([tmp_path / "main"], check=True)
