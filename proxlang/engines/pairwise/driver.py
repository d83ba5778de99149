"""Which method runs, what is refused, and what comes back."""

import functools
import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from proxlang.engines.pairwise import moves, native
from proxlang.engines.pairwise.engine import Expansion, PairwiseEngine
from proxlang.engines.pairwise.explain import describe
from proxlang.engines.pairwise.first_order import AugmentedLagrangian, FirstOrder, PrimalDual, Smoothing
from proxlang.engines.pairwise.messages import Mplp, Trws
from proxlang.engines.pairwise.model import PairwiseModel
from proxlang.engines.pairwise.network import Network
from proxlang.engines.pairwise.penalties import EdgePenalties
from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.form import HostStep, Step
from proxlang.memory import require_memory
from proxlang.run.checkpoint import Checkpoint
from proxlang.run.floor import Floor
from proxlang.run.monitor import Monitor, Stopped
from proxlang.run.options import Options, check_method
from proxlang.run.precision import first_dtype
from proxlang.run.result import Outcome
from proxlang.run.settings import LineOptions
from proxlang.run.written import scored

IN_KERNELS: dict[str, type[FirstOrder]] = {kind.name: kind for kind in (PrimalDual, Smoothing, AugmentedLagrangian)}
METHODS: dict[str, type[PairwiseEngine]] = {"trws": Trws, "mplp": Mplp, **IN_KERNELS, "expansion": Expansion}
MOST_POINTS = 2**30 - 1  # the order of the points, with the seams behind all others, is held in int32


class Driver:
    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        self.energy, self.evaluate, self.options = energy, evaluate, options
        form = LineOptions(energy.relaxations, ["form"], evaluate).word("form", ["lifted", "simple"])
        self._simple, self._model = form == "simple", PairwiseModel(energy, evaluate)
        check_method(options.method, METHODS, "a pairwise model")
        self._method = options.method or ("trws" if options.host_is_near and not self._simple else "primal-dual")
        self._check_memory()
        self._penalties = EdgePenalties(self._model.terms.pairs, self._model.labels, self._model.points, evaluate)
        if refusal := self._refusal(self._method):
            raise InputError(refusal)

    def _refusal(self, method: str) -> str | None:
        if method in IN_KERNELS and any(edges.kind == "truncated" for edges in self._penalties.edges):
            advice = ", without form = simple" * self._simple + " on the backend cpu" * (not self.options.host_is_near)
            return (
                f"the method {method} takes Potts and absolute differences, but no truncated ones; "
                f"use trws, mplp or expansion{advice}"
            )
        if method not in IN_KERNELS and self._simple:
            return f"form = simple is solved by {', '.join(IN_KERNELS)}, and not by {method}"
        if method not in IN_KERNELS and not self.options.host_is_near:
            return f"{method} runs on the backend cpu only; {self.options.backend} has {', '.join(IN_KERNELS)}"
        return None

    def _check_memory(self) -> None:
        model, names = self._model, [labels.name for labels in self._model.labels]
        layers, joint = [names.index(pair.unknown) for pair in model.terms.pairs], math.prod(model.counts)
        each = 8 * joint + 32 * len(layers) + moves.bytes_per_point(len(layers))
        each += METHODS[self._method].bytes_per_point(model.counts, layers, self.options)
        needed = each * model.size + 128 * joint + 16 * max(model.counts) ** 2 * (self._method in IN_KERNELS)
        what = f"{' x '.join(f'{count:,}' for count in model.counts)} labels of {' and '.join(names)}"
        remedy = "use fewer labels, by a narrower range or a larger step, or a smaller grid"
        require_memory(needed, f"{self._method} for {what} at {model.size:,} points", remedy)
        if model.size > MOST_POINTS:
            raise InputError(f"a pairwise model has at most {MOST_POINTS:,} points, not {model.size:,}")

    def explain(self) -> str:
        return describe(self._model, self._penalties.edges, self._method, self._simple)

    def kernels(self) -> list[Step]:
        cuts = HostStep("expansion", (), (), tuple)
        if self._method not in IN_KERNELS:
            return [cuts] if self._method == "expansion" else [replace(cuts, name=self._method), cuts]
        kind, shape = IN_KERNELS[self._method], (len(self._model.points), len(self._model.labels))
        kernels = kind.kernels(self._penalties.edges, *shape, first_dtype(self.options))
        return [*kernels.iteration(), *(kernels.anchoring() if kind.anchored else []), *kernels.certificate(), cuts]

    def solve(self, monitor: Monitor, checkpoint: Checkpoint) -> Outcome:
        """A method takes up its own state only, but the labelling and the bound of any."""
        model, saved = self._model, checkpoint.take() or {}
        start = saved["labelling"] if saved else model.nearest(self.options.start or {})
        writer = next((name for name in METHODS if name in saved), "expansion")  # which has no state of its own
        if saved and not self.options.method and not self._refusal(writer):
            self._method = writer
            self._check_memory()
        try:
            table, owed = model.tabulate(monitor.check)
        except Stopped as stop:
            return self._outcome(stop.status, start, saved.get("bound"), "the run ended before its first test")
        if np.isinf(least := table.min(axis=1)).any():
            reason = f"every label is forbidden at {model.place(int(least.argmax()))}"
            return replace(self._outcome("infeasible", start, None, reason), reason=reason)
        engine = METHODS[self._method](self._network(table, owed, monitor), start, self._simple, saved, monitor)
        del saved
        with closing(engine):
            status = engine.solve(checkpoint)
            duals, x = engine.warm_state(), engine.probabilities()
        outcome = self._outcome(status, engine.best.labelling, engine.bound, "expansion moves solve no relaxation")
        relaxed_bound = None if isinstance(engine, Expansion) else engine.bound
        outcome = replace(outcome, relaxed_bound=relaxed_bound, relaxed_energy=engine.relaxed_energy, duals=duals)
        return outcome if x is None else self._with_relaxed(outcome, x)

    def _network(self, table: Array, owed: float, monitor: Monitor) -> Network:
        model, penalties = self._model, self._penalties
        floor = functools.reduce(Floor.plus, penalties.between_equals, Floor.of(model.terms.constants, self.evaluate))
        network = Network(table, model.counts, model.shape, penalties.edges, floor.owing(owed), penalties.misfit)
        with monitor.compiling():
            native.load("dead_ends")
        network.eliminate_dead_ends()
        return network

    def _outcome(self, status: str, labelling: Array, bound: float | None, why_no_bound: str) -> Outcome:
        outcome = scored(self.energy, self.evaluate, status, self._model.values(labelling))
        return replace(outcome, lower_bound=bound, why_no_bound=why_no_bound if bound is None else "")

    def _with_relaxed(self, outcome: Outcome, x: Array) -> Outcome:
        """`relaxed(d)` is the mean label under the relaxed solution."""
        model, values = self._model, dict(outcome.values)
        numbers = np.unravel_index(np.arange(x.shape[1]), model.counts)
        for layer, labels in enumerate(model.labels):
            mean = labels.low + labels.step * (x @ numbers[layer].astype(x.dtype)).astype(np.float64)
            values[ops.Relaxed(labels.name).key] = model.shaped(layer, mean.clip(labels.low, labels.high))
        shares = x[x > 0].astype(np.float64)
        return replace(outcome, values=values, entropy=max(0.0, float(-shares @ np.log(shares))))
