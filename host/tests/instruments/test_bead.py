"""The bead sensor, on traces made here from a curve that kinest's simulator does not use."""

import numpy as np
import pytest
from benchmarks import chains, cortex
from scipy.integrate import quad

from kinest import InputError
from kinest.filters.chain import run_chain
from kinest.instruments import bead
from kinest.instruments.bead.tracking import chain_setup

pytestmark = pytest.mark.native
SPEED = 850.0


def curve(position_um):
    return 555 * np.exp(-0.5 * (position_um / 18.6) ** 2)  # 12.5 ohm/um over the last 40 um


def trace(crossings, sizes=1.0, speeds=SPEED, seed=0, rate=1e4, paths=()):
    time = np.arange(0, max(crossings) + 0.4, 1 / rate)
    beads = zip(*np.broadcast_arrays(crossings, sizes, speeds), strict=True)
    added = sum(size * curve((time - at) * speed) for at, size, speed in beads)
    added = added + sum(curve(path(time)) for path in paths)
    noise = np.random.default_rng(seed).normal(0, 14.5, len(time))
    return time, (40_000 + added) * (1 + 0.001 * time) + noise


def camera(crossings, lag=0.0, direction=1):
    frames = np.arange(0, max(crossings) + 1, 1 / 15)
    position = (frames[:, None] - crossings) * SPEED
    row, which = np.nonzero(np.abs(position) < 100)
    noise = np.random.default_rng(1).normal(0, 0.5, len(row))
    return bead.Camera(frames[row] - lag, which, direction * position[row, which] + noise)


FILMED = np.array([0.5, 1.1, 1.5, 2.3, 2.8, 3.6])
TEN = 0.5 * np.arange(1, 11)


@pytest.fixture(scope="module")
def calibration():
    return bead.calibrate(*trace(FILMED), camera(FILMED)).calibration


def errors(found, crossings=TEN, speeds=SPEED):
    speeds = np.broadcast_to(speeds, len(crossings))[found.bead - 1]
    return found.position_um - (found.time_s - crossings[found.bead - 1]) * speeds


def verdicts(found):
    return [passage.status for passage in found.passages]


@pytest.mark.parametrize(("lag", "direction"), [(0, 1), (-1234.56, 1), (0.71, -1)])
def test_calibration_finds_the_curve_the_noise_and_the_cameras_clock(lag, direction):
    data = trace([*FILMED, 1.9], [1] * 6 + [0.25])  # and an impurity that the camera misses
    result = bead.calibrate(*data, camera(FILMED, lag, direction))
    fitted = result.calibration
    assert result.offset_s == pytest.approx(lag, abs=1e-3)
    assert (fitted.direction, fitted.beads) == (direction, 6)
    assert fitted.noise * fitted.baseline_ohm == pytest.approx(14.5, rel=0.03)
    np.testing.assert_allclose(np.array(fitted.curve) * 40_000, curve(fitted.position_um), atol=8)


def test_camera_of_another_run_is_refused():
    with pytest.raises(InputError, match="line up"):
        bead.calibrate(*trace(FILMED), camera(np.array([0.3, 0.6, 0.94, 1.25, 1.62, 1.9, 2.2])))


@pytest.mark.parametrize("seed", range(3))
def test_default_is_within_2_um_from_the_fifth_bead_with_a_spread_of_sizes(calibration, seed):
    sizes = np.random.default_rng(seed).normal(1, 0.02, 10) ** 3
    found = bead.track(calibration, *trace(TEN, sizes, seed=seed), speed_um_s=1200)
    assert verdicts(found) == ["ok"] * 10
    late = found.bead >= 5
    assert np.sqrt(np.mean(errors(found)[late] ** 2)) < 1
    assert 0.25 < np.sqrt(np.mean((errors(found) / found.sigma_position_um)[late] ** 2)) < 1.6
    np.testing.assert_allclose([p.size for p in found.passages], sizes, rtol=0.03)
    np.testing.assert_allclose([p.velocity_um_s for p in found.passages], SPEED, rtol=0.03)


def test_papers_filter_is_within_4_um_by_the_fifth_bead(calibration):
    found = bead.track(calibration, *trace(TEN), method="paper", speed_um_s=1200)
    assert np.abs(errors(found)[found.bead >= 5]).max() < 4
    assert np.abs(errors(found)[found.bead == 1]).max() > 4  # it does start from the wrong speed


def test_measurement_alone_turns_beads_back_and_says_so(calibration):
    found = bead.track(calibration, *trace(TEN), method="measurement")
    assert np.abs(errors(found)).max() > 40
    assert np.abs(errors(found)[found.status == "ok"]).max(initial=0) < 20


def test_a_position_does_not_depend_on_later_samples(calibration):
    time, impedance = trace(TEN[:3])
    whole = bead.track(calibration, time, impedance)
    part = bead.track(calibration, time[:15_100], impedance[:15_100])
    np.testing.assert_array_equal(part.position_um, whole.position_um[: len(part.time_s)])
    assert verdicts(part) == ["ok", "ok", "cut"]


def test_baseline_is_the_median_of_the_last_100_ms(calibration):
    values = 40_000 + np.random.default_rng(0).integers(-9, 9, 4000) - np.arange(4000) // 50
    rows = np.column_stack([np.full(4000, 1e-4), values])
    found = run_chain("bead", chain_setup(calibration, 1e-4), rows, "fixed")["baseline"]
    expected = [np.median(values[max(i - 1000, 0) : i + 1]) for i in range(0, 4000, 2)]
    np.testing.assert_array_equal(found[::2], expected)


@pytest.mark.parametrize("apart_um", [0, 15, 30, 50, 80])
def test_two_beads_at_once_are_flagged_and_do_not_spoil_the_next(calibration, apart_um):
    found = bead.track(calibration, *trace([*TEN[:5], 1.5 + apart_um / SPEED]))
    assert verdicts(found) == ["ok", "ok", "double", "ok", "ok"]
    assert np.abs(errors(found)[found.bead >= 4]).max() < 3


def test_stuck_bead_is_flagged_and_joins_the_baseline(calibration):
    stuck = [lambda time: np.minimum((time - 1.5) * SPEED, -10)]
    found = bead.track(calibration, *trace([0.5, 1.0, 3.0], paths=stuck))
    assert verdicts(found) == ["ok", "ok", "stuck", "ok"]
    assert np.isnan(found.position_um[found.bead == 3][-1])


def test_impurities_and_spikes_get_no_rows_and_no_number(calibration):
    time, impedance = trace([0.5, 0.8, 1.1], [1, 0.25, 1])
    impedance[13_000:13_010] += 900
    found = bead.track(calibration, time, impedance)
    assert verdicts(found) == ["ok", "impurity", "ok", "impurity"]
    assert np.abs(errors(found, np.array([0.5, 1.1]))).max() < 4


def test_flow_is_found_again_after_it_halves(calibration):
    speeds = np.where(TEN > 1.6, SPEED / 2, SPEED)
    found = bead.track(calibration, *trace(TEN, 1, speeds))
    assert verdicts(found)[5:] == ["ok"] * 5
    assert np.abs(errors(found, TEN, speeds)[found.status == "ok"]).max() < 6


def test_other_rates_missing_samples_and_the_float_twin_agree(calibration):
    time, impedance = trace(TEN[:3], rate=5e4)
    impedance[::7] = np.nan
    fixed, twin = (bead.track(calibration, time, impedance, arith=a) for a in ("fixed", "float"))
    assert np.abs(errors(fixed)).max() < 4
    np.testing.assert_allclose(fixed.position_um, twin.position_um, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["default", "paper"])
def test_worst_sample_fits_a_72_mhz_cortex_m3(method):
    if cortex.gcc_version() is None:
        pytest.skip("arm-none-eabi-gcc is not installed")
    assert max(chains.count_bead(method).instructions) <= 3000


@pytest.mark.board
def test_commands_give_the_same_bits_on_a_board(run, tmp_path):
    run("bead", "simulate", "-o", tmp_path, "--beads", 2, "--rate", 2000)
    data, cal = tmp_path / "trace.csv", tmp_path / "cal.json"
    assert run("bead", "calibrate", data, tmp_path / "camera.csv", "-o", cal)["beads"] == 2
    assert run("bead", "track", cal, data, "-o", tmp_path / "host.csv")["status"]["ok"] == 2
    run("bead", "track", cal, data, "-o", tmp_path / "board.csv", "--device", "emu://")
    text = (tmp_path / "host.csv").read_text()
    assert text.startswith("time_s,bead,position_um,velocity_um_s,")
    assert (tmp_path / "board.csv").read_text() == text


@pytest.mark.parametrize(
    ("khz", "baseline"), [(1, 753.84), (10, 705.12), (50, 491.72), (400, 158.03)]
)
def test_events_finds_the_measured_transit_on_the_authors_baseline(run, data, khz, baseline):
    path = data / "impedance/mcf7_single_pad.csv"
    found = run("bead", "events", path, "--column", f"absZ_kohm_{khz}kHz")
    assert [round(event["peak_s"], 1) for event in found["events"]] == [78.6]
    assert found["baseline"] == pytest.approx(baseline, rel=1e-3)


def test_events_finds_the_measured_pulses(run, refused, data):
    path = data / "impedance/nanopore.bin"
    deep = np.count_nonzero(np.diff(1 * (np.fromfile(path) < 85)) > 0)
    found = run("bead", "events", path, "--rate", 5e5)
    assert found["count"] == pytest.approx(deep, abs=2)
    assert found["baseline"] == pytest.approx(136.0, abs=0.5)
    assert "--rate" in refused("bead", "events", path)


@pytest.mark.parametrize(
    ("sign", "transit_s", "second", "every_s"),
    [(1, 1e-3, 1, 0.05), (-1, 1e-3, 0.6, 0.05), (1, 4e-3, 1, 0.05), (-1, 1e-3, 1, 0.008)],
)
def test_a_pulse_with_two_lobes_is_one_passage(sign, transit_s, second, every_s):
    rng, time_s = np.random.default_rng(0), np.arange(0, 21 * every_s, 5e-5)
    peaks_s, heights = every_s * (np.arange(20) + 0.6), rng.uniform(15, 40, 20)
    lobes = [
        np.exp(-(((time_s[:, None] - at) / 4e-4) ** 2)) for at in (peaks_s, peaks_s + transit_s)
    ]
    signal = 5 + sign * (lobes[0] - second * lobes[1]) @ heights + rng.normal(0, 1, len(time_s))
    found = bead.events(time_s, signal)
    assert found.peak_s == pytest.approx(peaks_s, abs=2e-4)
    assert found.noise == pytest.approx(1, rel=0.05)
    assert found.peak == pytest.approx(sign * heights, abs=3.5)
    assert found.transit_s == pytest.approx(transit_s, abs=3e-4)


def test_events_finds_none_in_drift_and_all_in_a_crowd():
    assert len(bead.events(*trace([3.0], 0)).peak) == 0
    crowd = 0.3 + 0.2 * np.arange(20)
    np.testing.assert_allclose(bead.events(*trace(crowd)).peak_s, crowd, atol=0.01)


@pytest.mark.parametrize("layout", ["labone", "zicontrol"])
def test_both_zurich_layouts_are_read(run, tmp_path, layout):
    time, impedance = trace(TEN[:2])
    x, y, zeros = 600 / impedance, -800 / impedance, 0 * time
    if layout == "labone":
        header = "chunk;timestamp;x;y;freq;phase;dio;trigger;auxin0;auxin1"
        rows, mark = np.c_[zeros, 4e12 + 210e6 * time, x, y, np.outer(zeros, range(6))], ";"
    else:
        header, rows, mark = "", np.c_[time, x, y, np.outer(zeros, range(4))], ","
    np.savetxt(tmp_path / "zi.csv", rows, "%.15g", mark, header=header, comments="")
    found = run("bead", "events", tmp_path / "zi.csv")["events"]
    assert [event["peak_s"] for event in found] == pytest.approx([0.5, 1.0], abs=0.01)
    assert found[0]["peak"] / found[0]["baseline"] == pytest.approx(-555 / 40_000, rel=0.1)


def test_electrodes_agree_with_the_conformal_map_of_two_strips():
    edges, height, width, sigma = np.array([-60.0, -20, 20, 60]), 20.0, 40.0, 1.6e-6

    def field(z):
        w = np.exp(np.pi * z / height)
        return abs(w) / np.sqrt(abs(np.prod(w - np.exp(np.pi * edges / height))))

    volts = quad(field, -20, 20)[0]
    amperes = sigma * width * quad(lambda z: field(1j * z), 0, height)[0]
    found = bead.electrodes("square", diameter_um=2)
    assert found.baseline_ohm == pytest.approx(volts / amperes, rel=0.015)
    maxwell = [2 * np.pi * sigma * (field(x + 10j) / amperes) ** 2 for x in found.position_um]
    np.testing.assert_allclose(found.added_ohm, maxwell, atol=0.03 * max(maxwell))


def test_square_electrodes_have_a_flat_centre_and_a_star_has_none():
    square, star = (bead.electrodes(name, cell_um=4 / 3) for name in ("square", "star"))
    assert square.flat_um > 12
    assert star.flat_um < 3
    assert star.zero_sensitivity_um == pytest.approx([0], abs=0.1)
    assert star.mean_sensitivity_ohm_um == pytest.approx(12.5, rel=0.15)
    low = bead.electrodes("square", height_um=4.1, cell_um=4 / 3)
    assert len(low.zero_sensitivity_um) == 3  # as in the paper's figure 4
