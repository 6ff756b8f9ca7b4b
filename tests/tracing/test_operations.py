"""Every entry of the table of operations, so that a new one is tested by being there."""

import ctypes
import ctypes.util

import numpy as np
import pytest
import scipy.special
from derivatives import POSITIVE_X, check_derivatives, prediction_of

from poissonfit.compiled.functions import OWN
from poissonfit.tracing.operations import CONSTANT_FIRST, OPERATIONS, PRIMITIVES

FUNCTIONS = {
    name: function
    for name in OPERATIONS
    if isinstance(function := getattr(scipy.special, name, getattr(np, name, None)), np.ufunc)
    and not name.startswith(("bitwise", "invert"))
}


def test_few_entries_escape_this_file():
    others = {"where", "hurwitz", "voigt", "tailed_voigt", "bitwise_and", "bitwise_or", "invert"}
    others |= {"table", "largest", "choose", "nan_unless", "voigt_imaginary"}  # see test_styles.py
    assert OPERATIONS.keys() - FUNCTIONS.keys() == others


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives(name):
    def model(x, a, b):
        arguments = (a * x / 5 + b * b / 4 + (name == "arccosh"), b + 0.013 * x)
        count = FUNCTIONS[name].nin
        orders = (1.5, 2.2)[: count - 1]
        arguments = (*orders, arguments[0]) if name in CONSTANT_FIRST else arguments[:count]
        return 100 + a * b * FUNCTIONS[name](*arguments)

    prediction = prediction_of(model, {"a": 0.8, "b": 0.45}, x=POSITIVE_X)
    assert prediction.trace is not None
    check_derivatives(prediction, np.array([0.8, 0.45]), lambda p: model(POSITIVE_X, *p))


@pytest.mark.skipif(not ctypes.util.find_library("m"), reason="no C library by that name")
def test_names_of_the_c_library():
    library = ctypes.CDLL(ctypes.util.find_library("m"))
    for name, entry in PRIMITIVES.items():
        if isinstance(entry.kernel, str) and name not in OWN:
            function, arguments = (
                getattr(library, entry.kernel),
                [0.3 + (name == "arccosh"), 0.7][: FUNCTIONS[name].nin],
            )
            function.restype = ctypes.c_double
            found = function(*map(ctypes.c_double, arguments))
            assert found == pytest.approx(FUNCTIONS[name](*arguments)), name
