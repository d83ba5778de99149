"""Proves that duals whose forces on the free entries cancel exactly lie within a small share of the repaired ones.

This serves where the energy does not confine the unknowns, as in a linear program. Changing each dual of a constraint
or a square by a share of itself, `y + y^2 K v` with `K^T y^2 K v = -r` on the free entries, cancels their force r. The
2-norm of those shares is `sqrt(r^T (K^T y^2 K)^-1 r)`, whatever the units of rows and columns. The certificate then
counts that share as rounding.
"""

from __future__ import annotations

import math

import numpy as np

from proxlang.atoms.each import Each
from proxlang.atoms.sets import Sign
from proxlang.engines.saddle.metric import is_square
from proxlang.engines.saddle.modes import MOST_MODES, Modes, are_few, gram
from proxlang.engines.saddle.normal import NormalEquations
from proxlang.engines.saddle.pivots import choose_pivots
from proxlang.graph.axes import Array
from proxlang.split.saddle import Term

LARGEST_SHARE = 1e-3  # so that no dual changes its sign, and the square of the share is lost in SAFETY
SAFETY = 4  # a square's conjugate changes by twice the share


def _may_change(term: Term) -> bool:
    return is_square(term) or (isinstance(term.atom, Each) and isinstance(term.atom.f, Sign))


def may_cancel_exactly(system: NormalEquations, bounded: frozenset[str]) -> bool:
    """Pivots and absorbed terms would change the duals again."""
    plan = system.plan
    absorbed = {name for term in plan.saddle.absorbed for name in term.unknowns}
    is_plain = not choose_pivots(plan, bounded) and absorbed <= bounded and system.team.ranks == 1
    return is_plain and any(map(_may_change, plan.saddle.duals)) and 0 < _free(system, bounded).sum() <= MOST_MODES


def _free(system: NormalEquations, bounded: frozenset[str]) -> Array:
    is_open = np.isinf(system.of_primals("low")) & np.isinf(system.of_primals("high"))
    return np.asarray(is_open & (system.of_primals("quadratic") == 0) & (system.by_unknown(bounded.__contains__) == 0))


def _single_entries(places: Array, shape: tuple[int, ...]) -> Modes:
    def mode(index: int) -> Array:
        return np.asarray(np.arange(math.prod(shape)) == places[index], np.float64).reshape(shape)

    return Modes(len(places), mode, lambda values: values.ravel()[places], 0.0)


def cancelling_share(system: NormalEquations, bounded: frozenset[str], rounding: float) -> float | None:
    sizes = system.backward(of_duals=True, absolute=True)
    is_forced = _free(system, bounded) & (sizes > 0)
    forces = (np.abs(system.backward(of_duals=True)) + 2 * rounding * sizes)[is_forced]
    modes = {e: _single_entries(np.flatnonzero(is_forced[part]), system.shape(e)) for e, part in system.parts.items()}
    duals = system.rows[: len(system.plan.duals)]
    weights = [np.square(system.session.get(rows.duals[0])) if _may_change(rows.term) else 0.0 for rows in duals]
    system.weigh([*weights, *[0.0] * len(system.plan.saddle.absorbed)])
    found = gram(system, modes, np.zeros(()), rounding) if are_few(system, modes) else None
    share = SAFETY * float(np.linalg.norm(forces * found.scales)) / math.sqrt(found.smallest) if found else math.inf
    return share if share <= LARGEST_SHARE else None
