"""Which expressions in a file are safe to evaluate."""

import ast
from collections.abc import Collection

import numpy as np
from lmfit import lineshapes

from poissonfit.adapters.parameter_reader import standard_symbols
from poissonfit.common import InputError

_ARITHMETIC = (
    ast.Expression,
    ast.BinOp,
    ast.UnaryOp,
    ast.BoolOp,
    ast.Compare,
    ast.IfExp,
    ast.Call,
    ast.keyword,
    ast.Name,
    ast.Load,
    ast.Constant,
    ast.Add,
    ast.Sub,
    ast.Mult,
    ast.Div,
    ast.FloorDiv,
    ast.Mod,
    ast.Pow,
    ast.BitAnd,
    ast.BitOr,
    ast.unaryop,
    ast.boolop,
    ast.cmpop,
)


_HARMLESS = {"min", "max", "abs", "real", "imag", "where", "clip", "float", "sinc"}


def check_expression(expression: str, supplied: Collection[str]) -> None:
    """Refuse an expression that is more than arithmetic and mathematical functions."""
    for node in ast.walk(ast.parse(expression.strip(), mode="eval")):
        if not _is_harmless(node, supplied):
            raise InputError(
                f"path: the saved expression {expression!r} is more than plain arithmetic. "
                "Pass trusted=True if you trust the file."
            )


def _is_harmless(node: ast.AST, supplied: Collection[str]) -> bool:
    if isinstance(node, ast.Constant):
        return isinstance(node.value, int | float | complex)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        # A tower of integer powers would never finish.
        powers = sum(isinstance(inner, ast.Pow) for inner in ast.walk(node))
        constants = [
            inner.value for inner in ast.walk(node.right) if isinstance(inner, ast.Constant)
        ]
        has_name = any(isinstance(inner, ast.Name) for inner in ast.walk(node))
        return has_name or (
            powers == 1 and all(isinstance(c, int | float) and c < 1000 for c in constants)
        )
    if isinstance(node, ast.Call):
        if not isinstance(node.func, ast.Name):
            return False
        name = node.func.id
        is_known = name in supplied or name in lineshapes.functions or name in _HARMLESS
        return is_known or isinstance(standard_symbols().get(name), np.ufunc)
    return isinstance(node, _ARITHMETIC)
