"""The scale of images: finding a range that the user left to us, and noticing one that will spoil the result."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from proxlang import io
from proxlang.graph import ops
from proxlang.graph.energy import Energy
from proxlang.io.kinds import range_advice
from proxlang.io.stored import ALONE, Range, Together, warn
from proxlang.meaning.units import Units

_NARROW = 1 / 4  # of an integer type's range; 14 bits of 16 reach just this
_BRIGHT, _DIM = 4.0, 1 / 64  # floats whose largest is beyond these are not meant to run from 0 to 1
_MISMATCH = 16  # between the largest values of two images that are compared; a change of exposure stays below it


def loaded(
    energy: Energy, inputs: Mapping[str, io.Opened], rows: slice = slice(None), team: Together = ALONE
) -> dict[str, io.Loaded]:
    """Images that the model compares get one range, so that equal values stay equal."""
    values = {name: opened.read(rows, team) for name, opened in inputs.items()}
    found = {
        name: ends for name, opened in inputs.items() if opened.range == "auto" and (ends := values[name].extremes)
    }
    if len(found) > 1:
        units = Units(energy)
        groups = {name: [found[other] for other in units.alike([name]) if other in found] for name in found}
        found = {name: (min(low for low, _ in ends), max(high for _, high in ends)) for name, ends in groups.items()}
    return {name: opened.scaled(values.pop(name), found.get(name), team) for name, opened in inputs.items()}


def check_scales(energy: Energy, origins: Mapping[str, io.Origin]) -> None:
    """At most one warning for each image."""
    images = {
        name: origin for name, origin in origins.items() if origin.description.axes and not origin.description.motion
    }
    peaks = {name: _peak(origin, origin.extremes) for name, origin in images.items() if origin.extremes}
    blamed: set[str] = set()
    for name, peak in sorted(peaks.items(), key=lambda pair: _DIM <= pair[1] <= _BRIGHT):
        origin = origins[name]
        if name in blamed or origin.extremes is None or origin.extremes[0] == origin.extremes[1]:
            continue
        apart = [other for other, own in peaks.items() if own and not 1 / _MISMATCH < peak / own < _MISMATCH]
        if apart and (apart := [other for other in apart if other in Units(energy).alike([name])]):
            blamed |= {name, *apart}
            warn(
                f"the model compares {name} with {apart[0]}, but they are on different scales: {_told(origin)}, and "
                f"{_told(origins[apart[0]])}; give their ranges, or let --range auto (Data(range=) in Python) find one"
            )
        elif not origin.chosen_scale and (fault := _fault(energy, origin, peak, origins)):
            warn(f"{_told(origin)}, {fault}; {range_advice(name, origin.extremes)}")


def _peak(origin: io.Origin, extremes: Range) -> float:
    """The largest size of a value as the model sees it."""
    black, white = origin.scale or (0, 1)
    return max(abs(end - black) for end in extremes) / (white - black)


def _told(origin: io.Origin) -> str:
    (low, high), name = origin.extremes or (0, 0), origin.declared.name
    if origin.scale is None:
        return f"{name} holds floats from {low:.6g} to {high:.6g}, which are not scaled"
    black, white = origin.scale
    return f"{name} holds {low:.6g} to {high:.6g}, and is scaled from the range {black:.6g} to {white:.6g}"


def _fault(energy: Energy, origin: io.Origin, peak: float, given: Collection[str]) -> str | None:
    low, high = origin.extremes or (0, 0)
    if origin.scale and origin.integer_type:
        span = origin.scale[1] - origin.scale[0]
        is_narrow = np.dtype(origin.integer_type).itemsize > 1 and max(high, 0) - min(low, 0) < _NARROW * span
        if is_narrow and span > 255 and any(d.kind == "param" for d in energy.inputs):
            return f"so the model sees a contrast of only {(high - low) / span:.2g}"
    elif not _DIM <= peak <= _BRIGHT:
        alike = Units(energy).alike([origin.declared.name])
        for variable in energy.variables:
            if variable.name in alike and (top := ops.literal(variable.domain.high)) and high > _BRIGHT * top > 0:
                return f"but the model keeps {variable.name} at or below {top:g}"
        params = [d.name for d in energy.inputs if d.kind == "param" and d.default is not None]
        if params and not set(params) & set(given):
            return "but the defaults of a model's params are for images from 0 to 1"
    return None
