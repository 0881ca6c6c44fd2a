"""The biosensor, on measured files and on spectra made here from the textbook Fano line."""

import re

import numpy as np
import pytest
from PIL import Image
from scipy.io import loadmat
from scipy.signal import find_peaks, lfilter

from kinest.instruments import biosensor
from kinest.instruments.biosensor.comparison import compare

pytestmark = pytest.mark.native
X = np.linspace(840, 860, 256)
Q, HALF_WIDTH = 3.0, 1.5
T200 = "27.71nM,55.43nM,110.9nM,221.7nM,443.4nM,886.8nM,1774nM,3547nM"


def fano(shift, x=X):
    detuning = (x - 850 - np.reshape(shift, (-1, 1))) / HALF_WIDTH
    return 0.05 + 0.09 * (Q + detuning) ** 2 / (1 + detuning**2)


def table(path, **columns):
    rows = np.column_stack(list(columns.values()))
    np.savetxt(path, rows, delimiter=",", header=",".join(columns), comments="")
    return path


def read(path):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


def nist(data, name):
    text = (data / f"sysid/{name}.dat").read_text()
    certified = [row.split()[-2:] for row in re.findall(r"^\s+b\d =.*", text, re.MULTILINE)]
    y, x = np.loadtxt(text.splitlines()[60:]).T
    return x, y, *np.array(certified, dtype=float).T


@pytest.mark.parametrize("name", ["Misra1a", "BoxBOD"])
def test_an_association_has_nists_certified_values(data, name):
    x, y, values, sigmas = nist(data, name)
    found = biosensor.association(x, y)
    assert [found.amplitude, found.rate] == pytest.approx(values, rel=1e-7)
    assert [found.amplitude_sigma, found.rate_sigma] == pytest.approx(sigmas, rel=1e-6)


def test_a_peak_has_nists_certified_values(data):
    x, y, values, _ = nist(data, "Eckerle4")
    line = biosensor.fit_line(x, y, "gauss", "none")
    sigma = line.width / np.sqrt(8 * np.log(2))
    assert [line.height * sigma, sigma, line.position] == pytest.approx(values, rel=1e-6)


@pytest.mark.parametrize("snr_db", [15, 25])
def test_projection_is_near_the_cramer_rao_bound(snr_db):
    rng = np.random.default_rng(snr_db)
    shifts = rng.uniform(-0.5, 0.5, 1500)
    noise = np.sqrt(np.mean(fano(0) ** 2)) / 10 ** (snr_db / 20)
    bound = noise / np.linalg.norm((fano(1e-4) - fano(-1e-4)) / 2e-4)
    found = biosensor.track(X, fano(shifts) + rng.normal(0, noise, (len(shifts), len(X))))
    assert np.std(found.position - shifts) < 1.2 * bound
    assert np.median(found.sigma) == pytest.approx(bound, rel=0.2)


@pytest.mark.parametrize("method", ["double", "single", "fano", "lorentz", "pca"])
def test_each_method_follows_the_peak_and_reports_none_in_the_dark(method):
    shifts = np.linspace(-1, 1, 9)
    spectra = np.vstack([fano(shifts), np.full(len(X), 0.1)])
    found = biosensor.track(
        X, spectra + np.random.default_rng(0).normal(0, 1e-3, spectra.shape), method
    )
    assert list(found.status) == ["ok"] * 9 + ["none"]
    error = found.position[:9] - (850 + shifts + HALF_WIDTH / Q)
    assert np.ptp(error) < 0.06
    assert abs(error.mean()) < (0.6 if method in ("lorentz", "pca") else 0.01)


@pytest.mark.endurance
@pytest.mark.slow
def test_kfp_is_far_smoother_than_the_fano_fit():
    figures = compare(25, 0).figures_nm
    assert figures["fano"][0] > 2.6 * figures["kfp"][0]
    assert figures["fano"][1] > 2.6 * figures["kfp"][1]


def binding(seed, amplitude=1.0):
    time = np.arange(500.0)
    truth = amplitude * (1 - np.exp(-0.01 * np.maximum(time - 60, 0)))
    return time, truth, truth + np.random.default_rng(seed).normal(0, 0.05, len(time))


def test_ekfp_finds_the_curve_from_past_samples_only():
    time, truth, readings = binding(0)
    found = biosensor.ekfp(time, readings, 60)
    assert np.std((found.response - truth)[200:]) < 0.25 * 0.05
    assert (found.rate[-1], found.amplitude[-1]) == pytest.approx((0.01, 1), rel=0.15)
    for whole, part in (
        (found, biosensor.ekfp(time[:300], readings[:300], 60)),
        (biosensor.kfp(readings), biosensor.kfp(readings[:300])),
    ):
        assert np.array_equal(whole.response[:300], part.response)


@pytest.mark.parametrize("fast_share", [0, 0.3])
@pytest.mark.parametrize("noise", [0.05, 1e-2, 1e-3, 1e-4, 1e-5])
def test_ekfps_sigma_is_its_error_at_any_signal_to_noise_ratio(noise, fast_share):
    time, slow, _ = binding(0)
    truth = (1 - fast_share) * slow + fast_share * (1 - (1 - slow) ** 4)  # then not one exponential
    errors, sigmas = [], []
    for seed in range(6):
        found = biosensor.ekfp(time, truth + np.random.default_rng(seed).normal(0, noise, 500), 60)
        errors.append((found.response - truth)[60:])
        sigmas.append(found.sigma[60:])
    assert 0.7 < np.sqrt(np.mean(np.square(np.divide(errors, sigmas)))) < 1.4
    assert np.sqrt(np.mean(np.square(errors)[:, 140:])) < 1.5 * noise


@pytest.mark.parametrize(
    ("white", "walk", "start_s"), [(0, 1, 60), (1, 0.1, 60), (1, 0.3, 60), (1, 0.3, 0)]
)
def test_ekfp_flags_two_in_a_hundred_wandering_blanks_at_most(white, walk, start_s):
    time, flagged = np.arange(400.0), 0
    for seed in range(200):
        noise, steps = np.random.default_rng(seed).normal(size=(2, len(time)))
        blank = white * noise + walk * steps.cumsum()
        flagged += "binding" in biosensor.ekfp(time, blank, start_s, arith="float").status
    assert flagged <= 4


@pytest.mark.parametrize("kind", ["white", "correlated", "drifting"])
def test_blanks_rarely_become_binding_curves(kind):
    time, false = np.arange(400.0), np.zeros(2)
    for seed in range(40):
        noise = np.random.default_rng(seed).normal(0, 1, len(time))
        blank = {"white": noise, "drifting": noise + 0.01 * time}.get(kind)
        blank = lfilter([1], [1, -0.8], noise) if blank is None else blank
        curve = biosensor.Curve("blank", time, blank, 1e-7)
        false += [
            "binding" in biosensor.ekfp(time, blank, 60, arith="float").status,
            biosensor.kinetics([curve], (60, 240)).curves[0].binds,
        ]
    assert (false <= 1).all()


@pytest.mark.board
def test_commands_subtract_a_reference_and_give_the_same_bits_on_a_board(run, tmp_path):
    time, rng, x = np.arange(40.0), np.random.default_rng(1), X[::4]
    drift, signal = 0.01 * time, 0.3 * (1 - np.exp(-0.15 * np.maximum(time - 12, 0)))
    for name, shift in (("own", drift + signal), ("other", drift)):
        spectra = fano(shift, x) + rng.normal(0, 1e-3, (40, len(x)))
        table(
            tmp_path / f"{name}.csv",
            wavelength_nm=x,
            **dict(zip(map(str, time), spectra, strict=True)),
        )
    host, board, shifts = tmp_path / "host.csv", tmp_path / "board.csv", tmp_path / "shift.csv"
    for command in (
        ("track", tmp_path / "own.csv", "--reference", tmp_path / "other.csv"),
        ("filter", shifts),
        ("filter", shifts, "--method", "ekfp", "--start", 12),
    ):
        run("biosensor", *command, "-o", host, "--report", tmp_path / "report.html")
        run("biosensor", *command, "-o", board, "--device", "emu://")
        assert board.read_text() == host.read_text()
        if command[0] == "track":
            assert read(host.rename(shifts))["shift"] == pytest.approx(signal, abs=0.01)
    assert run("biosensor", "association", shifts, "--start", 12)["rate"] == pytest.approx(
        0.15, rel=0.05
    )


@pytest.mark.parametrize("turned", [False, True])
def test_camera_images_of_a_chirped_grating(run, tmp_path, turned):
    paths, shifts = [tmp_path / f"{i}.png" for i in range(5)], np.linspace(0, 1, 5)
    for path, shift in zip(paths, shifts, strict=True):
        bars = np.repeat(fano([shift, 0.2 * shift]), 20, axis=0)
        Image.fromarray((60_000 * (bars.T if turned else bars)).astype(np.uint16)).save(path)
    bands = "--band", "0:20", "--reference-band", "20:40"
    run("biosensor", "track", *paths, *bands, "--interval", 2, "-o", tmp_path / "out.csv")
    assert read(tmp_path / "out.csv")["shift"] == pytest.approx(
        0.8 * shifts / (X[1] - X[0]), abs=0.05
    )


def test_sensitivity_and_limit_of_detection(run, tmp_path):
    time = np.arange(900.0)
    shift = 140 * 0.002 * (time // 300) + np.random.default_rng(0).normal(0, 0.01, 900)
    steps = [f"--step={300 * i}:{300 * i + 300}={1.333 + 0.002 * i}" for i in range(3)]
    found = run(
        "biosensor", "sensitivity", table(tmp_path / "s.csv", time_s=time, shift=shift), *steps
    )
    assert found["per_riu"] == pytest.approx(140, rel=0.01)
    assert found["limit_riu"] == pytest.approx(0.03 / 140, rel=0.07)


def test_a_full_grating_is_a_thin_film_and_a_real_one_senses_the_liquid(run, tmp_path):
    waves = np.array([700.0, 850.0])
    film = biosensor.grating(biosensor.Grating(fill=1), [1.33], waves).spectra[0]
    top, bottom, phase = -0.67 / 3.33, 0.55 / 3.45, np.exp(4j * np.pi * 2 * 150 / waves)
    assert film == pytest.approx(abs((top + bottom * phase) / (1 + top * bottom * phase)) ** 2)
    common = "biosensor", "grating", "--wavelengths", "815,850,36", "-o"
    run(*common, tmp_path / "known.csv", "--indices", "1.32,1.36,9")
    run(*common, tmp_path / "seen.csv", "--indices", "1.333,1.347,2")
    given = "--templates", tmp_path / "known.csv", "-o", tmp_path / "out.csv"
    found = run("biosensor", "track", tmp_path / "seen.csv", *given)
    assert (found["first"], found["last"]) == pytest.approx((1.333, 1.347), abs=3e-4)


@pytest.mark.parametrize("name", ["PCM_ringTE_4_1310", "RingDoubleTEr10g100"])
def test_measured_rings_need_no_windows(run, data, name):
    path = data / f"spectra/{name}.mat"
    raw = loadmat(path, simplify_cells=True)["testResult"]
    x, rows = raw["header"]["wavelength"], run("biosensor", "resonances", path)["resonances"]
    found = [row["position"] for row in rows if row["spectrum"] == "channel_2"]
    dips = x[find_peaks(-raw["rows"]["channel_2"], prominence=3, wlen=201)[0]]
    assert len(found) == 9
    assert np.abs(np.subtract.outer(found, dips)).min(axis=1).max() < 0.05
    assert np.ptp(np.diff(found)) < 0.2 * np.mean(np.diff(found))


def test_the_measured_plasmon_dip_is_followed(run, data, tmp_path):
    path, out = data / "spectra/aunps_glass_good.csv", tmp_path / "out.csv"
    run("biosensor", "track", path, "--divide-by-first", "-o", out)
    raw = np.loadtxt(path, delimiter=",", skiprows=1)
    raw = raw[(raw[:, 0] > 450) & (raw[:, 0] < 620)]
    smooth = np.apply_along_axis(np.convolve, 0, raw[:, 1:] / raw[:, 1:2], np.ones(21), "valid")
    error = read(out)["position"] - raw[10:-10, 0][smooth.argmin(axis=0)]
    assert not np.isnan(error[np.ptp(smooth, axis=0) > 0.05 * 21]).any()  # those with a dip
    assert np.nanmedian(np.abs(error)) < 3


@pytest.mark.slow
def test_kinetics_of_the_vendors_exports(run, data, tmp_path):
    fit, folder = ("biosensor", "kinetics"), data / "binding"
    t200 = (*fit, folder / "biacore_t200.txt", "--association", "0:180", "--until", 780)
    found = run(*t200, "--concentrations", T200, "--report", tmp_path / "report.html")
    assert (found["ka"], found["kd"]) == pytest.approx((1812, 1.191e-4), rel=0.1)
    found = run(*fit, folder / "biacore_with_fits.txt", "--association", "0:120")
    assert found["kd"] == pytest.approx(0.0527, rel=0.1)
    assert 32e-9 in [pytest.approx(curve["concentration_m"]) for curve in found["curves"]]
    gator = sorted((folder / "gator").glob("*hannel*"))
    found = run(*fit, *gator, "--association", "164:464", "--concentrations", "100nM,50nM,25nM,0")
    assert (found["ka"], found["kd"]) == pytest.approx((1.77e5, 1.22e-3), rel=0.1)
    found = run(*fit, gator[-1], "--association", "164:464")
    assert (found["ka"], found["kd"], found["curves"][0]["binds"]) == (None, None, False)
    found = run(*fit, folder / "octet_E2Results.txt", "--association", "360:660")
    assert found["curves"][0]["binds"]


def curves(seed, until=600):
    time, rng = np.arange(-20.0, until), np.random.default_rng(seed)
    for molar in (2e-8, 6e-8, 2e-7):
        rate = 2e5 * molar + 3e-3
        bound = 50 * 2e5 * molar / rate * (1 - np.exp(-rate * np.clip(time, 0, 200)))
        response = bound * np.exp(-3e-3 * np.maximum(time - 200, 0)) + 3 * (abs(time - 100) < 100)
        yield biosensor.Curve("", time, response + rng.normal(0, 0.5, len(time)), molar)


@pytest.mark.slow
def test_intervals_cover_the_truth_and_one_association_gives_no_rates():
    fits = [biosensor.kinetics(list(curves(seed)), (0, 200)) for seed in range(20)]
    assert sum(f.ka_interval[0] < 2e5 < f.ka_interval[1] for f in fits) >= 15
    assert sum(f.kd_interval[0] < 3e-3 < f.kd_interval[1] for f in fits) >= 15
    assert (fits[0].curves[2].rmax, fits[0].curves[2].bulk) == pytest.approx((50, 3), abs=0.5)
    alone = biosensor.kinetics(list(curves(0, 200))[2:], (0, 200))
    assert (alone.ka, alone.kd) == (None, None)
