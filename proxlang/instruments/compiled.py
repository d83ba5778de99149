"""Evaluates a staged operator by its own kernels, where NumPy would take fifty times as long."""

import contextlib
import functools
from collections.abc import Sequence

import numpy as np

from proxlang import backends
from proxlang.graph import ops
from proxlang.graph.axes import Array, Sizes, aligned, without
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, Unknown
from proxlang.kernel.expr import Field
from proxlang.kernel.form import Store
from proxlang.operators.base import Staged
from proxlang.split.data import Data
from proxlang.split.flow import Forward, Steps
from proxlang.split.layout import Layout
from proxlang.split.taps import Taps


@functools.lru_cache(maxsize=16)
def _steps(stage: Node) -> tuple[Steps, Field, Field]:
    assert isinstance(stage.op, Staged)
    layout = Layout(
        (), (), tuple(dict.fromkeys((*stage.args[0].axes, *stage.op.innermost(), *stage.axes))), frozenset()
    )
    out = Steps("apply", "float64", Taps(layout), Data(layout, "float64"))
    given = out.temporary(stage.args[0].axes).field({})
    image = Forward(out, lambda *_: given.at())(stage, {})
    result = out.temporary(stage.axes).field({})
    out.emit("result", [Store(result, image)])
    return out, given, result


def by_kernels(node: Node, args: Sequence[Array], sizes: Sizes) -> Array:
    """`Op.evaluate`, in float64. It takes one slice at a time, so that a volume is never copied."""
    assert isinstance(node.op, Staged)
    (sources, targets), operand = node.op.ends(node), node.args[0]
    data = [
        arg if ops.literal(arg) is not None else Node(ops.Input(str(k)), [], arg.axes)
        for k, arg in enumerate(node.args)
    ]
    out, given, image = _steps(Node(node.op, [Node(Unknown("slice"), [], sources), *data[1:]], targets))
    layout, evaluate = out.layout, Evaluator(sizes, {str(k): value for k, value in enumerate(args)})
    others = without(operand.axes, sources)
    slices, result = aligned(args[0], operand.axes, others + sources), np.empty(sizes.shape(others + targets))
    lengths = {layout.name(axis): sizes[axis] for axis in layout.looped}
    with contextlib.closing(backends.find("cpu").workspace(lengths, 1)) as workspace:
        for field, slot in out.data.slot_of.items():
            workspace.upload(field, aligned(evaluate(slot.node), slot.node.axes, layout.loops(slot.node.axes)))
        program = workspace.program(out.steps)
        for index in np.ndindex(sizes.shape(others)):
            workspace.upload(given, slices[index])
            program.run()
            workspace.download(image, aligned(result[index], targets, layout.loops(targets)))
    return aligned(result, others + targets, node.axes)
