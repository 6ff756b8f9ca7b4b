"""Start values from the data."""

from lmfit import Parameters

from poissonfit.adapters.parameter_reader import with_defaults_open
from poissonfit.adapters.parameter_writer import make_parameters
from poissonfit.data.kinds import DataLike
from poissonfit.problem.guessing import with_guesses
from poissonfit.problem.reading import read_problem
from poissonfit.typing import Keyword, ModelLike, ParamsLike


def guess(
    model: ModelLike, data: DataLike, params: ParamsLike | None = None, **keywords: Keyword
) -> Parameters:
    """Return start values for the parameters that have none. `fit` does this by itself.

    Parameters
    ----------
    model, data, params, **keywords
        As for `fit`. Values, bounds, ``vary`` and ``expr`` are kept. The defaults of
        lmfit's models and of ours count as no value, also in the Parameters of a
        component whose values are all still those.

    Returns
    -------
    lmfit.Parameters
        Components of one kind are in ascending order of position, or else of width.

    Examples
    --------
    >>> from lmfit.models import ConstantModel, GaussianModel
    >>> counts = [3, 2, 4, 3, 9, 31, 52, 30, 8, 4, 2, 3]
    >>> params = pf.guess(GaussianModel() + ConstantModel(), counts, x=range(6000, 6012))
    >>> print(f"{params['center'].value:.1f} {params['sigma'].value:.1f}")
    6006.0 1.0
    """
    problem = read_problem(model, data, params, None, keywords)
    problem = problem.with_table(with_defaults_open(problem.table, problem.model))
    return make_parameters(with_guesses(problem).job.table, {})
