"""TIFF: any depth, floats, pages and ImageJ hyperstacks."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from proxlang.io.complaints import refusing_logged_errors
from proxlang.io.pixels import ORIENTATION_TAG, cmyk_to_rgb, is_grey, stack_frames, upright, without_alpha
from proxlang.io.stored import Array, Declared, Stored

_ALPHA_SAMPLES = (1, 2)


def read_tiff(path: Path, declared: Declared) -> Stored:
    import tifffile

    with refusing_logged_errors("tifffile"), tifffile.TiffFile(path) as file:
        parts = [series for series in file.series if not series.keyframe.is_reduced] or file.series
        if not parts:
            raise ValueError("it holds no picture")
        if len(parts) == 1 and _is_plain_array(parts[0], declared):
            return Stored(parts[0].asarray())
        if len(parts) == 1 and (parts[0].kind != "generic" or _colour_space(parts[0].keyframe) != "PALETTE"):
            return _as_displayed(parts[0].asarray(), parts[0].axes, parts[0].keyframe)
        if all(series.kind == "generic" for series in parts):
            # Such pages are grouped by their format, not their order, and each has its own palette.
            pages = [page.aspage() for page in file.pages]
            frames = [_as_displayed(page.asarray(), page.axes, page) for page in pages if not page.is_reduced]
        else:
            frames = [_as_displayed(series.asarray(), series.axes, series.keyframe) for series in parts]
    return frames[0] if len(frames) == 1 else stack_frames(frames, [f"page {n + 1}" for n in range(len(frames))])


def _is_plain_array(series: Any, declared: Declared) -> bool:
    """An array such as cost[y, x, l] that was saved from Python, whose pages and samples mean nothing."""
    if series.kind != "shaped" or len(series.shape) != len(declared.axes):
        return False
    return declared.kind is None and declared.axes[-1] not in (*declared.grid, "c")


def _as_displayed(array: Array, axes: str, page: Any) -> Stored:
    channel = next((name for name in "SC" if name in axes), None)
    pixels = np.moveaxis(array, axes.index(channel), -1) if channel else array[..., None]
    if pixels.ndim < 3:
        pixels = pixels[None]
    integers = pixels.dtype.kind == "u"
    white = 2**page.bitspersample - 1 if integers and isinstance(page.bitspersample, int) else None
    stored = Stored(pixels, picture=True, white=white, icc_profile=page.iccprofile)
    if page.extrasamples and page.extrasamples[-1] in _ALPHA_SAMPLES:
        pixels, transparent = without_alpha(pixels, white or 1)
        stored = replace(stored, array=pixels, transparent=transparent)
    stored = _in_grey_or_rgb(stored, page)
    return replace(stored, array=upright(stored.array, page.tags.valueof(ORIENTATION_TAG)))


def _colour_space(page: Any) -> str:
    """Floats have no white to count down from, and some writers leave the tag out."""
    if "PhotometricInterpretation" not in page.tags or (page.photometric == 0 and page.dtype.kind == "f"):
        return "MINISBLACK"
    return str(getattr(page.photometric, "name", page.photometric))


def _in_grey_or_rgb(stored: Stored, page: Any) -> Stored:
    pixels = stored.array
    space = _colour_space(page)
    if space in ("MINISBLACK", "RGB") or (space == "YCBCR" and page.compression.name in ("JPEG", "OJPEG")):
        return stored
    if space == "MINISWHITE" and pixels.dtype.kind in "bu":
        return replace(stored, array=~pixels if stored.white is None else stored.white - pixels)
    if space == "PALETTE" and pixels.shape[-1] == 1:
        palette = page.colormap.T
        # The table always has 16 bits, but most hold 8-bit colours, shifted up or not.
        if palette.max() < 256:
            palette = palette.astype(np.uint8)
        elif np.all((palette % 256 == 0) | (palette % 257 == 0)):
            palette = (palette >> 8).astype(np.uint8)
        colours = np.take(palette, pixels[..., 0], axis=0)
        return replace(stored, array=colours[..., :1] if is_grey(colours) else colours, white=None)
    if space == "SEPARATED" and pixels.shape[-1] == 4:
        return replace(stored, array=cmyk_to_rgb(pixels, stored.icc_profile), icc_profile=None)
    raise ValueError(f"its colour space ({space}) is not supported; save it as grey or RGB")


def write_tiff(file: BinaryIO, pixels: Array, has_channels: bool, icc_profile: bytes | None) -> None:
    import tifffile

    colour = has_channels and pixels.shape[-1] == 3
    tifffile.imwrite(
        file,
        pixels,
        photometric="rgb" if colour else "minisblack",
        planarconfig="contig" if has_channels else None,
        iccprofile=icc_profile if colour and icc_profile and icc_profile[16:20] == b"RGB " else None,
    )
