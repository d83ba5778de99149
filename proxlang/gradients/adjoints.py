"""Linear operators, transposed, as nodes that the evaluator can compute."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxlang.engines.saddle.iteration import linear_seeds
from proxlang.engines.saddle.plan import Plan, plan_for
from proxlang.engines.saddle.session import Session
from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, Sizes, aligned, without
from proxlang.graph.energy import Energy, Variable
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, Op
from proxlang.kernel.expr import add_up
from proxlang.kernel.form import Step, Store
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.split.flow import adjoint
from proxlang.split.splitter import split

_OPERAND = "#operand"


def _placeholder(position: int, node: Node) -> Node:
    return Node(ops.Input(f"#argument{position}"), [], node.axes)


def _slopes(plan: Plan) -> list[Step]:
    """Sets the unknown to the gradient of the linear terms."""
    out, (primal,) = plan.steps("adjoint"), plan.saddle.primals
    addends = adjoint(out, linear_seeds(plan, out))
    parts = plan.primals[_OPERAND].parts
    out.emit("set", [Store(f, add_up(addends.get(out.taps.entry(primal.variable.node, at), []))) for at, f in parts])
    return out.steps


@dataclass(frozen=True)
class Adjoint(Op):
    """The arguments are the cotangent and the operator's data. It runs the kernels that the solver would."""

    operator: Op

    def evaluate(self, node: Node, args: Sequence[Any], sizes: Sizes) -> Array:
        cotangent, *data = inputs = [_placeholder(k, arg) for k, arg in enumerate(node.args)]
        operand = Variable(_OPERAND, node.axes)
        image = Node(self.operator, [operand.node, *data], cotangent.axes)
        energy = Energy((), (), (operand,), ops.total(ops.mul(cotangent, image), image.axes))
        evaluate, options = Evaluator(sizes, dict(zip(map(str, inputs), args, strict=True))), Options()
        session = Session(plan_for(split(energy, sizes), "float64"), evaluate, options, Monitor(options))
        with contextlib.closing(session.workspace):
            session.run(session.build(_slopes))
            return session.unknowns()[_OPERAND]


@dataclass(frozen=True)
class KernelGradient(Op):
    """Of a convolution along `axes` by its kernel: the padded operand, correlated with the cotangent."""

    axes: Axes

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Array:
        from scipy.signal import correlate

        axes = node.args[1].axes  # the operand has its padded axes in the same places
        operand, cotangent = (aligned(array, axes, (*without(axes, self.axes), *self.axes)) for array in args)
        pairs = zip(*(a.reshape(-1, *a.shape[-len(self.axes) :]) for a in (operand, cotangent)), strict=True)
        return np.flip(sum(correlate(a, b, "valid") for a, b in pairs))
