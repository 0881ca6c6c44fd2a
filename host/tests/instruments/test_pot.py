"""The reduction pot and `tune`, on logs made here."""

import numpy as np
import pytest
from filterpy.gh import GHKFilter
from scipy.linalg import solve_discrete_are
from scipy.signal import dfreqresp, sawtooth

import kinest
from kinest.instruments import pot

pytestmark = pytest.mark.native
TIME, SLOPE = np.arange(12_000.0), 5e-5
A = np.array([[1.0, 1, 0], [0, 1, 1], [0, 0, 1]])


def log(added=0.0, seed=0):
    rng = np.random.default_rng(seed)
    amps = rng.normal(228e3, 1300, len(TIME))
    return 1.76 + 1e-6 * amps * (11.2 + SLOPE * TIME + added + rng.normal(0, 0.03, len(TIME))), amps


def mishap(kind):
    late, kept = TIME >= 6000, np.ones(len(TIME), dtype=bool)
    during = late & (TIME < 6300)
    volts, amps = log({"small": 0.05, "large": -0.5}.get(kind, 0.2) * late)
    if kind == "effect":
        volts += np.interp(TIME, [5970, 6000, 6005, 6100, 6110, 6170], [0, 1, 30, 30, 0.3, 0])
    if kind == "outage":
        volts[during], amps[during] = 1.76, 0
    if kind == "missing":
        volts[during] = np.nan
    if kind == "gap":
        kept = ~during
    return TIME[kept], volts[kept], amps[kept]


def check_slope(found):
    """Noise alone gives errors of up to a quarter, and a plain filter up to 15 times the slope."""
    error = np.abs(found.slope_uohm_s - SLOPE)[3000:]
    assert error.max() < SLOPE / 3
    assert (error < 3.5 * found.slope_sigma_uohm_s[3000:]).all()


@pytest.mark.parametrize("kind", ["small", "large", "effect", "outage", "missing", "gap"])
def test_mishaps_leave_the_slope_alone(kind):
    found = pot.track(*mishap(kind))
    check_slope(found)
    assert found.status[-1] == "ok"
    assert found.statistics["resistance_uohm"]["max"] < 12.2


def test_a_logged_move_of_any_size_is_taken_out():
    found = pot.track(TIME, *log(0.02 * (TIME >= 6000)), TIME == 6000)
    assert found.status[6000] == "move"
    check_slope(found)


def test_waves_of_the_metal_pad_are_not_moves():
    found = pot.track(TIME, *log(0.1 * np.sin(2 * np.pi * TIME / 45)))
    assert np.mean(found.status[1000:] == "move") < 0.005
    check_slope(found)


@pytest.mark.parametrize(
    ("cycle_s", "depth_uohm", "corners"),
    [(21_600, 0, 0), (10_800, 0.1, 0), (10_800, 0.12, 1), (3600, 0.1, 0), (4000, 0.1, 1)],
)
def test_the_slopes_sigma_covers_its_lag_behind_a_feeding_cycle(cycle_s, depth_uohm, corners):
    time_s, rng = np.arange(8 * 3600.0), np.random.default_rng(cycle_s)
    phase = 2 * np.pi * time_s / cycle_s
    clean = 11.3 + depth_uohm * (sawtooth(phase, 0.6) if corners else np.sin(phase))
    volts = 1.76 + 0.228 * (clean + rng.normal(0, 0.03, len(time_s)))
    found = pot.track(time_s, volts, np.full(len(time_s), 228e3))
    assert 0.7 < error_over_sigma(found, np.gradient(clean)) < 1.4


def test_the_slopes_sigma_holds_through_the_simulated_mishaps():
    made = pot.simulate()
    found = pot.track(made.time_s, made.voltage_v, made.current_a)
    assert 0.7 < error_over_sigma(found, made.slope_uohm_s) < 1.4


def error_over_sigma(found, slope):
    ok = found.status == "ok"
    return np.linalg.norm((found.slope_uohm_s - slope)[ok]) / np.linalg.norm(
        found.slope_sigma_uohm_s[ok]
    )


def test_a_long_outage_starts_afresh():
    time = TIME + 86_400 * (TIME >= 6000)
    found = pot.track(time, *log())
    assert found.status[6001] == "settling"
    assert found.slope_uohm_s[-1] == pytest.approx(SLOPE, rel=0.15)


@pytest.mark.board
def test_the_command_gives_table_1_alumina_and_the_boards_bits(run, refused, tmp_path):
    time, volts, amps = (column[4000:7500] for column in mishap("effect"))
    path, curve = tmp_path / "log.csv", tmp_path / "curve.csv"
    table = np.column_stack([time, volts, amps / 1e3])
    np.savetxt(path, table, delimiter=",", header="time_s,Voltage (V),Current (kA)")
    curve.write_text("alumina (%),resistance_uohm\n2,12.2\n4,11.2\n6,11.5\n")
    command = "pot", "track", path, "--curve", curve, "-o"
    found = run(*command, tmp_path / "host.csv", "--report", tmp_path / "pot.html")
    assert found["statistics"]["current_ka"]["std"] == pytest.approx(1.3, rel=0.05)
    run(*command, tmp_path / "board.csv", "--device", "emu://")
    assert (tmp_path / "board.csv").read_text() == (tmp_path / "host.csv").read_text()
    rows = np.genfromtxt(
        tmp_path / "host.csv", delimiter=",", names=True, dtype=None, encoding="utf-8"
    )
    assert rows["alumina_pct"][1800] == pytest.approx(4 - 2 * SLOPE * 5800, abs=0.02)
    assert rows["feeding"][1800] == "under"
    path.write_text(path.read_text().replace("(kA)", "(A)"))
    assert "kA" in refused(*command, tmp_path / "host.csv")


def test_alumina_is_carried_across_a_move_from_a_bath_sample():
    found = pot.track(*mishap("large"))
    level = pot.alumina(found, [1, 4, 6], [21.5, 20, 21], sample=(2000, 3.0))
    assert level.percent[-1] == pytest.approx(3 - 2 * SLOPE * 10_000, abs=0.03)
    assert pot.alumina(found, [1, 4, 6], [12, 10, 13], rich=True).feeding[-1] == "over"


@pytest.mark.parametrize("q", [(1e-6, 1e-6, 1e-6), (1e-1, 1e-5, 1e-9), (50, 4, 0.2)])
def test_the_steady_filter_against_scipy(q):
    ahead = solve_discrete_are(A.T, np.eye(3, 1), 1e-4 * np.diag(q), 0.02)
    gain, found = ahead[0] / (ahead[0, 0] + 0.02), pot.steady(q, 0.02)
    assert found.gain == pytest.approx(gain, rel=1e-6)
    assert 0.02 * found.slope_variance == pytest.approx(
        ahead[1, 1] - gain[1] * ahead[0, 1], rel=1e-6
    )
    closed, state, steps = A - np.outer(gain, A[0]), np.zeros(3), []
    for _ in range(300):
        state = closed @ state + gain
        steps.append(state[0])
    assert found.step(np.arange(300)) == pytest.approx(steps, abs=1e-6)
    system = closed, gain[:, None], closed[:1], gain[:1, None], 1
    assert abs(dfreqresp(system, [2 * np.pi * found.bandwidth])[1]) == pytest.approx(
        0.5**0.5, rel=1e-4
    )
    assert pot.q_for_bandwidth(found.bandwidth, 0.02, shape=np.multiply(q, 7)) == pytest.approx(
        q, rel=1e-6
    )


def test_design_gives_the_papers_row_4(run, tmp_path):
    found = run("pot", "design", "--report", tmp_path / "design.html")
    assert found["gain"] == pytest.approx([3.8314e-3, 7.3575e-6, 7.0575e-9], rel=1e-4)
    assert found["observability_rank"] == 3


def test_the_other_two_filters_against_filterpy_and_polyfit():
    readings, theta = np.random.default_rng(0).normal(size=200).cumsum(), 0.9
    gains = 1 - theta**3, 1.5 * (1 - theta**2) * (1 - theta), 0.5 * (1 - theta) ** 3
    peer = GHKFilter(readings[0], 0, 0, 1, *gains)
    assert pot.alpha_beta_gamma(readings, gains[0]) == pytest.approx(
        [peer.update(z)[1] for z in readings]
    )
    assert pot.parabolic(readings, 30)[-1] == pytest.approx(
        np.polyfit(np.arange(-29, 1), readings[-30:], 2)[1]
    )


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_tune_finds_niles_published_variances_in_any_unit(data, scale):
    flow = np.genfromtxt(data / "sysid/nile.csv", delimiter=",", names=True)["volume"]
    found = kinest.tune("level", scale * flow).settings
    assert [found["r"] / scale**2, found["q"] / scale**2] == pytest.approx(
        [15099, 1469.1], rel=1e-3
    )


def test_tune_finds_the_pots_noise_and_says_what_it_cannot(run, tmp_path):
    rng = np.random.default_rng(0)
    slope = rng.normal(0, 1e-3, 1500).cumsum()
    np.savetxt(tmp_path / "z.csv", 11 + slope.cumsum() + rng.normal(0, 0.1, 1500), header="z")
    found = run("tune", "pot", tmp_path / "z.csv", "--report", tmp_path / "tune.html")
    assert list(found["settings"]) == ["q1", "q2", "q3", "r"]
    assert found["settings"]["r"] == pytest.approx(0.01, rel=0.1)
    assert found["intervals"]["q2"][0] < 1e-6 / 0.01**2 < found["intervals"]["q2"][1]
    assert any("q3" in warning for warning in found["warnings"])
