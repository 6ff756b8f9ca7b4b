"""The types of public arguments. Those of data and costs are beside the code that reads them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

import numpy as np
from lmfit import Model, Parameter, Parameters
from numpy.typing import ArrayLike, NDArray

# An lmfit Model, or a function: f(x, a, b), or one in another of the hosts' conventions.
ModelLike: TypeAlias = Model | Callable[..., ArrayLike | tuple[ArrayLike, ArrayLike]]


class ParameterSettings(TypedDict, total=False):
    """One parameter, as for ``make_params``. In a batch, `value` may have one for each row."""

    value: ArrayLike
    vary: bool
    min: float
    max: float
    expr: str | None
    brute_step: float
    user_data: object


Start: TypeAlias = ArrayLike | Parameter | ParameterSettings
ParamsLike: TypeAlias = Parameters | Mapping[str, Start] | Sequence[Start] | NDArray[Any]
# A start value, or an independent variable, which is whatever the model takes.
Keyword: TypeAlias = object
Names: TypeAlias = str | Sequence[str]
NanPolicy: TypeAlias = Literal["raise", "omit", "propagate"]
# Called with the parameters, the step's number and the residuals. A true answer aborts the fit.
IterationCallback: TypeAlias = Callable[..., object]
Seed: TypeAlias = int | np.random.Generator
BackendName: TypeAlias = Literal["auto", "numpy", "compiled"]


class Cluster(Protocol):
    """A Dask client."""

    def get_executor(self, **options: Any) -> Executor: ...


ExecutorLike: TypeAlias = Executor | Cluster


class Pool(Protocol):
    """Workers for emcee."""

    def map(self, function: Callable[..., Any], items: Iterable[Any], /) -> Iterable[Any]: ...


class JsonOptions(TypedDict, total=False):
    """As for ``json.dumps``."""

    indent: int | str | None
    separators: tuple[str, str] | None
    sort_keys: bool
    ensure_ascii: bool
    allow_nan: bool
