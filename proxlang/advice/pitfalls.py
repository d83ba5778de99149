"""Spellings that are valid, but often written for another problem than the one they state."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from proxlang.atoms.logarithms import Entropy
from proxlang.graph import ops
from proxlang.graph.axes import PART, Axes, shown, without
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, walk
from proxlang.graph.terms import addends
from proxlang.operators.differences import Diff


@dataclass(frozen=True)
class Pitfall:
    node: Node
    message: str
    applies: Callable[[Evaluator], bool] = lambda evaluate: True


def _names(axes: Axes) -> str:
    return ", ".join(shown(axis) for axis in axes if axis != PART)


def _norms_of_one_number(energy: Energy) -> Iterator[Pitfall]:
    for node in walk(constraint.excess for constraint in energy.constraints):
        is_norm = (isinstance(node.op, ops.Norm) or node.op == ops.ABS) and str(node).startswith("norm(")
        if is_norm and node.unknowns and set(node.axes) & set(energy.grid):
            (operand,), over = node.args, without(node.args[0].axes, (*node.axes, PART))
            if any(constraint.excess.axes and node in walk([constraint.excess]) for constraint in energy.constraints):
                whole = f"norm({operand}, {_names(operand.axes)})"
                message = (
                    f"{node} is the absolute value at each point here, so the constraint holds point by point; "
                    f"for the norm of the whole, write {whole}, or else abs({operand})"
                )
                yield Pitfall(node, message, lambda at, over=over: all(at.sizes[a] == 1 for a in over))  # type: ignore[misc]


def _products_without_a_sum(energy: Energy) -> Iterator[Pitfall]:
    """`A * v - b`, where b lies on the rows of A."""
    for node in (node for node in walk(energy.roots) if isinstance(node.op, ops.Add)):
        parts = [arg.args[0] if isinstance(arg.op, ops.Neg) else arg for arg in node.args]
        for product in (part for part in parts if isinstance(part.op, ops.Mul) and part.affine and part.unknowns):
            matrix, vector = sorted(product.args, key=lambda factor: bool(factor.unknowns))
            rows, columns = without(matrix.axes, vector.axes), tuple(a for a in vector.axes if a in matrix.axes)
            for side in (part for part in parts if not part.unknowns and part.axes):
                if columns and set(side.axes) & set(rows) and not set(side.axes) & set(without(columns, [PART])):
                    message = (
                        f"{product} multiplies entry by entry, so {side} is compared with each single product; "
                        f"for the matrix product, write {matrix} @ {vector}, or sum({product}, {_names(columns)})"
                    )
                    yield Pitfall(node, message)


def _differences_of_differences(energy: Energy) -> Iterator[Pitfall]:
    for node in walk(energy.roots):
        if isinstance(node.op, Diff) and node.unknowns and node.args[0].op == node.op and len(node.op.offsets) == 1:
            ((axis, step),), operand = node.op.offsets, node.args[0].args[0]
            if abs(step) == 1:
                message = (
                    f"the inner difference is 0 at the edge, so {node} also holds the slope there; "
                    f"for second differences alone, write hessian({operand}, {shown(axis)})"
                )
                yield Pitfall(node, message)


def _entropies_of_shares(energy: Energy) -> Iterator[Pitfall]:
    """As a convex term, it mostly stands for the entropy of a distribution, whatever the range."""
    if not any(isinstance(node.op, Entropy) and node.op.binary for node in walk([energy.objective])):
        return
    for term in addends(energy.objective):
        if term.node.op == Entropy(True) and not energy.variable(min(term.node.unknowns)).domain.discrete:
            u = term.node.args[0]
            message = (
                f"{u} is in [0, 1], so {term.node} includes the entropy of 1 - {u}; without that it is "
                f"-sum({u} * log({u})), and with it -sum({u} * log({u}) + (1 - {u}) * log(1 - {u}))"
            )
            yield Pitfall(term.node, message, lambda at, weight=term.weight: at.most(weight) < 0)  # type: ignore[misc]


@functools.lru_cache(maxsize=64)
def _candidates(energy: Energy, _source: object) -> tuple[Pitfall, ...]:
    """`_source` keeps apart equal models from different files, whose warnings point to different places."""
    finders = _norms_of_one_number, _products_without_a_sum, _differences_of_differences, _entropies_of_shares
    return tuple(pitfall for find in finders for pitfall in find(energy))


def pitfalls(energy: Energy, evaluate: Evaluator, source: object) -> list[str]:
    """Each with its place in the model."""
    return [str(own.node.error(own.message)) for own in _candidates(energy, source) if own.applies(evaluate)]


def entropies(energy: Energy) -> list[str]:
    """Which of its two meanings each `entropy` has."""
    return [
        f"{node} = -Σ ({u} log {u}" + (f" + (1 - {u}) log(1 - {u}))" if node.op.binary else ")")
        for node in walk(energy.roots)
        if isinstance(node.op, Entropy)
        for u in node.args
    ]
