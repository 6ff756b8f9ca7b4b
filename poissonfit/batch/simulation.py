"""Draw toy data from an objective."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from poissonfit.common import Array, InputError
from poissonfit.objective.objective import Objective
from poissonfit.objective.term import FIRST_ROW

MOST_TOYS = 100_000_000


def checked_seed(seed: Any) -> int:
    """Return an integer seed, drawing one if none is given, so that any run can be repeated."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    if not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise InputError(f"seed: got {seed!r}. Pass a non-negative integer, or None.")
    return int(seed)


class Simulator:
    """Toys at one point in parameter space. Toy i depends only on the seed and on i."""

    def __init__(
        self, objective: Objective, truth: Array, seed: int, fixed_total: bool = False
    ) -> None:
        self._seed = seed
        with np.errstate(all="ignore"):
            accurate = objective.refined(truth, FIRST_ROW)[0]
            self._draws = [
                term.simulator(truth[place], fixed_total) for term, place in accurate.parts()
            ]
        bins = max(1, sum(t.observed[0].shape[1] for t, _ in objective.count_parts()))
        self._batch = 1 << max(0, min(32, 2**20 // bins).bit_length() - 1)  # toys to a generator

    def draw(self, toys: range) -> list[Sequence[Array]]:
        """Return each term's observed arrays, with a row for each toy."""
        first, batches = toys.start // self._batch, []
        for number in range(first, (toys.stop - 1) // self._batch + 1):
            generator = np.random.default_rng(
                np.random.SeedSequence(self._seed, spawn_key=(number,))
            )
            batches.append([draw(generator, self._batch) for draw in self._draws])
        wanted = slice(toys.start - first * self._batch, toys.stop - first * self._batch)
        return [
            [np.concatenate(channel, dtype=float)[wanted] for channel in zip(*parts, strict=True)]
            for parts in zip(*batches, strict=True)
        ]


def with_toys(objective: Objective, drawn: Sequence[Sequence[Array]]) -> Objective:
    """Return the objective of toys. Channels that were not drawn stay as they were measured."""
    pairs = zip(objective.terms, drawn, strict=True)
    return objective.with_terms([term.with_observed(channels) for term, channels in pairs])
