"""Looks for a direction along which the energy falls without end, and checks it.

With the recession function `F_inf(z) = lim F(t z) / t`, a direction d is such a ray if

    <c, d> + sum_i F_inf,i(K_i d) < 0,

and d keeps to the side on which each range is open. `F_inf` is infinite unless some entries of `K_i d` vanish. The
iterates' own direction only nearly makes them, so it is projected onto those equations. An entry counts as zero when it
is within rounding of the addends that cancel in it: d is a ray once coefficients change in their last digits.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from proxlang.atoms.base import Atom, Known, Scalar
from proxlang.atoms.each import Each, Radial
from proxlang.atoms.maximum import Maximum
from proxlang.atoms.norms import Norm
from proxlang.atoms.sets import Epigraph
from proxlang.atoms.smooth import Smooth
from proxlang.engines.saddle.certificate import ROUNDING
from proxlang.engines.saddle.iteration import linear_seeds
from proxlang.engines.saddle.normal import NormalEquations, groups_of, image_of
from proxlang.engines.saddle.plan import Member, Plan
from proxlang.engines.saddle.repair import ANNIHILATED
from proxlang.graph.axes import Array, Axes
from proxlang.kernel.expr import INF, ONE, ZERO, Expr, Field, add_up, where, with_sign
from proxlang.kernel.form import Step, Store, Total
from proxlang.kernel.vector import Vector

CANCELLED = 4  # times the rounding margin: the projection must be able to get there
CLEAR_FALL = 1e-9  # of the slopes' sizes; the steepest slopes of some atoms are known only to 1e-11
PROJECTIONS = 12
FAR, FARTHER = 2.0**60, 2.0**100  # a smooth function whose slope is the same at both has levelled off


def _steepest(f: Scalar, sign: Expr, w: Expr, k: Known) -> Expr:
    """The limit of the slope of `w f` on this side; infinite if it has none."""
    limit = f.into_domain(sign * INF, w, k)
    if not isinstance(f, Smooth):
        return limit
    near, far = f.slope(sign * FAR, k), f.slope(sign * FARTHER, k)
    return where((abs(far - near) <= CLEAR_FALL * abs(near)) | ~(w > 0), limit, INF)


def _recession(atom: Atom, z: Vector, w: Expr, k: Known) -> tuple[Expr, Expr]:
    """The slope of `w f` far along z, and whether that holds only if z is zero."""
    if isinstance(atom, Epigraph):
        t, rest = z.split_first()
        slope, must_vanish = _recession(atom.f, rest, ONE, k)
        return ZERO, must_vanish | (slope > t + CLEAR_FALL * abs(t) * 1e-3)
    if isinstance(atom, Norm | Maximum):
        return w * atom.value(z, k), ~(w >= 0)
    if isinstance(atom, Each | Radial):
        along = z.entries[0] if isinstance(atom, Each) else z.norm()
        slope = _steepest(atom.f, with_sign(1.0, along), w, k)
        is_finite = abs(slope) < INF
        return where(is_finite, slope * along, 0.0), ~is_finite
    return ZERO, w > 0


def _check(plan: Plan) -> tuple[list[Step], dict[Field, str]]:
    """Sums the slopes along the vector, and gives a weight to each group that should vanish and does not."""
    out, stores = plan.steps("ray", "float64"), []
    parts: dict[tuple[Axes, str], list[Expr]] = defaultdict(list)
    image, extent = image_of(plan, out), image_of(plan, out, absolute=True)
    for rows, group in groups_of(plan):
        sizes = group.vector(extent)
        z = group.vector(image).map(lambda a, size: where(abs(a) <= CANCELLED * ROUNDING.at() * size, 0.0, a), sizes)
        slope, must_vanish = _recession(rows.term.atom, z, group.weight(out), group.parameters(out))
        fails, weight = must_vanish & ~(z.dot(z) <= 0), rows.weights.field(group.at)
        stores.append(Store(weight, where(fails, 1 / sizes.dot(sizes), weight.at())))
        for quantity, value in (("slope", slope), ("size", abs(slope)), ("failures", where(fails, 1.0, 0.0))):
            parts[group.space, quantity].append(value)
    for node, at, factor in linear_seeds(plan, out):
        member = Member(0, node, at, (), plan.layout.space(node.axes))
        parts[member.space, "slope"].append(factor * image(member))
        parts[member.space, "size"].append(abs(factor) * extent(member))
    fields = {key: Field(f"ray_{key[1]}{k}", (), "float64") for k, key in enumerate(parts)}
    out.emit("check", stores, [(key[0], Total(fields[key], "sum", add_up(own))) for key, own in parts.items()])
    return out.steps, {field: quantity for (_, quantity), field in fields.items()}


def falls_without_end(system: NormalEquations, direction: Array, products: int) -> bool:
    """Whether there is a ray near this direction."""
    session, budget = system.session, system.products + products
    steps, fields = session.build(_check)
    is_flat = system.of_primals("quadratic") == 0
    ends = system.of_primals("low"), system.of_primals("high")
    low, high = (np.where(is_flat & np.isinf(end), end, 0.0) for end in ends)
    first = direction = np.clip(direction, low, high)
    system.weigh([0.0] * len(system.rows))
    system.uneven = set(range(len(system.rows)))  # the kernel writes them
    for _ in range(PROJECTIONS):
        if not 0 < (length := float(system.team.max(np.abs(direction).max()))) < np.inf:
            break
        system.put(direction / length)
        session.run(steps)
        totals: dict[str, float] = defaultdict(float)
        for quantity, value in zip(fields.values(), session.workspace.read(list(fields)), strict=True):
            totals[quantity] += value
        if not totals["failures"] or system.products >= budget:
            return not totals["failures"] and totals["slope"] < -CLEAR_FALL * totals["size"]
        error = system.product(direction) * (direction != 0)
        enough = ANNIHILATED**4 * system.dot(error, error)
        direction = direction - system.solve(
            error,
            direction != 0,
            system.jacobi(np.abs(direction)),
            lambda residual: system.dot(residual, residual) <= enough,  # noqa: B023  (it is called at once)
            budget - system.products,
        )
        direction = np.clip(direction * (np.abs(direction) > ANNIHILATED * np.abs(first)), low, high)
    return False
