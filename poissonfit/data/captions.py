"""What an axis is called in a plot, such as ``Energy [keV]``. A unit alone is ``[keV]``."""

import re
from typing import Any

import numpy as np

from poissonfit.data.attached import is_data_array, unit_of

MEASURED = "measured_edges"  # among the keys of `Data.captions`


def axis_key(number: int) -> str:
    """Return the key of an axis of edges in `Data.captions`. No variable has such a name."""
    return f"edges[{number}]"


def with_unit(name: str, unit: Any) -> str:
    return f"{name} [{unit}]".strip() if unit is not None and str(unit) else name


def caption_of(value: Any, name: Any = None) -> str:
    """Return the caption of a DataArray or its variable, of a Series, or of a quantity."""
    if type(value) is np.ndarray and name is None:
        return ""
    attributes = value.attrs if hasattr(value, "dims") else {}
    if is_data_array(value) or hasattr(value, "to_series") or hasattr(value, "iloc"):
        name = getattr(value, "name", name)
    name = attributes.get("long_name") or attributes.get("standard_name") or name
    unit = unit_of(value)
    unit = attributes.get("units", attributes.get("unit")) if unit is None else unit
    return with_unit(name if isinstance(name, str) else "", unit)


def caption_of_axis(axis: Any) -> str:
    """Return the caption of an axis of hist, boost-histogram or uproot."""
    if hasattr(axis, "member"):  # ROOT calls every first axis "xaxis"
        words = str(axis.member("fTitle")).split(" ")
        return " ".join(map(_from_tlatex, words))
    texts = (getattr(axis, key, None) for key in ("label", "name", "metadata"))
    text = next((own for own in texts if own and isinstance(own, str)), "")
    return "" if re.fullmatch(r"Axis \d+", text) else text


def _from_tlatex(word: str) -> str:
    if not re.search(r"#[a-zA-Z]|[_^]\{", word):
        return word
    left, right = ("[", "]") if re.fullmatch(r"\[.*\]", word) else ("", "")
    inner = word.removeprefix(left).removesuffix(right).replace("#", "\\")
    return f"{left}$\\mathrm{{{inner}}}${right}"


def coordinate_captions(counts: Any) -> dict[str, str]:
    if not is_data_array(counts):
        return {}
    return {str(name): caption_of(own) for name, own in counts.coords.items() if own.ndim}


def event_captions(values: Any) -> dict[str, str]:
    is_rows = isinstance(values, list | tuple) and len(values) > 0 and np.ndim(values[0]) > 0
    found = enumerate(map(caption_of, values if is_rows else [values]))
    return {axis_key(number): text for number, text in found if text}


def unit_in(caption: str) -> str:
    """Return the unit that ends a caption, in brackets unless it is one word."""
    found = re.search(r" \[([^\[\]]+)\]$", caption)
    if found is None or not re.search(r"[^\W\d]|[%°]", found[1]):
        return ""
    return f"({found[1]})" if re.search(r"[ /]|^\d", found[1]) else found[1]
