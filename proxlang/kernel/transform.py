"""Orthonormal Fourier and cosine transforms, as steps between kernels."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from numpy.typing import NDArray

from proxlang.kernel.expr import Field
from proxlang.kernel.form import HostStep

Kind: TypeAlias = Literal["fft", "ifft", "dct", "idct"]  # the cosine transform is of type II


@dataclass(frozen=True)
class Transform(HostStep):
    """A host step that a backend may run in its own way. Its function is the definition, and needs no inputs."""

    kind: Kind
    axes: tuple[str, ...]
    centred: bool

    @property
    def is_complex(self) -> bool:
        return self.kind in ("fft", "ifft")


def _by_scipy(kind: Kind, dimensions: tuple[int, ...], centred: bool, *arrays: NDArray[Any]) -> list[NDArray[Any]]:
    from scipy import fft

    along = functools.partial(getattr(fft, f"{kind}n"), axes=dimensions, norm="ortho")
    if kind in ("dct", "idct"):
        return list(map(along, arrays))
    results = []
    for real, imaginary in zip(arrays[::2], arrays[1::2], strict=True):
        z = real + 1j * imaginary
        z = fft.fftshift(along(fft.ifftshift(z, dimensions)), dimensions) if centred else along(z)
        results += [z.real, z.imag]
    return results


def transform(
    kind: Kind, axes: Sequence[str], reads: Sequence[Field], writes: Sequence[Field], centred: bool = False
) -> Transform:
    """All fields have one space and type, and each may be written over itself.

    The Fourier transforms take real and imaginary parts by turns. If `centred`, both their origins are at `n // 2`.
    """
    space = reads[0].axes
    axes = tuple(axis for axis in space if axis in axes)
    function = functools.partial(_by_scipy, kind, tuple(map(space.index, axes)), centred)
    name = f"the {kind.upper()} along {', '.join(axes)}"
    return Transform(name, tuple(reads), tuple(writes), function, kind, axes, centred)
