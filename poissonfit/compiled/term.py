"""A CountTerm that runs the kernel. Importing this module does not import Numba."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from poissonfit.common import Array, every, import_extra
from poissonfit.objective.counts import CountTerm
from poissonfit.objective.fused import trace_statistic
from poissonfit.objective.term import Expansion, Rows
from poissonfit.prediction.sampled import Sampled
from poissonfit.statistics.criterion import Criterion
from poissonfit.tracing.addends import count_addends, kinds_of
from poissonfit.tracing.program import Program

# Written out, the code and the time to compile it grow as the square of the number of parameters.
_MOST_PARAMETERS = 40  # in one formula
_MOST_UNROLLED = 12  # beyond which a sum gets loops over its components
_MOST_IN_LOOPS = 150  # beyond which NumPy's matrix products win

_LEAST_ADDENDS = 3

_kernels: dict[tuple[Any, ...], Callable[..., None]] = {}
_lock = threading.Lock()


def _has_loops(program: Program) -> bool:
    return program.size > _MOST_UNROLLED and count_addends(program) >= _LEAST_ADDENDS


def programs_of(program: Program) -> list[Program]:
    """Return the formulas that a model's kernel holds."""
    return [kind.program for kind in kinds_of(program)] if _has_loops(program) else [program]


@functools.lru_cache(maxsize=64)
def _layout(program: Program) -> tuple[Any, Array]:
    from poissonfit.compiled.loops import described

    return (
        described(kinds_of(program))
        if _has_loops(program)
        else (program, np.zeros((0, 0), np.int64))
    )


def obstacle(term: CountTerm) -> str | None:
    """Return why a term cannot be compiled, if it cannot. Numba must be installed."""
    prediction = term.prediction
    if not isinstance(prediction, Sampled):
        return (
            "the kernel does no adaptive integration, response, shape or unbinned likelihood, "
            "and needs finite edges that rise"
        )
    if not term.is_plain:
        return "the kernel does not allow for finite templates"
    if prediction.trace is None:
        return f"the model cannot be traced: it {prediction.why_untraced}"
    if prediction.trace.functions or not prediction.trace.program.is_pointwise:
        return "the kernel does no sums, convolutions or tables, and calls no Python"
    if prediction.sampling.node_weights is None:
        return "the model's points do not map one to one onto bins"
    if (statistic := trace_statistic(term.statistic, len(term.observed))) is None:
        return "the statistic is not a built-in one"
    programs = programs_of(prediction.trace.program)
    if not 0 < len(term.names) <= _MOST_IN_LOOPS or any(
        p.size > _MOST_PARAMETERS for p in programs
    ):
        return (
            f"only models of 1 to {_MOST_IN_LOOPS} free parameters are compiled, with at most "
            f"{_MOST_PARAMETERS} in a component"
        )
    import_extra("numba", "numba")
    from poissonfit.compiled.kernel import unsupported_operation

    if has_kernel(term):
        return None
    missing = unsupported_operation(programs, statistic, len(term.observed))
    return None if missing is None else f"the model needs the function {missing}"


def _key(term: CountTerm) -> tuple[Any, ...] | None:
    prediction, statistic = term.prediction, term.statistic
    if not isinstance(prediction, Sampled) or prediction.trace is None:
        return None
    if prediction.trace.functions or not prediction.trace.program.is_pointwise:
        return None
    channels = len(term.observed)
    limits = statistic.traits.lowest, statistic.traits.highest
    weighted = prediction.sampling.is_weighted
    return (
        _layout(prediction.trace.program)[0],
        trace_statistic(statistic, channels),
        channels,
        weighted,
        limits,
    )


def has_kernel(term: CountTerm) -> bool:
    return bool(_kernels) and _key(term) in _kernels


class CompiledTerm(CountTerm):
    """Uses the kernel for its own statistic, and NumPy wherever the kernel gives no answer."""

    is_compiled = True
    _own: Criterion

    @classmethod
    def of(cls, term: CountTerm) -> CompiledTerm:
        compiled = cls.__new__(cls)
        vars(compiled).update(vars(term), _own=term.statistic)
        return compiled

    def expand(self, values: Array, rows: Rows, exact: Array) -> Expansion:
        key = _key(self) if self.statistic == self._own else None
        if key is None:
            return super().expand(values, rows, exact)
        from poissonfit.compiled.kernel import compile_kernel
        from poissonfit.compiled.lanes import WIDTH
        from poissonfit.compiled.loops import scratch

        with _lock:
            if key not in _kernels:
                _kernels[key] = compile_kernel(*key)
        prediction, (size, fits), bins = self.prediction, values.shape, self.observed[0].shape[1]
        assert isinstance(prediction, Sampled)
        assert prediction.trace is not None

        def padded(array: Array) -> Array:
            if bins < WIDTH:
                array = array.take(np.minimum(np.arange(WIDTH), bins - 1), -1)
            return np.ascontiguousarray(array, dtype=float)

        scalars, arrays, weights = prediction.packed
        observed = tuple(padded(array) for array in self.observed)
        numbers = tuple(np.ascontiguousarray(rows * (len(a) > 1), dtype=np.int64) for a in observed)
        out = np.empty((1 + size + size * size, fits))
        _kernels[key](
            np.ascontiguousarray(values),
            np.ascontiguousarray(exact),
            scalars,
            padded(arrays),
            padded(weights),
            observed,
            numbers,
            bins,
            out,
            table := _layout(prediction.trace.program)[1],
            scratch(size * bool(len(table))),
        )
        result = Expansion(out[0], out[1 : 1 + size], out[1 + size :].reshape(size, size, fits))
        if not every(finite := np.isfinite(np.add.reduce(out))):
            invalid = out[0] == np.inf
            out[1:, invalid] = 0.0
            again = np.flatnonzero(~finite & ~invalid)
            if len(again):
                result.put(again, super().expand(values[:, again], rows[again], exact[again]))
        return result
