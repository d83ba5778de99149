"""Optical flow of shape (rows, columns, 2), horizontal part first: Middlebury files and their colour wheel."""

import struct
from pathlib import Path

import numpy as np

from proxlang.io.format import Format, Output, Source, Writer, as_picture, require_shape
from proxlang.io.stored import Array, Stored, picture

_TAG = b"PIEH"
_HEADER = struct.Struct("<4sii")
_UNKNOWN_ABOVE = 1e9

# Baker et al. (IJCV 2011) space red, yellow, green, cyan, blue and magenta by perceived difference.
_HUE_POSITIONS = np.cumsum([0, 15, 6, 4, 11, 13, 6])
_HUES = np.array([(1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 1, 1), (0, 0, 1), (1, 0, 1), (1, 0, 0)])


def read_flo(path: Path) -> Stored:
    """Unknown vectors become NaN."""
    data = path.read_bytes()
    if len(data) < _HEADER.size:
        raise ValueError("its header is incomplete")
    _, columns, rows = _HEADER.unpack_from(data)
    if min(rows, columns) < 1 or len(data) != _HEADER.size + 8 * rows * columns:
        raise ValueError(f"its {len(data)} bytes do not match the {rows} x {columns} vectors that its header promises")
    flow = np.frombuffer(data, "<f4", offset=_HEADER.size).reshape(rows, columns, 2).astype(np.float32)
    flow[(np.abs(flow) > _UNKNOWN_ABOVE).any(axis=-1)] = np.nan
    return picture(flow, motion=True)


def _read(source: Source) -> Stored:
    return read_flo(source.path)


def _write(path: Path, output: Output) -> None:
    flow = output.array
    vectors = np.where(np.isfinite(flow), flow, 10 * _UNKNOWN_ABOVE).astype("<f4")
    path.write_bytes(_HEADER.pack(_TAG, flow.shape[1], flow.shape[0]) + vectors.tobytes())


def _check(output: Output) -> None:
    require_shape(output.array.shape[2:] == (2,) and output.axes[-1].name == "c")


FLO = Format("Middlebury flow", (".flo",), _read, _TAG, Writer(_write, order=as_picture, check=_check), frames=True)


def flow_colours(flow: Array, longest: float | None = None) -> Array:
    """RGB in [0, 1]: hue is the direction, saturation the length against the longest, black unknown."""
    known = np.isfinite(flow).all(axis=-1, keepdims=True)
    right, down = np.moveaxis(np.where(known, flow, 0).astype(np.float32), -1, 0)
    length = np.hypot(right, down)
    saturation = np.minimum(length / (longest or length.max() or 1), 1)[..., None]
    position = np.arctan2(down, right) / (2 * np.pi) % 1 * (_HUE_POSITIONS[-1] - 1)
    hue = np.stack([np.interp(position, _HUE_POSITIONS, channel) for channel in _HUES.T], axis=-1)
    colours: Array = (1 - saturation * (1 - hue)) * known
    return colours
