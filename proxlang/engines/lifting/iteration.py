"""One over-relaxed primal-dual step on the lifted problem, with diagonal step sizes."""

from __future__ import annotations

import math

import numpy as np

from proxlang.atoms.roots import onto_simplex
from proxlang.engines.lifting.epigraphs import onto_conjugate, onto_parabola
from proxlang.engines.lifting.hulls import Outline
from proxlang.engines.lifting.layout import FIRST, LAST, Flux, Layout, at, difference, neighbour, next_layer, own
from proxlang.graph.axes import Array
from proxlang.kernel.expr import (
    TINY,
    ZERO,
    Expr,
    Field,
    add_up,
    clip,
    coord,
    equal,
    maximum,
    minimum,
    real,
    scalar,
    span,
    where,
)
from proxlang.kernel.form import Kernel, Step, Store
from proxlang.kernel.vector import Vector

# The columns of the schedule.
RELAXATION, PACE = scalar(0, "relaxation"), scalar(1, "pace")
FLUSH = 1e-25  # over-relaxed values decay geometrically, and subnormal numbers are slow


def schedule(done: int, count: int, restarted_intervals: int = 0) -> Array:
    """The best ratio of dual to primal steps grows with the accuracy that has been reached. With restarts it soon stops
    growing unless the intervals are few, since mass has far to go. The last step is not over-relaxed, so that it ends
    within the sets."""
    relaxation, pace = 1.9, min(1.4 * math.sqrt(1 + done / 100), 10.0)
    if restarted_intervals:
        relaxation, pace = 1.95, max(2.8, min(1.6 * pace, 19 / restarted_intervals))
    rows = np.tile([relaxation, pace], (count, 1))
    rows[-1, 0] = 1
    return rows


def _relaxed(array: Field, new: Expr) -> Store:
    return Store(array, array.at() + RELAXATION * (new - array.at()) + FLUSH - FLUSH)


def _extrapolated(before: Expr, after: Expr) -> Expr:
    """`2 new - old`, from a sum of values that have been over-relaxed already."""
    return before + (2 / RELAXATION) * (after - before)


def _primal_step(array: Field, bar: Field, new: Expr) -> list[Store]:
    return [_relaxed(array, new), Store(bar, 2 * new - array.at())]


def _divergence(layout: Layout) -> Expr:
    return add_up(
        p.at() - where(coord(axis) > 0, neighbour(p, axis, -1), 0.0)
        for flux in layout.fluxes
        for p, axis in zip(flux.p, flux.axes, strict=True)
    )


def _primal(layout: Layout, outline: Outline) -> Kernel:
    v, c, r, balance = layout.v, layout.c, layout.r, own(layout.balance) * PACE
    flux_weight = 2 * sum(len(flux.axes) for flux in layout.fluxes)
    first = equal(coord("i"), FIRST.at())
    if layout.model.monotone:
        # Here r[i] is the multiplier of v[i + 1] <= v[i].
        (_, left, _), (_, right, _) = layout.knots(outline)
        force = _divergence(layout) - (right - left) + r.at() - where(first, 0.0, neighbour(r, "i", -1))
        new = clip(v.at() + force * (1 / (balance * (flux_weight + 2))), 0.0, 1.0)
        return Kernel("primal", layout.cells, layout.dtype, tuple(_primal_step(v, layout.v_bar, new)))
    new_v = clip(v.at() + (_divergence(layout) - r.at()) * (1 / (balance * (flux_weight + 1))), 0.0, 1.0)
    heights = [flux.a for flux in layout.fluxes if flux.a]
    force = 0.5 * (r.at() + neighbour(r, "i", -1))
    force += add_up(a.at() - neighbour(a, "i", -1) for a in (layout.b, *heights))
    # r sees the mean of two layers and b their difference. These are orthogonal, so the two cost one unit of step.
    step = 1 / (balance * (1 + 2 * len(heights)))
    new_c = where(first, 1.0, clip(c.at() + force * step, 0.0, 1.0))
    stores = _primal_step(v, layout.v_bar, new_v) + _primal_step(c, layout.c_bar, new_c)
    return Kernel("primal", layout.cells, layout.dtype, tuple(stores))


def _multipliers(layout: Layout, flux: Flux) -> Kernel:
    owner, pace = flux.owner.at(), at(layout.balance, n=flux.owner.at()) * PACE
    step = 1 / (pace * real(flux.high.at() - flux.low.at() + 1))
    moved = [mu.at() + step * flux.pair_sum(p) for mu, p in zip(flux.mu, flux.p, strict=True)]
    norm, stores = Vector.of(*moved).norm(), []
    if flux.shares:
        share = ZERO
        for n, array in flux.shares.items():
            share = where(equal(owner, n), array.at(), share)
        allowed = flux.length.at() - step * share
        kept = clip(0.5 * (norm + allowed), 0.0, norm)
        stores.append(_relaxed(flux.length, maximum(kept, allowed)))
    else:
        kept = maximum(norm - step * at(flux.price, n=owner), 0.0)
    factor = kept / maximum(norm, TINY)
    stores += [_relaxed(mu, entry * factor) for mu, entry in zip(flux.mu, moved, strict=True)]
    return Kernel("multipliers", flux.pair_space, layout.dtype, tuple(stores))


def _shares(layout: Layout, flux: Flux) -> Kernel:
    """How joined channels divide the price of a jump."""
    first, moved, stores = min(flux.shares), [], []
    most = real(at(flux.pairs_end, n=first) - at(flux.pairs_begin, n=first))
    for n in flux.shares:
        most = maximum(most, real(at(flux.pairs_end, n=n) - at(flux.pairs_begin, n=n)))
    step = at(layout.balance, n=first) * PACE / most
    for n, share in flux.shares.items():
        total = flux.over_pairs("sum", n, flux.length.at())
        stores.append(Store(flux.lengths[n], total))
        moved.append(share.at() + step * _extrapolated(flux.lengths[n].at(), total))
    projected = onto_simplex(Vector.of(*moved), minimum(at(flux.price, n=first), 1 / TINY))
    stores += map(_relaxed, flux.shares.values(), projected.entries)
    return Kernel("shares", layout.grid, layout.dtype, tuple(stores))


def _flux_step(layout: Layout, flux: Flux, mass: Expr) -> list[Store]:
    slopes, stores, row_sum = [difference(layout.v_bar, axis) for axis in flux.axes], [], real(2)
    if layout.base:
        slopes = [slope + difference(layout.base, axis) for slope, axis in zip(slopes, flux.axes, strict=True)]
    if flux.mu:
        begin, end = flux.cover_begin.at(), flux.cover_end.at()
        pair = at(flux.covering, **{flux.covering.axes[0]: coord("j")})
        for k, (mu, jump) in enumerate(zip(flux.mu, flux.jumps, strict=True)):
            total = span("sum", "j", begin, end, at(mu, **{flux.pair_axis: pair}))
            slopes[k] -= _extrapolated(jump.at(), total)
            stores.append(Store(jump, total))
        row_sum += real(end - begin)
    step, radius = own(layout.balance) * PACE / row_sum, own(flux.radius)
    moved = [p.at() + step * slope for p, slope in zip(flux.p, slopes, strict=True)]
    norm = Vector.of(*moved).norm()
    if flux.a:
        length, height = onto_parabola(norm, flux.a.at() - step * mass, own(flux.curve), radius)
        stores.append(_relaxed(flux.a, height))
    else:
        length = minimum(norm, radius)
    projected = [entry * (length / maximum(norm, TINY)) for entry in moved]
    if len(moved) == 1:
        projected = [clip(moved[0], -length, length)]
    return stores + list(map(_relaxed, flux.p, projected))


def _dual(layout: Layout, outline: Outline) -> Kernel:
    r, b, v_bar, step = layout.r, layout.b, layout.v_bar, 0.5 * own(layout.balance) * PACE
    if layout.model.monotone:
        mass, moved = ZERO, maximum(r.at() + step * (neighbour(v_bar, "i", 1) - v_bar.at()), 0.0)
        stores = [_relaxed(r, where(equal(coord("i"), LAST.at()), 0.0, moved))]
    else:
        above = next_layer(layout.c_bar)
        mass = layout.c_bar.at() - above
        point = r.at() + step * (v_bar.at() - above - 0.5 * mass), b.at() - 0.5 * step * mass
        newton_steps = 4 if layout.dtype == "float32" else 5
        stores = list(map(_relaxed, (r, b), onto_conjugate(layout.knots(outline), *point, newton_steps)))
    stores += [store for flux in layout.fluxes for store in _flux_step(layout, flux, mass)]
    return Kernel("dual", layout.cells, layout.dtype, tuple(stores))


def iteration(layout: Layout, outline: Outline) -> list[Step]:
    steps: list[Step] = [_primal(layout, outline)]
    steps += [_multipliers(layout, flux) for flux in layout.fluxes if flux.mu]
    return [*steps, _dual(layout, outline), *(_shares(layout, flux) for flux in layout.fluxes if flux.shares)]


def averaging(layout: Layout) -> tuple[Kernel, Kernel]:
    """The first mixes the iterate into a mean, with the weight in the schedule. The second restarts from that mean."""
    means, weight = {array: layout.on_cells(f"mean_{array.name}") for array in layout.state}, scalar(0, "weight")
    mixed = (Store(mean, (1 - weight) * mean.at() + weight * array.at()) for array, mean in means.items())
    restored = (Store(array, mean.at()) for array, mean in means.items())
    return (
        Kernel("average", layout.cells, layout.dtype, tuple(mixed)),
        Kernel("restart", layout.cells, layout.dtype, tuple(restored)),
    )
