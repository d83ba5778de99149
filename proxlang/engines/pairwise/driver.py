"""Which method runs, what is refused, and what comes back."""

import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from proxlang.engines.pairwise import moves, native
from proxlang.engines.pairwise.base import Method
from proxlang.engines.pairwise.explain import describe
from proxlang.engines.pairwise.first_order import AugmentedLagrangian, FirstOrder, PrimalDual, Smoothing
from proxlang.engines.pairwise.messages import Messages, Mplp, Trws
from proxlang.engines.pairwise.model import PairwiseModel
from proxlang.engines.pairwise.network import Network
from proxlang.engines.pairwise.penalties import Penalties
from proxlang.engines.pairwise.search import Search
from proxlang.errors import InputError, suggestion
from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.form import HostStep, Step
from proxlang.machine import physical_memory
from proxlang.run.checkpoint import Checkpoint
from proxlang.run.monitor import HEARTBEAT, Monitor
from proxlang.run.options import Options
from proxlang.run.result import Outcome
from proxlang.run.written import violation

ON_HOST: dict[str, type[Messages]] = {kind.name: kind for kind in (Trws, Mplp)}
IN_KERNELS: dict[str, type[FirstOrder]] = {kind.name: kind for kind in (PrimalDual, Smoothing, AugmentedLagrangian)}
METHODS = (*ON_HOST, *IN_KERNELS, "expansion")
MOST_POINTS = 2**30 - 1


class Driver:
    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        self.energy, self.evaluate, self.options = energy, evaluate, options
        self._simple = _asks_for_simple(energy)
        self._model = model = PairwiseModel(energy, evaluate)
        self._method = options.method or ("primal-dual" if self._simple else "trws")
        if self._method not in METHODS:
            hint = suggestion(str(self._method), METHODS) or f"; there are {', '.join(METHODS)}"
            raise InputError(f"a pairwise model has no method {self._method!r}{hint}")
        self._check_memory()
        self._penalties = Penalties(model.terms.pairs, model.labels, model.points, evaluate)
        truncated = any(edges.kind == "truncated" for edges in self._penalties.edges)
        if not (options.method or options.host_is_near or truncated):
            self._method = "primal-dual"
        if truncated and self._method in IN_KERNELS:
            raise InputError(
                f"the method {self._method} takes Potts and absolute differences, but no truncated ones; "
                "use trws, mplp or expansion" + (", without form = simple" if self._simple else "")
            )
        if self._simple and self._method not in IN_KERNELS:
            raise InputError(f"form = simple is solved by {', '.join(IN_KERNELS)}, and not by {self._method}")

    def _check_memory(self) -> None:
        model, names = self._model, [labels.name for labels in self._model.labels]
        layers = [names.index(pair.unknown) for pair in model.terms.pairs]
        each = 8 * math.prod(model.counts) + 32 * len(layers) + moves.bytes_per_point(len(layers))
        if kind := (ON_HOST | IN_KERNELS).get(self._method):
            each += kind.bytes_per_point(model.counts, layers, self.options)
        needed = each * model.size + (16 * max(model.counts) ** 2 if self._method in IN_KERNELS else 0)
        needed += 128 * math.prod(model.counts)
        if needed > physical_memory() or model.size > MOST_POINTS:
            raise InputError(
                f"{' x '.join(f'{count:,}' for count in model.counts)} labels of {' and '.join(names)} at "
                f"{model.size:,} points need {needed / 2**30:,.1f} GiB with the method {self._method}, but this "
                f"machine has {physical_memory() / 2**30:.1f}; use fewer labels, by a narrower range or a larger step, "
                "or a smaller grid"
            )

    def explain(self) -> str:
        return describe(self._model, self._penalties.edges, self._method, self._simple)

    def kernels(self) -> list[Step]:
        cuts = HostStep("expansion", (), (), tuple)
        if self._method not in IN_KERNELS:
            return [cuts] if self._method == "expansion" else [replace(cuts, name=self._method), cuts]
        shape = len(self._model.points), len(self._model.labels)
        kernels = IN_KERNELS[self._method].kernels(self._penalties.edges, *shape, self.options)
        anchoring = kernels.anchoring() if IN_KERNELS[self._method].anchored else []
        return [*kernels.iteration(), *anchoring, *kernels.certificate(), cuts]

    def solve(self, monitor: Monitor, checkpoint: Checkpoint) -> Outcome:
        model, penalties = self._model, self._penalties
        saved = checkpoint.take()
        start = saved["labelling"] if saved else model.nearest(self.options.start or {})
        table = np.empty((model.size, math.prod(model.counts)))
        for _ in model.tabulate(table):
            if monitor.stop not in (None, "max_iter") and monitor.seconds > HEARTBEAT:
                return self._outcome(str(monitor.stop), start, saved["bound"] if saved else None)
        if np.isinf(least := table.min(axis=1)).any():
            reason = f"every label is forbidden at {model.place(int(least.argmax()))}"
            return replace(self._outcome("infeasible", start), reason=reason)
        constants = [*map(self.evaluate.number, model.terms.constants), *penalties.constants]
        if not math.isfinite(sum(constants)):
            raise InputError(f"the terms of the energy that hold no unknown add up to {sum(constants)}")
        network = Network(table, model.counts, model.shape, penalties.edges, constants, penalties.misfit)
        with monitor.compiling():
            native.load("dead_ends")
        network.eliminate_dead_ends()
        search = Search(network, start, self.options, monitor, checkpoint)
        if self._method == "expansion":
            search.resume(saved, None)
            return self._outcome(search.expand(), search.labelling, search.bound)
        with closing(self._open(network, monitor)) as method:
            search.resume(saved, method)
            del saved
            status = search.relax(method)
            duals, x = method.warm_state(), method.probabilities()
        outcome = self._outcome(status, search.labelling, search.bound)
        outcome = replace(outcome, relaxed_bound=search.bound, relaxed_energy=search.relaxed_energy, duals=duals)
        return outcome if x is None else self._with_relaxed(outcome, x)

    def _open(self, network: Network, monitor: Monitor) -> Method:
        if self._method in ON_HOST:
            return ON_HOST[self._method](network, self.options, monitor)
        return IN_KERNELS[self._method](network, self.options, monitor, self._simple)

    def _outcome(self, status: str, labelling: Array, bound: float | None = None) -> Outcome:
        values = self._model.values(labelling)
        written = self.evaluate.having(values)
        return Outcome(status, values, written.number(self.energy.objective), bound, violation(self.energy, written))

    def _with_relaxed(self, outcome: Outcome, x: Array) -> Outcome:
        """`relaxed(d)` is the mean label under the relaxed solution."""
        model, values = self._model, dict(outcome.values)
        numbers = np.unravel_index(np.arange(x.shape[1]), model.counts)
        for layer, labels in enumerate(model.labels):
            mean = labels.low + labels.step * (x @ numbers[layer].astype(x.dtype)).astype(np.float64)
            values[ops.Relaxed(labels.name).key] = model.shaped(layer, mean)
        shares = x[x > 0].astype(np.float64)
        return replace(outcome, values=values, entropy=max(0.0, float(-shares @ np.log(shares))))


def _asks_for_simple(energy: Energy) -> bool:
    forms = set()
    for relaxation in energy.relaxations:
        for key, value in relaxation.options:
            if key != "form" or value not in ("lifted", "simple"):
                raise relaxation.span.error("pairwise has one option: form = lifted, or form = simple")
        forms.add(dict(relaxation.options).get("form", "lifted"))
        if len(forms) > 1:
            raise relaxation.span.error("all unknowns of a pairwise model take the same form")
    return "simple" in forms
