"""The names that ``cost=`` accepts."""

from poissonfit.common import InputError, unknown_name
from poissonfit.data.base import Data
from poissonfit.statistics.base import Statistic
from poissonfit.statistics.chi_square import GaussML, Mighell, Neyman, Pearson, Unweighted
from poissonfit.statistics.poisson import Poisson

BUILT_IN: dict[str, Statistic] = {
    statistic.name: statistic
    for statistic in (Poisson(), Neyman(), Pearson(), Mighell(), GaussML(), Unweighted())
}
_ALIASES = {"cash": "poisson", "cstat": "poisson"}


def find_statistic(cost: object) -> Statistic:
    """Return the statistic that a user's ``cost=`` stands for."""
    if isinstance(cost, Statistic):
        return cost
    if not isinstance(cost, str):
        raise InputError(
            f"cost: got {cost!r}. Pass a name such as 'poisson', or an instance of a subclass of "
            "pf.Statistic."
        )
    name = cost.lower().replace("-", "_")
    name = _ALIASES.get(name, name)
    if name not in BUILT_IN:
        raise unknown_name("cost", cost, [*BUILT_IN, *_ALIASES])
    return BUILT_IN[name]


def statistic_for(data: Data, cost: object) -> Statistic:
    """Return the statistic to apply to `data`. By default it is the data's own likelihood."""
    return find_statistic(data._likelihood if cost is None else cost)
