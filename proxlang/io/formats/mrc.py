"""MRC and CCP4 maps, tomograms and stacks. Lengths are in ångström."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from proxlang.io.description import Axis, Description, measured_axis
from proxlang.io.format import Format, Output, Source, Writer, as_its_input, as_picture, require_shape
from proxlang.io.stored import Stored

_NAME = "MRC"
_MAPS, _STARTS = ("maps", "mapr", "mapc"), ("nzstart", "nystart", "nxstart")  # of sections, rows and columns
_TYPES = ("int8", "uint8", "int16", "uint16", "float32", "complex64")


def _read(source: Source) -> Stored:
    import mrcfile

    is_mapped = source.declared.split and source.path.suffix.lower() != ".gz"
    with mrcfile.open(source.path, header_only=bool(is_mapped)) as file:
        header, array = file.header.copy(), file.data
        offset = header.nbytes + int(header.nsymbt)
    if is_mapped:
        dtype, shape = mrcfile.utils.data_dtype_from_header(header), mrcfile.utils.data_shape_from_header(header)
        array = np.asarray(np.memmap(source.path, dtype, "r", offset, shape))
    order = [int(header[key]) for key in _MAPS]
    names = ["xyz"[index - 1] for index in order] if sorted(order) == [1, 2, 3] else list("zyx")
    axes: list[Axis] = []
    for length, name, key in zip(array.shape[::-1], names[::-1], _STARTS[::-1], strict=False):
        step = float(header.cella[name]) / (int(header[f"m{name}"]) or np.inf)
        axes.insert(0, measured_axis(length, name, step, "Å", float(header.origin[name]) + int(header[key]) * step))
    return Stored(array, Description((*map(Axis, array.shape[:-3]), *axes), header=header))


def _order(output: Output) -> Sequence[Axis]:
    like_input = as_its_input(output, _NAME)
    if like_input and len(like_input) == len(output.model):
        return like_input
    axes = list(as_picture(output, by_name=True))
    return [axes[-1], *axes[:-1]] if axes and axes[-1].name == "c" else axes  # channels become sections


def _write(path: Path, output: Output) -> None:
    import mrcfile

    array, before = output.array, output.header(_NAME)
    if array.dtype.name not in _TYPES:
        array = array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)
    is_as_before = before is not None and [axis.name for axis in output.axes] == [axis.name for axis in output.model]
    with mrcfile.new(path) as file:
        file.set_data(np.ascontiguousarray(array))
        header = file.header
        for key in ("ispg", "cellb", *_MAPS, *_STARTS) if is_as_before else ():
            header[key] = before[key]
        lengths = (1, *array.shape)[-3:]
        for axis, length, mapping, key in zip((Axis(1), *output.axes)[-3:], lengths, _MAPS, _STARTS, strict=True):
            name, axis = "zyx"[_MAPS.index(mapping)], axis.in_unit("Å")
            name = "xyz"[int(header[mapping]) - 1] if int(header[mapping]) in (1, 2, 3) else name
            step = abs(axis.step or 0.0)
            header[f"m{name}"], header.cella[name] = length, length * step
            origin = (axis.start or 0.0) - int(header[key]) * step
            header.origin[name] = origin if abs(origin) > 1e-6 * step else 0
        if header.ispg == 0:  # a stack of pictures has one section to its cell
            header.cella.z, header.mz = header.cella.z / header.mz, 1


def _check(output: Output) -> None:
    require_shape(2 <= len(output.axes) <= 4)


MRC = Format(
    _NAME,
    (".mrc", ".mrcs", ".map", ".rec", ".ccp4", ".mrc.gz", ".map.gz"),
    _read,
    writer=Writer(_write, "typed", _order, _check, complex=True),
    read_only=(".mrc.gz", ".map.gz"),
    library="mrcfile",
)
