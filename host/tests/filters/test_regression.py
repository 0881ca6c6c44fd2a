import numpy as np
import pytest

import kinest
from kinest import Health

pytestmark = pytest.mark.native

ARITHS = pytest.mark.parametrize(("arith", "tolerance"), [("float", 1e-10), ("fixed", 1e-5)])


def rows(count, coefficients, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, len(coefficients)))
    return x, rng.normal(x @ coefficients, 0.01)


@ARITHS
@pytest.mark.parametrize("forget", [1, 0.999, 0.9])
@pytest.mark.parametrize("count", [1, 2, 3, 4, 9])
def test_rls_is_weighted_least_squares_at_any_scale(count, forget, arith, tolerance):
    x, y = rows(2000, np.arange(1, count + 1))
    scale, weights = 10.0 ** np.linspace(-12, 9, count), forget ** (np.arange(2000)[::-1] / 2)
    expected = np.linalg.lstsq(x * weights[:, None], y * weights)[0] / scale
    found = kinest.RLS(count, forget, arith).run(x * scale, y)
    np.testing.assert_allclose(found.values[-1], expected, rtol=tolerance)
    assert found.health[-1] == 0
    assert (found.health[: count - 1] & Health.UNDETERMINED.value).all()


def awkward_rows(kind, count):
    rng = np.random.default_rng(count)
    x, y = rows(1500, np.arange(1, count + 1))
    if kind == "gaps and zeros":
        x[rng.random(x.shape) < 0.4] = 0
        x[rng.random(x.shape) < 0.02] = y[rng.random(len(y)) < 0.02] = np.nan
    elif kind == "whole numbers":
        x, y = np.round(x), np.round(y)
    elif kind == "idle and collinear":
        x[300:, 0] = x[300:, -1] * (1 + 1e-6 * x[300:, 0])
        x[:50, 1] = x[:50, 0]
    elif kind == "outliers":
        x *= 10.0 ** rng.choice([0, 0, 0, 0, 0, 4, -12], x.shape)
    elif kind == "extremes":
        x *= np.logspace(-200, 200, len(x))[:, None]
    return x, y


@pytest.mark.parametrize(
    "kind",
    ["plain", "gaps and zeros", "whole numbers", "idle and collinear", "outliers", "extremes"],
)
@pytest.mark.parametrize("forget", [1, 1 - 1e-11, 0.995, 0.6])
@pytest.mark.parametrize("count", [2, 3, 4])
def test_whole_arrays_give_the_bits_of_a_few_rows_at_a_time(count, forget, kind):
    """Long arrays go through vector instructions, and short ones through the boards' kernel."""
    x, y = awkward_rows(kind, count)
    whole, pieces = kinest.RLS(count, forget), kinest.RLS(count, forget)
    found = [whole.run(x[part], y[part]) for part in np.split(np.arange(len(x)), [21, 700])]
    expected = [pieces.run(x[i : i + 10], y[i : i + 10]) for i in range(0, len(x), 10)]
    for name in ("values", "errors", "health"):
        np.testing.assert_array_equal(
            *(np.concatenate([getattr(run, name) for run in runs]) for runs in (found, expected))
        )
    np.testing.assert_allclose(whole.sigmas, pieces.sigmas, rtol=1e-9)


def test_five_million_rows_lose_nothing():
    x, y = rows(5_000_000, [2, -3])
    fit = kinest.RLS(2)
    fit.run(x, y, history=False)
    assert (np.abs(fit.coefficients - np.linalg.lstsq(x, y)[0]) < 0.5 * fit.sigmas).all()
    np.testing.assert_allclose(fit.sigmas, 0.01 / 5e6**0.5, rtol=0.01)


def test_standard_errors_hold_under_forgetting():
    fit, ratios = kinest.RLS(2, 0.98), []
    for seed in range(300):
        fit.run(*rows(300, [2, -3], seed))
        ratios.append((fit.coefficients - [2, -3]) / fit.sigmas)
    assert np.std(ratios) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("arith", ["fixed", "float"])
@pytest.mark.parametrize(("level", "jitter"), [(0, 0), (1, 0), (1, 1e-6), (0, 1e-6)])
def test_idle_input_winds_nothing_up(arith, level, jitter):
    rng, fit = np.random.default_rng(1), kinest.RLS(3, 0.98, arith)
    fit.run(*rows(500, [1, 2, 3]))
    x = rng.normal(level, jitter, (100_000, 3))
    idle = fit.run(x, rng.normal(x @ [1, 2, 3], 0.01))
    assert idle.health[-1] == Health.IDLE
    assert np.abs(idle.values - [1, 2, 3]).max() < 0.05
    awake = fit.run(*rows(400, [1, 2, -3], seed=2))
    assert np.abs(awake.values).max() < 15
    np.testing.assert_allclose(fit.coefficients, [1, 2, -3], atol=0.01)
    assert awake.health[-1] == 0


@ARITHS
def test_gradient_method_is_the_textbook_recursion(arith, tolerance):
    (x, y), expected = rows(300, [1, 2, 3]), np.zeros(3)
    fit = kinest.RLS(3, arith=arith, method="gradient", rate=0.7, bias=0.1)
    for row, target in zip(x, y, strict=True):
        expected += 0.7 * (target - row @ expected) * row / (0.1 + row @ row)
        fit.step(row, target)
        np.testing.assert_allclose(fit.coefficients, expected, atol=tolerance)


@pytest.mark.parametrize("closeness", 10.0 ** -np.arange(1, 9))
def test_near_collinear_columns_get_three_digits_or_a_flag(closeness):
    x, _ = rows(5000, [1, 1, 1])
    x[:, 1] = x[:, 0] + closeness * x[:, 1]
    found = kinest.RLS(3).run(x, x @ [1, 2, 3])
    right = np.allclose(found.values[-1], [1, 2, 3], rtol=1e-3)
    assert right or found.health[-1] & (Health.IMPRECISE | Health.UNDETERMINED)
    assert closeness < 1e-3 or (right and found.health[-1] == 0)


def test_rls_command_skips_gaps_and_names_a_redundant_column(run, refused, tmp_path):
    data = tmp_path / "in.csv"
    data.write_text("a,y,B c,twice\n1,5,1,2\n2,,7,4\n3,6,0,6\n0,3,1,0\n4,14,2,8\n")
    assert "do not determine a," in refused("rls", data, "--target", "y")
    assert "no column q" in refused("rls", data, "--target", "q")
    assert "forgetting factor" in refused("rls", data, "--target", "y", "--forget", 1.5)
    facts = run("rls", data, "--target", "y", "--ignore", "twice")
    assert facts["coefficients"] == pytest.approx({"a": 2, "B c": 3})
    assert "1 rows with an empty cell" in facts["warnings"][0]
