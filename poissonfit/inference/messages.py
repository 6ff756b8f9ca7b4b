"""Say how a fit ended, and what to try if it failed."""

import numpy as np

from poissonfit.common import Array
from poissonfit.inference.covariance import Estimate
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW
from poissonfit.solvers.minimum import Status

INACCURATE = (
    "The model could not be integrated over every bin to 1e-6. It may have a step, a singularity, "
    "noise or many oscillations inside a bin. Use narrower bins, put fixed windows into exposure=, "
    "or give its integral with pf.cumulative. If it is cumulative already, it rounds to a constant "
    "across a bin with counts: give the density, or add a background."
)

SUCCEEDED = "Fit succeeded."
_KINKED = (
    " The cost is not smooth at the minimum, so standard errors rest on its mean curvature; "
    "quote intervals() instead."
)
_LOCAL = (
    " This may be only a local minimum: the cost has no lower bound if the model can reach zero "
    "in an empty bin."
)

_FAILURES = {
    Status.STALLED: (
        "The fit stalled at a point that is not a smooth minimum. Try other start values; if the "
        "model has a step or turns NaN nearby, set bounds that keep the fit away from there."
    ),
    Status.TOO_MANY_STEPS: (
        "The fit ran out of evaluations before it reached a minimum. Start closer, or pass a large "
        "max_nfev; if a parameter is running away, bound or fix it."
    ),
    Status.UNBOUNDED: (
        "The cost has no lower bound: it is unbounded as the model goes to zero, in an empty bin "
        "or at an event of negative weight. For bins, use cost='poisson' or wider ones. For "
        "events, fit their histogram."
    ),
    Status.STOPPED: (
        "The fit stopped after its fixed number of passes, short of the minimum. Remove 'passes' "
        "from fit_kws to converge."
    ),
    Status.ABORTED: "Fit aborted by user callback.",
}


def named(objective: Objective, flags: Array) -> list[str]:
    return [name for name, flag in zip(objective.names, flags[:, 0].tolist(), strict=True) if flag]


def describe(objective: Objective, estimate: Estimate) -> str:
    """Return the message for the first fit of an estimate."""
    status = Status(estimate.status.item(0))
    if status == Status.CONVERGED:
        return SUCCEEDED + _caveats(objective, estimate)
    if status == Status.AT_LIMIT:
        return _at_limit(objective, estimate) + _caveats(objective, estimate)
    if status == Status.INFEASIBLE:
        return _infeasible(objective, estimate.values)
    if status == Status.DEGENERATE:
        names = ", ".join(named(objective, estimate.undetermined))
        return (
            f"The fit is degenerate: the data do not determine {names}, so there is no full "
            "covariance. Fix or remove a parameter that duplicates another or has no effect; if a "
            "component has vanished or run away, try other start values or set bounds. For a "
            "polynomial far from x = 0, subtract the middle of the range from x."
        ) + _clipped(objective, estimate.values)
    return _FAILURES[status] + _vanishing(objective, estimate.values) * (status == Status.STALLED)


def _clipped(objective: Objective, values: Array) -> str:
    table = objective.table
    derived = table.compute(table.derived, objective.names, values)[:, 0]
    limited = [
        n
        for n, v in zip(table.derived, derived, strict=True)
        if v in (table.settings[n].min, table.settings[n].max)
    ]
    if not limited:
        return ""
    return (
        f" The expression of {', '.join(limited)} is clipped at its bound, as in lmfit; "
        "bound a free parameter instead."
    )


def _caveats(objective: Objective, estimate: Estimate) -> str:
    bottomless = any(
        term.statistic.traits.is_unbounded_in_empty_bins and not term.observed[0][0].all()
        for term, _ in objective.count_parts()
    )
    return _KINKED * bool(estimate.kinked[0]) + _LOCAL * bottomless


def _at_limit(objective: Objective, estimate: Estimate) -> str:
    message = SUCCEEDED
    if estimate.edges[0] is not None:
        nearest = []
        for term, place in objective.count_parts():
            expected = term.prediction.expected(estimate.values[place])[0]
            for end in (term.statistic.traits.lowest, term.statistic.traits.highest):
                gaps = np.abs(expected - end)
                nearest.append((gaps.min(), end, term.data.label(int(gaps.argmin()))))
        _, end, label = min(nearest)
        message += (
            " It lies on the edge of the valid region: "
            f"the model is at its limit of {end:g} in {label}."
        )
    names = named(objective, estimate.at_limit)
    if names:
        message += f" At a limit, and so without a standard error: {', '.join(names)}."
    return message + " Standard errors assume that the limit holds; quote intervals() instead."


def _infeasible(objective: Objective, values: Array) -> str:
    for term, place in objective.count_parts():
        expected = term.prediction.expected(values[place])
        invalid = term.bin_costs(expected, FIRST_ROW)[0] == np.inf
        if invalid.any():
            first = int(invalid.argmax())
            return (
                f"The model is infeasible: it expects {expected[0, first]:g} in "
                f"{term.data.label(first)}, which holds {term.observed[0][0, first]:g}, and no "
                "valid parameter values were found. Check the start values, bounds and "
                "independent variables, add a background, or mask the bin."
            )
    return (
        "The model is infeasible: the cost or its derivatives are not finite. Check the start "
        "values." + _vanishing(objective, values)
    )


def _vanishing(objective: Objective, values: Array) -> str:
    for term, place in objective.count_parts():
        expected = term.prediction.expected(values[place])[0]
        vanishing = (expected < 1e-100) & (term.observed[0][0] > 0)
        if vanishing.any() and term.statistic.traits.needs_expectation:
            label = term.data.label(int(vanishing.argmax()))
            return f" The model all but vanishes in {label}, which has counts; add a background."
    return ""
