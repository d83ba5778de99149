"""Putting the ranks' parts of a result together, in memory or in a file."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from proxlang.graph.axes import Array, Axes
from proxlang.graph.slab import Slab
from proxlang.io.atomic import flush, replacing_path
from proxlang.io.lineage import Origins, as_lineage
from proxlang.io.outputs import Target, reporting, write_result
from proxlang.mpi.team import MpiTeam


def gathered(slab: Slab, own: Array, axes: Axes) -> Array:
    """The whole array, on every rank."""
    return np.concatenate(slab.team.share(own), axes.index(slab.axis)) if slab.axis in axes else own


def _write_in_turn(slab: Slab, target: Target, own: Array, axes: Axes, origins: Origins, name: str) -> None:
    """Rank 0 lays out a new file, and puts it in place once every rank has filled in its rows.

    Slabs share pages of a file and chunks of a store, and two machines that write one page over NFS lose values. So
    one rank at a time opens the file, writes, flushes and closes it, which every network file system keeps in order.
    """
    team, rows, writer = slab.team, slice(*slab.rows_of(slab.team.rank)), target.writer
    lengths = dict(zip(axes, own.shape, strict=True)) | {slab.axis: slab.length}
    output = target.prepared(own, lengths, as_lineage(origins), name, team)
    window = tuple(rows if axis.fills == slab.axis else slice(None) for axis in output.axes)
    if output.alpha is not None and output.alpha.shape[window.index(rows)] > 1:
        output = replace(output, alpha=output.alpha[window])
    with contextlib.ExitStack() as stack:
        path = stack.enter_context(replacing_path(target.path)) if team.rank == 0 else None
        if path is not None:
            writer.write(path, output)
            flush(path)
        temporary = team.first(path)
        assert temporary is not None and writer.fill is not None
        for turn in range(team.ranks):
            if turn == team.rank:
                if not temporary.exists():
                    raise ValueError(
                        f"rank {turn} does not see the folder that rank 0 writes to; use one that all share"
                    )
                writer.fill(temporary, output, window)
                flush(temporary)
            team.share(None)


def write_slabs(slab: Slab, path: str, own: Array, axes: Axes, origins: Origins, name: str) -> None:
    """Where the format allows it, each rank writes its own rows; otherwise rank 0 gathers the result."""
    team = slab.team
    if isinstance(team, MpiTeam) and slab.axis in axes:
        with reporting(path):
            if (target := Target.at(path)).writer.fill:
                return _write_in_turn(slab, target, own, axes, origins, name)
        if parts := team.hand_in(own):
            own = np.concatenate(parts, axes.index(slab.axis))
    if team.rank == 0:
        write_result(path, own, axes, origins, name)
    return None
