"""The unitary Fourier transform: on the grid, and at frequencies between its points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from proxlang import machine
from proxlang.errors import InputError
from proxlang.graph.axes import Array, Axes, Sizes, aligned, fixed_size, from_parts, in_parts, listed, without
from proxlang.graph.call import Call, function
from proxlang.graph.node import Node, Op
from proxlang.kernel.expr import Expr, maximum, over
from proxlang.operators.base import GROUP, ComplexLinear, Kit, Read
from proxlang.operators.matrix import ComplexOperatorInput, PythonOperator

# Relative errors near those of rounding: bounds are computed in float64, and a looser error needs a narrower kernel.
NUFFT_ERRORS = {"complex64": 1e-7, "complex128": 1e-14}
SAMPLES_FOR_THREADS = 10**6  # with fewer, FINUFFT's threads lose more in competing with the kernels' than they gain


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


@dataclass(frozen=True)
class NufftMatrix(Op):
    """`sum over x of e[x] exp(-2 pi i at . (x - n // 2) / n) / sqrt(N)`, by FINUFFT (Barnett, Magland, af Klinteberg).

    Along the `frames` axes, each entry of the operand has frequencies of its own.
    """

    axes: Axes
    frames: Axes
    samples: Axes
    error: float = NUFFT_ERRORS["complex128"]

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> PythonOperator:
        import finufft

        at, shape, count = node.args[0], sizes.shape(self.axes), math.prod(sizes.shape(self.frames))
        if not np.isfinite(args[0]).all():
            raise InputError(f"the frequencies of nufft, {at}, must be finite")
        order = (*self.frames, *without(at.axes, self.frames + self.samples), *self.samples)
        cycles = aligned(args[0], at.axes, order).reshape(count, len(shape), -1) / np.array(shape)[:, None]
        plans, scale = [], math.prod(shape) ** -0.5
        many = cycles[0, 0].size >= SAMPLES_FOR_THREADS
        for radians in 2 * np.pi * (cycles - np.rint(cycles)):
            plans.append(
                finufft.Plan(2, shape, eps=self.error, isign=-1, nthreads=machine.threads(None if many else 1))
            )
            plans[-1].setpts(*np.ascontiguousarray(radians))

        def forward(z: Array) -> Any:
            return scale * np.array(
                [p.execute(frame) for p, frame in zip(plans, z.reshape(count, *shape), strict=True)]
            )

        def adjoint(z: Array) -> Any:
            return scale * np.array(
                [p.execute_adjoint(row) for p, row in zip(plans, z.reshape(count, -1), strict=True)]
            )

        return PythonOperator.of_complex("nufft", (cycles[:, 0].size, count * math.prod(shape)), forward, adjoint)

    def format(self, args: Sequence[str]) -> str:
        return f"the Fourier transform at {args[0]}"


@dataclass(frozen=True)
class Nufft(ComplexOperatorInput):
    def matrix(self, node: Node, dtype: str) -> Node:
        exact = node.args[1]
        assert isinstance(exact.op, NufftMatrix)
        return Node(replace(exact.op, error=NUFFT_ERRORS[dtype]), exact.args, ())


@function("nufft(e, at, axes...)", GROUP)
def _nufft(call: Call) -> Node:
    """`fftc` at the real frequencies `at[..., dir]`, in cycles across the grid, counted from the centre. The other axes
    of `at` replace the grid axes, or those named; one that `e` has too gives each frame its own frequencies."""
    operand, at = call.value(), call.data("the frequencies of nufft")
    axes = call.grid_axes(operand)
    direction = [axis for axis in at.axes if fixed_size(axis) == len(axes)][-1:]
    if not direction or len(axes) > 3:
        raise call.error(
            f"nufft runs over at most three axes, and {at} needs an axis dir with an entry for each of {listed(axes)}"
        )
    kept = without(operand.axes, axes)
    frames = tuple(axis for axis in without(at.axes, direction) if axis in kept)
    samples = without(at.axes, (*direction, *frames))
    matrix = Node(NufftMatrix(axes, frames, samples), [at], ())
    return Nufft(frames + axes, frames + samples)(operand, matrix)
