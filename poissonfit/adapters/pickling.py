"""Pickling of objects that hold lmfit models, which standard pickle refuses."""

from typing import Any

import dill


class PickledByValue:
    """Pickles with dill, so that lambdas and local functions reach another process."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (type(self), dill.dumps(self.__getstate__(), recurse=True))


def _restore(kind: type[Any], payload: bytes) -> Any:
    restored = object.__new__(kind)
    state = dill.loads(payload)
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    vars(restored).update(attributes or {})
    for name, value in slots.items():
        setattr(restored, name, value)
    return restored
