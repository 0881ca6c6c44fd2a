"""Kinetics, on curves that an ODE solver makes from the two-compartment model of a flow cell."""

import base64
import csv
import gzip
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from kinest import InputError
from kinest.instruments import biosensor
from kinest.instruments.biosensor import Curve, Injection

KA, KD, RMAX = 5e5, 4e-3, 60.0
LIMITING_KT = 1.5e7  # so that transport cuts the first slope to a third
SERIES = (4e-9, 12e-9, 36e-9, 108e-9)
CYCLE = tuple(Injection(150.0 * i, 150.0 * i + 100, molar) for i, molar in enumerate(SERIES))
TIME = np.arange(-30.5, 800)


@cache
def solved(injections, kt=1e13, ka=KA, kd=KD):
    """The surface's concentration is a state of its own, with a thin layer's capacity."""

    def slopes(_, state, molar):
        surface, bound = state[0] * 1e-9, state[1]
        binding = ka * surface * (RMAX - bound) - kd * bound
        return [(kt * (molar - surface) - binding) / 1e-4, binding]

    edges = [*(t for i in injections for t in (i.start_s, i.end_s)), TIME[-1] + 1]
    flows = [molar for i in injections for molar in (i.concentration_m, 0)]
    state, response = [0, 0], np.zeros(len(TIME))
    for (start, end), molar in zip(pairwise(edges), flows, strict=True):
        rows = (start < TIME) & (end > TIME)
        at = np.append(TIME[rows], end) - start
        done = solve_ivp(slopes, (0, at[-1]), state, "BDF", at, args=[molar], rtol=1e-7, atol=1e-8)
        state, response[rows] = done.y[:, -1], done.y[1, :-1]
    return response


def series(seed=0, noise=0.2, bulk=0.0, gains=(1, 1, 1, 1), **rates):
    rng, during = np.random.default_rng(seed), (TIME > 0) & (TIME < 180)
    return [
        Curve(
            f"{1e9 * molar:g} nM",
            TIME,
            gain * solved((Injection(0, 180, molar),), **rates)
            + bulk * during
            + rng.normal(0, noise, len(TIME)),
            molar,
        )
        for molar, gain in zip(SERIES, gains, strict=True)
    ]


def single_cycle(seed=0, **rates):
    noise = np.random.default_rng(seed).normal(0, 0.2, len(TIME))
    return [Curve("cycle", TIME, solved(CYCLE, **rates) + noise, injections=CYCLE)]


def with_blank(seed):
    rng = np.random.default_rng(1000 + seed)
    blank = Curve("blank", TIME, rng.normal(0, 0.2, len(TIME)), 0.0)
    return [*series(seed), blank]


CASES = {
    "default": lambda seed: biosensor.kinetics(series(seed, bulk=2), (0, 180)),
    "blank": lambda seed: biosensor.kinetics(with_blank(seed), (0, 180)),
    "no bulk, shared": lambda seed: biosensor.kinetics(
        series(seed), (0, 180), bulk=False, rmax="shared"
    ),
    "transport": lambda seed: biosensor.kinetics(
        series(seed, kt=LIMITING_KT), (0, 180), model="transport"
    ),
    "single cycle": lambda seed: biosensor.kinetics(single_cycle(seed)),
    "single cycle, transport": lambda seed: biosensor.kinetics(
        single_cycle(seed, kt=LIMITING_KT), model="transport"
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_rates_are_within_five_percent(case):
    found = CASES[case](0)
    assert (found.ka, found.kd, found.curves[-1].rmax) == pytest.approx((KA, KD, RMAX), rel=0.05)
    assert found.kt == (pytest.approx(LIMITING_KT, rel=0.05) if "transport" in case else None)
    assert not any("transport" in warning for warning in found.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["blank", "single cycle, transport"])
def test_intervals_cover_the_truth_about_95_times_in_100(case):
    fits = [CASES[case](seed) for seed in range(30)]
    misses = [
        np.log(np.sqrt(low * high) / truth) / np.log(high / low) * 2 * 1.96
        for fit in fits
        for (low, high), truth in ((fit.ka_interval, KA), (fit.kd_interval, KD))
    ]
    assert np.mean(np.abs(misses) < 1.96) >= 0.9
    assert 0.75 < np.sqrt(np.mean(np.square(misses))) < 1.25


@pytest.mark.slow
def test_a_short_baseline_does_not_keep_the_rates_from_the_cramer_rao_bound():
    def response(log_ka, log_kd, log_kt):
        rates = np.array([LIMITING_KT, KA, KD]) * np.exp([log_kt, log_ka, log_kd])
        return solved(CYCLE, *rates)

    slopes = [(response(*step) - response(*-step)) / 0.02 for step in 0.01 * np.eye(3)]
    bulks = [(i.start_s < TIME) & (i.end_s > TIME) for i in CYCLE]
    design = np.column_stack([*slopes, response(0, 0, 0), *bulks, np.ones(len(TIME))])
    bound = 0.2 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))[:2]
    fits = [CASES["single cycle, transport"](seed) for seed in range(30)]
    errors = np.array([(fit.ka / KA - 1, fit.kd / KD - 1) for fit in fits])
    assert np.abs(errors).max() < 0.05
    assert (np.sqrt(np.mean(errors**2, axis=0)) < 1.4 * bound).all()


def test_the_plain_model_warns_of_transport_and_transport_says_when_there_is_none():
    found = biosensor.kinetics(series(kt=LIMITING_KT), (0, 180))
    assert found.ka < 0.8 * KA
    assert any("--model transport" in warning for warning in found.warnings)
    found = biosensor.kinetics(series(), (0, 180), model="transport")
    assert (found.ka, found.kd) == pytest.approx((KA, KD), rel=0.05)
    assert "kt is not determined" in found.warnings[0]


def test_a_choice_that_fits_as_well_and_moves_a_rate_is_named():
    curves = series(noise=0.5, gains=(0.93, 0.96, 1, 1))
    shared = biosensor.kinetics(curves, (0, 180), rmax="shared")
    found = biosensor.kinetics(curves, (0, 180))
    assert shared.ka < found.ka_interval[0]
    assert any("--rmax shared it fits" in w and f"{shared.ka:.3g}" in w for w in found.warnings)


def test_a_choice_that_fits_far_worse_is_listed_but_no_warning():
    found = biosensor.kinetics(series(bulk=8), (0, 180))
    without = next(a for a in found.alternatives if not a.bulk and a.rmax == "each")
    assert (without.residual_ratio > 3, found.warnings) == (True, [])


def test_what_needs_concentrations_asks_for_them():
    unknown = [Curve(curve.name, curve.time_s, curve.response) for curve in series()]
    for options in ({"rmax": "shared"}, {"model": "transport"}):
        with pytest.raises(InputError, match="give --concentrations"):
            biosensor.kinetics(unknown, (0, 180), **options)


def test_steady_state_affinity_of_curves_too_fast_for_rates():
    fast = {"ka": 1e7, "kd": 0.3}
    fits = [biosensor.affinity(series(seed, **fast), (0, 180)) for seed in range(60)]
    assert (fits[0].kd_m, fits[0].rmax) == pytest.approx((3e-8, RMAX), rel=0.05)
    assert fits[0].warnings == []
    assert sum(fit.kd_m_interval[0] < 3e-8 < fit.kd_m_interval[1] for fit in fits) >= 53
    assert biosensor.affinity(single_cycle(**fast)).kd_m == pytest.approx(3e-8, rel=0.05)
    assert "had not settled" in biosensor.affinity(series(), (0, 180)).warnings[0]


def write(path, rows):
    text = "\n".join(",".join(f"{c:.3f}" if isinstance(c, float) else c for c in r) for r in rows)
    path.write_bytes(gzip.compress(text.encode()) if path.suffix == ".gz" else text.encode())
    return path


def in_columns(curves):
    return [
        ["time_s", *(c.name for c in curves)],
        *zip(TIME, *(c.response for c in curves), strict=True),
    ]


def test_the_commands_write_their_tables_and_reports(run, tmp_path):
    out, report = tmp_path / "out.csv", tmp_path / "report.html"
    path = write(tmp_path / "in.csv", in_columns(single_cycle()))
    given = (
        *("--association", "0:100,150:250", "--association", "300:400,450:550"),
        *("--concentrations", "4nM,12nM,36nM,108nM", "-o", out, "--report", report),
    )
    found = run("biosensor", "kinetics", path, *given, "--no-bulk", "--rmax", "shared")
    (row,) = csv.DictReader(out.read_text().splitlines())
    assert (float(row["ka"]), float(row["kd"])) == pytest.approx((KA, KD), rel=0.02)
    assert float(row["kd_low"]) == pytest.approx(found["kd_interval"][0], rel=1e-5)
    assert (row["bulk"], "Other choices" in report.read_text()) == ("", True)
    write(path, in_columns(single_cycle(ka=1e7, kd=0.3)))
    assert run("biosensor", "affinity", path, *given)["kd_m"] == pytest.approx(3e-8, rel=0.05)
    levels = [float(row["level"]) for row in csv.DictReader(out.read_text().splitlines())]
    assert levels == pytest.approx([RMAX * c / (c + 3e-8) for c in SERIES], abs=0.5)


def in_pairs(curves):
    names = [f"{c.name}_{axis}" for c in curves for axis in "XY"]
    return [names, *zip(*(v for c in curves for v in (TIME, c.response)), strict=True)]


def pairs_in_rows(curves):
    header = ["Label", *(f"{axis}{i + 1}" for i in range(len(TIME)) for axis in "XY"), "Note"]
    return [header, *([c.name, *np.column_stack([TIME, c.response]).ravel(), "a"] for c in curves)]


def named_above(curves):
    above = [cell for curve in curves for cell in (curve.name, "")]
    return [above, ["X", "Y"] * len(curves), *in_pairs(curves)[1:]]


def rows_under_times(curves):
    return [["time_s", *TIME], *([curve.name, *curve.response] for curve in curves)]


@pytest.mark.parametrize(
    ("layout", "label"),
    [
        (in_pairs, "Fitted {}"),
        (in_pairs, "conc={} fitted curve"),
        (in_pairs, "{} Anpassung"),
        (in_columns, "{} (1:1)"),
        (pairs_in_rows, "{} fit"),
        (named_above, "model of {}"),
        (rows_under_times, "{} theory"),
    ],
)
def test_a_vendors_fits_are_no_data_in_any_wording_or_layout(run, tmp_path, layout, label):
    fits = [Curve(label.format(c.name), TIME, c.response) for c in series(noise=0, kd=1.3 * KD)]
    path = write(tmp_path / "in.csv.gz", layout([*series(), *fits]))
    found = run("biosensor", "kinetics", path, "--association", "0:180")
    assert [curve["name"] for curve in found["curves"]] == ["4 nM", "12 nM", "36 nM", "108 nM"]
    assert (found["ka"], found["kd"]) == pytest.approx((KA, KD), rel=0.02)


def test_noiseless_curves_and_an_analyte_called_fit_are_data(run, tmp_path):
    curves = [Curve(f"FIT-Ig {c.name}", TIME, c.response) for c in series(noise=0)]
    path = write(tmp_path / "in.csv", in_columns(curves))
    found = run("biosensor", "kinetics", path, "--association", "0:180")
    assert (len(found["curves"]), found["kd"]) == (4, pytest.approx(KD, rel=1e-3))


def frd_step(kind, time_s, values, nanomolar=-1):
    def packed(tag, numbers):
        text = base64.encodebytes(np.asarray(numbers, "<f4").tobytes()).decode()
        return f'<{tag} Points="{len(numbers)}">{text}</{tag}>'

    return (
        f"<Step><CommonData><MolarConcentration>{nanomolar}</MolarConcentration>"
        f"<MolarConcUnits>nM</MolarConcUnits></CommonData><StepType>{kind}</StepType>"
        f"{packed('AssayXData', time_s)}{packed('AssayYData', values)}</Step>"
    )


def frd_cycle(curve, injections, offset_s):
    edges = [t for injection in injections for t in (injection.start_s, injection.end_s)]
    phases = np.split(
        np.array([TIME + offset_s, curve.response + 5]), np.searchsorted(TIME, edges), 1
    )
    steps = [frd_step("KREGENERATION", offset_s - np.array([41, 40]), [90, 0])]
    steps.append(frd_step("BASELINE", *phases[0]))
    for injection, on, off in zip(injections, phases[1::2], phases[2::2], strict=True):
        steps += [
            frd_step("ASSOC", *on, 1e9 * injection.concentration_m),
            frd_step("DISASSOC", *off),
        ]
    return "".join(steps)


def test_an_frd_file_gives_its_own_cycles_times_and_concentrations(run, refused, tmp_path):
    path, fit = tmp_path / "run.frd", ("biosensor", "kinetics")
    whole = "<ExperimentResults><KineticsData>{}</KineticsData></ExperimentResults>"
    cycles = [
        frd_cycle(curve, [Injection(0, 180, curve.concentration_m)], 1000 * i)
        for i, curve in enumerate(series())
    ]
    for steps, count in ((frd_cycle(*single_cycle(), CYCLE, 50), 1), ("".join(cycles), 4)):
        path.write_text(whole.format(steps))
        found = run(*fit, path)
        assert len(found["curves"]) == count
        assert (found["ka"], found["kd"]) == pytest.approx((KA, KD), rel=0.05)
    (chosen,) = run(*fit, path, "--association", "2000:2180")["curves"]
    assert (chosen["name"], chosen["concentration_m"]) == ("run cycle 3", pytest.approx(36e-9))
    assert "1000.5:1180.5" in refused(*fit, path, "--association", "500:600")
    path.write_text(path.read_text().replace('Points="180"', 'Points="181"'))
    assert "step 3: AssayXData has 180 of its 181 points" in refused(*fit, path)


def test_the_measured_frd_file_has_nine_cycles(run, data):
    found = run("biosensor", "kinetics", data / "binding/octet_raw.frd")
    assert (len(found["curves"]), found["ka"]) == (9, None)
    assert all(curve["binds"] for curve in found["curves"])
