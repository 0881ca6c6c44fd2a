"""The steady-state filter, against the pot paper's gains and against the full filter."""

import subprocess

import numpy as np
import pytest

import kinest
from filters.test_filter_figures import TABLE
from filters.test_filters import PENDULUM, linear
from kinest import Health, Model
from kinest.filters.build import steady_state
from models.test_language import STRICT


@pytest.mark.parametrize("row", range(4))
def test_gains_are_those_of_the_pot_papers_table_3(row):
    """In these rows the paper's 9,000 steps were enough to settle."""
    logs, gains = TABLE[row]
    settings = dict(zip(("q1", "q2", "q3"), 10.0 ** -np.array(logs), strict=True))
    assert steady_state("pot", settings).steady.gains[0] == pytest.approx(gains, rel=1e-4)


@pytest.mark.parametrize("arith", ["fixed", "float"])
def test_once_settled_it_is_filterpys_filter_and_it_flags_a_missing_reading(arith):
    (model, peer), rng = linear("dense"), np.random.default_rng(0)
    u, z = rng.normal(size=300), 0.3 * rng.normal(size=(300, 2))
    ours = kinest.Filter(steady_state(model), arith=arith)
    ours.run(z, u)
    for push, reading in zip(u, z, strict=True):
        peer.predict(np.array([[push]]))
        peer.update(reading[:, None])
    np.testing.assert_allclose(ours.state, peer.x.ravel(), atol=1e-6)
    np.testing.assert_allclose(ours.covariance.diagonal(), peer.P.diagonal(), rtol=1e-7)
    assert ours.step([np.nan, 0], [0]) & Health.REJECTED


def test_commands_say_what_it_gives_up(run, tmp_path):
    # The gain of a random walk with q = r / 2 is a half, and so is its variance.
    options = ("--steady", "--set", "q=0.5", "--set", "r=1")
    facts = run("generate", "level", "-o", tmp_path, *options)
    assert "fades by a factor e in 1.44 steps" in facts["notes"][0]
    assert facts["warnings"] == []
    sources = ["level_steady.c", "level_steady_float.c"]
    subprocess.run(["cc", *STRICT, "-c", *sources], cwd=tmp_path, check=True)
    (tmp_path / "in.csv").write_text("z\n8\n8\n")
    last = run("filter", "level", tmp_path / "in.csv", "-o", tmp_path / "out.csv", *options)["last"]
    assert last == pytest.approx({"level": 6, "level_sigma": 0.5**0.5})


def test_another_time_step_is_flagged():
    model = Model("walk")
    model.time_step(0.1, range=(0, 1))
    x = model.state("x", sigma=1)
    model.rate(x, 0, density=1)
    model.signal("z", x, variance=1)
    found = kinest.Filter(steady_state(model), arith="float").run([0, 0], dt=[0.1, 0.11])
    assert found.health.tolist() == [0, Health.OUT_OF_RANGE]


def test_what_never_settles_is_refused(refused, tmp_path):
    steady = ("-o", tmp_path, "--steady")
    assert "slopes depend on angle" in refused("generate", PENDULUM, *steady)
    assert "give that process noise" in refused("generate", "level", *steady, "--set", "q=0")
    assert "no setting 'p'" in refused("generate", "level", *steady, "--set", "p=0")
    assert "goes with --steady" in refused("generate", "level", "-o", tmp_path, "--set", "q=1")
    model = Model("unseen")
    x, y = model.state(["x", "y"], sigma=1)
    model.next([x, y], [x, y], variance=1)
    model.signal("z", x, variance=1)
    with pytest.raises(kinest.InputError, match="do not hold every state's variance"):
        steady_state(model)
