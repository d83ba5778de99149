"""Finds the `relax` line for a model that is refused without one, by trying each strategy on it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from proxlang.errors import ProxError
from proxlang.graph import ops
from proxlang.graph.energy import Energy, Relaxation
from proxlang.graph.evaluate import Evaluator
from proxlang.pipeline import Pipeline
from proxlang.run.options import Options
from proxlang.run.strategy import STRATEGIES
from proxlang.syntax.source import Span

# What each finds, in the order in which they are offered: a global search before a local one.
OFFERS = {
    "lifting": "searches the whole range of each unknown",
    "warping": "finds a motion, coarse to fine",
    "alternation": "solves for one block of unknowns at a time",
    "descent": "finds a local minimum",
    "envelopes": "tabulates each local term",
}
MOST_OFFERS = 2


def _groups(strategy: str, energy: Energy) -> Iterator[list[tuple[str, ...]]]:
    """The ways to put the unknowns on lines."""
    names = tuple(variable.name for variable in energy.variables)
    if strategy != "alternation":
        yield [names]
    elif len(names) > 1:
        for name in names:
            yield [(name,)]
        yield [(name,) for name in names]


def _accepted(energy: Energy, evaluate: Evaluator, span: Span) -> Iterator[str]:
    for strategy in (name for name in OFFERS if any(kind.name == name for kind in STRATEGIES)):
        for groups in _groups(strategy, energy):
            lines = tuple(Relaxation(names, strategy, (), span) for names in groups)
            try:
                Pipeline(replace(energy, relaxations=lines), evaluate, Options())
            except ProxError:
                continue
            text = "\n".join(f"  relax {', '.join(names)} by {strategy}()" for names in groups)
            yield f"{text}    # {OFFERS[strategy]}"
            break


def advice(energy: Energy, evaluate: Evaluator, span: Span) -> str:
    """The end of the refusal; empty if no line would help."""
    if energy.relaxations:
        return ""
    if found := [text for text, _ in zip(_accepted(energy, evaluate, span), range(MOST_OFFERS), strict=False)]:
        return "\nTo solve it, add\n" + "\nor\n".join(found)
    open_ended = [v for v in energy.variables if ops.INF in (ops.neg(v.domain.low), v.domain.high)]
    ranged = (
        replace(v, domain=replace(v.domain, low=ops.ZERO, high=ops.ONE)) if v in open_ended else v
        for v in energy.variables
    )
    if open_ended and (text := next(_accepted(replace(energy, variables=tuple(ranged)), evaluate, span), None)):
        return f"\nTo solve it, declare {' and '.join(v.name for v in open_ended)} 'in [lo, hi]', and add\n{text}"
    return ""
