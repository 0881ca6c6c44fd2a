"""The micro-gripper, on motion integrated here from the thesis's equations as printed."""

from cmath import phase, rect
from dataclasses import replace
from functools import cache
from itertools import pairwise
from math import acos, pi, sin

import numpy as np
import pytest
from benchmarks import cortex
from benchmarks.chains import Counted
from scipy.integrate import odeint
from scipy.signal import savgol_filter

from kinest.instruments import gripper
from kinest.instruments.gripper.regression import Regression, window
from kinest.instruments.gripper.simulation import thesis_run

pytestmark = pytest.mark.native
D, L, GAP, STEP = 5.47e-4, 1.496e-3, 150e-6, 2e-5
REST = acos((D - GAP) / (2 * L))
CASES = [(2.5e-3, 8.4e-6), (2.5e-6, 8.4e-3), (2.5e-5, 8.4e-11)]
TISSUE = 0.05, 2e-5


def grip(t):
    return 4e-9 * sin(2 * pi * 90 * t) + 1e-9 * sin(2 * pi * 500 * t) - 5e-9, 5e-9


def tone(t):
    return 1e-8 * sin(2 * pi * 100 * t), 0.0


def hum(t):
    return 1e-9 * sin(2 * pi * 200 * t) + 5e-10 * sin(2 * pi * 700 * t), 0.0


def rates(x, t, k, r, torques):
    left, right = REST + x[0], pi - REST + x[1]
    link = D - rect(L, left) + rect(L, right)
    arms = L * sin(left - phase(link)), L * sin(right - phase(link))
    force = k * (abs(link) - GAP) + r * (x[2] * arms[0] - x[3] * arms[1])
    pushes = torques(t)[0] - arms[0] * force, torques(t)[1] + arms[1] * force
    return [*x[2:], *((pushes[i] - 1.24e-12 * x[2 + i] - 3e-7 * x[i]) / 1.25e-14 for i in (0, 1))]


def integrate(start, times, *args):
    return odeint(
        rates, start, times, args, rtol=1e-12, atol=[1e-16] * 2 + [1e-12] * 2, mxstep=10**5
    )


@cache
def motion(k, r, torques=grip, rows=6000):
    time = STEP * np.arange(rows)
    states = integrate(np.zeros(4), time, k, r, torques)
    return gripper.Motion(
        time, *states.T[:2], *np.transpose([torques(t) for t in time]), *states.T[2:]
    )


def noisy(exact, sigma=1e-5, seed=0):
    noise = np.random.default_rng(seed).normal(0, sigma, (2, len(exact.time_s)))
    return replace(
        exact, theta2_rad=exact.theta2_rad + noise[0], theta4_rad=exact.theta4_rad + noise[1]
    )


@pytest.mark.slow
def test_the_simulator_agrees_with_the_printed_equations():
    made = gripper.simulate(*TISSUE, STEP * np.arange(6000)[:500], grip)
    assert made.theta4_rad == pytest.approx(motion(*TISSUE).theta4_rad[:500], abs=1e-10)


@pytest.mark.parametrize(("arith", "within"), [("float", 1e-3), ("fixed", 3e-3)])
@pytest.mark.parametrize("torques", [grip, tone, hum])
@pytest.mark.parametrize("truth", CASES)
def test_rls_recovers_the_three_cases(truth, torques, arith, within):
    found = gripper.estimate(motion(*truth, torques), arith=arith)
    assert (found.k, found.r) == pytest.approx(truth, rel=within, abs=0)


def test_the_gradient_converges_more_slowly_and_says_when_it_has_not():
    slow, quick = (gripper.estimate(motion(*CASES[0]), method) for method in ("gradient", "rls"))
    assert (slow.k, slow.r) == pytest.approx(CASES[0], rel=0.01)
    assert abs(slow.history[200, 0] / 2.5e-3 - 1) > 100 * abs(quick.history[200, 0] / 2.5e-3 - 1)
    assert gripper.estimate(motion(*CASES[1]), "gradient").k is None


def test_forgetting_follows_a_change_of_sample():
    first, second = (vars(motion(*truth)) for truth in (CASES[0], TISSUE))
    joined = {name: np.r_[first[name], np.nan, second[name]] for name in first}
    found = gripper.estimate(
        gripper.Motion(**joined | {"time_s": STEP * np.arange(12_001)}), forget=0.99
    )
    assert found.history[5999] == pytest.approx(CASES[0], rel=1e-3)
    assert (found.k, found.r) == pytest.approx(TISSUE, rel=1e-3)


@pytest.mark.parametrize("method", ["ekf", "rls"])
def test_both_parameters_from_noisy_angles_with_honest_sigmas(method):
    fits = [gripper.estimate(noisy(motion(*TISSUE, tone, 2000), seed=s), method) for s in range(6)]
    errors = np.array([(f.k, f.r) for f in fits]) - TISSUE
    assert (np.abs(errors) < 0.02 * np.array(TISSUE)).all()
    assert 0.4 < np.sqrt(np.mean((errors / [(f.k_sigma, f.r_sigma) for f in fits]) ** 2)) < 1.8


@pytest.mark.parametrize("method", ["ekf", "rls"])
def test_a_held_torque_uneven_times_and_gaps(method):
    time, states = STEP * np.arange(1500), [np.zeros(4)]
    torques = np.repeat(np.random.default_rng(0).normal(0, 4e-9, (30, 2)), 50, axis=0)
    for a, b in pairwise([*range(0, 1500, 50), 1499]):
        states += [*integrate(states[-1], time[a : b + 1], *TISSUE, lambda _, a=a: torques[a])[1:]]
    held = gripper.Motion(time, *np.transpose(states)[:2], *torques.T)
    jittered = np.sort(time + np.random.default_rng(1).uniform(0, 0.5 * STEP, 1500))
    kept = np.abs(np.arange(2000) - 900) > 40
    gapped = gripper.Motion(
        *(column[kept] for column in vars(motion(*TISSUE, tone, 2000)).values())
    )
    for record in (held, gripper.simulate(*TISSUE, jittered, grip), gapped):
        found = gripper.estimate(noisy(record), method)
        assert (found.k, found.r) == pytest.approx(TISSUE, rel=0.02)
        assert found.drive == ("held" if record is held else "smooth")


@pytest.mark.parametrize("method", ["ekf", "rls", "gradient"])
def test_what_the_record_does_not_determine_gets_no_number(method):
    zeros = np.zeros(2000)
    still = gripper.Motion(STEP * np.arange(2000), zeros, zeros, zeros, zeros)
    for record in (still, noisy(still)):
        found = gripper.estimate(record, method)
        assert (found.k, found.r, len(found.warnings)) == (None, None, 2)
    assert gripper.estimate(noisy(motion(*CASES[1])), method).k is None
    assert gripper.estimate(noisy(motion(*CASES[2]), 1e-3), method).r is None
    settled = motion(*TISSUE, lambda _: (-3e-9, 3e-9), 3000)
    found = gripper.estimate(
        noisy(gripper.Motion(*(c[1000:] for c in vars(settled).values()))), method
    )
    assert found.r is None
    assert method == "gradient" or found.k == pytest.approx(0.05, rel=0.02)


def table(record):
    return np.column_stack([record.theta2_rad, record.theta4_rad, record.tau2_nm, record.tau4_nm])


def fit_to_every_row(rows):
    """k, r and the squared residuals, by least squares on each sample's window in NumPy."""
    left, right = REST + rows[:, 0], pi - REST + rows[:, 1]
    link = D - L * np.exp(1j * left) + L * np.exp(1j * right)
    levers = L * np.sin(left - np.angle(link)), -L * np.sin(right - np.angle(link))
    stretch = np.abs(link) - GAP
    speed = savgol_filter(stretch, 13, 12, deriv=1, delta=STEP)
    hinge = 3e-7 * window() - 1.24e-12 / STEP * window(1) + 1.25e-14 / STEP**2 * window(2)

    def through(values, taps):
        return np.correlate(values[6:-6], taps)

    targets = [through(rows[:, 2 + j], window()) - through(rows[:, j], hinge) for j in (0, 1)]
    loads = [np.concatenate([through(g * x, window()) for g in levers]) for x in (stretch, speed)]
    found, squares, *_ = np.linalg.lstsq(np.transpose(loads), np.concatenate(targets))
    return *found, squares[0]


@pytest.mark.parametrize("torques", [grip, hum])
def test_one_row_in_six_tells_as_much_as_every_row(torques):
    records = [table(noisy(motion(*TISSUE, torques), seed=seed)) for seed in range(10)]
    ours = np.array([Regression(gripper.Device(), STEP, 30).run(r, "fixed")[-1] for r in records])
    full = np.array([fit_to_every_row(r) for r in records])
    assert (np.abs(ours - full)[:, :2] < 0.1 * np.std(full[:, :2], axis=0)).all()
    np.testing.assert_allclose(ours[:, 2], full[:, 2], rtol=0.1)


def rough_rows():
    """From rest, through a gap, a wild reading between two gaps, and a motion that dies away."""
    rows = table(noisy(motion(*TISSUE), 1e-7))[:700]
    rows[:70] = 0
    rows[[200, 301, 311], 0] = np.nan
    rows[305] = 0.6, -0.6, 1.0, 1.0
    rows[500:] *= 0.5 ** np.arange(200)[:, None]
    return rows


def test_what_lies_between_two_gaps_leaves_no_trace():
    plan, rows = Regression(gripper.Device(), STEP, 30), rough_rows()
    calm = rows.copy()
    calm[305] = calm[304]
    np.testing.assert_array_equal(plan.run(rows, "fixed"), plan.run(calm, "fixed"))


@pytest.mark.parametrize("scale", [1e-9, 1, 30, 100])
def test_fixed_point_follows_float_at_any_size_of_angle(scale):
    rows = scale * table(motion(*CASES[0]))[:1000]
    plan = Regression(gripper.Device(), STEP, 30)
    np.testing.assert_allclose(
        plan.run(rows, "fixed")[-1, :2], plan.run(rows, "float")[-1, :2], rtol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("core", "level", "options"),
    [
        ("M3", "-O2", {"forget": 0.99}),
        ("M3", "-O2", {"gradient_bias": 1e-22}),
        ("M4", "-Os", {}),
        ("M0", "-O2", {}),
    ],
)
def test_every_core_gives_the_hosts_bits_within_2000_instructions_on_the_m3(core, level, options):
    if cortex.gcc_version() is None:
        pytest.skip("arm-none-eabi-gcc is not installed")
    plan, board = Regression(gripper.Device(), STEP, 30, **options), Counted(core, level)
    np.testing.assert_array_equal(plan.run(rough_rows(), board), plan.run(rough_rows(), "fixed"))
    if core == "M3" and cortex.gcc_version().startswith("12.2"):
        assert max(board.instructions) <= 2000


def test_the_wrong_gripper_is_noticed():
    found = gripper.estimate(noisy(motion(*TISSUE)), device=gripper.Device(hinge_stiffness=4e-7))
    assert "does not follow the model" in found.warnings[0]


@pytest.mark.parametrize("index", [0, 1])
def test_the_thesis_runs_track_the_jaws_and_determine_no_parameter(index):
    time, run = thesis_run(index)
    truth = motion(*[(0.5e-6, 1e-8), (1e-6, 0.6e-9)][index], tone, len(time))
    assert np.std(run.states[:, 0] - truth.theta2_rad) < 2e-5**0.5
    assert (np.sqrt(run.variances[-1, 4:]) > [1e-5, 1e-7]).all()


@pytest.mark.board
@pytest.mark.parametrize("method", ["rls", "gradient", "ekf"])
def test_the_board_gives_the_same_bits(run, tmp_path, method):
    run("gripper", "simulate", "-o", tmp_path / "in.csv", "--seconds", 0.003, "--angle-noise", 1e-5)
    command = "gripper", "estimate", tmp_path / "in.csv", "--method", method, "-o"
    host = run(*command, tmp_path / "host.csv", "--report", tmp_path / "out.html")
    assert run(*command, tmp_path / "board.csv", "--device", "emu://") == host
    assert (tmp_path / "board.csv").read_text() == (tmp_path / "host.csv").read_text()
