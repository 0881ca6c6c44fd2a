import re
import subprocess

import pytest
import sympy as sp

import kinest
from kinest import Model
from kinest.filters.build import c_files
from paths import ROOT

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Wshadow", "-Werror"]


def measuring(prediction, variance=lambda x: 1, span=(-1, 4)):
    model = Model("m")
    x = model.state("x", sigma=1, range=span)
    model.signal("z", prediction(x), variance=variance(x))
    return model


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            measuring(lambda x: 1 / (x - 2)),
            r"signal z, `1/\(-2 \+ x\)` cannot be held: its divisor",
        ),
        (measuring(lambda x: sp.exp(100 * x)), r"`exp\(100\*x\)` cannot be held: it reaches"),
        (measuring(sp.log), r"`log\(x\)`.* from -1 to 4.*narrow the range of x"),
        (measuring(sp.sqrt), "where sqrt is not defined throughout"),
        (measuring(sp.exp, span=None), r"`exp\(x\)`.*declare the range of x"),
        (measuring(lambda x: x, lambda x: x), "variance of z.*must not be negative"),
        (measuring(lambda x: Model("n").table("t", [0, 5], [0, 1], x)), "table only from 0 to 5"),
        (measuring(lambda x: x * sp.Symbol("y")), "uses `y`, but may use only x"),
        (measuring(sp.gamma), r"`gamma\(x\)` is not supported"),
        (
            measuring(lambda x: sp.Piecewise((sp.log(x), x > -0.5), (x, True))),
            r"`log\(x\)`.* from -0.5 to 4",
        ),
        (measuring(lambda x: sp.log(1 / (1 + x**2) - 0.5)), "where log is not defined"),
        (measuring(lambda x: 3), "depends on no state"),
        (measuring(lambda x: x, span=(0, 1e200)), "range of x cannot be held"),
    ],
)
def test_what_cannot_be_held_is_refused_by_name(model, message):
    with pytest.raises(kinest.InputError, match=message):
        c_files(model)


@pytest.mark.parametrize(
    "prediction",
    [
        lambda x: 1 / (x**2 - 2 * x + 1.5),  # safe, though one interval pass says otherwise
        lambda x: sp.Piecewise((sp.sqrt(x), x >= 0), (-sp.sqrt(-x), True)),
        lambda x: sp.log(kinest.at_least(x, 0.1)),
        lambda x: sp.sqrt(abs(x) + 1e-3) / (1.1 + sp.sin(x)),
    ],
)
def test_what_is_safe_over_the_range_is_accepted(prediction):
    assert "m.c" in c_files(measuring(prediction))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("model.state('a b', sigma=1)", "line 4: 'a b' cannot be a name in C"),
        ("model.input('X')", "line 4: the name 'X' is taken"),
        ("model.setting('k', 5, range=(0, 1))", "line 4: the default of k, 5, is outside"),
        ("model.next(x, 'x')", "line 4: the dynamics of x should be a number or a SymPy"),
        ("model.next(x, x); model.next(x, x)", "given twice"),
        ("model.rate(x, x); model.signal('z', x, variance=1)", "need a time step"),
        ("undefined", "line 4: NameError"),
        ("def", "SyntaxError.*line 4"),
        ("model.next(x, 1 if x > 0 else x)", r"line 4: Python's `if`.*Piecewise\(\(a, x > 0"),
        ("model.next(x, max(x, 0))", "line 4: Python's `if`.*Min or Max"),
        ("model.next(x, 0 if x == 1 else x)", r"line 4: Python's `==`.*Eq\(x, 1\)"),
        ("model.next(x, 0 if x + 1 != 2.5 else x)", r"Python's `!=`.*Ne\(x \+ 1, 2.5\)"),
        (
            "u = model.input('u'); model.signal('z', 2 * x if u == x else x, variance=1)",
            r"line 4: Python's `==`.*Eq\(u, x\)",
        ),
        ("import math; math.sin(x)", "line 4: `math`.*from sympy"),
        ("import numpy; numpy.sin(x)", "line 4: NumPy's functions.*from sympy"),
        ("import numpy; numpy.arctan2(x, 1)", "line 4: NumPy's functions.*from sympy"),
        ("model.state('a', sigma=1, angle=True, range=(0, 1))", "give it no range"),
        ("model.state('a', sigma=1, bounded=True)", "needs its bounds"),
        ("model.state('a', sigma=[1, 2], shape=3)", "sigma should have 3 values, not 2"),
        ("model.next(x, [x, x])", "should have 1 values, not 2"),
        ("model.signal('z', [x, x], variance=[[1, 2], [2, 1]])", "is no covariance"),
        ("model.signal('z', [x, x], variance=[[1, 0.5], [0, 1]])", "should be symmetric"),
        ("r = model.rotation('r', sigma=1); model.next(r, r)", "moves by model.turn"),
        ("model.turn(x, [0, 0, 1])", "only what model.rotation returns"),
        ("model.table2d('t', [0, 1], [0, 1], [[1, 2]], (x, x))", "a row for each x"),
        ("model.signal('z', x, variance=1); model.start(x, x)", "start of x uses `x`"),
        ("other = Model('n')", "makes 2"),
        ("", "at least one state and one signal"),
    ],
)
def test_mistake_in_a_model_file_gets_one_message(refused, tmp_path, line, message):
    start = "from kinest import Model\nmodel = Model('m')\nx = model.state('x', sigma=1)\n"
    (tmp_path / "m.py").write_text(start + line)
    assert re.search(message, refused("generate", tmp_path / "m.py", "-o", tmp_path / "out"))
    assert not (tmp_path / "out").exists()


def test_what_nothing_uses_is_reported(run, tmp_path):
    (tmp_path / "m.py").write_text(
        "from kinest import Model\nmodel = Model('m')\n"
        "x, y = model.state(['x', 'y'], sigma=1)\n"
        "model.input('idle'); model.setting('spare', 1)\n"
        "model.signal('z', sum(s for s in (x, y) if s == x or 2 * s != 0), variance=1)\n"
    )
    found = run("generate", tmp_path / "m.py", "-o", tmp_path, "--no-check")["warnings"]
    assert found == ["nothing uses the input idle", "nothing uses the setting spare"]
    with pytest.warns(UserWarning, match="nothing uses"):
        kinest.generate(kinest.load_model(tmp_path / "m.py"), tmp_path)


def test_users_words_stay_comments_and_their_names_stay_harmless(tmp_path):
    model = Model("filter", "ends */ #error here /* ??/\n#error too \\")
    names = ("int", "scratch", "NUM_ONE", "num_add", "f", "inputs", "errno", "review")
    states = [model.state(n, sigma=1, unit="*/ #error") for n in names]
    model.signal("z", kinest.let("*/ #error", sum(s**2 for s in states)) ** 2, variance=1)
    kinest.generate(model, tmp_path)
    subprocess.run(["cc", *STRICT, "-c", "filter.c", "filter_float.c"], cwd=tmp_path, check=True)


def test_generated_folder_is_all_that_the_example_firmware_needs(run, tmp_path):
    run("generate", ROOT / "examples/pendulum.py", "-o", tmp_path, "--no-check")
    command = ["cc", *STRICT, "-I.", ROOT / "examples/pendulum_main.c", "pendulum.c", "-o", "main"]
    subprocess.run(command, cwd=tmp_path, check=True)
    # Held at 0.4 rad, where the table reads 2.125 V, by a drive of 9.81 / 0.25 * sin(0.4).
    assert subprocess.check_output([tmp_path / "main"], text=True) == "angle = 400 mrad\n"
