"""Reads the `relax` lines, and refuses what cannot be held in memory before any of it is computed."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

from proxlang.engines.envelopes.cells import MOST_STATES
from proxlang.engines.envelopes.tables import Draft
from proxlang.errors import InputError, suggestion
from proxlang.graph.energy import Energy, Relaxation
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node
from proxlang.machine import physical_memory

DEFAULTS = {"agree": 0, "group": 0, "samples": 16}
AGREEMENTS = ("cells", "pairs")
RANGES = {"group": (0, 8), "samples": (2, MOST_STATES)}
MOST_PATTERNS = 1 << 20  # kernels hold the code of a pattern in a float32
BYTES_PER_ENTRY = 24  # a cost is held while tabulating, for the search and for the kernels


def _option(line: Relaxation, key: str, value: Node | str, evaluate: Evaluator) -> int:
    if key not in DEFAULTS:
        hint = suggestion(key, DEFAULTS) or f"; there are {', '.join(DEFAULTS)}"
        raise line.span.error(f"{line.strategy} has no option '{key}'{hint}")
    if key == "agree":
        if str(value) not in AGREEMENTS:
            raise line.span.error(f"agree is {' or '.join(AGREEMENTS)}, not {value}")
        return AGREEMENTS.index(str(value))
    least, most = RANGES[key]
    number = math.nan if isinstance(value, str) or value.axes else evaluate.number(value)
    if not (least <= number <= most and number.is_integer()):
        given = value if math.isnan(number) else f"{number:g}"
        raise line.span.error(f"{key} must be a whole number from {least} to {most:,}, not {given}")
    return int(number)


def read_options(energy: Energy, evaluate: Evaluator, name: str) -> dict[str, int]:
    found: dict[str, int] = {}
    for line in energy.relaxations:
        if line.strategy != name:
            raise line.span.error(f"{line.strategy} cannot be combined with {name} in one model")
        for key, value in line.options:
            number = _option(line, key, value, evaluate)
            if found.setdefault(key, number) != number:
                raise line.span.error(f"{key} holds for all unknowns, but is given two values")
    named = {unknown for line in energy.relaxations for unknown in line.unknowns}
    for variable in energy.variables:
        if not variable.domain.discrete and variable.name not in named:
            raise variable.node.error(f"{name} sample every continuous unknown; add {variable.name} to the relax line")
    if "samples" in found and all(variable.domain.discrete for variable in energy.variables):
        raise energy.relaxations[0].span.error("samples is for unknowns 'in [lo, hi]', and this model has none")
    return DEFAULTS | found


def _remedies(draft: Draft, group: int, sampled: bool) -> str:
    remedies = ["a smaller group"] * bool(group)
    remedies += ["fewer samples" if sampled else "fewer labels"] * any(states > 2 for states in draft.states)
    return ", or ".join([*remedies, "terms over fewer cells"])


def check_patterns(draft: Draft, group: int, sampled: bool) -> None:
    if draft.patterns > MOST_PATTERNS:
        size = " x ".join(f"{states}^{cells}" for states, cells in Counter(draft.states).items())
        size += f" = {draft.patterns:,}" if draft.patterns < 10**15 else ""
        raise draft.family.sources[0].error(
            f"the table of {draft.family} has {size} patterns over {len(draft.states)} cells, and the most is "
            f"{MOST_PATTERNS:,}; use {_remedies(draft, group, sampled)}"
        )


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Half the memory, because the tables are not all that a solve holds."""
    if needed > physical_memory() / 2:
        raise InputError(
            f"{what} would take {needed / 2**30:,.1f} GiB, and this machine has {physical_memory() / 2**30:.1f}; "
            f"use {remedy}"
        )


def check_tables(drafts: Sequence[Draft], group: int, sampled: bool) -> None:
    if largest := max(drafts, key=lambda draft: draft.entries, default=None):
        what = f"the tables, such as {largest.patterns:,} patterns of {largest.family}"
        what += "," if largest.shared else f" at each of {len(largest.points):,} points with different data,"
        remedy = _remedies(largest, group, sampled) + ("" if largest.shared else ", or a smaller grid")
        check_memory(BYTES_PER_ENTRY * sum(draft.entries for draft in drafts), what, remedy)
