"""From a TIFF's pages to one array: what its samples are, and which of them are absent."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from proxlang import machine
from proxlang.io.complaints import refusing_logged_errors
from proxlang.io.format import Source
from proxlang.io.formats.tiff.metadata import describe, ome_pixels
from proxlang.io.frames import channels_last, stack_frames
from proxlang.io.pixels import (
    ORIENTATION_TAG,
    cmyk_to_rgb,
    holds_labels,
    is_grey,
    split_alpha,
    upright,
    wants_indices,
)
from proxlang.io.stored import Array, Declared, OnDisk, Stored, Window, plain, warn

_PREMULTIPLIED, _STRAIGHT = 1, 2  # kinds of extra sample


def read(source: Source) -> Stored:
    import tifffile

    with refusing_logged_errors("tifffile"), tifffile.TiffFile(source.path) as file:
        parts = [series for series in file.series if not series.keyframe.is_reduced] or file.series
        if not parts:
            raise ValueError("it holds no picture")
        if len(parts) == 1 and _is_plain_array(parts[0], source.declared):
            return plain(_values(file, parts[0], source))
        if len(parts) == 1 and (parts[0].kind != "generic" or _colour_space(parts[0].keyframe) != "PALETTE"):
            return _series(file, parts[0], source)
        if all(series.kind == "generic" for series in parts):
            # Such pages are grouped by their format, not their order, and each has its own palette.
            pages = [
                page for page in (page.aspage() for page in file.pages) if not page.is_reduced and not page.is_mask
            ]
            stored = (Stored(page.asarray(), describe(file, "generic", page.axes, page.shape, page)) for page in pages)
            frames = [_as_meant(frame, file, page, source) for frame, page in zip(stored, pages, strict=True)]
        else:
            frames = [_series(file, series, source) for series in parts]
    return frames[0] if len(frames) == 1 else stack_frames(frames, [f"page {n + 1}" for n in range(len(frames))])


def join(sources: Sequence[Source]) -> Stored | None:
    """Each file of one OME image describes the whole of it."""
    import tifffile

    try:
        with refusing_logged_errors("tifffile"), tifffile.TiffFile(sources[0].path) as file:
            parts = _ome_files(file) if file.is_ome else set()
    except ValueError:  # the frame is read again, and named
        return None
    return read(sources[0]) if len(parts) > 1 and {source.path.name for source in sources} <= parts else None


def _ome_files(file: Any) -> set[str]:
    pixels = ome_pixels(file)
    return set() if pixels is None else {uuid.get("FileName", "") for uuid in pixels.findall(".//{*}UUID")} - {""}


def _is_plain_array(series: Any, declared: Declared) -> bool:
    """An array such as cost[y, x, l] that was saved from Python, whose pages and samples mean nothing."""
    if "Y" not in series.axes or "X" not in series.axes:
        return True
    if series.kind != "shaped" or len(series.shape) != len(declared.axes) or "axes" in series.parent.shaped_metadata[0]:
        return False
    return declared.kind is None and declared.axes[-1] not in (*declared.grid, "c")


def _values(file: Any, series: Any, source: Source) -> Array | OnDisk:
    """On MPI, only the pages or the rows that are asked for are read."""
    import tifffile

    shape, index = series.shape, file.series.index(series)
    if not source.declared.split or series.is_multifile:
        return np.asarray(series.asarray(maxworkers=machine.threads()))
    if series.dataoffset is not None:
        return np.asarray(np.memmap(source.path, file.byteorder + series.dtype.char, "r", series.dataoffset, shape))
    outer = next((count for count in range(len(shape)) if math.prod(shape[:count]) == len(series)), None)
    if outer is None or any(page is None for page in series):
        return np.asarray(series.asarray(maxworkers=1))

    def read_pages(window: Window) -> Array:
        numbers = np.arange(math.prod(shape[:outer])).reshape(shape[:outer])[window[:outer]]
        block = np.empty(np.broadcast_to(0, shape)[window].shape, series.dtype)
        with refusing_logged_errors("tifffile"), tifffile.TiffFile(source.path) as again:
            for place, number in np.ndenumerate(numbers):
                page = again.series[index][int(number)]
                block[place] = page.asarray(maxworkers=1).reshape(shape[outer:])[window[outer:]]
        return block

    return OnDisk(shape, series.dtype, read_pages)


def _series(file: Any, series: Any, source: Source) -> Stored:
    letters, declared = series.axes, source.declared
    if letters.endswith("XQ"):  # tifffile does not say what a last dimension of length one is
        is_channel = len(declared.axes) == len(letters) and declared.axes[-1] not in declared.grid
        letters = letters[:-1] + "S" if is_channel or len(declared.axes) < len(letters) else "Q" + letters[:-1]
    description = describe(file, series.kind, letters, series.shape, series.keyframe)
    stored = Stored(_values(file, series, source), description)
    absent = np.array([page is None for page in series] if series.kind == "ome" else [False])
    if absent.any():
        names = sorted(name for name in _ome_files(file) if not source.path.with_name(name).is_file())
        cause = f"{', '.join(names[:3])}{', ...' * (len(names) > 3)} cannot be found" if names else "it is incomplete"
        warn(f"'{source.path}': {cause}, so {absent.sum()} of its {absent.size} planes are NaN")
        stored = replace(stored, missing=np.repeat(absent, series.size // absent.size).reshape(series.shape))
    return _as_meant(stored, file, series.keyframe, source)


def _colour_space(page: Any) -> str:
    """Floats have no white to count down from, and some writers leave the tag out."""
    if "PhotometricInterpretation" not in page.tags or (page.photometric == 0 and page.dtype.kind == "f"):
        return "MINISBLACK"
    return str(getattr(page.photometric, "name", page.photometric))


def _meant_space(file: Any, page: Any) -> str:
    """ImageJ's lookup tables only show the values, and tifffile marks all booleans as white at zero."""
    space = _colour_space(page)
    is_from_python = file.is_shaped or file.is_ome or page.software.startswith("tifffile")
    if (file.is_imagej and space in ("MINISWHITE", "PALETTE")) or (page.dtype == bool and is_from_python):
        return "MINISBLACK"
    return "RGB" if space == "YCBCR" and page.compression.name in ("JPEG", "OJPEG") else space


def _as_meant(stored: Stored, file: Any, page: Any, source: Source) -> Stored:
    """In grey or RGB, upright, and with any alpha set apart."""
    integers = stored.array.dtype.kind == "u"
    white = 2**page.bitspersample - 1 if integers and isinstance(page.bitspersample, int) else None
    stored = stored.described(white=white, icc_profile=page.iccprofile)
    space, orientation = _meant_space(file, page), page.tags.valueof(ORIENTATION_TAG) or 1
    marks_alpha = bool(page.extrasamples) and page.extrasamples[-1] in (_PREMULTIPLIED, _STRAIGHT)
    if space in ("MINISBLACK", "RGB") and orientation == 1 and not marks_alpha:
        return stored
    turned = channels_last(stored)
    pixels, alpha = upright(turned.array, orientation), None
    if marks_alpha and _is_alpha(pixels[..., -1], white or 1, file, page):
        pixels, alpha = split_alpha(pixels, white or 1)
        turned = turned.described(premultiplied=page.extrasamples[-1] == _PREMULTIPLIED)
    elif space in ("MINISBLACK", "RGB") and orientation == 1:
        return stored
    turned = _in_grey_or_rgb(replace(turned, array=pixels, alpha=alpha), space, page, source)
    *frames, y, x, channels = turned.description.axes
    if orientation != 1:  # the map, if there is one, was for the pixels as they are stored
        y, x = (replace(x, name="y"), replace(y, name="x")) if orientation > 4 else (y, x)
        y, x = replace(y, direction=None), replace(x, direction=None)
        turned = turned.described(world="", header=replace(turned.description.header, geo={}))
    missing = None if turned.missing is None else upright(turned.missing, orientation)[..., : turned.array.shape[-1]]
    return replace(turned, missing=missing).described(
        axes=(*frames, y, x, replace(channels, length=turned.array.shape[-1]))
    )


def _is_alpha(samples: Array, opaque: float, file: Any, page: Any) -> bool:
    """tifffile marks any fourth sample as alpha unless it is told otherwise; of 8-bit pixels that is mostly true."""
    if samples.min() < 0 or samples.max() > opaque:
        return False
    by_default = file.is_shaped and page.extrasamples[-1] == _STRAIGHT and page.samplesperpixel == 4
    if not by_default or file.shaped_metadata[0].get("alpha"):
        return True
    return bool(samples.min() == opaque) or (samples.dtype == np.uint8 and page.planarconfig == 1)


def _in_grey_or_rgb(stored: Stored, space: str, page: Any, source: Source) -> Stored:
    pixels, white = stored.array, stored.description.white
    if space in ("MINISBLACK", "RGB"):
        return stored
    if space == "MINISWHITE" and pixels.dtype.kind in "bu":
        if source.declared.kind == "mask":
            warn(f"'{source.path}' stores white as 0; the mask is 1 where a viewer shows white")
        return replace(stored, array=~pixels if white is None else white - pixels)
    if space == "PALETTE" and pixels.shape[-1] == 1:
        palette = page.colormap.T
        # The table always has 16 bits, but most hold 8-bit colours, shifted up or not.
        if palette.max() < 256:
            palette = palette.astype(np.uint8)
        elif np.all((palette % 256 == 0) | (palette % 257 == 0)):
            palette = (palette >> 8).astype(np.uint8)
        coarse = palette if palette.dtype == np.uint8 else (palette >> 8).astype(np.uint8)
        if wants_indices(source.declared) and holds_labels(
            coarse, np.unique(pixels), source.declared.kind, source.path
        ):
            return stored.described(palette=coarse[:256].tobytes())
        colours = np.take(palette, pixels[..., 0], axis=0)
        return replace(stored, array=colours[..., :1] if is_grey(colours) else colours).described(
            white=None, no_data=None
        )
    if space == "SEPARATED" and pixels.shape[-1] == 4:
        return replace(stored, array=cmyk_to_rgb(pixels, stored.description.icc_profile)).described(icc_profile=None)
    raise ValueError(f"its colour space ({space}) is not supported; save it as grey or RGB")
