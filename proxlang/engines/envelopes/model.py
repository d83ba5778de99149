"""From an energy to the tables and kernels that solve it. What cannot be held is refused before it is computed."""

import functools
from collections import Counter
from collections.abc import Callable

import numpy as np

from proxlang.engines.envelopes.cells import MOST_STATES, Cells
from proxlang.engines.envelopes.factors import FactorGraph
from proxlang.engines.envelopes.forms import FORMS
from proxlang.engines.envelopes.iteration import steps
from proxlang.engines.envelopes.tables import Draft, Tabulator
from proxlang.engines.envelopes.terms import Families, Family
from proxlang.engines.envelopes.wiring import Wiring
from proxlang.graph.axes import listed
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.form import Step
from proxlang.memory import require_memory
from proxlang.run.options import Options, check_method
from proxlang.run.precision import first_dtype
from proxlang.run.settings import LineOptions, lines_by_unknown

DEFAULT_SAMPLES, LARGEST_GROUP = 16, 8
MOST_PATTERNS = 1 << 20  # kernels hold the code of a pattern in a float32
BYTES_PER_ENTRY = 40  # a cost is held while tabulating, for the search, on its way to the kernels, and in them
COPIES = 2  # of a form's weights: those in the kernels, and those on their way there or to a checkpoint


class EnvelopeModel:
    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options) -> None:
        self.energy, self.evaluate, self._options = energy, evaluate, options
        named = lines_by_unknown(energy, ["envelopes"])
        given = LineOptions(energy.relaxations, ["agree", "group", "samples"], evaluate)
        self._pairs = given.word("agree", ["cells", "pairs"]) == "pairs"
        self._group = given.count("group", 0, 0, LARGEST_GROUP)
        for variable in energy.variables:
            if not variable.domain.discrete and variable.name not in named:
                message = f"envelopes sample every continuous unknown; add {variable.name} to the relax line"
                raise variable.node.error(message)
        self.cells = Cells(energy, evaluate, given.count("samples", DEFAULT_SAMPLES, 2, MOST_STATES))
        if "samples" in given and not self.cells.sampled:
            raise energy.relaxations[0].span.error("samples is for unknowns 'in [lo, hi]', and this model has none")
        check_method(options.method, FORMS, "a model with envelopes")
        self.form = FORMS[options.method or "prox"]
        self._families = Families(energy, evaluate, self.cells, self._group)
        self._tabulator = Tabulator(self._families, evaluate.sizes)
        self._drafts: list[Draft] = []
        for family in self._families.members:
            self._check_patterns(self._tabulator.middle(family))
            self._drafts += map(self._check_patterns, self._tabulator.drafts(family))
        if largest := max(self._drafts, key=lambda draft: draft.entries, default=None):
            what = f"tabulating {largest.patterns:,} patterns of {largest.family}"
            what += f" at each of {len(largest.points):,} points with different data" * (not largest.shared)
            remedy = self._remedies(largest) + ", or a smaller grid" * (not largest.shared)
            require_memory(BYTES_PER_ENTRY * sum(draft.entries for draft in self._drafts), what, remedy)

    def _remedies(self, draft: Draft) -> str:
        remedies = ["a smaller group"] * bool(self._group)
        remedies += ["fewer samples" if self.cells.sampled else "fewer labels"] * any(n > 2 for n in draft.states)
        return "use " + ", or ".join([*remedies, "terms over fewer cells"])

    def _check_patterns(self, draft: Draft) -> Draft:
        if draft.patterns > MOST_PATTERNS:
            size = " x ".join(f"{states}^{cells}" for states, cells in Counter(draft.states).items())
            size += f" = {draft.patterns:,}" if draft.patterns < 10**15 else ""
            raise draft.family.sources[0].error(
                f"the table of {draft.family} has {size} patterns over {len(draft.states)} cells, and the most is "
                f"{MOST_PATTERNS:,}; {self._remedies(draft)}"
            )
        return draft

    def tabulate(self, check: Callable[[], None] = lambda: None) -> FactorGraph:
        tables = (self._tabulator.table(draft, check) for draft in self._drafts)
        return FactorGraph(self.cells, self._families.floor, tables)

    def wire(self, factors: FactorGraph, dtype: str) -> Wiring:
        wiring, name = Wiring(factors, self._pairs, dtype), self.form.name
        numbers = sum(batch.cells[..., 0].size * self.form(batch.shape).numbers(batch) for batch in wiring.batches)
        require_memory(
            COPIES * numbers * np.dtype(dtype).itemsize,
            f"holding the {numbers:,} weights of the method {name}",
            "use a smaller grid" if name == "prox" else "use the method prox, which keeps a few patterns at each point",
        )
        return wiring

    @functools.cached_property
    def _wiring(self) -> Wiring:
        return self.wire(self.tabulate(), first_dtype(self._options))

    def kernels(self) -> list[Step]:
        iteration, certificate = steps(self.form, self._wiring.shapes, self._wiring.dtype, self._wiring.ragged)
        return iteration + certificate

    def _describe(self, family: Family) -> str:
        head = f"  f = {family}" + (f", at each {listed(family.axes)}" if family.axes else "")
        tables = [table for table in self._wiring.factors.tables if table.family is family]
        if not tables:
            return f"{head}\n    linear, so its own envelope"
        table = max(tables, key=lambda table: (len(table.states), len(table.cells)))
        patterns, cells = table.rows.shape[1], len(table.states)
        forbidden = patterns - len(table.allowed())
        return (
            f"{head}\n    {cells} cell{'s' * (cells > 1)}, {patterns:,} patterns"
            + f", {forbidden:,} of them forbidden" * bool(forbidden)
            + ("; the points share tables" if table.shared else "; each point has a table of its own")
        )

    def explain(self) -> str:
        lines = ["Relaxation: minimise Σ f**(x on the cells of f), the convex envelopes of these tables"]
        lines += dict.fromkeys(map(self._describe, self._families.members))
        if self._group:
            lines.append(f"  The terms of each block of {self._group} points a side form one table; blocks overlap.")
        if self._pairs:
            lines.append("  x also holds, for two cells that meet in several tables, whether they differ.")
        for name in self.cells.sampled:
            count = self.cells.layers[name].states
            lines.append(f"  {name} is sampled at {count} values. The bound holds for those only: no lower_bound.")
        lines += [
            "Bound: Σ min over patterns s of (f(s) + ⟨y, s⟩), plus the least of what is linear in x, for any prices y",
            f"Method: {self.form.name}",
            f"  {self.form.description} The alternating direction method makes them agree.",
            "Rounding: thresholds, then local search over cells and over the patterns of each table.",
            "  Tabulating and rounding run on the host.",
        ]
        return "\n".join(lines)
