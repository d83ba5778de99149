"""What becomes of NaN and infinity in the inputs.

Data is first worked out as written, so `where(isfinite(f), f, 0)` and `1 / f` are ordinary numbers. What is still not
finite where it meets an unknown is set to 0 if it provably cannot reach the energy. Otherwise NaN is refused, and so is
infinity, except as a bound, or as a cost that forbids a value.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from proxlang.errors import InputError
from proxlang.finite.reach import Reach
from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, rewriter, walk


@dataclass(frozen=True)
class Filled(ops.Entrywise):
    """Data with 0 in its holes."""

    keeps_infinity: bool = False

    def apply(self, *args: Array) -> Any:
        return np.where(np.isnan(args[0]) if self.keeps_infinity else ~np.isfinite(args[0]), 0.0, args[0])

    def format(self, args: Sequence[str]) -> str:
        return args[0]


def with_finite_data(energy: Energy, evaluate: Evaluator, forbids: bool) -> Energy:
    """`forbids` tells whether the strategy takes an infinite cost."""
    faulty = [name for name, value in evaluate.values.items() if not _is_finite(name, value, evaluate)]
    if not faulty:
        return energy
    strict = [energy.objective, *(c.excess for c in energy.constraints if c.equality)]
    operands = (arg for node in walk(energy.roots) if node.unknowns for arg in node.args)
    filled: dict[Node, Node] = {}
    for data in dict.fromkeys(node for node in (*energy.roots, *operands) if not node.unknowns):
        sources = _inputs_among(faulty, data)
        if not sources or evaluate.is_finite(data):
            continue

        def reaches(marked: str, roots: Sequence[Node], data: Node = data) -> bool:
            reach = Reach(energy, data, marked)
            return any(evaluate.team.any(np.isnan(evaluate(reach(root)))) for root in roots if data in walk([root]))

        is_felt = reaches("isinf", energy.roots)
        if reaches("isnan", energy.roots) or (is_felt and not forbids and reaches("isinf", strict)):
            raise _refusal(sources[0], energy, evaluate, nan_first=forbids)
        filled[data] = Filled(keeps_infinity=is_felt)(data)
    in_energy = rewriter(lambda node: None if node.unknowns else filled.get(node, node))
    # A start is only a guess, so any number will do in its holes.
    in_option = rewriter(lambda node: Filled()(node) if not node.args and _inputs_among(faulty, node) else None)
    lines = tuple(
        replace(
            line, options=tuple((k, in_option(v) if isinstance(v, Node) and v.axes else v) for k, v in line.options)
        )
        for line in energy.relaxations
    )
    return replace(energy.rewritten(in_energy), outputs=energy.outputs, relaxations=lines)


def _is_finite(name: str, value: Any, evaluate: Evaluator) -> bool:
    entries = value if isinstance(value, np.ndarray) else getattr(value, "data", np.zeros(0))
    with np.errstate(all="ignore"):
        is_finite = evaluate.team.all(np.isfinite(entries.sum()) or np.isfinite(entries).all())
    if not is_finite and entries is not value:
        raise InputError(f"the sparse matrix {name} holds {entries[~np.isfinite(entries)][0]}")
    return is_finite


def _inputs_among(names: Collection[str], node: Node) -> list[str]:
    return [part.op.name for part in walk([node]) if isinstance(part.op, ops.Input) and part.op.name in names]


def _refusal(name: str, energy: Energy, evaluate: Evaluator, nan_first: bool) -> InputError:
    value, slab, team = evaluate.values[name], evaluate.sizes.slab, evaluate.team
    axes = next(declared.axes for declared in energy.inputs if declared.name == name)
    faults = np.isnan(value) if nan_first and team.any(np.isnan(value)) else ~np.isfinite(value)
    count = int(slab.among(axes).sum(np.count_nonzero(slab.owned(faults, axes))))
    first = np.unravel_index(np.argmax(faults), faults.shape)
    found = f"{value[first]}".replace("nan", "NaN") + evaluate.sizes.place(axes, first) if faults.any() else None
    more = f", and not finite at {count - 1} more places" if count > 1 else ""
    return InputError(f"input {name} is {team.first(found)}{more}")
