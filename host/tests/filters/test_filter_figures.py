"""The filters against the pot paper, measured data and their float64 twins."""

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.signal import butter, filtfilt

import kinest
from kinest.instruments import pot
from kinest_models.builtin import NAMES

# Braga et al., Tables 2 and 3: -log10 of each q, and the gains. Row 6 has q33 = 1e-18, not 1e-1.
TABLE = [
    ((6, 6, 6), (7.9390e-2, 3.3170e-3, 6.7846e-5)),
    ((7, 7, 7), (5.4792e-2, 1.5545e-3, 2.1739e-5)),
    ((9, 9, 9), (2.5815e-2, 3.3867e-4, 2.2070e-6)),
    ((14, 14, 14), (3.8314e-3, 7.3575e-6, 7.0575e-9)),
    ((16, 16, 16), (1.7835e-3, 1.5906e-6, 7.0756e-10)),
    ((18, 18, 18), (1.0302e-3, 4.8365e-7, 1.0014e-10)),
    ((18, 18, 20), (9.9985e-4, 4.4470e-7, 8.2456e-11)),
    ((18, 18, 30), (9.9953e-4, 4.4429e-7, 8.2272e-11)),
    ((18, 10, 30), (1.3716e-3, 9.2155e-7, 1.2745e-10)),
    ((10, 10, 30), (1.3716e-3, 9.2155e-7, 1.2745e-10)),
    ((6, 10, 15), (2.6494e-3, 3.5128e-6, 2.2332e-9)),
    ((1, 10, 20), (2.2552e-2, 1.0026e-5, 1.6729e-9)),
]
LONGLEY = {
    "GNPDEFL": 15.0618722713733,
    "GNP": -0.035819179292591,
    "UNEMP": -2.02022980381683,
    "ARMED": -1.03322686717359,
    "POP": -0.0511041056535807,
    "YEAR": 1829.15146461355,
    "intercept": -3482258.63459582,
}


@pytest.mark.native
@pytest.mark.parametrize(("arith", "tolerance"), [("fixed", 1e-3), ("float", 1e-4)])
def test_all_gains_of_table_3(arith, tolerance):
    found = [pot.gains(10.0 ** -np.array(q), 0.02, 0.01, 9000, arith) for q, _ in TABLE]
    np.testing.assert_allclose(found, [gain for _, gain in TABLE], rtol=tolerance)


def test_gains_command(run, refused):
    facts = run(
        "pot", "gains", "--q", "1e-6,1e-6,1e-6", "--r", 0.02, "--gamma", 0.01, "--steps", 9000
    )
    np.testing.assert_allclose(facts["gain"], TABLE[0][1], rtol=1e-3)
    assert "3 numbers" in refused("pot", "gains", "--q", "1,2", "--r", 1)
    assert "r should be from" in refused("pot", "gains", "--q", "1,1,1", "--r", -1)


def wandering(level, sigma):
    return lambda rng, t: rng.normal(level + 0.5 * sigma * np.sin(t / 3e6), sigma)


def pot_row(row):
    q = 10.0 ** -np.array(TABLE[row - 1][0])
    return "pot", dict(zip(("q1", "q2", "q3"), q, strict=True)), wandering(11.44, 0.02**0.5)


LONG_RUNS = [
    pot_row(1),
    pot_row(8),
    pot_row(12),
    ("pot", {"q1": 0, "q2": 0, "q3": 0}, wandering(11.44, 0.02**0.5)),
    ("level", {"q": 1469.1, "r": 15099}, wandering(900, 123)),
    ("level", {"q": 1e-14, "r": 1}, wandering(50, 1)),
    ("level", {"q": 0, "r": 1e-18}, wandering(3e-8, 1e-9)),
]


# Models with inputs: the inputs, each signal's level and sigma, and settings.
DRIVEN = {
    "bead": ([0, 0, 0.5, 1e-3], [(0.5, 0.03)], {"velocity": 0, "velocity_sigma": 1}),
    "epidemic": ([0.03], [(-3, 0.2)], {}),
    "gripper": (
        [3e-9, -3e-9, 1e-22],
        [(5.7e-3, 1e-5), (-5.7e-3, 1e-5), *[(np.nan, 1)] * 2, (0.05, 1e-3), (np.nan, 1)],
        {
            "k": 0.05,
            "k_sigma": 0.01,
            "r": 2e-5,
            "r_sigma": 1e-6,
            "known": 1e-6,
            "theta2": 5.7e-3,
            "theta4": -5.7e-3,
            "theta2_sigma": 1e-4,
            "theta4_sigma": 1e-4,
            "omega2_sigma": 0.1,
            "omega4_sigma": 0.1,
        },
    ),
    "langmuir": ([1e-3, 2.0, 0, 1e-6, 0.01], [(2, 0.1)], {}),
}


def test_every_built_in_model_has_a_long_run():
    assert {name for name, _, _ in LONG_RUNS} | DRIVEN.keys() == set(NAMES)


FULL_LENGTH = pytest.param(10_000_000, 1e3, marks=pytest.mark.slow)


def check_against_float64(name, settings, signal, steps, sigma, inputs=None):
    starts = {f"{s.name}_sigma": sigma for s in kinest.load_model(name).states if sigma}
    filters = [kinest.Filter(name, settings | starts, arith) for arith in ("fixed", "float")]
    rng, block = np.random.default_rng(0), min(steps, 250_000)
    given = None if inputs is None else np.tile(inputs, (block, 1))
    for start in range(0, steps, block):
        z = signal(rng, start + np.arange(block))
        fixed, exact = (f.run(z, given) for f in filters)
        assert np.max(np.abs(fixed.states - exact.states) / np.sqrt(exact.variances)) < 0.05
        assert np.max(np.abs(fixed.variances / exact.variances - 1)) < 1e-3
        assert not (fixed.health & ~np.uint8(kinest.Health.DIVERGED)).any()


@pytest.mark.parametrize(("steps", "sigma"), [(200_000, None), FULL_LENGTH])
@pytest.mark.parametrize("name", DRIVEN)
def test_models_with_inputs_stay_with_float64(name, steps, sigma):
    inputs, signals, settings = DRIVEN[name]

    def signal(rng, t):
        return rng.normal(*np.transpose(signals), (len(t), len(signals)))

    check_against_float64(name, settings, signal, steps, sigma, inputs)


@pytest.mark.parametrize(("steps", "sigma"), [(20_000, None), FULL_LENGTH])
@pytest.mark.parametrize(("name", "settings", "signal"), LONG_RUNS)
def test_fixed_point_stays_with_float64(name, settings, signal, steps, sigma):
    check_against_float64(name, settings, signal, steps, sigma)


def test_nile(data, run, tmp_path):
    settings = ("--set", "r=15099", "--set", "q=1469.1", "--column", "z=volume")
    out = ("-o", tmp_path / "out.csv", "--report", tmp_path / "out.html")
    facts = run("filter", "level", data / "sysid/nile.csv", *settings, *out)
    assert (facts["health"], facts["warnings"]) == ({}, [])
    rows = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)
    assert rows["level"][-1] == pytest.approx(798.3703, rel=1e-5)
    assert rows["level_sigma"][-1] ** 2 == pytest.approx(4032.158, rel=1e-3)


def test_emps_mass_and_frictions(data):
    stage = loadmat(data / "sysid/DATA_EMPS.mat")
    position_m = filtfilt(*butter(4, 100, fs=1000), stage["qm"].ravel())
    speed = np.gradient(position_m, 1e-3)
    x = np.column_stack([np.gradient(speed, 1e-3), speed, np.sign(speed), np.ones_like(speed)])
    fit = kinest.RLS(4)
    fit.run(x[50:-50], (stage["gtau"] * stage["vir"]).ravel()[50:-50])
    np.testing.assert_allclose(fit.coefficients[:3], [95.1089, 203.5034, 20.3935], rtol=0.02)


@pytest.mark.parametrize(("arith", "tolerance"), [("fixed", 1e-3), ("float", 1e-8)])
def test_longley(data, run, tmp_path, arith, tolerance):
    options = ("--target", "TOTEMP", "--intercept", "--ignore", "Obs", "--arith", arith)
    out = ("-o", tmp_path / "out.csv", "--report", tmp_path / "out.html")
    facts = run("rls", data / "sysid/longley.csv", *options, *out)
    assert facts["coefficients"] == pytest.approx(LONGLEY, rel=tolerance)
    assert facts["sigmas"]["YEAR"] == pytest.approx(455.478499142212, rel=1e-3)  # NIST
