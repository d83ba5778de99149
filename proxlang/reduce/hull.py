"""`{0, 1}` becomes `[0, 1]`, and `onehot` the simplex. The way back is a rounding."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from proxlang.graph import ops
from proxlang.graph.axes import Array, aligned
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.reduce.base import Bound, Reduction, Values
from proxlang.rounding.limits import Limits
from proxlang.rounding.nearest import nearest
from proxlang.run.result import Outcome

ROUNDED = ("binary", "onehot")
PIECE = 1 << 18  # entries whose logarithms are held at one time


class Hull(Reduction):
    bound = Bound.RELAXED

    @classmethod
    def accepts(cls, energy: Energy) -> bool:
        return any(variable.domain.kind in ROUNDED for variable in energy.variables)

    def __init__(self, energy: Energy, evaluate: Evaluator) -> None:
        super().__init__(energy, evaluate)
        self.limits = {v.name: Limits(v, energy, evaluate) for v in energy.variables if v.domain.kind in ROUNDED}
        variables = (
            replace(v, domain=replace(v.domain, kind="simplex" if v.domain.axis else "interval"))
            if v.name in self.limits
            else v
            for v in energy.variables
        )
        self.energy = replace(energy, variables=tuple(variables))

    def describe(self) -> str:
        return ", ".join(
            f"Relaxation of {name}: {'onehot → simplex' if own.variable.domain.axis else '{0, 1} → [0, 1]'}"
            for name, own in self.limits.items()
        )

    def forward(self, start: Values) -> Values:
        """An earlier result holds the point that was rounded, which is the better one to go on from."""
        earlier = {name: start.get(f"#relaxed {name}", value) for name, value in start.items()}
        return {name: soft if soft.shape == start[name].shape else start[name] for name, soft in earlier.items()}

    def back(self, outcome: Outcome, rounding: Values | None = None) -> Outcome:
        """By the nearest rounding, unless the caller has found a better one."""
        soft = {name: outcome.values[name] for name in self.limits}
        rounding = rounding or {name: nearest(soft[name], own) for name, own in self.limits.items()}
        hard = {name: rounding[name].astype(soft[name].dtype, order="C") for name in soft}
        return replace(
            outcome,
            values={**outcome.values, **rounding, **hard, **{ops.Relaxed(name).key: u for name, u in soft.items()}},
            duals={**outcome.duals, **{f"#relaxed {name}": u for name, u in soft.items()}},
        )

    def entropy(self, soft: Values) -> float:
        return sum(_entropy(soft[name], own) for name, own in self.limits.items())


def _entropy(soft: Array, limits: Limits) -> float:
    axes, label, total = limits.variable.axes, limits.variable.domain.axis, 0.0
    # Label by label, as the solver hands it over: no copy then, and the same sum however it lies in memory.
    planar = aligned(limits.slab.owned(soft, axes), axes, sorted(axes, key=lambda axis: axis != label))
    for part in np.array_split(planar.ravel(), 1 + soft.size // PIECE):
        inner = part[(part > 0) & (part < 1)].astype(np.float64)
        total -= sum(float(share @ np.log(share)) for share in ([inner] if label else [inner, 1 - inner]))
    return float(limits.slab.among(axes).sum(total))
