"""Primal-dual whose primal step solves the diagonalisable squares exactly (Chambolle and Pock 2011, section 6.3).

The step then belongs to a `free` twin of the unknown. Bounds and absorbed terms get a dual of their own, and the
unknown itself is the image of their prox, so it always meets them.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

from proxlang.engines.saddle.balance import Scales
from proxlang.engines.saddle.iteration import (
    OVERSHOOT,
    Variant,
    coordinates,
    dual_seeds,
    dual_update,
    linear_seeds,
    primal_prox,
    schedule,
)
from proxlang.engines.saddle.methods import Balanced
from proxlang.engines.saddle.plan import Plan
from proxlang.engines.saddle.session import Session
from proxlang.engines.saddle.spectrum import DiagonalPart, diagonal_part
from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.expr import ZERO, Expr, Field, add_up, fold, over, where
from proxlang.kernel.form import HostStep, Step, Store
from proxlang.split.flow import Forward, adjoint
from proxlang.split.layout import Block, Component

SHARE_OF_BOUNDS = 0.25  # of the stiffness that the other duals ask for
NEARLY_NONE = 1e-5  # the stiffness, relative to the usual, if nothing but the squares is there


@dataclass(frozen=True)
class Kernels:
    refresh: list[Step]  # after the data or the scales have changed
    iteration: list[Step]
    settle: list[Step]  # sets the duals of the squares, which the certificate needs
    is_split: bool  # whether anything but the squares is there; if not, one step all but solves it


def _transform_solve(
    part: DiagonalPart, threads: int, _: Evaluator, stiffness: Array, *right_sides: Array
) -> list[Array]:
    from scipy import fft

    inverse = 1 / (part.eigenvalues.astype(stiffness.dtype) + stiffness)
    if part.periodic:
        return [fft.irfftn(fft.rfftn(b, workers=threads) * inverse, b.shape, workers=threads) for b in right_sides]
    return [fft.idctn(fft.dctn(b, workers=threads) * inverse, overwrite_x=True, workers=threads) for b in right_sides]


def here(block: Block, at: Component) -> Expr:
    return block.field(at).at()


def _kernels(plan: Plan, squares: tuple[int, ...]) -> Kernels:
    ((name, block),), saddle = plan.primals.items(), plan.saddle
    free, solved, held, load = (block.twin(suffix) for suffix in ("free", "solved", "held", "load"))
    primal, own = saddle.primals[0], [group for k in squares for group in plan.groups(saddle.duals[k])]
    split_off = primal.has_bounds or bool(saddle.absorbed) or primal.quadratic != ops.ZERO

    out = plan.steps("spectral_scale")
    scale_of = {blocks[0]: scale for blocks, scale in zip(plan.duals, plan.dual_scales, strict=True)}
    scale_of |= {other: scale_of[blocks[0]] for blocks in plan.duals for other in blocks}
    columns = map(
        add_up, adjoint(out, dual_seeds(plan, lambda b, _: scale_of[b].at(), squares), absolute=True).values()
    )
    widest = fold("max", [ZERO, *(over("max", [a for a in plan.layout.order if a in c.free], c) for c in columns)])
    alone = plan.dual_scales[squares[0]].at() * (1.0 if split_off else NEARLY_NONE)
    usual = where(widest > 0, widest, alone) / plan.primal_scales[name].at()
    stiffness, sigma = Field("spectral_stiffness", (), plan.dtype), Field("held_sigma", (), plan.dtype)
    held_share = where(widest > 0, SHARE_OF_BOUNDS, 1.0) * usual if split_off else ZERO
    seeds = [(g.members[0].node, g.members[0].at, 2 * g.weight(out) * g.offsets(out).entries[0]) for g in own]
    constant, unknowns = adjoint(out, seeds + linear_seeds(plan, out)), coordinates(plan, out)
    stores = [Store(stiffness, where(widest > 0, usual + held_share, usual)), Store(sigma, held_share)]
    out.emit("set", stores + [Store(load.field(u.at), add_up(constant.get(e, []))) for e, u in unknowns.items()])
    refresh = out.steps

    out = plan.steps("spectral")
    forces, right = adjoint(out, dual_seeds(plan, here, squares)), block.twin("right")

    pushes = {
        e: add_up([*forces.get(e, []), here(load, u.at), *([here(held, u.at)] * split_off)])
        for e, u in unknowns.items()
    }
    out.emit(
        "right", [Store(right.field(u.at), stiffness.at() * here(free, u.at) - pushes[e]) for e, u in unknowns.items()]
    )
    out.steps.append(
        HostStep("the Fourier or cosine transform", (stiffness, *right.fields), tuple(solved.fields), _transform_solve)
    )
    ahead = {e: 2 * here(solved, u.at) - here(free, u.at) for e, u in unknowns.items()}
    images = {e: here(solved, u.at) for e, u in unknowns.items()}
    if split_off:
        pulls = {e: -here(held, u.at) for e, u in unknowns.items()}
        images = primal_prox(plan, out, ahead, pulls, dict.fromkeys(unknowns, sigma.at()))
    stores = []
    for e, u in unknowns.items():
        new, old = here(solved, u.at), here(free, u.at)
        stores += [Store(block.field(u.at), images[e]), Store(free.field(u.at), new + OVERSHOOT * (new - old))]
        stores += [Store(block.twin("ahead").field(u.at), ahead[e])]
        if split_off:
            stores.append(
                Store(held.field(u.at), here(held, u.at) + (1 + OVERSHOOT) * sigma.at() * (ahead[e] - images[e]))
            )
    out.emit("primal", stores)
    dual_update(plan, out, Variant(), squares)
    iteration = out.steps

    out = plan.steps("spectral_dual")
    forward, stores = Forward(out, lambda _, at: here(solved, at)), []
    for k in squares:
        for group in plan.groups(saddle.duals[k]):
            residual = forward(group.members[0].node, group.at) + group.offsets(out).entries[0]
            stores.append(Store(plan.duals[k][0].field(group.at), 2 * group.weight(out) * residual))
    out.emit("set", stores)
    return Kernels(refresh, iteration, out.steps, split_off or len(squares) < len(plan.duals))


def _part(plan: Plan, evaluate: Evaluator) -> DiagonalPart:
    part = diagonal_part(plan.saddle, evaluate)
    assert part is not None
    return part


class Fourier(Balanced):
    description = "primal-dual, with the squares solved exactly by a Fourier or cosine transform on the host"

    def __init__(self, session: Session, scales: Scales) -> None:
        super().__init__(session, scales)
        (block,) = session.plan.primals.values()
        session.put(block.twin("free"), session.get(block, planar=True))
        self._evaluate: Evaluator | None = None

    @classmethod
    def kernels(cls, plan: Plan, evaluate: Evaluator, threads: int | None = None) -> list[Step]:
        part = _part(plan, evaluate)
        solve = functools.partial(_transform_solve, part, threads or -1)
        steps = plan.build(_kernels, part.terms).iteration
        return [
            replace(s, function=solve) if isinstance(s, HostStep) and s.function is _transform_solve else s
            for s in steps
        ]

    def rows(self, count: int) -> Array:
        session = self.session
        if self._evaluate is not session.evaluate:  # the eigenvalues depend on the inputs
            self._evaluate = session.evaluate
            self._kernels = session.build(_kernels, _part(session.plan, session.evaluate).terms)
            self.steps = self.kernels(session.plan, session.evaluate, session.threads)
        session.run(self._kernels.refresh)
        return schedule(count, 1.0, 1.0, 1.0, self.overshoot * self._kernels.is_split)

    def settle(self) -> None:
        self.session.run(self._kernels.settle)
