"""The interface of operators that reach further than a stencil."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol, TypeAlias

from proxlang.graph.axes import PART, Array, Axes, Sizes
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, Op
from proxlang.kernel.expr import Expr
from proxlang.kernel.transform import Kind

GROUP = "Linear operators"
Index: TypeAlias = Mapping[str, Expr]
Read: TypeAlias = Callable[[Index], Expr]  # an array's entry; an axis left out takes its own coordinate


class Kit(Protocol):
    """What an operator builds its kernel expression from. Axes are named as in the graph."""

    @property
    def absolute(self) -> bool:
        """Whether it is the absolute values of the matrix that are applied, for the step sizes."""

    def name(self, axis: str) -> str:
        """What kernels call the axis."""

    def coord(self, axis: str) -> Expr: ...

    def size(self, axis: str) -> Expr: ...

    def counter(self, label: str) -> str:
        """A name for a loop variable of this operator's own."""

    def coefficient(self, node: Node, index: Index, inside: bool = False) -> Expr:
        """An entry of the operator's matrix. Step sizes are found by asking again for absolute values."""

    def datum(self, node: Node, index: Index, inside: bool = True) -> Expr:
        """An entry of data that the matrix is computed from. It keeps its sign."""

    def stored(self, value: Expr, axes: Axes, inside: bool = True) -> Read:
        """An array with this entry at its own coordinates. With `inside`, its readers keep every index inside."""

    def transformed(
        self, kind: Kind, along: Axes, values: Sequence[Expr], axes: Axes, centred: bool = False
    ) -> list[Read]:
        """The transforms of arrays on `axes` that have these entries; see `kernel.transform`."""

    def filtered(self, along: Axes, parts: Sequence[Expr], gain: Sequence[Expr], axes: Axes) -> list[Read]:
        """`ifft(gain * fft(parts))`, each as real and imaginary part. All calls share the memory: store the result."""

    def table(self, node: Node, index: Index) -> Expr:
        """An entry of whole-number data."""


@dataclass(frozen=True)
class Staged(Op):
    """A linear operator whose result is stored between kernels. It acts on `looped` axes; others pass through."""

    linear: ClassVar[bool] = True
    rereads: ClassVar[bool] = True  # whether it reads an entry often enough that its operand is better stored first
    stores_operand: ClassVar[bool] = False  # whether it sees to that itself, through `Kit.stored`
    cancels: ClassVar[bool] = False  # whether absolute row sums may overstate its norm by far
    isometry: ClassVar[bool] = False  # whether it keeps the sum of squares
    has_kernel: ClassVar[bool] = True

    def forward(self, node: Node, read: Read, kit: Kit) -> Expr:
        """The result at its own coordinates, from the operand."""
        raise NotImplementedError

    def adjoint(self, node: Node, read: Read, kit: Kit) -> Expr:
        """The adjoint at the operand's coordinates, from an array on the result's axes."""
        raise NotImplementedError

    def apply(self, node: Node, reads: Sequence[Read], kit: Kit, transposed: bool) -> list[Expr]:
        """`forward` or `adjoint` on each component of an array, in the order of the node's axes."""
        return [(self.adjoint if transposed else self.forward)(node, read, kit) for read in reads]

    def prefers_host(self, node: Node, sizes: Sizes) -> bool:
        """Whether `on_host` beats the kernel when the arrays are in host memory anyway."""
        return not self.has_kernel

    def on_host(self, node: Node, evaluate: Evaluator, array: Array, transposed: bool, absolute: bool) -> Array:
        """The operator in NumPy. The last dimensions are `ends(node)`, in the array given and in the one returned."""
        raise NotImplementedError

    def ends(self, node: Node) -> tuple[Axes, Axes]:
        """The axes that it consumes and those that it makes."""
        raise NotImplementedError

    def innermost(self) -> Axes:
        """Axes that it wants after the grid's in memory, in this order, so that vectors run along them."""
        return ()

    def looped(self, node: Node) -> Axes:
        sources, targets = self.ends(node)
        return sources + targets + self.innermost()


@dataclass(frozen=True)
class ComplexLinear(Staged):
    """It mixes real and imaginary parts. `on_host` takes and returns complex arrays, and its adjoint is Hermitian."""

    complex_valued: ClassVar[bool] = True
    cancels: ClassVar[bool] = True

    def unrolled(self, node: Node) -> Axes:
        return (PART,)
