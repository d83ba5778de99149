"""What a solve returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from proxlang.errors import suggestion
from proxlang.graph.axes import Array, Axes
from proxlang.run.gap import Yardstick, relative_gap

if TYPE_CHECKING:
    from proxlang.run.options import Options

_KEYS = ("status", "energy", "lower_bound", "gap", "violation", "relaxed_energy", "relaxed_bound", "entropy")
_STYLES = dict(zip(_KEYS[1:], (".8g", ".8g", ".2e", ".2e", ".8g", ".8g", ".4g"), strict=True))
_STYLES |= {"iterations": "d", "ranks": "d"}
_ALWAYS_SHOWN = ("energy", "lower_bound", "gap", "iterations")


def _plain(array: Array) -> Any:
    return {"real": array.real.tolist(), "imag": array.imag.tolist()} if np.iscomplexobj(array) else array.tolist()


@dataclass(frozen=True)
class Progress:
    """The state at a stopping test. `error` is what is compared with `tol`."""

    iteration: int
    seconds: float
    energy: float
    lower_bound: float | None
    error: float

    @property
    def gap(self) -> float | None:
        return relative_gap(self.energy, self.lower_bound)


@dataclass(frozen=True)
class Outcome:
    """What a strategy hands back. Arrays have a dimension for each declared axis."""

    status: str
    values: Mapping[str, Array]  # the unknowns, and any `relaxed(u)`
    energy: float
    lower_bound: float | None = None
    violation: float = 0.0
    multipliers: Mapping[str, Array] = field(default_factory=dict)
    relaxed_energy: float | None = None
    relaxed_bound: float | None = None
    entropy: float | None = None
    duals: Mapping[str, Array] = field(default_factory=dict)  # for a warm start; the keys begin with "#"
    reason: str = ""  # a warning for the user, such as why it is infeasible
    yardstick: Yardstick = Yardstick()  # what an outer loop may measure its progress against
    why_no_bound: str = ""  # one plain sentence, if `lower_bound` is None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """`result[name]` is an unknown or an output. The attributes are described in docs/python.md."""

    status: str
    energy: float
    lower_bound: float | None
    why_no_bound: str | None
    violation: float
    relaxed_energy: float | None
    relaxed_bound: float | None
    entropy: float | None
    iterations: int
    seconds: float
    multipliers: Mapping[str, Any]
    history: tuple[Progress, ...]
    ranks: int
    _arrays: Mapping[str, Array]
    _axes: Mapping[str, Axes]
    _grid: Axes
    _duals: dict[str, Array]
    _options: Options
    _problem: bytes

    @property
    def gap(self) -> float | None:
        return relative_gap(self.energy, self.lower_bound)

    def __getitem__(self, name: str) -> Array:
        if name not in self._arrays:
            hint = suggestion(str(name), self._arrays) or f"; there are {', '.join(self._arrays)}"
            raise KeyError(f"no result is called {name!r}{hint}")
        return self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def keys(self) -> list[str]:
        return list(self._arrays)

    def summary(self) -> dict[str, Any]:
        """Everything but the arrays, as plain Python values."""
        multipliers = {name: _plain(np.asarray(m)) for name, m in self.multipliers.items()}
        return {key: getattr(self, key) for key in (*_KEYS, "iterations", "seconds", "ranks", "why_no_bound")} | {
            "multipliers": multipliers
        }

    def _rows(self) -> list[tuple[str, str]]:
        """The figures for people to read."""
        rows = [("status", self.status)]
        for key, style in _STYLES.items():
            value = getattr(self, key)
            if key in _ALWAYS_SHOWN or value not in (None, {"violation": 0, "ranks": 1}.get(key)):
                rows.append((key.replace("_", " "), "none" if value is None else format(value, style)))
            if key == "lower_bound" and self.why_no_bound:
                rows[-1] = "lower bound", f"none: {self.why_no_bound}"
        return [*rows, ("time", f"{self.seconds:.3f} s")]

    def _repr_html_(self) -> str:
        from proxlang.display.pages import result_html

        return result_html(self)

    def __repr__(self) -> str:
        gap = "no bound" if self.gap is None else f"gap {self.gap:.1e}"
        return (
            f"<Result {', '.join(self)}: {self.status}, energy {self.energy:.7g}, {gap}, {self.iterations} iterations>"
        )
