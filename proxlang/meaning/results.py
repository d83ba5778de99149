"""The inputs that a result really shares its axes and its units with."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from proxlang import io
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import walk
from proxlang.io.lineage import Lineage, regridded
from proxlang.meaning.units import Units
from proxlang.operators.remap import WindowStart
from proxlang.operators.sampling import Averaging


def lineage(energy: Energy, evaluate: Evaluator, origins: Mapping[str, io.Origin], result: str) -> Lineage:
    node, units, seen = energy.results[result], Units(energy), dict(origins)
    for axis, new, first, stride in _second_grids(energy, evaluate):
        for name, origin in seen.items():
            if (
                axis in origin.declared.axes
                and axis not in node.axes
                and new in set(node.axes) - set(origin.declared.axes)
            ):
                seen[name] = regridded(origin, axis, new, evaluate.sizes.whole([new])[0], first, stride)
    unit = units.of(node)
    alike = [origin for name, origin in seen.items() if name in units.alike(unit.names)]
    is_motion = units.is_displacement(node) or any(origin.description.motion for origin in alike)
    return Lineage(list(seen.values()), alike, bool(unit.names) and not unit.offset, is_motion)


def _second_grids(energy: Energy, evaluate: Evaluator) -> Iterator[tuple[str, str, float, float]]:
    """Pairs of axes, with the position on the first of the second's sample 0, and of each further one."""
    for node in walk([*energy.roots, *energy.results.values()]):
        if isinstance(op := node.op, Averaging):
            fine, coarse = evaluate.sizes.whole([op.fine, op.coarse])
            yield op.coarse, op.fine, (coarse / fine - 1) / 2, coarse / fine
            yield op.fine, op.coarse, (fine / coarse - 1) / 2, fine / coarse
        elif isinstance(op, WindowStart):
            yield op.target, op.source, -evaluate.number(node), 1.0
            yield op.source, op.target, evaluate.number(node), 1.0
