"""Operators that users give as two Python functions."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from proxlang.graph import ops
from proxlang.graph.axes import Axes, Sizes
from proxlang.graph.call import Call
from proxlang.graph.node import Node, Op
from proxlang.operators.matrix import OperatorInput, PythonOperator

_serials = itertools.count()


@dataclass(frozen=True)
class RegisteredMatrix(Op):
    name: str
    serial: int  # a name can be registered anew
    axes: Axes
    functions: tuple[Any, Any] = field(repr=False, compare=False)

    def evaluate(self, node: Node, args: Sequence[Any], sizes: Sizes) -> PythonOperator:
        shape = sizes.shape(self.axes)
        forward, adjoint = ((lambda flat, f=f: f(flat.reshape(shape))) for f in self.functions)
        operator = PythonOperator(self.name, (math.prod(shape),) * 2, forward, adjoint)
        operator.check_adjoint()
        return operator

    def format(self, args: Sequence[str]) -> str:
        return self.name


def operator_builder(name: str, forward: Any, adjoint: Any) -> Callable[[Call], Node]:
    serial = next(_serials)

    def build(call: Call) -> Node:
        operand = call.value()
        axes = call.grid_axes(operand)
        matrix = Node(RegisteredMatrix(name, serial, axes, (forward, adjoint)), [], ())
        return ops.broadcast(OperatorInput(axes, axes)(operand, matrix), operand.axes)

    return build
