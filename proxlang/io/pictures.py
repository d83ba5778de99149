"""PNG, JPEG, BMP, GIF and WebP."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from proxlang.io.complaints import refusing_logged_errors
from proxlang.io.pixels import ORIENTATION_TAG, cmyk_to_rgb, is_grey, stack_frames, upright, without_alpha
from proxlang.io.stored import Array, Stored

if TYPE_CHECKING:
    from PIL import Image

PILLOW_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".bmp": "BMP", ".webp": "WEBP"}
_OPTIONS: dict[str, dict[str, object]] = {"JPEG": {"quality": 95, "subsampling": 0}, "WEBP": {"lossless": True}}


def read_picture(path: Path) -> Stored:
    from PIL import Image, UnidentifiedImageError

    try:
        image = Image.open(path, formats=("PNG", "JPEG", "BMP", "GIF", "WEBP"))
    except UnidentifiedImageError:
        raise ValueError("it is damaged, or not a picture of a known kind") from None
    with image:
        # A camera's further JPEG frames are previews and depth maps.
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        depth, colour_type = _png_header(path) if image.format == "PNG" else (8, None)
        if depth == 16:
            if count > 1:
                raise ValueError("animated 16-bit PNG is not supported; save it as a multi-page TIFF")
            return _read_deep_png(path, image)
        frames = []
        for index in range(count):
            image.seek(index)
            frames.append(from_pillow(image))
    stored = frames[0] if count == 1 else stack_frames(frames, [f"frame {n + 1}" for n in range(count)])
    if colour_type == 0 and depth < 8 and stored.array.dtype == np.uint8:
        white = 2**depth - 1
        return replace(stored, array=stored.array // (255 // white), white=white)
    return stored


def from_pillow(image: "Image.Image") -> Stored:
    """The current frame as it is displayed."""
    orientation = image.getexif().get(ORIENTATION_TAG)
    profile = image.info.get("icc_profile")
    indexed = image.mode in ("P", "PA")
    if image.has_transparency_data and not image.mode.startswith("I"):
        image = image.convert("LA" if image.mode in ("1", "L", "LA") else "RGBA")
    elif indexed or image.mode in ("YCbCr", "HSV", "LAB", "RGBX"):
        image = image.convert("RGB")
    pixels, transparent = np.atleast_3d(np.asarray(image)), False
    if image.mode == "1":
        pixels = pixels.view(np.uint8) != 0  # Pillow's true is the byte 255
    elif image.mode == "CMYK":
        pixels, profile = cmyk_to_rgb(pixels, profile), None
    elif image.mode in ("LA", "RGBA"):
        pixels, transparent = without_alpha(pixels, 255)
    if indexed and is_grey(pixels):
        pixels = pixels[..., :1]
    return Stored(upright(pixels, orientation), picture=True, transparent=transparent, icc_profile=profile)


def _png_header(path: Path) -> tuple[int, int | None]:
    with path.open("rb") as file:
        header = file.read(26)
    return header[24], header[25]


def _read_deep_png(path: Path, image: "Image.Image") -> Stored:
    """Pillow would cut 16-bit colour to 8 bits."""
    import imagecodecs

    with refusing_logged_errors("imagecodecs"):
        pixels, transparent = np.atleast_3d(imagecodecs.png_decode(path.read_bytes())), False
    if pixels.shape[-1] in (2, 4):
        pixels, transparent = without_alpha(pixels, 65535)
    pixels = upright(pixels, image.getexif().get(ORIENTATION_TAG))
    return Stored(pixels, picture=True, transparent=transparent, icc_profile=image.info.get("icc_profile"))


def write_picture(file: BinaryIO, pixels: Array, suffix: str, icc_profile: bytes | None) -> None:
    """Write uint8 or uint16 pixels of shape (rows, columns) or (rows, columns, 3 or 4)."""
    if pixels.dtype == np.uint16 and pixels.ndim == 3:
        import imagecodecs

        file.write(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
        return
    from PIL import Image

    name = PILLOW_FORMATS[suffix]
    options = dict(_OPTIONS.get(name, {}))
    if icc_profile and icc_profile[16:20] == (b"RGB " if pixels.ndim == 3 else b"GRAY"):
        options["icc_profile"] = icc_profile
    Image.fromarray(pixels).save(file, name, **options)
