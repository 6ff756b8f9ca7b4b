"""Values as JSON, and back without running code from the file."""

import base64
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from poissonfit.adapters.parameter_reader import standard_symbols
from poissonfit.common import InputError, no_fit_warnings
from poissonfit.data.kinds import as_data, described_object, made_object
from poissonfit.data.measurement import KINDS
from poissonfit.files import limits, plain
from poissonfit.files.attachments import attach, attachments
from poissonfit.files.expressions import check_expressions
from poissonfit.files.layout import FORMAT_VERSION
from poissonfit.files.stored_code import stored_code
from poissonfit.pickling import by_value


def encode(value: Any, name: str) -> Any:
    """Return plain data as JSON. Anything else is stored as code, to be supplied as `name`."""
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, np.ndarray | np.generic) and plain.is_json(value):
        if isinstance(value, np.generic):
            return value.item()
        return {"array": value.ravel().tolist(), "shape": value.shape, "dtype": value.dtype.name}
    if isinstance(value, list | tuple):
        return {
            "tuple" if isinstance(value, tuple) else "list": [encode(item, name) for item in value]
        }
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: encode(item, key) for key, item in value.items()}}
    if (described := described_object(value)) is not None:
        entry = {"object": described[0], "arguments": encode(described[1], name)}
        attached = described[0] in KINDS and attachments(as_data(value))
        return entry | {"attached": attached} if attached else entry
    if scipy.sparse.issparse(value):
        entries = value.tocoo()
        return {
            "sparse": encode([entries.data, entries.row, entries.col], name),
            "shape": value.shape,
        }
    if (own := plain.described(value)) is not None:
        return {"plain": own[0], "arguments": [encode(item, name) for item in own[1]]}
    try:
        payload = base64.b64encode(by_value(value)).decode()
    except Exception:  # it can still be supplied by name
        payload = None
    return {"code": name, "dill": payload}


def encode_symbols(symbols: Mapping[str, Any]) -> dict[str, Any]:
    """Describe the names in expressions that are not lmfit's own."""
    standard = standard_symbols()
    return {name: encode(v, name) for name, v in symbols.items() if v is not standard.get(name)}


class Decoder:
    """Restores what `encode` wrote, with code only from the user."""

    version = FORMAT_VERSION

    def __init__(self, funcdefs: Mapping[str, Any] | None, trusted: bool) -> None:
        self.funcdefs, self.is_trusted = dict(funcdefs or {}), trusted

    def value(self, entry: Any) -> Any:
        if not isinstance(entry, dict):
            return entry
        if "plain" in entry:
            return plain.MAKERS[entry["plain"]](*map(self.value, entry["arguments"]))
        if "array" in entry:
            if np.dtype(entry["dtype"]).kind not in "biuf":
                raise ValueError(f"an array has type {entry['dtype']}")
            self.declared(entry["shape"], len(entry["array"]))
            if np.dtype(entry["dtype"]).kind in "iu" and None in entry["array"]:  # before format 3
                gaps = [item is None for item in entry["array"]]
                numbers = [item or 0 for item in entry["array"]]
                return np.ma.array(numbers, entry["dtype"], mask=gaps).reshape(entry["shape"])
            return np.array(entry["array"], dtype=entry["dtype"]).reshape(entry["shape"])
        if "object" in entry:
            with no_fit_warnings():  # they were given when it was fitted
                made: Any = made_object(
                    entry["object"], self.value(entry["arguments"]), self.version
                )
            self.declared([getattr(made, "origin", 0), 10])  # a kernel pads the bins by as much
            if "attached" in entry:
                attach(as_data(made), entry["attached"])
            return made
        if "sparse" in entry:
            numbers, rows, columns = self.value(entry["sparse"])
            for size in entry["shape"]:
                self.declared([size], len(numbers))
            return scipy.sparse.coo_array((numbers, (rows, columns)), shape=tuple(entry["shape"]))
        if "dict" in entry:
            return {key: self.value(item) for key, item in entry["dict"].items()}
        if "code" not in entry:
            return (
                [*map(self.value, entry["list"])]
                if "list" in entry
                else (*map(self.value, entry["tuple"]),)
            )
        name = entry["code"]
        if name in self.funcdefs:
            return self.funcdefs[name]
        if self.is_trusted and entry["dill"] is not None:
            return stored_code(base64.b64decode(entry["dill"]))
        raise InputError(
            f"funcdefs: the saved fit uses {name!r}, which is not built in. Pass "
            f"funcdefs={{{name!r}: ...}}, or trusted=True to run the code stored in the file."
        )

    def arguments(self, entry: Any) -> dict[str, Any]:
        """Return what goes to a model. Python's own integers could be raised to any power."""
        given = self.value(entry).items()
        if self.is_trusted:
            return dict(given)
        return {key: np.int64(value) if type(value) is int else value for key, value in given}

    def declared(self, sizes: Iterable[float], held: int = 0) -> None:
        if not self.is_trusted:
            limits.check_declared(sizes, held)

    def check(
        self, expressions: Mapping[str, Any], values: Mapping[str, Any], parameters: Collection[str]
    ) -> None:
        if not self.is_trusted:
            check_expressions({n: e for n, e in expressions.items() if e}, values, parameters)
