"""Steps that several picture formats share. Arrays are (*frames, rows, columns, channels)."""

import io

import numpy as np

from proxlang.io.stored import Array, Declared, warn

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


def split_alpha(pixels: Array, opaque: float) -> tuple[Array, Array | None]:
    """The channels but the last; and that one from 0 to 1, unless all is opaque."""
    alpha = pixels[..., -1:]
    return pixels[..., :-1], np.divide(alpha, opaque, dtype=np.float32) if alpha.min() < opaque else None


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


def wants_indices(declared: Declared) -> bool:
    """Whether the input is a map of numbers, with no room for the colours of a palette."""
    return declared.kind != "image" and not (len(declared.axes) > 2 and set(declared.axes) - set(declared.grid))


def holds_labels(palette: Array, used: Array, kind: str | None, path: object) -> bool:
    """Whether a palette of RGB rows only shows indices. Grey ones mostly serve to pack grey levels into fewer bits."""
    if kind == "mask" and palette[:1].any():  # index 0 may then be the inside
        return False
    if not is_grey(palette):
        # A general palette of which only greys are used shows a grey picture; a lone black may be an empty map.
        return (
            not is_grey(palette[used[used < len(palette)].astype(int)]) or used.tolist() == [0] and not palette[0].any()
        )
    ramp = np.linspace(0, 255, len(palette))
    if not 2 < len(palette) < 128 or np.abs(palette[:, 0] - ramp).max() > 1:
        return False
    warn(
        f"'{path}': its palette is an even ramp of {len(palette)} greys, so it is read as the labels 0 to "
        f"{len(palette) - 1}; an input of the kind image gets the greys"
    )
    return True
