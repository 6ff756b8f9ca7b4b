"""The kernel against the NumPy code, and our exp and log against NumPy's."""

import math

import numba
import numpy as np
import pytest
from derivatives import POSITIVE_X, UNARY
from helpers import ANY_DATA, peak_model
from lmfit.models import ConstantModel, VoigtModel
from numba.extending import intrinsic

import poissonfit as pf
from poissonfit.compiled import functions
from poissonfit.compiled.lanes import DOUBLES, Lanes
from poissonfit.compiled.layout import WIDTH
from poissonfit.compiled.term import CompiledTerm, obstacle


def in_place(function):
    def write(context, builder, signature, args):
        array = context.make_array(signature.args[0])(context, builder, args[0])
        pointer = builder.bitcast(array.data, DOUBLES.as_pointer())
        builder.store(
            function(Lanes(builder, builder.load(pointer, align=8))).value, pointer, align=8
        )
        return context.get_dummy_value()

    one_group = intrinsic(lambda context, array: (numba.void(array), write))

    @numba.njit
    def apply(array):
        for first in range(0, len(array), WIDTH):
            one_group(array[first:])

    return apply


@pytest.mark.parametrize("name", ["exp", "log"])
def test_exp_and_log_over_their_whole_range(name):
    rng, info = np.random.default_rng(0), np.finfo(float)
    special = np.array(
        [
            0,
            1,
            np.inf,
            np.nan,
            info.max,
            info.tiny,
            5e-324,
            709.782712893384,
            745.1332191019411,
            708.3964185322641,
            np.sqrt(0.5),
            np.sqrt(2),
        ]
    )
    with np.errstate(all="ignore"):
        special = np.r_[special, np.nextafter(special, 0), np.nextafter(special, np.inf)]
        any_bits = rng.integers(0, 2**64, 400_000, dtype=np.uint64).view(float)
        x = np.r_[
            special,
            -special,
            any_bits,
            rng.uniform(-750, 715, 400_000),
            1 + rng.normal(size=200_000) * 10 ** rng.uniform(-16, 0, 200_000),
        ]
        expected, found = getattr(np, name)(x), x.copy()
        assert len(x) % WIDTH == 0
        in_place(getattr(functions, name))(found)
        finite = np.isfinite(expected)
        # Some builds of NumPy are themselves off by more than we allow.
        expected[finite] = list(map(getattr(math, name), x[finite].tolist()))
        assert np.array_equal(found[~finite], expected[~finite], equal_nan=True)
        assert (np.abs(found - expected)[finite] <= 3 * np.spacing(np.abs(expected[finite]))).all()


def assert_same_expansion(term, values, tolerance=1e-9):
    rows, exact = np.zeros(values.shape[1], dtype=int), np.arange(values.shape[1]) % 2 == 0
    with np.errstate(all="ignore"):
        for ours, numpys in zip(
            CompiledTerm.of(term).expand(values, rows, exact),
            term.expand(values, rows, exact),
            strict=True,
        ):
            assert ours == pytest.approx(numpys, rel=tolerance, abs=1e-12)


@pytest.mark.parametrize("first", range(0, len(UNARY), 5))
def test_every_operation(first):
    def model_of(operations):
        return lambda x, a, b: 100 + sum(operation(a * x / 4 + b * b) for operation in operations)

    def term_of(operations):
        return pf.make_cost(
            model_of(operations), np.arange(90, 115), x=POSITIVE_X, a=0.8, b=0.45
        )._live.term

    supported = [op for op in UNARY[first : first + 5] if obstacle(term_of([op])) is None]
    assert len(supported) >= len(UNARY[first : first + 5]) - 2  # all but the gamma functions
    assert_same_expansion(term_of(supported), np.array([[0.8, 0.7], [0.45, 0.5]]))


@pytest.mark.parametrize("bins", [1, 7, 8, 9, 256, 257, 700])
def test_any_number_of_bins_valid_or_not(bins):
    counts, edges = np.random.default_rng(bins).poisson(1, bins), np.linspace(-3, 3, bins + 1)
    values = np.array(
        [
            [9, 0, 1, 1],
            [20, 1, 0.5, 0.1],
            [9, 0, 1, -9],
            [0, 0, 1, 0],
            [9, 0, 0, 1],
            [np.nan, 0, 1, 1],
        ]
    ).T
    for data, variables in ((counts, {"x": edges[1:] + 1e-3}), ((counts, edges), {})):
        assert_same_expansion(
            pf.make_cost(peak_model(), data, amplitude=9, c=1, **variables)._live.term, values
        )


def test_voigt_from_gaussian_to_lorentzian():
    x = np.r_[-np.geomspace(1e4, 0.01, 100), np.geomspace(0.01, 1e4, 100)]
    start = {"amplitude": 100, "gamma": 1, "c": {"expr": "1e-9"}}
    term = pf.make_cost(VoigtModel() + ConstantModel(), np.arange(200) % 3, start, x=x)._live.term
    widths = [(1, 0), (1, 1e-7), (1, 1e-4), (1, 0.1), (1, 8), (1, 12.1), (1e-3, 1), (1e-9, 1)]
    assert_same_expansion(
        term, np.array([[100, 0.1, *w] for w in widths for _ in range(2)]).T, 1e-5
    )


@ANY_DATA
def test_deviance_keeps_its_digits_at_huge_counts():
    counts = 1e12 + np.array([[-1e6, 1e6] * 4])
    batch = pf.fit_many(lambda x, c: c, counts, x=np.arange(8), c=9e11, backend="compiled")
    assert batch.chisqr[0] == pytest.approx(8, abs=1e-6)
