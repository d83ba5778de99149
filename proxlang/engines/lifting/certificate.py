"""Both sides of the lifted problem's duality gap, at any iterate, and real values from its layers."""

from __future__ import annotations

from proxlang.engines.lifting import epigraphs
from proxlang.engines.lifting.hulls import Outline
from proxlang.engines.lifting.layout import BEGIN, END, FIRST, Flux, Layout, at, difference, neighbour, next_layer, own
from proxlang.kernel.expr import (
    ONE,
    TINY,
    ZERO,
    Expr,
    Field,
    add_up,
    clip,
    coord,
    equal,
    fold,
    maximum,
    minimum,
    real,
    span,
    substitute,
    where,
)
from proxlang.kernel.form import Kernel, Step, Store, Total
from proxlang.kernel.vector import Vector

LOWER, UPPER, JUMPS, MAGNITUDE, UNLIMITED = (
    Field(name, (), "float64") for name in ("lower", "upper", "jump_cost", "magnitude", "unlimited")
)
TOTALS = (LOWER, UPPER, JUMPS, MAGNITUDE, UNLIMITED)


def _norm(arrays: list[Field]) -> Expr:
    return Vector.of(*(array.at() for array in arrays)).norm()


def _shrink(layout: Layout, flux: Flux) -> Field:
    return Field(f"shrink{flux.tag}", layout.grid, "float64")


def _ratio(length: Expr, limit: Expr) -> Expr:
    return where(length > 0, length / limit, 0.0)


def _feasible(layout: Layout) -> Kernel:
    """The factor that takes P into its set at each point, and what the multipliers pay for jumps."""
    stores, paid = [], []
    for flux in layout.fluxes:
        excess = [ONE, span("max", "i", 0, at(END, n=layout.count - 1), _ratio(_norm(flux.p), own(flux.radius)))]
        if flux.mu:
            summed, members = Vector.of(*map(flux.pair_sum, flux.p)).norm(), flux.group.members
            jumps = [_ratio(flux.over_pairs("max", n, summed), at(flux.price, n=n)) for n in members]
            excess += [add_up(jumps)] if flux.shares else jumps
            lengths = {n: flux.over_pairs("sum", n, _norm(flux.mu)) for n in members}
            prices = [where(length > 0, length * at(flux.price, n=n), 0.0) for n, length in lengths.items()]
            paid.append(fold("max" if flux.shares else "sum", prices))
        stores.append(Store(_shrink(layout, flux), 1 / fold("max", excess)))
    return Kernel("feasible", layout.grid, "float64", tuple(stores), (Total(JUMPS, "sum", add_up(paid)),))


def _lower(layout: Layout, outline: Outline) -> Kernel:
    """With P fixed, the best choice of all other duals is explicit: each point takes its cheapest value."""
    divergence, below, curvature = [], [], []
    for flux in layout.fluxes:
        shrink = _shrink(layout, flux)
        for p, axis in zip(flux.p, flux.axes, strict=True):
            behind = where(coord(axis) > 0, neighbour(shrink, axis, -1), 0.0)
            divergence.append(shrink.at() * p.at() - where(coord(axis) > 0, behind * neighbour(p, axis, -1), 0.0))
            below.append(substitute(divergence[-1], {"i": coord("j")}))
        if flux.a:
            curvature.append(own(flux.curve) * epigraphs.squares([shrink.at() * p.at() for p in flux.p]))
    passed = span("sum", "j", at(BEGIN), coord("i"), add_up(below))
    cost = -passed - epigraphs.conjugate(layout.knots(outline), add_up(divergence)) - add_up(curvature)
    cheapest = span("min", "i", at(BEGIN), at(END), cost)
    totals = Total(LOWER, "sum", cheapest), Total(MAGNITUDE, "sum", abs(cheapest) + at(layout.balance))
    return Kernel("lower_bound", layout.along("n"), "float64", totals=totals)


def _ordered(layout: Layout) -> Kernel:
    """Running minima make the layers fall. They go to the arrays of the extrapolation, which are free now."""
    v, c = (at(array, i=coord("j")) for array in (layout.v, layout.v if layout.model.monotone else layout.c))
    before = minimum(span("min", "j", FIRST.at(), coord("i"), minimum(v, c)), 1.0)
    if layout.model.monotone:
        return Kernel("order", layout.cells, layout.dtype, (Store(layout.v_bar, clip(layout.v.at(), 0.0, before)),))
    reached = where(equal(coord("i"), FIRST.at()), 1.0, clip(layout.c.at(), 0.0, before))
    stores = Store(layout.c_bar, reached), Store(layout.v_bar, clip(layout.v.at(), 0.0, reached))
    return Kernel("order", layout.cells, layout.dtype, stores)


def _mass_and_moment(layout: Layout) -> tuple[Expr, Expr]:
    v = layout.v_bar
    if layout.model.monotone:
        return where(equal(coord("i"), FIRST.at()), 1.0, v.at()) - next_layer(v), v.at() - next_layer(v)
    return layout.c_bar.at() - next_layer(layout.c_bar), v.at() - next_layer(layout.c_bar)


def _upper(layout: Layout, outline: Outline) -> Kernel:
    """A quadratic makes the lifted energy infinite until it has converged exactly. The gap is then taken against duals
    up to twice as long as the present ones, and `UNLIMITED` says that this limit was reached."""
    mass, moment = _mass_and_moment(layout)
    parts, unlimited = [mass * epigraphs.value(layout.knots(outline), moment / maximum(mass, TINY))], [ZERO]
    for flux in layout.fluxes:
        slopes = [difference(layout.v_bar, axis) for axis in flux.axes]
        slope = Vector.of(*(s - jump.at() for s, jump in zip(slopes, flux.jumps, strict=True)) if flux.mu else slopes)
        length, radius = slope.norm(), own(flux.radius)
        if flux.a:
            curve = own(flux.curve) * mass
            best, endless = length / maximum(2 * curve, TINY), radius > 1 / TINY
            reach = where(endless & (mass < 1), 2 * _norm(flux.p) + own(layout.balance), radius)
            parts.append(minimum(best, reach) * (length - curve * minimum(best, reach)))
            unlimited.append(real(endless & (best > reach)))
        else:
            parts.append(where(length > 0, radius * length, 0.0))
    totals = Total(UPPER, "sum", add_up(parts)), Total(UNLIMITED, "max", fold("max", unlimited))
    return Kernel("upper_bound", layout.cells, "float64", totals=totals)


def roundings(layout: Layout) -> tuple[Field, Field]:
    """The mean and the median of each channel, in label spacings above its lower bound."""
    return Field("mean", layout.along("n"), layout.dtype), Field("median", layout.along("n"), layout.dtype)


def _round(layout: Layout) -> Kernel:
    mass, moment = _mass_and_moment(layout)
    mean = span("sum", "i", at(BEGIN), at(END), layout.v_bar.at())
    if layout.model.monotone:
        median = span("sum", "i", at(BEGIN), at(END), real(layout.v_bar.at() >= 0.5))
    else:
        place = real(coord("i") - at(BEGIN)) + clip(moment / maximum(mass, TINY), 0.0, 1.0)
        median = span("max", "i", at(BEGIN), at(END), where(layout.c_bar.at() >= 0.5, place, 0.0))
    return Kernel("round", layout.along("n"), layout.dtype, tuple(map(Store, roundings(layout), (mean, median))))


def certificate(layout: Layout, outline: Outline) -> list[Step]:
    return [_feasible(layout), _lower(layout, outline), _ordered(layout), _upper(layout, outline), _round(layout)]
