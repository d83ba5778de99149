"""What the operators ask of their data, checked when the inputs are bound."""

from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, walk
from proxlang.operators.convolution import Conv

LEAST_MASS = 1e-6  # of the sum of absolute values; less is what rounding to float32 leaves of a sum of zero


def _check_mass(kernel: Node, evaluate: Evaluator) -> None:
    """Of a kernel that is divided by a sum."""
    for total in (node.args[1] for node in walk([kernel]) if isinstance(node.op, ops.Div)):
        if isinstance(total.op, ops.Sum) and not total.axes:
            mass, extent = evaluate.number(total), evaluate.number(total.op(ops.ABS(total.args[0])))
            if abs(mass) <= LEAST_MASS * extent:
                raise InputError(
                    f"the point spread function {total.args[0]} has no mass: {total} is {mass:.2g}, so it cannot be "
                    "normalised; was too much background subtracted from it?"
                )


def check_operators(energy: Energy, evaluate: Evaluator) -> None:
    for node in energy.nodes:
        if isinstance(node.op, ops.Checked):
            node.op.verify(node, [evaluate(arg) for arg in node.args], evaluate.sizes)
        elif isinstance(node.op, Conv) and not node.args[1].unknowns:
            _check_mass(node.args[1], evaluate)
