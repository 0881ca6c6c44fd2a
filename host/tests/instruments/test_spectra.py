"""Spectrometers' exports, and keeping to one line. The spectra are made here from known lines."""

import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d

from kinest.instruments import biosensor

X = np.arange(600, 660, 0.25)
VISIBLE = np.arange(200.0, 850, 2)


def lorentz(x, center, width):
    return 1 / (1 + (2 * (x - center) / width) ** 2)


def gauss(x, center, width):
    return np.exp(-4 * np.log(2) * ((x - center) / width) ** 2)


def noisy(spectra, sigma, seed=0):
    return spectra + np.random.default_rng(seed).normal(0, sigma, np.shape(spectra))


def rows(form, center=632.8):
    counts = noisy(100 + 900 * lorentz(X, center, 3), 2)
    return "".join(form.format(x=x, y=y) + "\r\n" for x, y in zip(X, counts, strict=True))


def ocean(center=632.8, second=0):
    return (
        f"Data from run.txt Node\r\n\r\nDate: Tue Mar 18 08:44:{second:02} EST 2014\r\n"
        "XAxis mode: Wavelengths\r\n>>>>>Begin Spectral Data<<<<<\r\n"
        + rows("{x:.2f}\t{y:.2f}", center)
    )


def thorlabs(center=632.8, second=0):
    return (
        f"#Thorlabs FTS\r\n[SpectrumHeader]\r\n#Date;20240324\r\n#Time;844{second:02}00\r\n"
        "#XAxisUnit;nm_air\r\n#YAxisUnit;intensity\r\n[Data]\r\n"
        + rows("{x:.9e};{y:.9e}", center)
        + "[EndOfFile]\r\n"
    )


def avantes(center=632.8, second=0):
    return (
        f"U1- \r\nIntegration time: 95.00 ms\r\nName: U1{chr(0) * 50}\r\n"
        f"Timestamp [10 microsec ticks]{123 + 100_000 * second}\r\n"
        "Wave   ;Dark     ;Sample\r\n[nm]   ;[counts] ;[counts]\r\n\r\n"
        + rows("{x:.2f};-7.50;{y:.2f}", center).replace(".", ",")
    )


def craic(center=632.8, second=0):
    settings = f"SciMode:IT1=448.99ms:NS1=10:Obj=15X:(9/2/2012 3:47:{second:02} PM)"
    return f"Feather 5\r\nReflectance\r\n{settings}\r\n" + rows("{x:.2f}\t{y:.4f}", center)


EXPORTS = {
    "OceanView": ocean(),
    "SpectraSuite in Spanish": "Espectrómetros: J1\n>>>>> Comienza Data<<<<< Espectral\n"
    + rows("{x:.2f}\t{y:.3f}").replace(".", ",")
    + ">>>>> Data<<<<< Espectral Extremo\n",
    "Jaz": "Jaz Data File\n>>>>>Begin Processed Spectral Data<<<<<\nW\tD\tP\n"
    + rows("{x}\t0.0\t{y}")
    + ">>>>>End Processed Spectral Data<<<<<\n>>>>>Begin Calibration Data<<<<<\n[uJ]\n0.1\n",
    "JCAMP-DX": "##TITLE= a\n##XUNITS= NANOMETERS\n##XYPOINTS= (XY..XY)\n"
    + rows("{x}, {y}").replace(".", ",")
    + "##END=\n",
    "StellarNet": '" File: a\n" RAD->  Wave:643.77nm  Pix:1050\n' + rows(" {x}  {y:E}") + ": 5\n",
    "Thorlabs": thorlabs(),
    "Avantes": avantes(),
    "CRAIC": craic(),
    "no header": rows("{x},{y}"),
    "micrometres": "wl,Sample\num,counts\n" + rows("{x}e-3,{y}"),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_exports_are_read_as_they_are(run, tmp_path, name):
    (tmp_path / "in.txt").write_bytes(EXPORTS[name].encode("cp1252"))
    found = run("biosensor", "resonances", tmp_path / "in.txt")
    (line,) = found["resonances"]
    assert (found["unit"], line["position"]) == ("nm", pytest.approx(632.8, abs=0.02))
    assert line["width"] == pytest.approx(3, abs=0.05)


def test_a_column_is_named_without_its_unit_and_a_bad_row_by_its_number(run, refused, tmp_path):
    (path := tmp_path / "in.txt").write_text(avantes(), newline="")
    (line,) = run("biosensor", "resonances", path, "--column", "Sample")["resonances"]
    assert line["spectrum"] == "Sample"
    path.write_text(ocean().replace("600.25", "600.2x"), newline="")
    assert "row 7, column 1" in refused("biosensor", "resonances", path)
    path.write_text("0,0,10\n" + rows("{x},{y},{y}"), newline="")
    assert "row 1: this is no row of data" in refused("biosensor", "resonances", path)


def tracked(run, path, *options):
    out = path.parent / "out.csv"
    warnings = run("biosensor", "track", path, *options, "-o", out)["warnings"]
    return np.genfromtxt(out, delimiter=",", names=True), warnings


@pytest.mark.parametrize("export", [ocean, thorlabs, avantes, craic])
def test_a_folder_is_a_series_in_the_order_of_its_times(run, tmp_path, export):
    (folder := tmp_path / "run").mkdir()
    for name, second in zip("cadb", (2, 7, 19, 30), strict=True):
        (folder / f"{name}.txt").write_text(export(630 + 0.02 * second, second), newline="")
    found, _ = tracked(run, folder)
    assert found["time_s"] == pytest.approx([0, 5, 17, 28])
    assert found["shift"] == pytest.approx(0.02 * found["time_s"], abs=0.02)


def test_files_without_times_are_in_the_order_of_their_numbers(run, refused, tmp_path):
    (folder := tmp_path / "run").mkdir()
    (folder / ".DS_Store").write_bytes(b"\0\1")
    for number in (8, 9, 10, 11):
        (folder / f"s{number}.csv").write_text(rows("{x},{y}", 630 + 0.1 * number), newline="")
    found, warnings = tracked(run, folder)
    assert found["shift"] == pytest.approx([0, 0.1, 0.2, 0.3], abs=0.02)
    assert "times count spectra; give --interval" in warnings
    (folder / "s12.csv").write_text(rows("1{x},{y}"), newline="")
    assert "s12.csv: its wavelengths differ" in refused(
        "biosensor", "track", folder, "-o", tmp_path / "o"
    )


def test_oceanviews_time_series_has_a_spectrum_in_each_row(run, tmp_path):
    lines = [">>>>>Begin Spectral Data<<<<<", "\t\t" + "\t".join(map(str, X))]
    for i in range(3):
        counts = "\t".join(map(str, noisy(900 * lorentz(X, 630 + 0.2 * i, 3), 2, i)))
        lines.append(f"2024-03-24 08:00:0{2 * i}.500000\t17112672{2 * i}500\t{counts}")
    (tmp_path / "in.txt").write_text("\n".join(lines))
    found, _ = tracked(run, tmp_path / "in.txt")
    assert [*found["time_s"], *found["shift"]] == pytest.approx([0, 2, 4, 0, 0.2, 0.4], abs=0.02)


@pytest.mark.parametrize("method", ["auto", "double", "fano", "pca"])
def test_near_keeps_to_its_line_beside_deeper_ones_that_come_and_go(method):
    centers = [np.nan] * 3 + [522] * 5 + [526] * 4 + [np.nan] * 2
    dips = np.nan_to_num([0.2 * gauss(VISIBLE, center, 60) for center in centers])
    dips[3:8] += 0.25 * gauss(VISIBLE, 250, 60)
    dips[8:] += 0.6 * (gauss(VISIBLE, 228, 35) + gauss(VISIBLE, 278, 35))
    found = biosensor.track(VISIBLE, noisy(1 - dips, 1e-3), method, feature="dip", near=525)
    assert found.position == pytest.approx(centers, abs=0.3, nan_ok=True)
    assert found.warnings == ()


def test_a_line_on_a_step_that_stays_is_placed_at_its_own_minimum():
    fine = np.arange(500, 550, 0.01)

    def spectra(x):
        return np.array(
            [0.9 + 0.1 * np.tanh((x - 560) / 30) - 0.2 * gauss(x, c, 60) for c in (522, 526)]
        )

    found = biosensor.track(VISIBLE, noisy(spectra(VISIBLE), 3e-4), feature="dip")
    assert found.position == pytest.approx(fine[spectra(fine).argmin(axis=1)], abs=0.3)


@pytest.mark.parametrize("method", ["auto", "fano"])
@pytest.mark.parametrize("ripple_at", [660, 400])
def test_a_ripple_in_a_blank_is_not_the_line(method, ripple_at):
    centers = [np.nan] * 4 + list(range(532, 516, -2))
    dips = np.nan_to_num([0.3 * gauss(VISIBLE, center, 55) for center in centers])
    dips[2] += 0.04 * gauss(VISIBLE, ripple_at, 20)
    found = biosensor.track(VISIBLE, noisy(1 - dips, 1e-3), method, feature="dip")
    assert found.position == pytest.approx(centers, abs=0.3, nan_ok=True)


@pytest.mark.parametrize("method", ["auto", "fano"])
def test_one_line_of_a_comb_is_followed_past_where_its_neighbours_were(method):
    shifts = np.linspace(0, 14, 36)
    comb = [sum(lorentz(X, c + shift, 1) for c in range(580, 680, 10)) for shift in shifts]
    found = biosensor.track(X, noisy(np.array(comb), 0.005), method, near=620)
    assert found.position == pytest.approx(620 + shifts, abs=0.03)


def test_a_jump_and_a_far_line_get_warnings():
    centers = [610] * 30 + [640] * 30
    found = biosensor.track(X, noisy([lorentz(X, center, 2) for center in centers], 0.01))
    assert found.position == pytest.approx(centers, abs=0.05)
    assert "at spectrum 31" in found.warnings[0]
    found = biosensor.track(X, noisy(lorentz(X, 610, 2), 0.01), near=650)
    assert "no line at 650" in found.warnings[0]


def test_noise_has_no_lines_be_it_skewed_smoothed_or_spiky():
    x = np.linspace(1550, 1630, 5000)
    for seed in range(8):
        white = np.random.default_rng(seed).normal(size=len(x))
        spiky = white + 100 * (np.arange(len(x)) == 1234)
        for y in (10 ** (0.2 * white), np.abs(white), 50 + uniform_filter1d(white, 11), spiky):
            assert biosensor.resonances(x, y) == []


def test_a_hot_pixel_neither_hides_a_line_nor_is_followed():
    spectra = noisy([lorentz(X, center, 3) for center in (630, 630.5, 631)], 0.01)
    spectra[:, 40] += 5
    assert [round(line.position) for line in biosensor.resonances(X, spectra[0])] == [630]
    for method in ("auto", "fano"):
        found = biosensor.track(X, spectra, method)
        assert found.position == pytest.approx([630, 630.5, 631], abs=0.05)
