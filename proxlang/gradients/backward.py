"""The gradient of a loss on the results of a convex model, or of its optimal energy, by its inputs.

With the prices of `kernels.prices`, the Lagrangian is

    sum of (<dual, piece> + value * weight + <price, parameter>) + linear terms + squares - <price, bound>,

and its derivative by an input is that of the optimal energy (the envelope theorem). `response` has the rest.
"""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from proxlang.engines.saddle.convex import ConvexSolver
from proxlang.errors import ProxWarning
from proxlang.gradients.kernels import stand_in
from proxlang.gradients.response import Response
from proxlang.gradients.reverse import gradients
from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.graph.energy import Energy
from proxlang.graph.node import Node, rewriter, walk
from proxlang.run.loop import run
from proxlang.split.saddle import Saddle
from proxlang.split.splitter import split


def _lagrangian(saddle: Saddle) -> Iterator[tuple[Node, Node]]:
    """As nodes with their cotangents."""
    for k, term in enumerate((*saddle.duals, *saddle.absorbed)):
        yield from ((p.node, stand_in("dual", k, j, axes=p.node.axes)) for j, p in enumerate(term.pieces))
        own = [(p, stand_in("parameter", k, j, axes=term.axes)) for j, p in enumerate(term.parameters)]
        own += [] if term.atom.describe().is_set else [(term.weight, stand_in("value", k, axes=term.axes))]
        yield from ((ops.broadcast(node, term.axes), price) for node, price in own)
    yield from ((ops.mul(weight, node), ops.ONE) for node, weight in saddle.linear)
    yield saddle.constant, ops.ONE
    for primal in saddle.primals:
        name, axes = primal.variable.name, primal.variable.axes
        if primal.quadratic != ops.ZERO:
            yield ops.mul(primal.quadratic, ops.square(ops.sub(primal.variable.node, primal.centre))), ops.const(0.5)
        if primal.has_bounds:
            price, optimum = ops.neg(stand_in("bound", name, axes=axes)), stand_in("optimum", name, axes=axes)
            is_high = ops.compare(ops.sub(primal.high, optimum), "<", ops.sub(optimum, primal.low))
            yield ops.broadcast(ops.where(is_high, primal.high, primal.low), axes), price


def _through_defaults(energy: Energy, given: Collection[str], found: dict[Node, Node]) -> dict[Node, Node]:
    """An input that was left to its default hands its gradient on to the inputs in that. Later ones go first."""
    for declared in reversed(energy.inputs):
        leaf = Node(ops.Input(declared.name), [], declared.axes)
        if declared.name not in given and declared._default and leaf in found:
            more = gradients([(ops.broadcast(declared._default, leaf.axes), found[leaf])], found)
            found = {n: ops.add(own, more.by_leaf[n]) for n, own in found.items() if n in more.by_leaf}
    return found


@dataclass(frozen=True)
class _Formulas:
    of_lagrangian: dict[Node, Node]  # by input
    wanted: set[Node]  # all that those are made of
    direct: dict[Node, Node]  # of the loss by input, with the unknowns held
    forces: dict[str, Node]  # of the loss by unknown


@functools.lru_cache(maxsize=16)
def _formulas(
    energy: Energy, saddle: Saddle, dense: tuple[str, ...], given: frozenset[str], seeded: tuple[str, ...]
) -> _Formulas:
    """They depend on the structure alone, and a training loop asks for the same ones at every step."""
    leaves = [Node(ops.Input(d.name), [], d.axes) for d in energy.inputs if d.name in dense]
    of_lagrangian = _through_defaults(energy, given, gradients(_lagrangian(saddle), leaves).by_leaf)
    unknowns = {v.name: v.node for v in energy.variables}
    plain = rewriter(lambda node: unknowns[node.op.name] if isinstance(node.op, ops.Relaxed) else None)
    seeds = [(node := plain(energy.results[name]), stand_in("seed", name, axes=node.axes)) for name in seeded]
    found = gradients(seeds, [*leaves, *unknowns.values()])
    for obstacle in (found.obstacles[node] for node in unknowns.values() if node in found.obstacles):
        raise obstacle.error(f"backward has no derivative of {obstacle}; give the seed of the unknown instead")
    direct = _through_defaults(energy, given, {leaf: found.by_leaf[leaf] for leaf in leaves if leaf in found.by_leaf})
    forces = {name: found.by_leaf[node] for name, node in unknowns.items()}
    return _Formulas(of_lagrangian, set(walk(of_lagrangian.values())), direct, forces)


def backward(
    solver: ConvexSolver,
    written: Energy,
    given: Collection[str],
    state: Mapping[str, Array],
    seeds: Mapping[str, Array],
    of_energy: float,
) -> dict[str, Array]:
    """`written` is the solver's energy with its kernels still in one piece; `state` has the unknowns and the duals.

    An input that has no known derivative is left out.
    """
    evaluate, monitor = solver.evaluate, solver.monitor
    dense = tuple(name for name, value in evaluate.values.items() if isinstance(value, np.ndarray))
    formulas = _formulas(written, split(written, evaluate.sizes), dense, frozenset(given), tuple(seeds))
    at_result = evaluate.having({**state, **{str(stand_in("seed", n, axes=())): seed for n, seed in seeds.items()}})
    forces = {name: force for name, node in formulas.forces.items() if (force := at_result(node)).any()}
    response = Response(solver, state)

    def of_lagrangian() -> dict[Node, Array]:
        optimum = {str(stand_in("optimum", name, axes=())): u for name, u in response.optimum.items()}
        at_state = evaluate.having(response.figures(formulas.wanted) | optimum)
        return {
            n: np.asarray(at_state(node), float) for n, node in formulas.of_lagrangian.items() if n in formulas.direct
        }

    with contextlib.closing(response.session.workspace), monitor.inner(), np.errstate(invalid="ignore"):
        response.settle()
        before = of_lagrangian()
        totals = {leaf: of_energy * value if of_energy else np.zeros(value.shape) for leaf, value in before.items()}
        if forces:
            factor = response.load(forces)
            if run(response, monitor, solver.options.tol) != "converged":
                message = f"after {monitor.iterations} iterations it still changes by {response.error:.1e}"
                warnings.warn(f"the adjoint solve has not converged: {message}", ProxWarning, stacklevel=3)
            for leaf, after in of_lagrangian().items():
                totals[leaf] += (after - before[leaf]) / factor
    has_outputs = seeds.keys() - formulas.forces.keys()
    return {str(n): total + at_result(formulas.direct[n]) if has_outputs else total for n, total in totals.items()}
