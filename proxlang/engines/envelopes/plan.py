"""From an energy to the tables and kernels that solve it."""

from __future__ import annotations

import functools

import numpy as np

from proxlang.engines.envelopes import request
from proxlang.engines.envelopes.cells import Cells
from proxlang.engines.envelopes.factors import Factors
from proxlang.engines.envelopes.forms import FORMS
from proxlang.engines.envelopes.iteration import steps
from proxlang.engines.envelopes.layout import Layout
from proxlang.engines.envelopes.tables import Draft, Tabulator
from proxlang.engines.envelopes.terms import Families, Family
from proxlang.engines.saddle.convex import SINGLE_TOLERANCE
from proxlang.errors import InputError, suggestion
from proxlang.graph.axes import listed
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.kernel.form import Step
from proxlang.run.options import Options


class Plan:
    def __init__(self, energy: Energy, evaluate: Evaluator, options: Options, name: str) -> None:
        settings = request.read_options(energy, evaluate, name)
        self.method = options.method or "prox"
        if self.method not in FORMS:
            hint = suggestion(str(self.method), FORMS) or f"; there are {' and '.join(FORMS)}"
            raise InputError(f"{name} have no method {self.method!r}{hint}")
        self.form, self._group = FORMS[self.method], settings["group"]
        self._pairs = settings["agree"] == request.AGREEMENTS.index("pairs")
        self._dtype = options.dtype or ("float64" if 0 < options.tol < SINGLE_TOLERANCE else "float32")
        self._cells = Cells(energy, evaluate, settings["samples"])
        self._families = Families(energy, evaluate, self._cells, self._group)
        self._tabulator = Tabulator(self._families, evaluate.sizes)
        self._drafts: list[Draft] = []
        limits = self._group, bool(self._cells.sampled)
        for family in self._families.members:
            request.check_patterns(self._tabulator.middle(family), *limits)
            self._drafts += self._tabulator.drafts(family)
        for draft in self._drafts:
            request.check_patterns(draft, *limits)
        request.check_tables(self._drafts, *limits)

    @functools.cached_property
    def layout(self) -> Layout:
        factors = Factors(self._cells, self._families.constant, map(self._tabulator.table, self._drafts))
        layout = Layout(factors, self._pairs, self._dtype)
        numbers = sum(batch.cells[..., 0].size * self.form(batch.shape).numbers(batch) for batch in layout.batches)
        request.check_memory(
            numbers * np.dtype(self._dtype).itemsize,
            f"the {numbers:,} weights of the method {self.method}",
            "a smaller grid" if self.method == "prox" else "the method prox, which keeps a few patterns at each point",
        )
        return layout

    def kernels(self) -> list[Step]:
        iteration, certificate = steps(self.form, self.layout.shapes, self._dtype, self.layout.ragged)
        return iteration + certificate

    def _describe(self, family: Family) -> str:
        head = f"  f = {family}" + (f", at each {listed(family.axes)}" if family.axes else "")
        tables = [table for table in self.layout.factors.tables if table.family is family]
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
        for name in self._cells.sampled:
            count = self._cells.layers[name].states
            lines.append(f"  {name} is sampled at {count} values. The bound holds for those only: no lower_bound.")
        lines += [
            "Bound: Σ min over patterns s of (f(s) + ⟨y, s⟩), plus the least of what is linear in x, for any prices y",
            f"Method: {self.method}",
            f"  {self.form.description} The alternating direction method makes them agree.",
            "Rounding: thresholds, then local search over cells and over the patterns of each table.",
            "  Tabulating and rounding run on the host.",
        ]
        return "\n".join(lines)
