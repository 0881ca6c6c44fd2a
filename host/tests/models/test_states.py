"""Angles, rotations, bounds, vectors, guards, starts, and setting or freeing one state."""

import numpy as np
import pytest
import sympy as sp
from filterpy.kalman import KalmanFilter, update
from scipy.integrate import solve_ivp
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial.transform import Rotation

import kinest
from kinest import Health, Model
from models.test_precision import CASES, filtered, table

pytestmark = pytest.mark.native
ARITHS = pytest.mark.parametrize("arith", ["fixed", "float"])
NAN = np.nan


def compass():
    model = Model("compass")
    dt = model.time_step(0.1, range=(0, 1))
    heading, turn = model.state("heading", sigma=1, angle=True), model.state("turn", sigma=5)
    model.next(heading, heading + turn * dt)
    model.signal("z", heading, variance=model.setting("r", 0.01, range=(0, 9)), angle=True)
    return model


def test_angle_wraps_in_the_filter_the_smoother_and_the_tuner():
    truth = 0.5 + 0.3 * np.arange(1, 401)
    z = np.random.default_rng(0).normal(truth, 0.05)
    model, line = compass(), np.polyval(np.polyfit(truth, z, 1), truth)
    found = kinest.Filter(model).run(np.mod(z, 2 * np.pi))
    assert np.abs(found.states[:, 0]).max() <= np.pi
    assert np.exp(1j * found.states[-1, 0]) == pytest.approx(np.exp(1j * line[-1]), abs=1e-4)
    smoothed = kinest.Filter(model, arith="float").smooth(np.mod(z, 2 * np.pi))
    np.testing.assert_allclose(np.exp(1j * smoothed.states[:, 0]), np.exp(1j * line), atol=1e-4)
    assert kinest.tune(model, np.mod(z, 2 * np.pi)).settings["r"] == pytest.approx(0.05**2, rel=0.2)


def tumbler():
    """A rigid body with a thruster: rates, a rotation, and a `next` beside them."""
    model = Model("tumbler")
    model.time_step(0.02, range=(0, 0.05), substeps=2)
    attitude = model.rotation("attitude", sigma=0.1, initial=[0.3, -1.0, 2.0])
    spin = model.state("spin", sigma=0.1, initial=[1.0, 2.0, -0.5], range=(-4, 4))
    speed, steps = model.state("speed", sigma=0.1, shape=3), model.state("steps", sigma=0)
    inertia = sp.diag(1, 1.5, 2)
    model.rate(attitude, spin, density=1e-6)
    model.rate(spin, -inertia.inv() * spin.cross(inertia * spin))
    model.rate(speed, attitude * sp.Matrix([0, 0, 2]))
    model.next(steps, steps + 1)
    model.signal("up", attitude.T * sp.Matrix([0, 0, 1]), variance=0.05**2)
    model.signal("east", attitude.T * sp.Matrix([1, 0, 0]), variance=0.05**2)
    return model


def tumble(start, time_s):
    """Rotations, and spins and speeds, by SciPy. `start` is a matrix, a spin and a speed."""
    inertia = np.array([1, 1.5, 2])

    def rates(_, y):
        matrix, spin = y[:9].reshape(3, 3), y[9:12]
        turning = np.cross(matrix, spin).ravel()
        return np.r_[turning, -np.cross(spin, inertia * spin) / inertia, 2 * matrix[:, 2]]

    path = solve_ivp(rates, (0, time_s[-1]), start, t_eval=time_s, rtol=1e-11, atol=1e-12).y.T
    return Rotation.from_matrix(path[:, :9].reshape(-1, 3, 3)), path[:, 9:]


TUMBLER = tumbler()


def tumbled(error, time_s):
    turned = Rotation.from_rotvec(error[:3]) * Rotation.from_rotvec([0.3, -1, 2])
    return tumble(
        np.r_[turned.as_matrix().ravel(), error[3:] + np.array([1, 2, -0.5, 0, 0, 0])], time_s
    )


@ARITHS
def test_rotation_and_its_covariance_follow_the_equations_of_motion(arith):
    time_s, ours = 0.02 * np.arange(1, 101), kinest.Filter(TUMBLER, arith=arith)
    found = ours.run(np.full((100, 6), NAN))
    turns, rest = tumbled(np.zeros(9), time_s)
    assert (Rotation.from_rotvec(found.states[:, :3]) * turns.inv()).magnitude().max() < 2e-4
    np.testing.assert_allclose(found.states[:, 3:9], rest, atol=3e-4)
    assert found.states[-1, 9] == 100
    w, *xyz = ours.quaternion("attitude")
    assert (Rotation.from_quat([*xyz, w]) * turns[-1].inv()).magnitude() < 2e-4
    # The covariance is that of small errors at the start, carried along by SciPy.
    nudged = [tumbled(1e-6 * error, time_s[-1:]) for error in np.eye(9)]
    slopes = 1e6 * np.array(
        [np.r_[(t * turns[-1].inv()).as_rotvec()[0], r[0] - rest[-1]] for t, r in nudged]
    )
    np.testing.assert_allclose(ours.covariance[:9, :9], 0.01 * slopes.T @ slopes, atol=1e-4)


def test_rotation_is_found_with_an_honest_sigma_and_smoothed():
    rng, time_s = np.random.default_rng(1), 0.02 * np.arange(1, 601)
    turns, _ = tumbled(rng.normal(0, 0.1, 9), time_s)
    z = rng.normal(np.hstack([turns.inv().apply(v) for v in ([0, 0, 1], [1, 0, 0])]), 0.05)
    ahead, back = kinest.Filter(TUMBLER).run(z), kinest.Filter(TUMBLER, arith="float").smooth(z)
    sizes = []
    for found in (ahead, back):
        errors = (Rotation.from_rotvec(found.states[:, :3]) * turns.inv()).as_rotvec()
        assert 0.5 < np.sqrt(np.mean(errors**2 / found.variances[:, :3])) < 1.6
        sizes.append(errors.std())
    assert sizes[1] < 0.6 * sizes[0] < 0.01


@ARITHS
def test_rotation_starts_from_any_matrix(arith):
    model = Model("placed")
    attitude, seen = model.rotation("attitude", sigma=1), model.input("seen", shape=(3, 3))
    model.signal("z", attitude[0, 0], variance=1)
    model.start(attitude, seen)
    for turn in [*Rotation.from_rotvec(np.pi * np.eye(3)), *Rotation.random(20, 0)]:
        ours = kinest.Filter(model, arith=arith)
        assert ours.step([NAN], np.full(9, NAN)) == Health.UNDETERMINED
        assert ours.step([NAN], turn.as_matrix().ravel()) == 0
        assert (Rotation.from_rotvec(ours.state) * turn.inv()).magnitude() < 1e-7


@ARITHS
def test_bounded_state_stops_at_its_bound_and_leaves_it_again(arith):
    model = Model("tank")
    inflow = model.input("inflow")
    full = model.state("full", initial=0.5, sigma=0.3, range=(0, 1), bounded=True)
    offset = model.state("offset", sigma=0.1)
    model.next(full, full + inflow, variance=1e-4)
    model.signal("z", model.table("gauge", [0, 1], [0, 2], at=full) + offset, variance=0.01**2)
    ours = kinest.Filter(model, arith=arith)
    assert ours.step([2.1], [0]) == 0
    # Given that it is full, the offset is what a reading of 0.1 with this noise says of it.
    assert ours.state == pytest.approx([1, 0.1 * 0.01 / (0.01 + 1e-4)], abs=1e-7)
    found = ours.run(np.r_[[NAN] * 5, [1.7] * 30], np.r_[[0.3] * 5, [0] * 30])
    assert (found.states[:5, 0] == 1).all()
    assert 2 * found.states[-1, 0] + found.states[-1, 1] == pytest.approx(1.7, abs=1e-4)
    assert found.states[-1, 0] < 0.9


@pytest.mark.parametrize(("volts", "start", "charge"), [(4.12, 0.5, 0.9538), (3.09, -0.3, 0.02)])
def test_state_beyond_a_limited_table_comes_back(run, tmp_path, volts, start, charge):
    data = table(tmp_path, volts=np.full(200, volts))
    last = filtered(run, tmp_path, "table_end", data, "--set", f"soc={start}")[-1]
    assert last["soc"] == pytest.approx(charge, abs=4e-4)


def test_reading_that_a_limit_has_blinded_is_flagged():
    model = Model("blind")
    x = model.state("x", initial=-1, sigma=1, range=(-2, 9))
    model.signal("z", sp.log(kinest.at_least(x, 0.1)), variance=1)
    assert kinest.Filter(model, arith="float").step([0]) == Health.SINGULAR
    assert kinest.Filter(model, {"x": 0.5}, "float").step([0]) == 0


def correlated():
    rng, model = np.random.default_rng(0), Model("correlated")
    peer = KalmanFilter(4, 3)
    peer.F, peer.H = np.eye(4) + 0.1 * rng.normal(size=(4, 4)), rng.normal(size=(3, 4))
    peer.Q, peer.R = (
        root @ root.T for root in (0.1 * rng.normal(size=(4, 2)), rng.normal(size=(3, 3)))
    )
    x = model.state("x", sigma=1, shape=4)
    model.next(x, model.setting("a", peer.F) * x, variance=peer.Q)
    model.signal("z", sp.Matrix(peer.H) * x, variance=peer.R, gate=50)
    return model, peer


@ARITHS
def test_correlated_noise_matches_filterpy_whichever_readings_arrive(arith):
    (model, peer), rng = correlated(), np.random.default_rng(1)
    ours, h, r = kinest.Filter(model, arith=arith), peer.H, peer.R
    for step in range(24):
        z, kept = rng.normal(size=3), np.array([step & 1, step & 2, step & 4]) > 0
        peer.predict()
        if kept.any():
            peer.x, peer.P = update(peer.x, peer.P, z[kept, None], r[np.ix_(kept, kept)], h[kept])
        # A reading that fails its gate must leave no trace in those that share its noise.
        ours.step(np.where(kept, z, NAN if step < 16 else 1e5))
        np.testing.assert_allclose(ours.state, peer.x.ravel(), atol=1e-5)
        np.testing.assert_allclose(ours.covariance, peer.P, atol=1e-6)


@ARITHS
def test_setting_or_freeing_one_state_keeps_the_rest_of_the_covariance(arith):
    ours = kinest.Filter(correlated()[0], arith=arith)
    ours.run(np.ones((5, 3)))
    state, covariance = ours.state, ours.covariance
    assert ours.free("x_2", 3) == 0
    covariance[2, 2] += 9
    np.testing.assert_allclose(ours.covariance, covariance, atol=1e-7)
    for i, value, sigma in ((1, 7.0, 0.5), (3, None, 2), (0, -1.0, None)):
        assert ours.set(f"x_{i}", value, sigma) == 0
        variance = covariance[i, i] if sigma is None else sigma**2
        covariance[i] = covariance[:, i] = variance * np.eye(4)[i]
        state[i] = state[i] if value is None else value
        np.testing.assert_allclose(ours.covariance, covariance, atol=1e-7)
        np.testing.assert_allclose(ours.state, state, atol=1e-8)
    for misuse in (
        lambda: ours.set("y", 1),
        lambda: ours.free("x_0", -1),
        lambda: ours.set("x_0", NAN),
    ):
        with pytest.raises(kinest.InputError):
            misuse()


def test_textbook_process_noise_matrices_hold_at_any_time_step():
    model = Model("textbook")
    dt, q = model.time_step(0.1, range=(0, 1)), model.setting("q", 3, range=(0, 9))
    a, b = (model.state(name, sigma=0, shape=2) for name in "ab")
    kicked = q * sp.Matrix([[dt**4 / 4, 0.5 * dt**3], [dt**3 / 2, dt**2]])
    white = q * sp.Matrix([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    model.next(a, a, variance=kicked)
    model.next(b, b, variance=white)
    model.signal("z", a[0], variance=1)
    for step in (0, 0.7):
        ours = kinest.Filter(model, arith="float")
        ours.step([NAN], dt=step)
        wanted = np.array(sp.diag(kicked, white).subs({dt: step, q: 3}), dtype=float)
        np.testing.assert_allclose(ours.covariance, wanted, atol=1e-15)


@ARITHS
def test_guards_conditions_and_two_dimensional_tables(arith):
    rng, model = np.random.default_rng(0), Model("logic")
    xs, ys, values = [-2, -0.5, 0, 1, 2], [-2, 0.3, 2], rng.normal(size=(5, 3))
    mode, spare = model.input(["mode", "spare"])
    x, y = model.state(["x", "y"], sigma=1, range=(-2, 2))
    terms = [
        sp.Piecewise((sp.log(x) * y, x > 0), (y, True)),
        sp.Piecewise((sp.sin(x) / x, sp.Abs(x) > 1e-3), (1 + y, True)),
        sp.Piecewise((sp.sqrt(x - y) / y, (x > y) & (y**2 > 0.01)), (x, True)),
        sp.Piecewise(
            (x, sp.Eq(mode, 0.1) | (y <= -1)), (x * y, sp.Ne(mode, 2) & ~(x < 0)), (y, True)
        ),
        sp.Mod(3 * x, 0.7) + y * sp.floor(x) + sp.ceiling(y),
    ]
    model.signal("z", [*terms, model.table2d("map", xs, ys, values, at=(x, y))], variance=1)
    model.signal("spared", x + sp.Piecewise((spare, mode > 1), (0, True)), variance=1)
    functions = [sp.lambdify((x, y, mode), term, "math") for term in terms]
    functions.append(lambda a, b, _: RegularGridInterpolator((xs, ys), values)((a, b)))
    for *place, choice in zip(*rng.uniform(-1.9, 1.9, (2, 12)), [0.1, 1, 2] * 4, strict=True):
        for k, function in enumerate(functions):
            ours = kinest.Filter(model, dict(zip("xy", place, strict=True)), arith)
            value = function(*place, choice)
            slopes = (
                np.array([function(*(place + 1e-7 * e), choice) - value for e in np.eye(2)]) / 1e-7
            )
            assert ours.step(np.where(np.arange(7) == k, value + 0.01, NAN), [choice, NAN]) == 0
            np.testing.assert_allclose(
                ours.state - place, 0.01 * slopes / (1 + slopes @ slopes), atol=1e-7
            )
    # Only the branch that is taken needs its input, and only a branch that is taken is evaluated.
    assert kinest.Filter(model, arith=arith).step([0.0] * 7, [1, NAN]) == 0
    lacking = kinest.Filter(model, arith=arith).step([NAN] * 6 + [0], [2, NAN])
    assert lacking == Health.REJECTED | Health.OUT_OF_RANGE


@ARITHS
def test_radar_compiles_as_written_and_flags_the_origin(arith):
    model, radar = kinest.load_model(CASES / "radar.py"), [NAN, NAN, 5, 0.9, 1]
    assert kinest.Filter(model, {"x": 3, "y": 4}, arith).step(radar) == 0
    ours = kinest.Filter(model, {"x": 0, "y": 0, "v": 0}, arith)
    assert ours.step(radar) == Health.SINGULAR
    assert not ours.state.any()


@ARITHS
def test_drag_at_rest_is_flagged_and_counts_as_zero(arith):
    model = Model("drag")
    v = model.state("v", sigma=1, range=(-50, 50), shape=2)
    model.next(v, v - 0.01 * v * v.norm() + sp.Matrix([1, 0]))
    model.signal("elevation", sp.asin(v[1] / v.norm()), variance=1)
    found = kinest.Filter(model, arith=arith).run([NAN, NAN])
    assert found.health.tolist() == [Health.SINGULAR, 0]
    np.testing.assert_allclose(found.states, [[1, 0], [1.99, 0]], atol=1e-8)
    np.testing.assert_allclose(found.variances, [[1, 1], [0.98**2, 0.99**2]], atol=1e-8)


def test_square_root_has_no_slope_at_zero_and_says_so():
    model = Model("outflow")
    height = model.state(["height"], sigma=1, range=(0, 9), bounded=True)
    model.signal("flow", height.applyfunc(sp.sqrt), variance=1)
    assert [signal.name for signal in model.signals] == ["flow"]
    assert kinest.Filter(model, arith="float").step([1]) == Health.SINGULAR
    ours = kinest.Filter(model, {"height": 4}, "float")
    assert ours.step([3]) == 0
    assert ours.state == pytest.approx([4 + 0.25 / (1 + 0.25**2)])


def test_input_may_be_missing_unless_something_needs_it(run, refused, tmp_path):
    assert len(filtered(run, tmp_path, "sparse_input")) == 2
    command = ("filter", CASES / "sparse_input.py", tmp_path / "in.csv", "-o", tmp_path / "out.csv")
    for row, message in (
        ("0,,,1", "vacc is missing, and the signal gps"),
        (",3,,1", "acc is missing, and the dynamics"),
    ):
        (tmp_path / "in.csv").write_text(f"acc,vacc,pa,gps\n0,3,,1\n{row}\n")
        assert f"row 3: the input {message}" in refused(*command)


@ARITHS
def test_state_starts_from_the_first_reading_that_can_place_it(arith):
    model = Model("late")
    place, other = model.state("place", sigma=2, range=(0, 1e7)), model.state("other", sigma=1)
    model.start(place, model.signal("fix", place, variance=1e-4, range=(0, 1e7)))
    model.start(place, model.signal("squared", place**2, variance=1, range=(1, 1e14)) ** 0.5)
    model.signal("both", place + other, variance=1)
    model.signal("alone", other, variance=1)
    rows = np.array([[NAN, NAN, 9, 1], [-1, NAN, NAN, NAN], [5655000.127, NAN, NAN, NAN]])
    found = kinest.Filter(model, arith=arith).run(rows)
    assert (found.health & Health.UNDETERMINED.value != 0).tolist() == [True, True, False]
    np.testing.assert_allclose(found.states[-1], [5655000.127, 0.5], atol=1e-6, rtol=0)
    assert kinest.Filter(model, arith=arith).run([[NAN, 49, NAN, NAN]]).states[
        0, 0
    ] == pytest.approx(7)


def test_rows_before_any_reading_are_empty_and_say_why(run, tmp_path):
    (tmp_path / "in.csv").write_text("time_s,z\n0,\n1,\n2,5\n3,\n")
    command = ("filter", "level", tmp_path / "in.csv", "-o", tmp_path / "out.csv")
    assert run(*command, "--report", tmp_path / "out.html")["health"] == {"undetermined": 2}
    rows = (tmp_path / "out.csv").read_text().splitlines()
    assert rows[1:3] == ["0,,,undetermined", "1,,,undetermined"]
    assert [float(row.split(",")[1]) for row in rows[3:]] == pytest.approx([5, 5])
    run(*command, "--set", "level=4", "--set", "level_sigma=0", "--set", "q=0")
    assert (tmp_path / "out.csv").read_text().splitlines()[1] == "0,4,0,undetermined"
    assert run(*command, "--smooth")["health"] == {}


@ARITHS
def test_constraint_is_a_reading_of_zero_at_every_update(arith):
    model = Model("tied")
    x, y = model.state(["x", "y"], sigma=1, initial=[1, 0])
    model.constraint("equal", x - y, variance=2)
    model.signal("z", x, variance=lambda z: z**2)
    ours = kinest.Filter(model, arith=arith)
    ours.step([NAN])
    assert ours.state == pytest.approx([0.75, 0.25])
    ours.step([3])
    information = np.eye(2) + 2 * np.array([[1, -1], [-1, 1]]) / 2 + np.diag([1 / 9, 0])
    assert ours.state == pytest.approx(np.linalg.solve(information, [1 + 3 / 9, 0]))
