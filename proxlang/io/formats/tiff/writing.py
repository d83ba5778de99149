"""A result as an uncompressed TIFF of the input's kind. A voxel size from another format makes it a hyperstack."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from proxlang.io.description import Axis
from proxlang.io.format import Output, as_picture, require_shape
from proxlang.io.formats.pictures import fitting_profile
from proxlang.io.formats.raw import fill_raw
from proxlang.io.formats.tiff import metadata
from proxlang.io.formats.tiff.metadata import NAME, Header
from proxlang.io.stored import Array, Window

_IMAGEJ_TYPES, _IMAGEJ_BYTES = ("uint8", "uint16", "int16", "float32"), 2**32 - 2**25


def _header(output: Output) -> Header:
    return output.header(NAME) or Header()


def _can_be_named(axes: Sequence[Axis]) -> bool:
    """tifffile takes a last dimension of length one for samples, and then misplaces the names."""
    return all(axis.name for axis in axes) and axes[-1].length > 1


def _is_hyperstack(output: Output) -> bool:
    header = _header(output)
    from_elsewhere = not header.kind and any(axis.step for axis in output.axes)
    is_wanted = output.suffix.startswith(".ome") or header.kind in ("ome", "imagej") or from_elsewhere
    return is_wanted and _can_be_named(output.axes)


def order(output: Output) -> Sequence[Axis]:
    """As in a TIFF input; else as OME has it, if that was asked for; else frames, plane and channels."""
    letters, is_ome, given = _header(output).letters, output.suffix.startswith(".ome"), output.channels()
    axes = list(as_picture(output, by_name=is_ome))
    if len(axes) < 2 or not (letters or is_ome):
        return axes
    if letters and given and given.role in ("z", "t") and axes[-1].name == "c":  # pages that filled an axis such as l
        axes.insert(-3, replace(axes.pop(), name=given.role))
    channel = next((letter for letter in "SC" if letter in letters), None)
    wanted = (letters.replace(channel, "c") if channel else letters).replace("C", "").lower() or "yx"
    if channel is None:
        is_colour, is_named = axes[-1].name == "c" and axes[-1].length == 3, _header(output).kind in ("ome", "imagej")
        wanted = wanted.replace("y", "cy") if (is_ome or is_named) and not is_colour else wanted + "c"
    wanted = "".join(name for name in "tz" if name not in wanted) + wanted
    frames = [axis for axis in axes if axis.name not in ("y", "x", "c")]
    keeps_frames = (
        "Q" in letters or "I" in letters or not all(axis.name for axis in frames)
    )  # they have no order by name
    moved = axes[len(frames) :] if keeps_frames else axes
    return [*(frames if keeps_frames else ()), *sorted(moved, key=lambda axis: wanted.find(axis.name))]


def check(output: Output) -> None:
    names = [axis.name for axis in output.axes]
    require_shape(
        "y" in names and "x" in names and (not output.suffix.startswith(".ome") or _can_be_named(output.axes))
    )


def _has_alpha(output: Output) -> bool:
    is_colour = output.axes[-1].name == "c"
    return output.alpha is not None and (is_colour or not _is_hyperstack(output))


def _stored_shape(output: Output) -> tuple[int, ...]:
    *others, last = shape = output.description.shape
    return shape if not _has_alpha(output) else (*others, last + 1) if output.axes[-1].name == "c" else (*shape, 2)


def _samples(output: Output) -> Array:
    array = output.array
    if output.alpha is None or not _has_alpha(output):
        return array
    return (np.concatenate if output.axes[-1].name == "c" else np.stack)([array, output.alpha], axis=-1)


def write(path: Path, output: Output) -> None:
    import tifffile

    header, axes, dtype, description = _header(output), output.axes, output.array.dtype, output.description
    shape = _stored_shape(output)
    is_planar = len(axes) > 2 and axes[-3].name == "c" and "SY" in header.letters
    letters = "".join(axis.name.upper() or "Q" for axis in axes) + "S" * (len(shape) - len(axes))
    letters = letters.replace("C", "S") if is_planar or letters.endswith("C") else letters
    is_colour = "S" in letters and any(axis.name == "c" and axis.length == 3 for axis in axes)
    options: dict[str, Any] = {
        "photometric": "rgb" if is_colour else "minisblack",
        "planarconfig": "separate" if is_planar else "contig" if "S" in letters else None,
        "iccprofile": fitting_profile(output) if is_colour else None,
        "extratags": metadata.geo_tags(description, header),
        **metadata.resolution_options(axes, header),
    }
    if description.no_data is not None:
        options["extratags"].append((metadata.NO_DATA, "s", 0, f"{description.no_data:.17g}", True))
    if _has_alpha(output):
        options["extrasamples"] = ["assocalpha" if description.premultiplied else "unassalpha"]
    if not _is_hyperstack(output):
        named = {"axes": letters} if set(header.letters) & set("TZC") and axes[-1].length > 1 else {}
        options["metadata"] = named | ({"alpha": True} if _has_alpha(output) else {})
    elif output.suffix.startswith(".ome") or header.kind == "ome" or not _suits_imagej(letters, shape, dtype):
        options |= {"ome": True, "metadata": {"axes": letters, **metadata.ome_metadata(axes)}}
    else:
        options |= {"imagej": True, "resolutionunit": None, **metadata.imagej_options(axes, header)}
        options["metadata"]["axes"] = letters
    tifffile.imwrite(path, shape=shape, dtype=dtype, **options)


def _suits_imagej(letters: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> bool:
    has_samples = letters.endswith("S")
    suits_type = (dtype == np.uint8 and shape[-1] == 3) if has_samples else dtype.name in _IMAGEJ_TYPES
    return (
        suits_type and bool(re.fullmatch("T?Z?C?YXS?", letters)) and math.prod(shape) * dtype.itemsize < _IMAGEJ_BYTES
    )


def fill(path: Path, output: Output, window: Window) -> None:
    import tifffile

    with tifffile.TiffFile(path) as file:
        offset = file.pages.first.dataoffsets[0]
    fill_raw(path, offset, _stored_shape(output), _samples(output), window)
