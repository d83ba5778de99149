"""Putting the ranks' parts of a result together, in memory or in a file."""

from __future__ import annotations

import contextlib
from pathlib import Path

import numpy as np

from proxlang.errors import InputError
from proxlang.graph.axes import Array, Axes
from proxlang.graph.slab import Slab
from proxlang.io.atomic import replacing
from proxlang.io.outputs import Origins, write_result
from proxlang.io.reading import cause_of, suffix_of
from proxlang.mpi.team import MpiTeam


def gathered(slab: Slab, own: Array, axes: Axes) -> Array:
    """The whole array, on every rank."""
    return np.concatenate(slab.team.share(own), axes.index(slab.axis)) if slab.axis in axes else own


def _write_rows(slab: Slab, path: Path, own: Array, dimension: int) -> None:
    """Rank 0 lays out a new file and puts it in place once every rank has filled in its rows."""
    shape, team = (*own.shape[:dimension], slab.length, *own.shape[dimension + 1 :]), slab.team
    with contextlib.ExitStack() as stack:
        layout = None
        if team.rank == 0:
            file = stack.enter_context(replacing(path))
            header = {"descr": np.lib.format.dtype_to_descr(own.dtype), "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            file.flush()
            layout = file.name, file.tell()
        name, start = team.share(layout)[0] or ("", 0)
        row_bytes = own.nbytes // int(np.prod(own.shape[: dimension + 1]))
        with open(name, "r+b") as part:
            for count, index in enumerate(np.ndindex(shape[:dimension])):
                part.seek(start + (count * slab.length + slab.rows_of(team.rank)[0]) * row_bytes)
                part.write(np.ascontiguousarray(own[index]).data)
        team.share(None)


def write_slabs(slab: Slab, path: str, own: Array, axes: Axes, origins: Origins, name: str) -> None:
    """A .npy file is written in parts; for any other format rank 0 gathers the result."""
    team = slab.team
    if isinstance(team, MpiTeam) and slab.axis in axes:
        if suffix_of(Path(path)) == ".npy":
            try:
                return _write_rows(slab, Path(path).expanduser(), own, axes.index(slab.axis))
            except OSError as error:
                raise InputError(f"rank {team.rank} cannot write '{path}': {cause_of(error)}") from None
        if parts := team.hand_in(own):
            own = np.concatenate(parts, axes.index(slab.axis))
    if team.rank == 0:
        write_result(path, own, axes, origins, name)
    return None
