"""A CountTerm that runs the kernel. Importing this module does not import Numba."""

from __future__ import annotations

import functools
import threading
from typing import Any

import numpy as np

from poissonfit.common import Array, every, import_extra
from poissonfit.compiled.layout import Layout, Spec, layout_of, padded
from poissonfit.objective.counts import CountTerm
from poissonfit.objective.fused import trace_statistic
from poissonfit.objective.term import Expansion, Rows
from poissonfit.prediction.rows import RowInputs
from poissonfit.statistics.criterion import Criterion
from poissonfit.tracing.addends import count_addends, kinds_of
from poissonfit.tracing.program import Program, program_of

# Written out, the code and the time to compile it grow as the square of the number of parameters.
_MOST_PARAMETERS = 40  # in one formula
_MOST_UNROLLED = 12  # beyond which a sum gets loops over its components
_MOST_IN_LOOPS = 150  # beyond which NumPy's matrix products win

_LEAST_ADDENDS = 3

_NO_INPUTS = RowInputs(np.zeros((0, 1)))
_NO_SHIFTS = np.zeros(0, dtype=np.int64), np.zeros((0, 0, 0))

_kernels: dict[Spec, Any] = {}
_lock = threading.Lock()


def _has_loops(program: Program) -> bool:
    is_long = program.size > _MOST_UNROLLED and not program.row_tables
    return is_long and count_addends(program) >= _LEAST_ADDENDS


def programs_of(program: Program) -> list[Program]:
    """Return the formulas that a model's kernel holds."""
    return [kind.program for kind in kinds_of(program)] if _has_loops(program) else [program]


@functools.lru_cache(maxsize=64)
def _model(program: Program, free: int) -> tuple[Any, Array]:
    """Return what the code is written from, and the table of its loops, if it has any."""
    from poissonfit.compiled.loops import described

    if _has_loops(program):
        return described(kinds_of(program))
    return program_of(program.steps, free), np.zeros((0, 0), np.int64)


def obstacle(term: CountTerm) -> str | None:
    """Return why a term cannot be compiled, if it cannot. Numba must be installed."""
    if not term.is_plain:
        return "the kernel does not allow for finite templates"
    if isinstance(layout := layout_of(term.prediction), str):
        return layout
    if (statistic := trace_statistic(term.statistic, len(term.observed))) is None:
        return "the statistic is not a built-in one"
    programs = programs_of(layout.program)
    if not 0 < len(term.names) <= _MOST_IN_LOOPS or any(
        p.size > _MOST_PARAMETERS for p in programs
    ):
        return (
            f"only models of 1 to {_MOST_IN_LOOPS} free parameters are compiled, with at most "
            f"{_MOST_PARAMETERS} in a component or behind a response"
        )
    import_extra("numba", "numba")
    from poissonfit.compiled.kernel import unsupported_operation

    if has_kernel(term):
        return None
    missing = unsupported_operation(programs, statistic, len(term.observed))
    return None if missing is None else f"the model needs the function {missing}"


def _spec(term: CountTerm, layout: Layout) -> Spec | None:
    traits, channels = term.statistic.traits, len(term.observed)
    if (statistic := trace_statistic(term.statistic, channels)) is None:
        return None
    has_factors = layout.exposure is not None or (term.inputs or _NO_INPUTS).factors is not None
    model = _model(layout.program, len(term.names))[0]
    limits = traits.lowest, traits.highest
    return Spec(model, statistic, channels, limits, layout.is_weighted, has_factors, layout.fold)


def has_kernel(term: CountTerm) -> bool:
    if not _kernels or isinstance(layout := layout_of(term.prediction), str):
        return False
    return _spec(term, layout) in _kernels


class CompiledTerm(CountTerm):
    """Uses the kernel for its own statistic, and NumPy wherever the kernel gives no answer."""

    is_compiled = True
    _own: Criterion

    @classmethod
    def of(cls, term: CountTerm) -> CompiledTerm:
        compiled = cls.__new__(cls)
        vars(compiled).update(vars(term), _own=term.statistic)
        return compiled

    def _run(self, values: Array, rows: Rows, exact: Array) -> Array | None:
        """Return cost, gradient and matrix as the rows of one array, if there is a kernel."""
        layout = layout_of(self.prediction) if self.statistic == self._own else ""
        if isinstance(layout, str) or (spec := _spec(self, layout)) is None:
            return None
        from poissonfit.compiled.kernel import compile_kernel
        from poissonfit.compiled.loops import scratch

        with _lock:
            if spec not in _kernels:
                _kernels[spec] = compile_kernel(spec)
        inputs, (free, fits) = self.inputs or _NO_INPUTS, values.shape
        whole = np.ascontiguousarray(inputs._replace(factors=None).of(rows).extended(values))
        observed = [padded(array) for array in self.observed]
        numbers = [np.ascontiguousarray(rows * (len(a) > 1), dtype=np.int64) for a in observed]
        if spec.has_factors:
            factors, own = self._factors(layout, rows)
            observed, numbers = [*observed, padded(factors)], [*numbers, own.astype(np.int64)]
        table = _model(layout.program, free)[1]
        size = len(whole) if len(table) else free  # loops differentiate by what is held too
        out = np.empty((1 + size + size * size, fits))
        offsets, mixtures = layout.shifted(whole) if layout.shifted else _NO_SHIFTS
        _kernels[spec].function(
            whole,
            np.ascontiguousarray(exact),
            *(layout.scalars, layout.arrays, layout.tables, layout.weights),
            *(tuple(observed), tuple(numbers), self.observed[0].shape[1]),
            *(out, table, scratch(size * bool(len(table)))),
            *(layout.entries, layout.bands, layout.kept, offsets, mixtures),
            np.zeros((_kernels[spec].scratch_rows, (layout.room + 7) // 8 * 8 | 8)),
        )
        if size == free:
            return out
        matrix = 1 + size * (1 + np.arange(free)[:, None]) + np.arange(free)
        return np.asarray(out[np.r_[: 1 + free, matrix.ravel()]])

    def _factors(self, layout: Layout, rows: Rows) -> tuple[Array, Array]:
        """Return rows of factors for the bins, and which of them each fit takes."""
        factors = (self.inputs or _NO_INPUTS).factors
        factors = np.ones((1, 1)) if factors is None else factors
        if layout.exposure is None or len(factors) == 1:
            own = factors if layout.exposure is None else factors * layout.exposure
            return own, rows * (len(factors) > 1)
        return factors[rows] * layout.exposure, np.arange(len(rows))

    def expand(self, values: Array, rows: Rows, exact: Array) -> Expansion:
        if (out := self._run(values, rows, exact)) is None:
            return super().expand(values, rows, exact)
        size, fits = values.shape
        result = Expansion(out[0], out[1 : 1 + size], out[1 + size :].reshape(size, size, fits))
        if not every(finite := np.isfinite(np.add.reduce(out))):
            invalid = out[0] == np.inf
            out[1:, invalid] = 0.0
            again = np.flatnonzero(~finite & ~invalid)
            if len(again):
                result.put(again, super().expand(values[:, again], rows[again], exact[again]))
        return result
