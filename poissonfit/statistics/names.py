"""The names that ``cost=`` accepts."""

from typing import TypeAlias

from poissonfit.common import InputError, unknown_name
from poissonfit.statistics.base import Statistic
from poissonfit.statistics.binomial import Binomial
from poissonfit.statistics.chi_square import GaussML, Mighell, Neyman, Pearson, Unweighted
from poissonfit.statistics.criterion import Criterion, Likelihood, UsersStatistic
from poissonfit.statistics.on_off import WStatistic
from poissonfit.statistics.poisson import POISSON
from poissonfit.statistics.scaled import Scaled
from poissonfit.statistics.unbinned import Unbinned

_FOR_COUNTS = (POISSON, Neyman(), Pearson(), Mighell(), GaussML(), Unweighted())
_FOR_OTHER_DATA = (Binomial(), WStatistic(), Unbinned())
_BY_NAME = {statistic.name: statistic for statistic in (*_FOR_COUNTS, *_FOR_OTHER_DATA)}
_ALIASES = {"cash": "poisson", "cstat": "poisson"}

CostLike: TypeAlias = str | Statistic


def find_statistic(cost: CostLike | None, own: Likelihood) -> Criterion:
    """Return what `cost` names. `own` is the data's likelihood, which is the default."""
    if cost is None:
        return own
    if isinstance(cost, Criterion):
        cost = cost.as_given()
    if isinstance(cost, Statistic):
        return UsersStatistic(cost)
    if not isinstance(cost, str):
        raise InputError(
            f"cost: got {cost!r}. Pass a name such as 'poisson', or an instance of a subclass of "
            "pf.Statistic."
        )
    name, known = cost.lower().replace("-", "_"), _BY_NAME | {own.name: own}
    name = _ALIASES.get(name, name)
    if name not in known:
        raise unknown_name("cost", cost, [*known, *_ALIASES])
    return known[name]


def is_for_counts(statistic: Criterion) -> bool:
    """Return whether a statistic needs nothing but the counts in each bin."""
    return statistic in _FOR_COUNTS or isinstance(statistic, UsersStatistic)


def for_weighted_counts(statistic: Criterion) -> Scaled:
    if not statistic.traits.takes_weights:
        names = tuple(other.name for other in _FOR_COUNTS if other.traits.takes_weights)
        raise InputError(
            f"cost: {statistic.name!r} is not defined for weighted counts. Use one of {names}."
        )
    return Scaled(statistic)
