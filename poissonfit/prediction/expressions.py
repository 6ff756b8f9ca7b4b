"""The expressions of derived parameters, and of an ExpressionModel."""

import ast
import functools
from collections.abc import Callable, Mapping
from typing import Any

from poissonfit.common import InputError
from poissonfit.tracing.stand_ins import acts_on_elements, stand_in


@functools.lru_cache(maxsize=4096)
def parse(expression: str) -> tuple[Any, frozenset[str]]:
    """Return the code of an expression, and the names in it."""
    try:
        tree = ast.parse(expression.strip(), mode="eval")
    except SyntaxError as error:
        raise InputError(f"params: {expression!r} is not an expression. Correct it.") from error
    used = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    own = {node.id for node in used if isinstance(node.ctx, ast.Store)}  # of a comprehension
    names = frozenset(node.id for node in used) - own
    return compile(tree, "<expression>", "eval"), names


def evaluate(
    expression: str,
    values: Mapping[str, Any],
    symbols: Mapping[str, Any],
    replace: Callable[[Any], Any] = stand_in,
) -> Any:
    """Evaluate an expression on numbers, arrays or tracers."""
    code, names = parse(expression)
    namespace = {
        name: values[name] if name in values else replace(symbols[name])
        for name in names
        if name in values or name in symbols
    }
    namespace["__builtins__"] = {}
    return eval(code, namespace)


@functools.lru_cache(maxsize=4096)
def _calls(expression: str) -> frozenset[tuple[str, int]] | None:
    """Return the functions of plain arithmetic with their numbers of arguments, or None.

    A list that is a function's only argument counts as -1.
    """
    calls, waiting = set(), [ast.parse(expression.strip(), mode="eval").body]
    while waiting:
        match waiting.pop():
            case ast.Name() | ast.Constant():
                pass
            case ast.BinOp(left=left, right=right):
                waiting += [left, right]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand):
                waiting.append(operand)
            case ast.Call(ast.Name(name), [ast.List(items) | ast.Tuple(items)], []):
                calls.add((name, -1))
                waiting += items
            case ast.Call(ast.Name(name), args, []):
                calls.add((name, len(args)))
                waiting += args
            case _:
                return None
    return frozenset(calls)


def is_elementwise(expression: str, symbols: Mapping[str, Any]) -> bool:
    """Return whether an expression, given arrays, surely acts on each element by itself."""
    calls = _calls(expression)
    return calls is not None and all(
        acts_on_elements(symbols.get(name), arguments) for name, arguments in calls
    )
