"""Steps that several picture formats share. Arrays are (*frames, rows, columns, channels)."""

import io
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from proxlang.io.stored import Array, Stored, describe_shape

ORIENTATION_TAG = 274


def upright(pixels: Array, orientation: object) -> Array:
    """Turn the pixels as a viewer would, given the EXIF or TIFF orientation."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(-3, -2)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[..., ::-1, :]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[..., ::-1, :, :]
    return pixels


def without_alpha(pixels: Array, opaque: float) -> tuple[Array, bool]:
    """The channels but the last, and whether any pixel was transparent."""
    return pixels[..., :-1], bool(pixels[..., -1].min() < opaque)


def is_grey(pixels: Array) -> bool:
    """Whether all channels are equal."""
    first = pixels[..., 0]
    return all(
        np.array_equal(first, pixels[..., channel], equal_nan=pixels.dtype.kind == "f")
        for channel in range(1, pixels.shape[-1])
    )


def cmyk_to_rgb(inks: Array, icc_profile: bytes | None) -> Array:
    """Through the embedded profile for 8-bit inks; otherwise as ideal inks on white paper."""
    if icc_profile and inks.dtype == np.uint8:
        from PIL import Image, ImageCms

        column = Image.frombytes("CMYK", (inks.shape[-2], inks.size // (4 * inks.shape[-2])), inks.tobytes())
        press = ImageCms.ImageCmsProfile(io.BytesIO(icc_profile))
        colours = ImageCms.profileToProfile(column, press, ImageCms.createProfile("sRGB"), outputMode="RGB")
        return np.asarray(colours).reshape(*inks.shape[:-1], 3)
    if inks.dtype.kind != "u":
        raise ValueError(f"CMYK in {inks.dtype} is not supported; save it as RGB")
    full = np.iinfo(inks.dtype).max
    paper = (full - inks[..., 3:]).astype(np.float32) / full
    rgb: Array = np.rint((full - inks[..., :3]) * paper).astype(inks.dtype)
    return rgb


def stack_frames(frames: Sequence[Stored], names: Sequence[str]) -> Stored:
    """Join frames along a new first axis. Grey frames may stand among colour ones."""
    first = frames[0]
    shape = first.array.shape
    if first.picture and any(frame.array.shape[-1:] == (3,) for frame in frames):
        shape = (*shape[:-1], 3)
    stacked = np.empty((len(frames), *shape), first.array.dtype.newbyteorder("="))
    for index, (frame, name) in enumerate(zip(frames, names, strict=True)):
        fits = frame.array.shape == shape or (frame.picture and frame.array.shape == (*shape[:-1], 1))
        if not fits or frame.picture != first.picture:
            raise ValueError(f"{name} is {_size(frame)}, but {names[0]} is {_size(first)}")
        if (frame.array.dtype.name, frame.white) != (first.array.dtype.name, first.white):
            raise ValueError(f"{name} and {names[0]} differ in bit depth")
        stacked[index] = frame.array
    return replace(first, array=stacked, transparent=any(frame.transparent for frame in frames))


def _size(frame: Stored) -> str:
    shape = frame.array.shape
    return describe_shape(shape[:-1] if frame.picture and shape[-1] == 1 else shape)
