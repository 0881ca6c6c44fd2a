"""Runs a model file, and explains the Python that does not mean what it seems to in a model."""

import ast
import operator
import traceback
from numbers import Real
from pathlib import Path
from typing import Any

import sympy as sp

from kinest.errors import InputError
from kinest_models.errors import ModelError

_HOOK = "__kinest_compare__"
_EQUALITY = (
    "Python's `{}` compares formulas, not their values while the filter runs, so one branch would "
    "be dropped; write Piecewise((a, {}({}, {})), (b, True)), with both from sympy"
)
_FUNCTIONS = "; import sin, cos, exp, sqrt and the like from sympy, not from math or numpy"
# By what Python or SymPy says.
_ADVICE = {
    "truth value of Relational": (
        "Python's `if`, `and`, `or`, `min` and `max` cannot see a value that is known only while "
        "the filter runs; write Piecewise((a, x > 0), (b, True)), (x > 0) & (y > 0), Min or Max, "
        "from sympy"
    ),
    "Cannot convert expression to float": "`math` and `float` need a number" + _FUNCTIONS,
    "Cannot convert symbols to int": "`int` needs a number; write floor(x), from sympy",
    "loop of ufunc does not support": "NumPy's functions need numbers" + _FUNCTIONS,
    "not supported for the input types": "NumPy's functions need numbers" + _FUNCTIONS,
    "object has no attribute 'arctan2'": "NumPy's functions need numbers" + _FUNCTIONS,
}


class _WatchEquality(ast.NodeTransformer):
    """Turns `a == b` and `a != b` into calls of the hook."""

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        if len(node.ops) != 1 or not isinstance(node.ops[0], ast.Eq | ast.NotEq):
            return node
        sign = ast.Constant("==" if isinstance(node.ops[0], ast.Eq) else "!=")
        arguments = [node.left, sign, node.comparators[0], ast.Constant(node.lineno)]
        return ast.copy_location(ast.Call(ast.Name(_HOOK, ast.Load()), arguments, []), node)


class Script:
    """A model file, once it has run. Raises InputError, with the line, if it fails."""

    def __init__(self, path: Path) -> None:
        self.path = path
        # Comparisons that may be meant to be of formulas: their symbols, and a message.
        self.doubts: list[tuple[set[str], str]] = []
        self.names: dict[str, Any] = {"__name__": "<run_path>", "__file__": str(path)}
        self.names[_HOOK] = self._compare
        try:
            tree = _WatchEquality().visit(ast.parse(path.read_bytes(), str(path)))
            exec(compile(ast.fix_missing_locations(tree), str(path), "exec"), self.names)
        except Exception as error:
            raise InputError(self._explained(error)) from None

    def _explained(self, error: Exception) -> str:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(self.path)]
        place = f"{self.path}, line {lines[-1]}" if lines else str(self.path)
        text = " ".join(str(error).split())
        if isinstance(error, ModelError):
            return f"{place}: {text}"
        advice = next((advice for sign, advice in _ADVICE.items() if sign in text), None)
        return f"{place}: {advice or f'{type(error).__name__}: {text}'}"

    def _compare(self, left: Any, sign: str, right: Any, line: int) -> Any:
        sides = [side for side in (left, right) if isinstance(side, sp.Expr) and not side.is_Matrix]
        formulas = [side for side in sides if side.free_symbols]
        numbers = [
            s for s in (left, right) if isinstance(s, Real) or getattr(s, "is_number", False)
        ]
        names = {symbol.name for formula in formulas for symbol in formula.free_symbols}
        # An entry of a matrix may be tested for being zero, or for not holding the time step.
        if len(formulas) + len(numbers) == 2 and names - {"dt"}:
            message = _EQUALITY.format(sign, "Eq" if sign == "==" else "Ne", left, right)
            if numbers and (numbers[0] != 0 or formulas[0].is_Symbol):
                raise ModelError(message)
            self.doubts.append((names, f"{self.path}, line {line}: {message}"))
        return (operator.eq if sign == "==" else operator.ne)(left, right)
