"""Fixed point stays within 0.05 sigma of float64 on models as textbooks write them, or says so."""

from pathlib import Path

import mpmath
import numpy as np
import pytest
import sympy as sp

import kinest
from kinest import Health, Model
from kinest.filters import agreement
from kinest_cext import lib, pointer
from models.random_models import random_model

CASES = Path(__file__).parent / "cases"


def filtered(run, tmp_path, name, data=None, *options):
    """The command's facts and table. It compares the two arithmetics itself."""
    out = tmp_path / "out.csv"
    facts = run("filter", CASES / f"{name}.py", data or CASES / f"{name}.csv", "-o", out, *options)
    assert (facts["health"], facts["warnings"]) == ({}, [])
    return np.genfromtxt(out, delimiter=",", names=True)


def table(tmp_path, **columns):
    values = np.column_stack(list(columns.values()))
    np.savetxt(tmp_path / "in.csv", values, delimiter=",", header=",".join(columns), comments="")
    return tmp_path / "in.csv"


def assert_agree(model, signals, inputs=None):
    fixed, exact = (kinest.Filter(model, arith=a).run(signals, inputs) for a in ("fixed", "float"))
    sigmas = np.sqrt(exact.variances)
    apart = fixed.states - exact.states
    angles = [state.angle for state in model.states]
    apart[:, angles] = np.angle(np.exp(1j * apart[:, angles]))
    assert np.max(np.abs(apart) / sigmas) < 0.05
    assert np.max(np.abs(np.sqrt(fixed.variances) / sigmas - 1)) < 0.01
    assert not (fixed.health & ~np.uint8(Health.DIVERGED)).any()


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 7))]
)
def test_random_models_agree_with_float64_and_raise_no_flag(seed):
    assert_agree(*random_model(seed))


def test_decay_close_to_one_gives_its_time_constant(run, tmp_path):
    time_s = np.arange(1, 60_001) / 1000
    z = np.random.default_rng(0).normal(293.15 + 56.85 * np.exp(-time_s / 3600), 0.01)
    last = filtered(run, tmp_path, "slow_lag", table(tmp_path, ambient=293.15 + 0 * z, z=z))[-1]
    assert abs(last["tau"] - 3600) < 2.5 * last["tau_sigma"] < 3


@pytest.mark.parametrize("guard", [1e-4, 1e-5])
def test_difference_of_sines_on_a_straight_road(run, tmp_path, guard):
    last = filtered(run, tmp_path, "ctrv_straight", None, "--set", f"guard={guard}")[-1]
    assert abs(last["v"] - 30) < 2 * last["v_sigma"]


def test_state_less_a_large_offset_keeps_its_millimetres(run, tmp_path):
    last = filtered(run, tmp_path, "utm_beacon")[-1]
    assert last["n"] == pytest.approx(5655000.127, abs=4e-4)


def test_first_reading_far_sharper_than_the_prior_gives_its_own_sigma(run, tmp_path):
    assert filtered(run, tmp_path, "sharp_first")["x_sigma"][0] == pytest.approx(1e-6, rel=1e-4)


def test_quaternion_that_is_normalised_by_hand_is_not_called_imprecise(run, tmp_path):
    row = {"az": 9.81, "my": 0.4, "mz": -0.9}
    columns = {a + b: np.full(300, row.get(a + b, 0)) for a in "gam" for b in "xyz"}
    assert filtered(run, tmp_path, "quaternion", table(tmp_path, **columns))["qw"][-1] == 1


@pytest.mark.parametrize("steps", [200_000, pytest.param(10_000_000, marks=pytest.mark.slow)])
def test_oscillator_without_process_noise(steps):
    model = Model("oscillator")
    model.time_step(0.01, range=(0, 0.02))
    x, v = model.state(["x", "v"], sigma=1, range=(-10, 10))
    model.rate([x, v], [v, -9 * x])
    model.signal("z", x, variance=1e-3**2)
    # Runge-Kutta's own gain per step, so that the readings fit the filter's model.
    gain = np.log(np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1], 0.03j))
    exact = np.exp(gain * np.arange(1, steps + 1)).real
    assert_agree(model, np.random.default_rng(0).normal(exact, 1e-3))


def test_map_whose_origin_no_reading_reveals():
    """A robot circles among three landmarks, and reads only where they are relative to it."""
    steps, advance_m, turn_rad = 20_000, 0.1, 0.03
    marks = np.array([8 + 2j, -3 + 9j, 1 - 6j])
    model = Model("mapping")
    place = model.state(["x", "y"], sigma=100, range=(-1e3, 1e3))
    heading = model.state("heading", sigma=0.01, angle=True)
    axes = sp.rot_ccw_axis3(heading)[:2, :2]
    model.next(place, place + advance_m * axes[:, 0], variance=0.01**2)
    model.next(heading, heading + turn_rad, variance=0.001**2)
    for i, mark in enumerate(marks):
        start = [mark.real, mark.imag]
        found = model.state(f"mark{i}", initial=start, sigma=100, shape=2, range=(-1e3, 1e3))
        model.signal(f"seen{i}", axes.T * (found - place), variance=0.03**2)
    rng = np.random.default_rng(0)
    facing = np.exp(1j * np.cumsum(rng.normal(turn_rad, 0.001, steps)))
    slips = rng.normal(0, 0.01, 2 * steps).view(complex)
    path = np.cumsum(advance_m * np.r_[1, facing[:-1]] + slips)
    seen = (marks - path[:, None]) / facing[:, None]
    assert_agree(model, rng.normal(seen.view(float), 0.03))


def test_lag_whose_sigma_fades_to_nothing_is_not_called_imprecise(run, tmp_path):
    (tmp_path / "m.py").write_text(
        "from kinest import Model\nmodel = Model('lag')\n"
        "x = model.state('x', sigma=0.5, range=(-2, 2))\n"
        "model.next(x, 0.9 * x + 0.1 * model.input('u'))\nmodel.signal('z', x, variance=1)\n"
    )
    u = np.random.default_rng(0).normal(size=3000)
    facts = run("filter", tmp_path / "m.py", table(tmp_path, u=u, z=0 * u), "-o", tmp_path / "o")
    assert (facts["health"], facts["warnings"]) == ({}, [])


def blunt(model_file):
    """Two vague states, of which only the sum is read, 1e11 times more sharply."""
    model_file.write_text(
        "from kinest import Model\nmodel = Model('blunt')\n"
        "x, y = model.state(['x', 'y'], sigma=1e5)\n"
        "model.signal('z', 0.3 * x + 0.7 * y, variance=1e-12)\n"
    )
    return model_file


def test_c_flags_a_covariance_that_30_bits_cannot_hold(tmp_path):
    model = kinest.load_model(blunt(tmp_path / "m.py"))
    assert kinest.Filter(model).step([1e-3]) == Health.IMPRECISE
    assert kinest.Filter(model, arith="float").step([1e-3]) == 0


def test_c_flags_an_angle_that_even_53_bits_cannot_hold():
    model = Model("mains")
    clock, phase = model.input("clock", range=(0, 2e9)), model.state("phase", sigma=0.1)
    model.signal("z", sp.sin(100 * sp.pi * clock + phase), variance=1e-4)
    for start, flags in ((1e4, 0), (1.7e9, Health.IMPRECISE)):
        time_s = start + 1.3e-3 * np.arange(500)
        assert kinest.Filter(model).run(np.sin(100 * np.pi * time_s), time_s).health[-1] == flags


def test_filter_warns_where_the_arithmetics_part_and_flags_those_rows(run, tmp_path):
    data = table(tmp_path, z=np.random.default_rng(0).normal(1e10, 1, 20))
    facts = run("filter", "level", data, "-o", tmp_path / "out.csv")
    assert "parts from float64" in facts["warnings"][-1]
    assert "level is off by" in facts["warnings"][-1]
    assert "the signal z is 1e+10 times its sigma" in facts["warnings"][-1]
    assert "ok" not in (tmp_path / "out.csv").read_text()
    unchecked = run("filter", "level", data, "-o", tmp_path / "out.csv", "--no-check")
    assert not any("parts" in warning for warning in unchecked["warnings"])


def test_the_warning_names_the_expression_that_cancels():
    model = kinest.load_model(CASES / "utm_beacon.py")
    twin = kinest.Filter(model, arith="float")
    tables = twin.tables(np.full(9, 10.123), None, None)
    rounded = kinest.Filter(model, arith="float").run_tables(*tables)
    rounded.states[4:] = np.round(rounded.states[4:] * 128) / 128  # as 30 bits would
    parting = agreement.compare(twin, *tables, rounded)
    assert parting.rows.tolist() == [False] * 4 + [True] * 5
    assert (parting.state, parting.cause) == (
        "n",
        "in the signal distance, `n - mark` cancels 6 digits",
    )


def test_generate_checks_a_simulated_run(run, tmp_path):
    (warning,) = run("generate", blunt(tmp_path / "m.py"), "-o", tmp_path / "c")["warnings"]
    assert "parts from float64" in warning
    assert "simulated run" in warning
    for sound in ("level", "pot", "gripper", CASES / "utm_beacon.py"):
        assert run("generate", sound, "-o", tmp_path / "c")["warnings"] == []


def test_stiff_rate_gets_the_substeps_that_its_range_needs(run, tmp_path):
    last = filtered(run, tmp_path, "stiff", None, "--arith", "float")[-1]
    # After 0.2 s the lag has forgotten: 0.45 exp(-8), and the stationary variance 0.01 / 80.
    assert (last["x"], last["x_sigma"]) == pytest.approx((1.5e-4, 0.01118), abs=1e-4)


def test_rate_too_stiff_for_any_substeps_is_refused_with_the_place(tmp_path):
    model = Model("stiffer")
    model.time_step(0.01, range=(0, 0.25))
    calm, x = model.state(["calm", "x"], sigma=1, range=(-10, 10))
    model.rate([calm, x], [-calm, -(x**3)])
    model.signal("z", x, variance=1)
    with pytest.raises(kinest.InputError, match=r"rate of x.*0.00333 s at x = -?10.*substeps=66"):
        kinest.generate(model, tmp_path)


@pytest.mark.parametrize(("longest", "doubted"), [(0.25, True), (0.04, False)])
def test_unstable_euler_step_is_reported(longest, doubted):
    model = Model("euler")
    dt, x = model.time_step(0.01, range=(0, longest)), model.state("x", sigma=1)
    model.next(x, x - 40 * x * dt)
    model.signal("z", x, variance=1)
    found = kinest.filters.build.model_warnings(model)
    assert ["unstable at dt = 0.25 s" in w and "by 9;" in w for w in found] == [True] * doubted


WIDE = {
    "add": (lambda a, b: a + b, 0.51),
    "mul": (lambda a, b: a * b, 0.51),
    "recip": (lambda a, b: 1 / a, 2),
    "sqrt": (lambda a, b: mpmath.sqrt(max(a, 0)), 3),
    "max": (max, 0),
    "floor": (lambda a, b: mpmath.floor(a), 0),
    "exp": (lambda a, b: mpmath.exp(a), 2),
    "atan2": (mpmath.atan2, 3),
    "sin": (lambda a, b: mpmath.sin(a), 3),
    "cos": (lambda a, b: mpmath.cos(a), 3),
    "log": (lambda a, b: mpmath.log(a), 3),
    "wrap": (lambda a, b: mpmath.arg(mpmath.expj(a)), 3),
}


@pytest.mark.native
@pytest.mark.parametrize("name", WIDE)
def test_wide_operations_are_within_a_few_last_bits(name):
    (exact, last_bits), rng = WIDE[name], np.random.default_rng(0)
    largest = {"exp": 2.2, "sin": 7.5, "cos": 7.5, "wrap": 7.5, "floor": 9}.get(name, 60)
    a, b = rng.normal(size=(2, 900)) * 10 ** rng.uniform(-largest, largest, (2, 900))
    b[:300] = -a[:300] * (1 + rng.normal(size=300) * 10 ** rng.uniform(-16, 0, 300))
    a, found = np.abs(a) if name == "log" else a, np.empty(900)
    assert lib.kin_wide_maths(name.encode(), 900, *map(pointer, (a, b, found)))
    with mpmath.workprec(300):
        wanted = [exact(mpmath.mpf(x), mpmath.mpf(y)) for x, y in zip(a, b, strict=True)]
        errors = np.array([float(abs(x - y)) for x, y in zip(wanted, found, strict=True)])
    sizes = np.maximum(np.abs(found), 1 if name == "log" else 0)
    assert (errors <= last_bits * np.spacing(sizes)).all()


def test_whole_quotients_floor_to_themselves():
    model = Model("counter")
    count, period = model.input(["count", "period"], range=(1, 1e6))
    laps, rest = model.state(["laps", "rest"], sigma=0)
    model.next([laps, rest], [sp.floor(count / period), sp.Mod(count, period)])
    model.signal("z", laps, variance=1)
    given = np.array([(c, p) for p in (3, 7, 49, 1000) for c in (p, 2 * p, 49 * p, 49 * p - 1, 1)])
    for arith in ("fixed", "float"):
        found = kinest.Filter(model, arith=arith).run(np.full(len(given), np.nan), given)
        np.testing.assert_array_equal(found.states, np.transpose(divmod(*given.T)))
