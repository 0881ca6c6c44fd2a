"""Makes a script count the time that it would take on a pyboard."""

import ast

# Fitted so that the stand-in is no quicker than MicroPython 1.26 on the bench's STM32F405.
US_PER_NODE, US_PER_CALL = 0.45, 3.0
_BRANCHING = (ast.If, ast.While)
_SIMPLE = (ast.Assign, ast.AugAssign, ast.AnnAssign, ast.Expr, ast.Return)


def _cost_us(tree: ast.AST) -> float:
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.expr)]
    calls = sum(isinstance(node, ast.Call) for node in nodes)
    return round(US_PER_NODE * (1 + len(nodes)) + US_PER_CALL * calls, 2)


def metered(source: bytes) -> bytes:
    """With a call of `_spend` before each statement and test, and every line where it was."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return source  # MicroPython will say what is wrong with it
    insertions = []
    for node in ast.walk(tree):
        if isinstance(node, _BRANCHING):
            test = node.test
            insertions.append((test.lineno, test.col_offset, f"(_spend({_cost_us(test)}) or ("))
            insertions.append((test.end_lineno or 0, test.end_col_offset or 0, "))"))
        elif isinstance(node, _SIMPLE):
            insertions.append((node.lineno, node.col_offset, f"_spend({_cost_us(node)}); "))
    lines = source.splitlines(keepends=True)
    for number, column, text in sorted(insertions, reverse=True):
        line = lines[number - 1]
        lines[number - 1] = line[:column] + text.encode() + line[column:]
    return b"".join(lines)
