"""Inputs that are not finite."""

import numpy as np

from proxlang.errors import InputError
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator


def without_nan(energy: Energy, evaluate: Evaluator) -> Evaluator:
    """Refuses NaN and infinity in an input, unless zero weights keep them out of everything, or they are a bound."""
    faulty, team = {}, evaluate.team
    for name, value in evaluate.values.items():
        entries = value if isinstance(value, np.ndarray) else getattr(value, "data", np.zeros(0))
        if entries.size and not team.all(np.isfinite([entries.min(), entries.max()])):
            if entries is not value:
                raise InputError(f"the sparse matrix {name} holds {entries[~np.isfinite(entries)][0]}")
            faulty[name] = value
    if not faulty:
        return evaluate
    random = np.random.default_rng(0)
    trial = evaluate.having(
        {v.name: random.uniform(0.25, 0.75, evaluate.sizes.shape(v.axes)) for v in energy.variables}
    )
    cleaned = {name: np.where(np.isfinite(value), value, 0.0) for name, value in faulty.items()}
    replaced = {}
    for name, value in faulty.items():
        # Infinity is a fair bound; anywhere else it is traced as a NaN, which no operation swallows.
        traced = trial.having({**cleaned, name: np.where(np.isfinite(value), value, np.nan)})
        limits = [c.excess for c in energy.constraints if not c.equality] + [
            n for v in energy.variables for n in (v.domain.low, v.domain.high)
        ]
        strict = [energy.objective, *(c.excess for c in energy.constraints if c.equality)]
        as_bound = trial.having({**cleaned, name: value})
        if any(team.any(np.isnan(at(node))) for at, nodes in ((traced, strict), (as_bound, limits)) for node in nodes):
            axes = next(d.axes for d in energy.inputs if d.name == name)
            slab = evaluate.sizes.slab
            count = int(slab.among(axes).sum(np.count_nonzero(~np.isfinite(slab.owned(value, axes)))))
            first = next((tuple(position) for position in np.argwhere(~np.isfinite(value))), None)
            found = (
                None if first is None else f"{value[first]}".replace("nan", "NaN") + evaluate.sizes.place(axes, first)
            )
            more = f", and not finite at {count - 1} more places" if count > 1 else ""
            raise InputError(f"input {name} is {team.first(found)}{more}")
        is_bound = any(team.any(np.isinf(as_bound(node))) and team.any(np.isnan(traced(node))) for node in limits)
        replaced[name] = np.where(np.isnan(value), 0.0, value) if is_bound else cleaned[name]
    return evaluate.having(replaced)
