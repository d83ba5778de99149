"""What only complex models have. `reduce.complex` writes all of it in real numbers before inputs are bound."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from proxlang.graph import ops
from proxlang.graph.axes import PART, without
from proxlang.graph.call import Call, function
from proxlang.graph.node import Node, Op

GROUP = "Complex numbers"


@dataclass(frozen=True)
class ImaginaryUnit(Op):
    def format(self, args: Sequence[str]) -> str:
        return "1j"


IMAGINARY_UNIT = Node(ImaginaryUnit(), [], ())


@dataclass(frozen=True)
class OfComplex(ops.Entrywise):
    name: Literal["real", "imag", "conj", "angle"]

    def format(self, args: Sequence[str]) -> str:
        return f"{self.name}({args[0]})"


@function("real(z)", GROUP)
def _real(call: Call) -> Node:
    """The real part."""
    return OfComplex("real")(call.value())


@function("imag(z)", GROUP)
def _imag(call: Call) -> Node:
    """The imaginary part."""
    return OfComplex("imag")(call.value())


@function("conj(z)", GROUP)
def _conj(call: Call) -> Node:
    """The complex conjugate."""
    return OfComplex("conj")(call.value())


@function("angle(z)", GROUP)
def _angle(call: Call) -> Node:
    """The phase, from `-pi` to `pi`."""
    return OfComplex("angle")(call.value())


def is_complex(node: Node) -> bool:
    """Of a node that is written in real numbers."""
    return PART in node.axes


def joined(real: Node, imaginary: Node) -> Node:
    pair = ops.Stack(PART)(real, imaginary)
    return ops.broadcast(pair, (PART, *without(pair.axes, [PART])))


def parts(node: Node) -> tuple[Node, Node]:
    """The real and the imaginary part. Either may lack axes along which it does not vary."""
    if not is_complex(node):
        return node, ops.ZERO
    if isinstance(node.op, ops.Broadcast):
        return parts(node.args[0])
    if node.op == ops.Stack(PART):
        return node.args[0], node.args[1]
    return ops.pick(node, PART, 0), ops.pick(node, PART, 1)


def as_complex(node: Node) -> Node:
    return node if is_complex(node) else joined(node, ops.ZERO)


def conjugate(node: Node) -> Node:
    real, imaginary = parts(node)
    return joined(real, ops.neg(imaginary)) if is_complex(node) else node


def product(left: Node, right: Node) -> Node:
    if not (is_complex(left) and is_complex(right)):
        return ops.mul(left, right)
    (a, b), (c, d) = parts(left), parts(right)
    return joined(ops.sub(ops.times(a, c), ops.times(b, d)), ops.add(ops.times(a, d), ops.times(b, c)))
