"""The names that ``cost=`` accepts, and which data each suits."""

import copyreg
from typing import Any

from poissonfit.common import InputError, unknown_name
from poissonfit.data.base import Data
from poissonfit.statistics.base import Statistic
from poissonfit.statistics.chi_square import GaussML, Mighell, Neyman, Pearson, Unweighted
from poissonfit.statistics.other_data import Binomial, Scaled, Unbinned, WStatistic
from poissonfit.statistics.poisson import POISSON, Likelihood

_FOR_COUNTS = (POISSON, Neyman(), Pearson(), Mighell(), GaussML(), Unweighted())
_FOR_OTHER_DATA = (Binomial(), WStatistic(), Unbinned())
_BUILT_IN = {statistic.name: statistic for statistic in (*_FOR_COUNTS, *_FOR_OTHER_DATA)}
_ALIASES = {"cash": "poisson", "cstat": "poisson"}
_SCALABLE = ("poisson", "neyman", "pearson")
_SCALED = {name: Scaled(_BUILT_IN[name]) for name in _SCALABLE}


def _scaled(name: str) -> Scaled:
    return _SCALED[name]


def is_built_in(statistic: Statistic) -> bool:
    return isinstance(statistic, Scaled) or statistic in _BUILT_IN.values()


def _find(cost: object) -> Statistic:
    if isinstance(cost, Statistic):
        if not is_built_in(cost):
            return cost
        cost = cost.name
    if not isinstance(cost, str):
        raise InputError(
            f"cost: got {cost!r}. Pass a name such as 'poisson', or an instance of a subclass of "
            "pf.Statistic."
        )
    name = cost.lower().replace("-", "_")
    name = _ALIASES.get(name, name)
    if name not in _BUILT_IN:
        raise unknown_name("cost", cost, [*_BUILT_IN, *_ALIASES])
    return _BUILT_IN[name]


def statistic_for(data: Data, cost: object) -> Statistic:
    """Return the statistic to apply to `data`. By default it is the data's own likelihood."""
    own = _BUILT_IN[data._likelihood]
    statistic = own if cost is None else _find(cost)
    if statistic is POISSON and not isinstance(own, Binomial):
        statistic = own  # on/off and unbinned data have Poisson likelihoods of their own
    if statistic is not own and (own is not POISSON or statistic in _FOR_OTHER_DATA):
        raise InputError(
            f"cost: {statistic.name!r} is not for {type(data).__name__} data. Leave cost= out, "
            f"which means {own.name!r} here."
        )
    if getattr(data, "variances", None) is None:
        return statistic
    if statistic.name not in _SCALABLE or not is_built_in(statistic):
        raise InputError(
            f"cost: {statistic.name!r} is not defined for weighted counts. Use one of {_SCALABLE}."
        )
    return _scaled(statistic.name)


def likelihood_of(data: Data) -> Likelihood:
    statistic = statistic_for(data, None)
    assert isinstance(statistic, Likelihood)
    return statistic


def _by_name(statistic: Statistic) -> tuple[Any, tuple[str]]:
    return _scaled if isinstance(statistic, Scaled) else _find, (statistic.name,)


# Built-in statistics are told apart by identity, which must survive pickling and copying.
for _kind in (Scaled, *map(type, _BUILT_IN.values())):
    copyreg.pickle(_kind, _by_name)
