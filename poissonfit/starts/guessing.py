"""Start values for the parameters that have none."""

import numpy as np

from poissonfit.common import Array
from poissonfit.objective.objective import Objective
from poissonfit.starts.identity import orders, roles_in_row, roles_of
from poissonfit.starts.landscape import Landscape, Points
from poissonfit.starts.placing import Placing

_REMEMBERED = 31  # rows of a batch, whose shapes the next ones try


def searched(objective: Objective, row: Array, start: Array, is_open: Array) -> Points:
    """Return the lowest points that a search over the open parameters finds, the others held."""
    land = Landscape(objective, row, roles_in_row(objective, row), start[:, None])
    bounds = np.where(is_open, [objective.lower[:, 0], objective.upper[:, 0]], start)
    return Placing(land, start, bounds).run()


def guessed(objective: Objective, row: Array, start: Array, is_open: Array) -> Array:
    """Return columns of start values, the best first. Like components are in ascending order."""
    values = searched(objective, row, start, is_open).values
    rows, ascending = row.repeat(values.shape[1]), np.zeros(values.shape)
    ordered = np.take_along_axis(values, orders(objective, values, ascending, rows), 0)
    return np.where((ordered == values)[~is_open].all(axis=0), ordered, values)


def guessed_for_rows(objective: Objective, rows: Array, start: Array, is_open: Array) -> Array:
    """Return a start for each row. It is searched for, unless another row's shapes serve."""
    found, known = start.copy(), np.zeros((len(start), 0))
    roles, limits = roles_of(objective), np.array([objective.lower[:, 0], objective.upper[:, 0]])
    for column, row in enumerate(rows[:, None]):
        own = start[:, column]
        if known.size:
            land = Landscape(objective, row, roles, own[:, None])
            lent = land.solved(
                np.where(is_open[:, None], known, own[:, None]), np.where(is_open, limits, own)
            )
            best = lent.take([int(lent.cost.argmin())])
            if best.cost[0] < land.usual_cost(best.expected):
                found[:, column] = best.values[:, 0]
                continue
        found[:, column] = guessed(objective, row, own, is_open)[:, 0]
        known = np.column_stack([known[:, -_REMEMBERED:], found[:, column]])
    return found
