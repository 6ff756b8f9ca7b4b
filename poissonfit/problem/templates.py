"""The variance that finite templates give to a model's expected counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from lmfit import Model

from poissonfit.adapters.marks import SHAPE_ONLY, has_mark
from poissonfit.adapters.model_facts import is_sum
from poissonfit.common import Array, InputError
from poissonfit.data.base import Data
from poissonfit.data.checks import same_axes
from poissonfit.data.measurement import data_of
from poissonfit.models.template import TemplateModel
from poissonfit.statistics.criterion import Criterion


class TemplateVariance:
    """A model function that sums yield² × variance over the templates."""

    is_cumulative = is_built_in = False

    def __init__(self, shares: Mapping[str, Array]) -> None:
        self._shares, self.parameter_names = shares, list(shares)

    def __call__(
        self, values: Mapping[str, Any], variables: Mapping[str, Any], tracing: bool
    ) -> Any:
        return sum(values[name] ** 2 * share for name, share in self._shares.items())


def _as_the_data(leaf: TemplateModel, axis_names: list[str]) -> tuple[Array, tuple[Array, ...]]:
    """Return each bin's variance at a yield of 1, and the edges, with the data's order of axes."""
    template, own = data_of(leaf.template), leaf.independent_vars
    variances = template.counts if template.variances is None else template.variances
    shares, axes = variances / template.counts.sum() ** 2, template.axes or ()
    if len(axes) < 2 or sorted(own) != sorted(axis_names):
        return shares, axes
    order = [own.index(name) for name in axis_names]
    return shares.transpose(order), tuple(axes[k] for k in order)


def finite_templates(model: Model) -> list[TemplateModel]:
    return [c for c in model.components if isinstance(c, TemplateModel) and c.finite_statistics]


def template_variance(
    model: Model, data: Data, statistic: Criterion, axis_names: list[str]
) -> TemplateVariance | None:
    """Return the variance if any template has finite statistics, and refuse what is not right."""
    if not (finite := finite_templates(model)):
        return None
    shapes, reason = {c.prefix: _as_the_data(c, axis_names) for c in finite}, None
    if not statistic.traits.takes_templates or data.systematics is not None:
        reason = "it needs a Histogram without systematics, and the Poisson cost"
    elif data.response is not None:
        reason = "a response would correlate the templates' errors between bins"
    elif not is_sum(model) or has_mark(model, SHAPE_ONLY):
        reason = "the model must be a plain sum of its components, with fitted totals"
    elif any(
        shares.shape != data.counts.shape or not same_axes(axes, data.axes or ())
        for shares, axes in shapes.values()
    ):
        reason = (
            "each template must have the bins of the data, with the same edges or none (to leave "
            "bins out, use mask=)"
        )
    if reason:
        raise InputError(
            f"model: finite_statistics cannot apply here: {reason}. Change that, or turn it off."
        )
    exposure = 1.0 if data.exposure is None else np.nan_to_num(data.exposure)
    return TemplateVariance(
        {f"{prefix}amplitude": shares * exposure**2 for prefix, (shares, _) in shapes.items()}
    )
