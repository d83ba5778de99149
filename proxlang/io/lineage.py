"""The description of a result, from those of the inputs that it shares axes and units with."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from proxlang.io.description import Array, Axis, Description
from proxlang.io.stored import Origin

USUAL_GRID = ("t", "z", "y", "x")
_OF_THE_PLACE = ("picture", "world", "anchor", "format", "header")
_OF_THE_VALUES = ("no_data", "icc_profile", "premultiplied")


@dataclass(frozen=True)
class Lineage:
    inputs: Sequence[Origin]  # all of the model's; those that fill one of the result's axes say where it lies
    alike: Sequence[Origin]  # those in whose units it is
    is_difference: bool = False  # of two such values, so that an offset does not apply
    is_motion: bool | None = None  # None if there is no model to tell

    @property
    def grid(self) -> tuple[str, ...]:
        return self.inputs[0].declared.grid if self.inputs else USUAL_GRID


Origins = Lineage | Mapping[str, Origin] | Iterable[Origin]


def as_lineage(origins: Origins) -> Lineage:
    """Bare origins are taken to share the result's units."""
    if isinstance(origins, Lineage):
        return origins
    inputs = list(origins.values() if isinstance(origins, Mapping) else origins)
    return Lineage(inputs, [origin for origin in inputs if origin.kind != "mask"])


def _shared(origin: Origin, lengths: Mapping[str, int]) -> dict[str, Axis]:
    return {a.fills: a for a in origin.description.axes if a.fills and lengths.get(a.fills) == a.length}


def describe(lineage: Lineage, lengths: Mapping[str, int]) -> tuple[Description, tuple[Axis, ...]]:
    """Of a result with these axes; and the axes of the input whose place in the world and whose header it takes."""

    def merit(origin: Origin) -> tuple[int, ...]:
        shared, own = _shared(origin, lengths), origin.description
        stated = sum(axis.step is not None for axis in shared.values())
        covers = len(shared.keys() & lineage.grid) if lineage.grid else len(shared)
        return covers, bool(stated), origin.kind != "mask", bool(own.world), origin in lineage.alike, bool(own.format)

    ranked = sorted((origin for origin in lineage.inputs if _shared(origin, lengths)), key=merit, reverse=True)
    # A sinogram shares the rows of its volume, and gives them their spacing; but its header is that of other things.
    covers = bool(ranked) and lengths.keys() & lineage.grid <= _shared(ranked[0], lengths).keys()
    place = ranked[0].description if covers else Description(())
    axes = {name: Axis(length, fills=name) for name, length in lengths.items()}
    for origin in ranked:
        for name, axis in _shared(origin, lengths).items():
            if origin.description is place:
                axes[name] = axis
            elif axes[name].step is None and not axes[name].ticks:  # its directions would be those of another world
                axes[name] = replace(axis, name=axes[name].name, direction=None)
    description = Description(tuple(axes.values()), **{name: getattr(place, name) for name in _OF_THE_PLACE})
    if alike := [origin.description for origin in ranked if origin in lineage.alike]:
        description = replace(description, unit=alike[0].unit)
        if not lineage.is_difference:
            description = replace(description, **{name: getattr(alike[0], name) for name in _OF_THE_VALUES})
    palette = next(filter(None, (origin.description.palette for origin in ranked if origin.kind is None)), None)
    return replace(description, palette=palette), place.axes


def alpha_of(lineage: Lineage, lengths: Mapping[str, int]) -> Array | None:
    """That of an image in the result's units, with a dimension for each of the result's axes."""
    for origin in () if lineage.is_difference else lineage.alike:
        if origin.alpha is not None:
            long = [axis for axis, length in zip(origin.declared.axes, origin.alpha.shape, strict=True) if length > 1]
            alpha = origin.alpha.squeeze()
            if alpha.shape == tuple(lengths.get(axis) for axis in long):
                ordered = alpha.transpose([long.index(axis) for axis in lengths if axis in long])
                return np.asarray(ordered[(*(slice(None) if axis in long else None for axis in lengths), ...)])
    return None


def regridded(origin: Origin, axis: str, new: str, length: int, first: float, stride: float) -> Origin:
    """The input as it is seen on the axis `new`, whose sample k lies at the position `first + k * stride` of `axis`."""
    axes = tuple(
        replace(own.resampled(length, first, stride), fills=new) if own.fills == axis else own
        for own in origin.description.axes
    )
    alpha, names = origin.alpha, origin.declared.axes
    if alpha is not None:
        nearest = np.floor(first + stride * np.arange(length) + 0.5).astype(int)
        alpha = alpha.take(nearest, names.index(axis), mode="clip")
    declared = replace(origin.declared, axes=tuple(new if name == axis else name for name in names))
    return replace(origin, declared=declared, description=replace(origin.description, axes=axes), alpha=alpha)
