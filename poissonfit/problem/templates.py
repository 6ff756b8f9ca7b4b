"""The variance that finite templates give to a model's expected counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from lmfit import Model

from poissonfit.adapters.model_facts import is_sum
from poissonfit.common import Array, InputError
from poissonfit.data.base import Data
from poissonfit.data.checks import same_axes
from poissonfit.data.histogram import Histogram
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


def _variance_shares(template: Histogram) -> Array:
    """Return each bin's variance at a yield of 1."""
    counts, variances = template.counts, template.variances
    return np.asarray((counts if variances is None else variances) / counts.sum() ** 2)


def template_variance(model: Model, data: Data, statistic: Criterion) -> TemplateVariance | None:
    """Return the variance if any template has finite statistics, and refuse what is not right."""
    finite = [c for c in model.components if isinstance(c, TemplateModel) and c.finite_statistics]
    if not finite:
        return None
    reason = None
    if not statistic.traits.takes_templates or data.systematics is not None:
        reason = "it needs a Histogram without systematics, and the Poisson cost"
    elif data.response is not None:
        reason = "a response would correlate the templates' errors between bins"
    elif not is_sum(model):
        reason = "the model must be a plain sum of its components"
    elif any(
        c.template.counts.shape != data.counts.shape
        or not same_axes(data_of(c.template).axes or (), data.axes or ())
        for c in finite
    ):
        reason = "each template must have the bins of the data, with the same edges or none"
    if reason:
        raise InputError(
            f"model: finite_statistics cannot apply here: {reason}. Change that, or turn it off."
        )
    exposure = 1.0 if data.exposure is None else np.nan_to_num(data.exposure)
    return TemplateVariance(
        {f"{c.prefix}amplitude": _variance_shares(c.template) * exposure**2 for c in finite}
    )
