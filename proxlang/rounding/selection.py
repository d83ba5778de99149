"""The largest of some values, of which each member of a team holds a part. Only counts and pivots are sent."""

import numpy as np

from proxlang.graph.axes import Array
from proxlang.graph.slab import Team

PIECE = 1 << 16  # entries whose ties are listed at one time


def _counts(team: Team, *masks: Array) -> list[int]:
    return [int(count) for count in team.sum([np.count_nonzero(mask) for mask in masks])]


def _at(values: Array, place: int) -> float:
    return float(np.partition(values, place, axis=None)[place])


def ranked(values: Array, count: int, team: Team) -> float:
    """The least of the `count` largest. The weighted median of the members' medians rules out a quarter each round."""
    while team.ranks > 1:
        medians, sizes = team.collect([_at(values, values.size // 2) if values.size else 0, values.size]).T
        order = np.argsort(medians)
        pivot = float(medians[order[np.searchsorted(np.cumsum(sizes[order]), sizes.sum() / 2)]])
        above, not_below = _counts(team, values > pivot, values >= pivot)
        if above < count <= not_below:
            return pivot
        if count <= above:
            values = values[values > pivot]
        else:
            values, count = values[values < pivot], count - not_below
    return _at(values, values.size - count)


def _cut(values: Array, count: int, team: Team) -> float:
    """As `ranked`. Most relaxed values are 0 or 1, so only the others are copied and ordered."""
    sure, possible = _counts(team, values >= 1, values > 0)
    if count <= sure:
        return ranked(values[values >= 1], count, team)
    if count <= possible:
        return ranked(values[(values > 0) & (values < 1)], count - sure, team)
    return 0.0 if count <= _counts(team, values >= 0)[0] else ranked(values, count, team)


def largest(values: Array, count: int, team: Team) -> Array:
    """Marks that many of the largest values. Of equal ones the first are taken: they lie together."""
    if count <= 0:
        return np.zeros(values.shape, bool)
    cut = _cut(values, count, team)
    flat, tied = (values > cut).ravel(), (values == cut).ravel()
    above, ties = team.collect([np.count_nonzero(flat), np.count_nonzero(tied)]).T
    missing = int(count - above.sum() - ties[: team.rank].sum())
    # A list of all ties would be far larger than the values themselves, so it is made piece by piece.
    for start in range(0, flat.size, PIECE):
        if missing <= 0:
            break
        taken = np.flatnonzero(tied[start : start + PIECE])[:missing]
        flat[start + taken] = True
        missing -= taken.size
    return flat.reshape(values.shape)
