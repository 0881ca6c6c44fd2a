import copy

import numpy as np
import pytest
import sympy as sp
from filterpy.kalman import KalmanFilter
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import kinest
from kinest import Health, Model
from paths import ROOT

pytestmark = pytest.mark.native

PENDULUM = ROOT / "examples" / "pendulum.py"
ARITHS = pytest.mark.parametrize(("arith", "tolerance"), [("float", 1e-9), ("fixed", 2e-6)])
RNG = np.random.default_rng(0)
# Every way that the compiler can lay out a transition.
TRANSITIONS = {
    "dense": 0.4 * RNG.normal(size=(5, 5)),
    "singular": np.array([[0.9, 0.2, 0], [0, 0, 0], [0.45, 0.1, 0]]),
    "lower": np.array([[1, 0, 0], [0.1, 1, 0], [0.005, 0.1, 1]]),
    "interleaved": np.kron([[1, 0.1], [0, 1]], np.eye(2)),
    # A constant, its integral, and two states that they drive, declared in a mixed order.
    "driven": np.array([[1, 0, 0, 0], [0.3, 0.8, 0.2, 0.1], [0.1, 0, 1, 0], [0, -0.4, 0.5, 1]]),
}


def linear(name):
    """A model with an input, a shared disturbance and two signals, and filterpy's twin of it."""
    a = TRANSITIONS[name]
    n, rng = len(a), np.random.default_rng(1)
    apart = name == "interleaved"
    b, g = rng.normal(size=n), rng.normal(size=n) * (np.arange(n) % 2 if apart else 1)
    h = np.eye(2, n) if apart else np.vstack([rng.normal(size=n), np.eye(n)[1]])
    model = Model(name)
    u, w = model.input("u"), model.noise(0.02)
    x = sp.Matrix([model.state(f"x{i}", sigma=2, initial=i) for i in range(n)])
    for i, value in enumerate(sp.Matrix(a) * x):
        model.next(x[i], value + b[i] * u + g[i] * w, variance=0.01 * (i % 2 == 0))
    for i, value in enumerate(sp.Matrix(h) * x):
        model.signal(f"z{i}", value, variance=0.1 + i)
    peer = KalmanFilter(n, 2, 1)
    peer.x, peer.P, peer.F, peer.B, peer.H = (
        np.arange(n)[:, None] * 1.0,
        4 * np.eye(n),
        a,
        b[:, None],
        h,
    )
    peer.Q, peer.R = (
        0.02 * np.outer(g, g) + np.diag(0.01 * (np.arange(n) % 2 == 0)),
        np.diag([0.1, 1.1]),
    )
    return model, peer


@ARITHS
@pytest.mark.parametrize("name", TRANSITIONS)
def test_linear_filter_agrees_with_filterpy(name, arith, tolerance):
    model, peer = linear(name)
    ours, rng = kinest.Filter(model, arith=arith), np.random.default_rng(2)
    for step in range(60):
        u, z = rng.normal(), rng.normal(size=2)
        peer.predict(np.array([[u]]))
        if step % 5 == 3:  # to the peer, a missing reading is one of no worth
            peer.update(z[:, None], R=np.diag([1e30, 1.1]))
            z[0] = np.nan
        else:
            peer.update(z[:, None])
        ours.step(z, [u])
        np.testing.assert_allclose(ours.state, peer.x.ravel(), atol=10 * tolerance)
        np.testing.assert_allclose(ours.covariance, peer.P, atol=tolerance)


def test_rounding_does_not_pile_up_in_a_constant_behind_a_lag():
    model = Model("lag")
    constant, lagging = model.state("constant", sigma=1e3), model.state("lagging", sigma=1e3)
    model.next(lagging, 0.9 * lagging + 0.1 * constant)
    model.signal("z", lagging, variance=0.01)
    steps = 1_000_000
    found = kinest.Filter(model).run(np.full(steps, 3.0))
    # Least squares for both starting values; reading t is constant + 0.9^t (lagging - constant).
    fading = 0.9 ** np.arange(1, steps + 1)
    slopes = np.column_stack([1 - fading, fading])
    exact = np.linalg.inv(slopes.T @ slopes / 0.01 + 1e-6 * np.eye(2))
    assert found.variances[-1, 0] == pytest.approx(exact[0, 0], rel=1e-5, abs=0)


@pytest.mark.parametrize("name", TRANSITIONS)
def test_smoother_agrees_with_batch_least_squares(name, monkeypatch):
    monkeypatch.setattr("kinest.filters.core.BLOCK", 8)  # several blocks
    (model, peer), steps, rng = linear(name), 40, np.random.default_rng(3)
    u, z, n = rng.normal(size=steps), rng.normal(size=(steps, 2)), len(peer.F)
    # All states at once are Gaussian; condition them on all readings.
    mean, spread, x, p = (
        np.zeros((steps, n)),
        np.zeros((steps, n, steps, n)),
        peer.x.ravel(),
        peer.P,
    )
    for t in range(steps):
        mean[t] = x = peer.F @ x + peer.B.ravel() * u[t]
        spread[t, :, t] = p = peer.F @ p @ peer.F.T + peer.Q
        for s in range(t):
            spread[t, :, s] = peer.F @ spread[t - 1, :, s]
            spread[s, :, t] = spread[t, :, s].T
    spread, h = spread.reshape(steps * n, -1), np.kron(np.eye(steps), peer.H)
    gain = spread @ h.T @ np.linalg.inv(h @ spread @ h.T + np.kron(np.eye(steps), peer.R))
    found = kinest.Filter(model, arith="float").smooth(z, u)
    expected = mean.ravel() + gain @ (z.ravel() - h @ mean.ravel())
    np.testing.assert_allclose(found.states.ravel(), expected, atol=1e-7)
    np.testing.assert_allclose(
        found.variances.ravel(), np.diag(spread - gain @ h @ spread), atol=1e-7
    )


def test_smoother_survives_a_wide_prior_and_no_process_noise():
    t = np.arange(3000)
    z = np.random.default_rng(4).normal(11 + 1e-4 * t, 0.02**0.5)
    found = kinest.Filter("pot", {"q1": 0, "q2": 0, "q3": 0}, "float").smooth(z)
    basis = np.linalg.qr(np.vander(t / 3000, 3))[0]  # the answer is the best parabola
    np.testing.assert_allclose(found.states[:, 0], basis @ (basis.T @ z), atol=1e-6)
    np.testing.assert_allclose(found.variances[:, 0], 0.02 * np.sum(basis**2, axis=1), rtol=1e-4)


@ARITHS
@pytest.mark.parametrize("spring", [0, 4])
def test_continuous_noise_matches_van_loan_at_any_time_step(spring, arith, tolerance):
    model = Model("chain")
    model.time_step(0.1, range=(0, 1), substeps=8)
    x, v, a = (model.state(name, sigma=0, initial=1) for name in "xva")
    model.rate(x, v)
    model.rate(v, a - spring * x)
    model.rate(a, 0, density=3)
    model.signal("z", x, variance=1)
    rates = np.array([[0, 1, 0], [-spring, 0, 1], [0, 0, 0]])
    for dt in (0, 0.05, 0.3):
        both = expm(dt * np.block([[-rates, np.diag([0, 0, 3])], [np.zeros((3, 3)), rates.T]]))
        ours = kinest.Filter(model, arith=arith)
        ours.step([np.nan], dt=dt)
        close = 1e-4 if spring else tolerance  # a chain of integrators is exact
        np.testing.assert_allclose(ours.state, both[3:, 3:].sum(axis=0), close)
        np.testing.assert_allclose(ours.covariance, both[3:, 3:].T @ both[:3, 3:], close, 1e-16)


def swing(steps=1500):
    rng = np.random.default_rng(5)
    time_s = np.cumsum(rng.uniform(0.005, 0.015, steps))
    drive = 6 * np.sin(4 * time_s)

    def rates(t, y):
        held = drive[min(np.searchsorted(time_s, t), steps - 1)]
        return y[1], held - 9.81 / 0.25 * np.sin(y[0]) - 0.6 * y[1]

    angle, speed = solve_ivp(rates, (0, time_s[-1]), (0.7, 0), t_eval=time_s, max_step=2e-3).y
    hall_v = np.interp(angle, [-1.5, -0.8, 0, 0.8, 1.5], [0.3, 0.7, 1.65, 2.6, 3.0])
    return (
        time_s,
        drive,
        np.column_stack([rng.normal(hall_v, 0.01), rng.normal(speed, 0.02)]),
        angle,
    )


def test_example_model_finds_the_friction_through_the_command(run, tmp_path):
    time_s, drive, signals, angle = swing()
    signals[700, 0], signals[800, 1], signals[900, 1] = 3.3, 25, np.nan
    table = np.column_stack([1e3 * time_s, drive, signals * (1e3, 1)])
    np.savetxt(
        tmp_path / "in.csv", table, delimiter=",", header="time_ms,drive,hall_mV,w", comments=""
    )
    found = {}
    for name, options in {
        "fixed": (),
        "float": ("--arith", "float"),
        "smooth": ("--smooth",),
    }.items():
        out = tmp_path / f"{name}.csv"
        facts = run(
            "filter", PENDULUM, tmp_path / "in.csv", "--column", "gyro=w", "-o", out, *options
        )
        assert facts["health"] == {"rejected": 2, "out_of_range": 1}
        found[name] = np.genfromtxt(out, delimiter=",", names=True)
    fixed, exact = found["fixed"], found["float"]
    assert abs(fixed["friction"][-1] - 0.6) < 3 * fixed["friction_sigma"][-1] < 0.06
    for state in ("angle", "speed", "friction"):
        assert np.max(np.abs(fixed[state] - exact[state]) / exact[f"{state}_sigma"]) < 1e-3
    assert np.std(found["smooth"]["angle"] - angle) < np.std(exact["angle"] - angle) < 0.002


@ARITHS
def test_every_function_and_its_derivative_reach_the_c(arith, tolerance):
    model, x0 = Model("zoo"), 0.37
    x = model.state("int", sigma=0.1, initial=x0, range=(0.1, 0.9))
    terms = [
        *(f(x) for f in (sp.sin, sp.cos, sp.tan, sp.atan, sp.asin, sp.acos, sp.exp, sp.log)),
        *(f(x - 1) for f in (sp.sinh, sp.cosh, sp.tanh, sp.Abs)),
        x**-1.5 + 2**x + sp.sign(x - 0.5) * sp.atan2(x, -2) + sp.Min(x, 0.5) * sp.Max(x, 0.4),
        sp.Piecewise((x, x <= 0.2), (x**2, x < 0.5), (1, True)),
    ]
    for i, term in enumerate(terms):
        model.signal(f"z{i}", kinest.let("float", term), variance=1)
    model.signal("table", model.table("t", [0, 0.2, 0.3, 1], [5, -1, 2, 9], at=x), variance=1)
    model.signal("bearing", 3 + x, variance=1, angle=True)
    values = [*(float(t.subs(x, x0)) for t in terms), 2.7, 3.37 - 4 * np.pi]
    slopes = [*(float(t.diff(x).subs(x, x0)) for t in terms), 10, 1]
    for i, (value, slope) in enumerate(zip(values, slopes, strict=True)):
        ours = kinest.Filter(model, arith=arith)
        ours.step(np.where(np.arange(len(values)) == i, value + 1, np.nan))
        assert ours.state[0] - x0 == pytest.approx(
            0.01 * slope / (0.01 * slope**2 + 1), rel=tolerance
        )


def test_table_keeps_its_bound_and_holds_its_ends():
    rng, model = np.random.default_rng(8), Model("lookup")
    xs, ys = np.cumsum(rng.integers(1, 999, 200)) / 64, rng.normal(size=200)
    at, x = model.input("at", range=(xs[0], xs[-1])), model.state("x", sigma=0)
    model.next(x, model.table("t", xs, ys, at))
    model.signal("z", x, variance=1)
    points = np.r_[-5, xs, rng.integers(0, 1024 * xs[-1], 2000) / 1024, 1e4]
    start = kinest.Filter(model)
    found = [copy.deepcopy(start).run([np.nan], [point]).states[0, 0] for point in points]
    right = np.clip(np.searchsorted(xs, points), 1, 199)
    bound = 2**-26 * np.maximum(np.abs(ys[right - 1]), np.abs(ys[right]))
    assert (np.abs(found - np.interp(points, xs, ys)) <= bound).all()


@pytest.mark.parametrize("arith", ["fixed", "float"])
def test_gate_rejects_an_outlier_and_lasting_misses_are_divergence(arith):
    z = np.r_[np.zeros(50), 100, np.zeros(20), np.full(10, 100)]
    found = kinest.Filter("level", {"q": 1e-4, "gate": 5}, arith).run(z)
    assert (found.states == 0).all()
    assert found.health[50] == Health.REJECTED
    assert not found.health[51:71].any()
    assert found.health[-1] == Health.REJECTED | Health.DIVERGED


@pytest.mark.parametrize("arith", ["fixed", "float"])
@pytest.mark.parametrize("span", [(-10, 10), None])
def test_runaway_state_is_flagged_and_never_saturates(arith, span):
    model = Model("runaway")
    x = model.state("x", sigma=1, initial=1, range=span)
    model.next(x, 2 * x)
    model.signal("z", x, variance=1)
    found = kinest.Filter(model, arith=arith).run(np.full(1200, np.nan))
    void = found.health & Health.OVERFLOW.value != 0
    assert void[-1]
    assert np.isnan(found.states[void]).all()
    np.testing.assert_allclose(found.states[~void, 0], 2.0 ** (1 + np.arange(np.sum(~void))), 1e-6)
    assert bool(found.health[3] & Health.OUT_OF_RANGE) == (span is not None)


@pytest.mark.parametrize("scale", [1e-15, 1, 1e15])
def test_level_works_at_any_scale(scale):
    z = scale * np.random.default_rng(6).normal(5, 1, 200)
    found = kinest.Filter("level", {"q": 0, "r": scale**2}).run(z)
    np.testing.assert_allclose(found.states[:, 0], np.cumsum(z) / np.arange(1, 201), rtol=1e-7)
    assert not found.health.any()


def test_offset_that_drowns_the_signal_is_flagged():
    z = np.random.default_rng(7).normal(1e9, 1, 50)
    assert (kinest.Filter("level").run(z).health[1:] & Health.IMPRECISE.value).all()
    assert not kinest.Filter("level", arith="float").run(z).health.any()


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: kinest.Filter("levle"), "not a built-in"),
        (lambda: kinest.Filter("level", {"R": 1}), "no setting 'R'"),
        (lambda: kinest.Filter("level", {"r": 0}), "r should be from"),
        (lambda: kinest.Filter("level", {"level_sigma": -1}), "cannot be -1"),
        (lambda: kinest.Filter("pot", {"resistance": 1e9}), "outside the range"),
        (lambda: kinest.Filter("level").run(np.zeros((3, 2))), r"shape \(steps, 1\)"),
        (lambda: kinest.Filter("level").run([np.inf]), "infinite"),
        (lambda: kinest.Filter("level").run([1], dt=1), "no time step"),
        (lambda: kinest.Filter("level").smooth([1]), "floating point"),
    ],
)
def test_misuse_is_refused(misuse, message):
    with pytest.raises(kinest.InputError, match=message):
        misuse()


def test_filter_command_explains_what_is_wrong(run, refused, tmp_path):
    data, out = tmp_path / "in.csv", ("-o", tmp_path / "out.csv")
    data.write_text("time_s,flow\n0,1\n1,\n2,3\n9,3\n")
    assert "--column z=HEADER" in refused("filter", "level", data, *out)
    assert "no signal or input 'y'" in refused("filter", "level", data, "--column", "y=flow", *out)
    assert "NAME=VALUE" in refused("filter", "level", data, "--set", "q", *out)
    assert "should be a number" in refused("filter", "level", data, "--set", "q=0,5", *out)
    facts = run("filter", "level", data, "--column", "z=Flow", "--set", "q=0", *out)
    assert facts["last"]["level"] == pytest.approx(7 / 3)
    assert "uneven" in facts["warnings"][0]
