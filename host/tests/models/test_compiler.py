import pytest
import sympy as sp

from kinest_models.compiler.derive import jacobian
from kinest_models.compiler.graph import Graph
from kinest_models.compiler.lower import Lowering
from kinest_models.regenerate import generated_files
from paths import ROOT

X, Y, Z = sp.symbols("x y z", real=True)
EXPRESSIONS = [
    X**3 * Y / sp.sqrt(X**2 + Z**2) - Y**-2,
    sp.sin(X * Y) * sp.cos(Z) + sp.exp(-X) * sp.log(Y + Z**2),
    sp.atan2(X - Z, Y) + Y**X + Y ** sp.Rational(1, 3),
    sp.Max(X, Z) * sp.Min(Y, 2 * X) - X * X,
]


@pytest.mark.parametrize("point", [(0.7, 1.3, -0.4), (0.2, 2.1, 0.9)])
@pytest.mark.parametrize("expressions", [EXPRESSIONS, *([e] for e in EXPRESSIONS)])
def test_values_and_derivatives_match_sympys(expressions, point):
    graph = Graph()
    lower = Lowering(graph)
    outputs, variables = list(map(lower, expressions)), list(map(lower, (X, Y, Z)))
    slopes = [node for row in jacobian(graph, outputs, variables) for node in row]
    at = {node: graph.const(value) for node, value in zip(variables, point, strict=True)}
    exact = [*expressions, *sp.Matrix(expressions).jacobian([X, Y, Z])]
    expected = [float(e.subs(dict(zip((X, Y, Z), point, strict=True)))) for e in exact]
    assert [node.value for node in graph.substitute(outputs + slopes, at)] == pytest.approx(
        expected
    )


def test_committed_c_is_what_the_models_generate():
    folder = ROOT / "shared_models" / "generated"
    committed = {path.name: path.read_text() for path in folder.iterdir()}
    assert committed == generated_files(), "run `make generate`"
