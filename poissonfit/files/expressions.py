"""Which expressions in a file are safe to evaluate.

Every node of the syntax tree must be on a list. What remains is arithmetic on floats and arrays,
which takes a bounded time, and on Python's integers, whose size is bounded here.
"""

import ast
import numbers
from collections.abc import Collection, Mapping
from typing import Any, NoReturn, TypeAlias

import numpy as np
from lmfit import lineshapes

from poissonfit.adapters.parameter_reader import standard_symbols
from poissonfit.common import InputError

_MOST_CHARACTERS = 100_000
_MOST_BITS, _BITS_OF_A_FLOAT = 20_000, 1024
_MOST_DIGITS = 400  # to which a number is rounded

_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr)
_POWERS = {"pow", "power", "powerlaw"}
_TO_INTEGER = {"round", "int", "len", "bool"}
_OF_LISTS = {
    *("sum", "fsum", "min", "max", "amin", "amax", "mean", "average", "median", "std", "var"),
    *("prod", "len", "any", "all", "interp", "polyval"),
}
_OTHERS = {
    "abs",
    "real",
    "imag",
    "angle",
    "where",
    "clip",
    "float",
    "sinc",
    "i0",
    "around",
    "nan_to_num",
}

# The most bits that a value has if it is one of Python's integers. None if it cannot be one.
Bits: TypeAlias = int | None


def check_expressions(
    expressions: Mapping[str, str], values: Mapping[str, Any], parameters: Collection[str]
) -> None:
    """Refuse expressions that are more than arithmetic and mathematical functions.

    `values` are the symbols and variables. A function among them came from the user, not the file.
    """
    checker = _Checker(expressions, values, parameters)
    for name in expressions:
        checker.of_parameter(name)


class _Checker:
    def __init__(
        self, expressions: Mapping[str, str], values: Mapping[str, Any], parameters: Collection[str]
    ) -> None:
        self._expressions, self._values, self._parameters = expressions, values, parameters
        self._known: dict[str, Bits] = {}
        self._text = ""

    def of_parameter(self, name: str) -> Bits:
        if name not in self._known:
            self._known[name] = _MOST_BITS  # for a circle
            outer, self._text = self._text, self._expressions[name]
            if len(self._text) > _MOST_CHARACTERS:
                self._refuse(f"has more than {_MOST_CHARACTERS:,} characters")
            self._known[name] = self._bits(ast.parse(self._text.strip(), mode="eval").body)
            self._text = outer
        return self._known[name]

    def _refuse(self, cause: str = "is more than plain arithmetic") -> NoReturn:
        raise InputError(
            f"path: the saved expression {self._text!r:.200} {cause}. Pass trusted=True if you "
            "trust the file."
        )

    def _bits(self, node: ast.AST) -> Bits:
        bits: Bits
        match node:
            case ast.Constant(value=int() | float() | complex() as value):
                bits = _bits_of(value)
            case ast.Name(id=name):
                bits = self._of_name(name)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                bits = _largest([self._bits(operand), 1])
            case ast.UnaryOp(operand=inner) | ast.Attribute(value=inner, attr="real" | "imag"):
                bits = self._bits(inner)
            case ast.BinOp(left=left, op=ast.Pow(), right=right):
                bits = _of_power(self._bits(left), self._bits(right))
            case ast.BinOp(op=op) if isinstance(op, _OPERATORS):
                bits = self._of_chain(node)
            case ast.BoolOp(values=parts):
                bits = _largest([self._bits(part) for part in parts])
            case ast.IfExp(test=test, body=body, orelse=other):
                bits = _largest([self._bits(part) for part in (test, body, other)][1:])
            case ast.Compare(left=left, comparators=others):
                bits = _largest([*map(self._bits, [left, *others]), 1])
            case ast.Subscript(value=ast.Name() as whole, slice=index) if _whole(index) is not None:
                bits = _largest(self._of_items(whole))
            case ast.Call(func=ast.Name(id=name)):
                bits = self._of_call(name, node)
            case _:
                self._refuse()
        if bits is not None and bits > _MOST_BITS:
            self._refuse("is no plain arithmetic: it may give a number of thousands of digits")
        return bits

    def _of_chain(self, node: ast.expr) -> Bits:
        """A long sum leans to the left, and is followed without recursion."""
        links = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, _OPERATORS):
            links.append((node.op, self._bits(node.right)))
            node = node.left
        bits = self._bits(node)
        for op, other in reversed(links):
            if bits is None or other is None or isinstance(op, ast.Div):
                bits = None
            else:
                bits = bits + other if isinstance(op, ast.Mult) else max(bits, other) + 1
            if bits is not None and bits > _MOST_BITS:
                break
        return bits

    def _of_name(self, name: str) -> Bits:
        """A name may be both a parameter and a symbol, so it must be harmless as each."""
        own = self.of_parameter(name) if name in self._expressions else None
        if name in self._values:
            return _largest([own, self._of_value(self._values[name])])
        if name in self._parameters or name not in standard_symbols():
            return own
        return self._of_value(standard_symbols()[name])

    def _of_value(self, value: Any) -> Bits:
        is_array = isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
        if not (is_array or isinstance(value, numbers.Number)):
            self._refuse("uses something that is no number")
        return _bits_of(value)

    def _of_items(self, node: ast.expr) -> list[Bits]:
        """A list stands only where it is reduced, since it could be multiplied to any length."""
        if isinstance(node, ast.List | ast.Tuple):
            return [self._bits(item) for item in node.elts]
        if isinstance(node, ast.Name) and isinstance(
            own := self._values.get(node.id), list | tuple
        ):
            return [self._of_value(item) for item in own]
        return [self._bits(node)]

    def _of_call(self, name: str, call: ast.Call) -> Bits:
        is_users = callable(self._values.get(name))
        arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
        if is_users:
            arguments = [a for a in arguments if not isinstance(a, ast.Constant)]
        elif name in lineshapes.functions:
            # Its form is text, which in any other place could be multiplied to any length.
            form = [k.value for k in call.keywords if k.arg == "form"]
            form += call.args[{"step": 4, "rectangle": 6}.get(name, len(call.args)) :]
            arguments = [
                a
                for a in arguments
                if not (isinstance(a, ast.Constant) and (a in form or a.value is None))
            ]
        elif call.keywords or not _is_listed(name, len(arguments)):
            self._refuse()
        if name == "round" and len(arguments) > 1:
            digits = _whole(arguments[1])
            if digits is None or abs(digits) > _MOST_DIGITS:
                self._refuse()
        if is_users or name in _OF_LISTS:
            found = [bits for argument in arguments for bits in self._of_items(argument)]
        else:
            found = [self._bits(argument) for argument in arguments]
        whole = sorted(bits for bits in found if bits is not None)
        if is_users:
            return None
        if name in _TO_INTEGER:
            return max([_BITS_OF_A_FLOAT, *whole])
        if name in _POWERS and len(whole) > 1:
            return (
                _of_power(*found)
                if len(found) == 2 and name != "powerlaw"
                else _of_power(whole[-1], whole[-1])
            )
        if name == "polyval":
            return sum(whole) * len(found) or None
        # Only arithmetic that NumPy leaves to Python keeps an integer, which it at most squares.
        keeps = len(whole) == len(found) or name in _OF_LISTS or name in ("where", "clip")
        return 2 * sum(whole) if whole and keeps else None


def _is_listed(name: str, arguments: int) -> bool:
    function = standard_symbols().get(name)
    if isinstance(function, np.ufunc):
        return function.signature is None and arguments == function.nin and name != "left_shift"
    if name == "pow":
        return arguments == 2
    return name in _TO_INTEGER or name in _OF_LISTS or name in _OTHERS


def _whole(node: ast.AST) -> int | None:
    match node:
        case ast.Constant(value=int() as value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() as value)):
            return -value
    return None


def _bits_of(value: Any) -> Bits:
    return max(value.bit_length(), 1) if isinstance(value, int) else None


def _largest(candidates: list[Bits]) -> Bits:
    return max((bits for bits in candidates if bits is not None), default=None)


def _of_power(base: Bits, exponent: Bits) -> Bits:
    return None if base is None or exponent is None else base << min(exponent, 64)
