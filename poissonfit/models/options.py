"""The keywords that our models pass on to ``lmfit.Model``."""

from typing import Literal, TypedDict


class ModelOptions(TypedDict, total=False):
    """As for ``lmfit.Model``."""

    name: str
    nan_policy: Literal["raise", "omit", "propagate"]
    independent_vars: list[str]
    param_names: list[str]
