"""The options of a `relax` line, checked."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

from proxlang.errors import InputError, ProxError, suggestion
from proxlang.graph import ops
from proxlang.graph.energy import Energy, Relaxation
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node


def lines_by_unknown(energy: Energy, strategies: Sequence[str]) -> dict[str, Relaxation]:
    """Refuses a line of any other strategy, and an unknown that stands in two."""
    lines: dict[str, Relaxation] = {}
    for line in energy.relaxations:
        if line.strategy not in strategies:
            raise line.span.error(f"{line.strategy} cannot be combined with {' or '.join(strategies)} in one model")
        for name in line.unknowns:
            if lines.setdefault(name, line) is not line:
                raise line.span.error(f"{name} is relaxed twice: it stands in two 'relax' lines")
    return lines


class LineOptions:
    """Of one line, or of several whose options hold for all unknowns and so must agree."""

    def __init__(self, lines: Sequence[Relaxation], known: Collection[str], evaluate: Evaluator) -> None:
        self._evaluate = evaluate
        self._given: dict[str, list[tuple[Node | str, Relaxation]]] = {}
        for line in lines:
            for key, value in line.options:
                if key not in known:
                    hint = suggestion(key, known) or f"; its options are {', '.join(known)}"
                    raise line.span.error(f"{line.strategy} has no option '{key}'{hint}")
                self._given.setdefault(key, []).append((value, line))

    def __contains__(self, key: str) -> bool:
        return key in self._given

    def error(self, key: str, message: str) -> ProxError:
        """A fault of the model if the value is written out, and of the inputs if it comes from them."""
        value, line = self._given[key][-1]
        error = line.span.error(message)
        return error if isinstance(value, str) or ops.literal(value) is not None else InputError(str(error))

    def _agreed(self, key: str, values: Collection[object]) -> None:
        if len(set(values)) > 1:
            raise self.error(key, f"{key} holds for all unknowns, but is given two values")

    def word(self, key: str, choices: Sequence[str]) -> str:
        """The first choice is the default."""
        words = [str(value) for value, _ in self._given.get(key, [])]
        self._agreed(key, words)
        if words and words[0] not in choices:
            raise self._given[key][0][1].span.error(f"{key} is {' or '.join(choices)}, not {words[0]}")
        return (words or choices)[0]

    def _nodes(self, key: str) -> list[Node]:
        for value, _ in self._given.get(key, []):
            if isinstance(value, str):
                raise self.error(
                    key, f"{key} must be a number or an expression on the inputs; '{value}' is not defined"
                )
        return [value for value, _ in self._given.get(key, []) if isinstance(value, Node)]

    def expression(self, key: str) -> Node | None:
        self._agreed(key, nodes := self._nodes(key))
        return nodes[0] if nodes else None

    def number(self, key: str, default: float, least: float, most: float = math.inf, whole: bool = False) -> float:
        nodes = self._nodes(key)
        if any(node.axes for node in nodes):
            raise self._given[key][0][1].span.error(f"{key} must be one number, not an array")
        numbers = [self._evaluate.number(node) for node in nodes]
        for number in numbers:
            if not (least <= number <= most and (number.is_integer() or not whole)):
                wanted = f"from {least:g} to {most:,g}" if most < math.inf else f"of at least {least:g}"
                raise self.error(key, f"{key} must be a {'whole ' * whole}number {wanted}, not {number:g}")
        self._agreed(key, numbers)
        return numbers[0] if numbers else default

    def count(self, key: str, default: int, least: int, most: float = math.inf) -> int:
        return int(self.number(key, default, least, most, whole=True))
