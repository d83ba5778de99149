"""The gradient of a loss on the results of a convex model, or of its optimal energy, by its inputs.

With the prices of `kernels.prices`, the Lagrangian is

    sum of (<dual, piece> + value * weight + <price, parameter>) + linear terms + squares - <price, bound>,

and its derivative by an input is that of the optimal energy (the envelope theorem). `response` has the rest.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from proxlang.engines.saddle.convex import ConvexSolver
from proxlang.errors import ProxWarning
from proxlang.gradients.kernels import stand_in
from proxlang.gradients.response import Response
from proxlang.gradients.reverse import gradients
from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, rewriter, walk
from proxlang.run.loop import run
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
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


def _through_defaults(energy: Energy, given: Mapping[str, object], found: dict[Node, Node]) -> dict[Node, Node]:
    """An input that was left to its default hands its gradient on to the inputs in that. Later ones go first."""
    for declared in reversed(energy.inputs):
        leaf = Node(ops.Input(declared.name), [], declared.axes)
        if declared.name not in given and declared._default and leaf in found:
            more = gradients([(ops.broadcast(declared._default, leaf.axes), found[leaf])], found)
            found = {n: ops.add(own, more.by_leaf[n]) for n, own in found.items() if n in more.by_leaf}
    return found


class Backward:
    """`solved` is the energy that the solver had, and `written` the same with its kernels still in one piece."""

    def __init__(self, solved: Energy, written: Energy, evaluate: Evaluator, given: Mapping[str, object]) -> None:
        self._solved, self._written, self._evaluate = solved, written, evaluate
        dense = (d for d in written.inputs if isinstance(evaluate.values[d.name], np.ndarray))
        self._leaves = [Node(ops.Input(d.name), [], d.axes) for d in dense]
        found = gradients(_lagrangian(split(written, evaluate.sizes)), self._leaves)
        self._by_input, self._given = _through_defaults(written, given, found.by_leaf), given
        self._wanted = set(walk(self._by_input.values()))

    def _of_results(self, names: Mapping[str, object]) -> tuple[dict[Node, Node], dict[str, Node]]:
        """The gradient of the loss by the inputs with the unknowns held, and by the unknowns."""
        variables = {v.name: v.node for v in self._written.variables}
        plain = rewriter(lambda node: variables[node.op.name] if isinstance(node.op, ops.Relaxed) else None)
        nodes = {name: plain(self._written.results[name]) for name in names}
        seeds = [(node, stand_in("seed", name, axes=node.axes)) for name, node in nodes.items()]
        found = gradients(seeds, [*self._leaves, *variables.values()])
        for obstacle in (found.obstacles[node] for node in variables.values() if node in found.obstacles):
            raise obstacle.error(f"backward has no derivative of {obstacle}; give the seed of the unknown instead")
        direct = {leaf: found.by_leaf[leaf] for leaf in self._leaves if leaf in found.by_leaf}
        by_unknown = {name: found.by_leaf[node] for name, node in variables.items()}
        return _through_defaults(self._written, self._given, direct), by_unknown

    def __call__(
        self, state: Mapping[str, Array], seeds: Mapping[str, Array], of_energy: float, options: Options
    ) -> dict[str, Array]:
        """`state` has the unknowns and duals. An input that has no known derivative is left out."""
        direct, by_unknown = self._of_results(seeds)
        at_result = self._evaluate.having({**state, **{str(stand_in("seed", n, axes=())): s for n, s in seeds.items()}})
        forces = {name: force for name, node in by_unknown.items() if (force := at_result(node)).any()}
        monitor = Monitor(options)
        solver = ConvexSolver(self._solved, self._evaluate, replace(options, start=None), monitor)
        response = Response(solver, state, options.dtype or "float64")
        with contextlib.closing(response.session.workspace):
            response.settle()
            before = after = self._of_lagrangian(response)
            factor = 1.0
            if forces:
                factor = response.load(forces)
                with monitor.inner():
                    status = run(response, monitor, options.tol)
                if status != "converged":
                    message = (
                        f"the adjoint solve has not converged: after {monitor.iterations} iterations it still changes "
                        f"by {response.error:.1e}, against {math.sqrt(options.tol):.1e}; the gradients may be far off"
                    )
                    warnings.warn(message, ProxWarning, stacklevel=3)
                after = self._of_lagrangian(response)
        totals = {}
        for leaf in (leaf for leaf in before if leaf in direct):
            with np.errstate(invalid="ignore"):
                total = (after[leaf] - before[leaf]) / factor if forces else np.zeros(np.shape(before[leaf]))
            total = total + of_energy * before[leaf] if of_energy else total
            totals[str(leaf)] = total + at_result(direct[leaf]) if seeds.keys() - by_unknown.keys() else total
        return totals

    def _of_lagrangian(self, response: Response) -> dict[Node, Array]:
        optimum = {str(stand_in("optimum", name, axes=())): u for name, u in response.optimum.items()}
        at_state = self._evaluate.having(response.figures(self._wanted) | optimum)
        return {leaf: np.asarray(at_state(node), np.float64) for leaf, node in self._by_input.items()}
