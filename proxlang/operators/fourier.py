"""The unitary Fourier transform."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from proxlang.graph.axes import Array, Axes, Sizes, from_parts, in_parts
from proxlang.graph.call import Call, function
from proxlang.graph.node import Node
from proxlang.kernel.expr import Expr, maximum, over
from proxlang.operators.base import GROUP, ComplexLinear, Kit, Read


@dataclass(frozen=True)
class Dft(ComplexLinear):
    stores_operand: ClassVar[bool] = True
    isometry: ClassVar[bool] = True
    axes: Axes
    inverse: bool
    centred: bool

    def ends(self, node: Node) -> tuple[Axes, Axes]:
        return self.axes, self.axes

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Array:
        from scipy import fft

        z, along = from_parts(args[0], node.axes), [node.axes.index(axis) - 1 for axis in self.axes]
        z = (fft.ifftn if self.inverse else fft.fftn)(
            fft.ifftshift(z, along) if self.centred else z, axes=along, norm="ortho"
        )
        return in_parts(fft.fftshift(z, along) if self.centred else z)

    def apply(self, node: Node, reads: Sequence[Read], kit: Kit, transposed: bool) -> list[Expr]:
        half = len(reads) // 2
        pairs = [(real({}), imaginary({})) for real, imaginary in zip(reads[:half], reads[half:], strict=True)]
        if kit.absolute:  # its norm, 1, bounds the steps as row sums would, and is far smaller
            return [over("max", [kit.name(axis) for axis in self.axes], maximum(*pair)) for pair in pairs] * 2
        by_turns = [part for pair in pairs for part in pair]
        results = kit.transformed(
            "fft" if self.inverse == transposed else "ifft", self.axes, by_turns, node.axes, self.centred
        )
        return [result({}) for result in results[::2] + results[1::2]]

    def format(self, args: Sequence[str]) -> str:
        return f"{'i' * self.inverse}fft{'c' * self.centred}({args[0]})"


def _define(name: str, summary: str) -> None:
    def build(call: Call) -> Node:
        operand = call.value()
        return Node(Dft(call.grid_axes(operand), name.startswith("i"), name.endswith("c")), [operand], operand.axes)

    build.__doc__ = summary
    function(f"{name}(e, axes...)", GROUP)(build)


_define("fft", 'The unitary Fourier transform over the grid axes, or those named: `numpy.fft.fftn(e, norm="ortho")`.')
_define("ifft", "The inverse of `fft`.")
_define("fftc", "`fft` with both origins at `n // 2`, as in MRI: `fftshift(fft(ifftshift(e)))`.")
_define("ifftc", "The inverse of `fftc`.")
