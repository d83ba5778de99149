"""The kernels of the linear relaxation: minimise `<cost, x> + Σ weight * |difference of features of x|` on simplices.

x holds an indicator for each point and joint label. The features of an unknown are its marginals for a Potts penalty,
and a matrix times those for an absolute one: the running sums, which are the level sets, or just the mean. Each
difference has a dual variable y in [-1, 1]. With D for the differences of the features, an iteration is

    y      <- clip(memory * anchor + sigma * dual_step * D ahead, -1, 1)
    x'     <- the projection onto the simplices of  x + lead * (ahead - x) - tau / sigma * (cost + Dᵀ (weight * y))
    ahead  <- x' + momentum * (x' - x)

and for any y, `Σ_p min_l (cost + Dᵀ (weight * y))` is a lower bound.
"""

from collections.abc import Sequence

from proxlang.atoms.roots import threshold
from proxlang.engines.pairwise.penalties import Edges
from proxlang.kernel.expr import ONE, TRUE, Expr, Field, add_up, clip, coord, maximum, over, scalar, size, where
from proxlang.kernel.form import Kernel, Store, Total
from proxlang.kernel.vector import Vector

SIGMA, MOMENTUM, MEMORY, LEAD = (scalar(k, name) for k, name in enumerate(("sigma", "momentum", "memory", "lead")))
Feature = tuple[int, bool]  # the unknown, and whether the matrix applies


class SimplexKernels:
    def __init__(self, edges: Sequence[Edges], dimensions: int, layers: int, dtype: str, anchored: bool) -> None:
        """If `anchored`, dual steps start from multipliers of their own rather than from the last y."""
        self._edges, self._dtype = edges, dtype
        self.points = tuple(f"p{k}" for k in range(dimensions))
        self.labels = tuple(f"l{k}" for k in range(layers))
        self.features = [(e.layer, e.kind == "absolute") for e in edges]
        self.cost, self.x, self.ahead = (
            Field(name, self._space(*self.labels), dtype) for name in ("cost", "x", "ahead")
        )
        self.tau = Field("tau", self.points, dtype)
        self.matrices = [Field(f"matrix{k}", (f"m{k}", f"l{k}"), dtype) for k in range(layers)]
        self.weights = [Field(f"weight{e}", self.points, dtype) for e in range(len(edges))]
        self.dual_steps = [Field(f"dual_step{e}", (), dtype) for e in range(len(edges))]
        self.y = [Field(f"y{e}", self._space_of(feature), dtype) for e, feature in enumerate(self.features)]
        self._anchors = [Field(f"anchor{e}", y.axes, dtype) for e, y in enumerate(self.y)] if anchored else self.y
        self.bound, self.data_value = Field("bound", (), "float64"), Field("data_value", (), "float64")
        self.edge_values = {f: Field(f"edge_value{f[0]}{f[1]:d}", (), "float64") for f in self.features}
        self.edge_gaps = {f: Field(f"edge_gap{f[0]}{f[1]:d}", (), "float64") for f in self.features}

    def _space(self, *labels: str) -> tuple[str, ...]:
        """Labels come just before the last axis, so that all labels of a row are in the cache together."""
        return (*self.points[:-1], *labels, self.points[-1])

    def _space_of(self, feature: Feature) -> tuple[str, ...]:
        return self._space(f"m{feature[0]}" if feature[1] else f"l{feature[0]}")

    def _having(self, feature: Feature) -> list[int]:
        return [e for e, own in enumerate(self.features) if own == feature]

    def _neighbour(self, e: int, sign: int) -> tuple[dict[str, Expr], Expr]:
        """The index of the far end of the edge, or of the point whose far end this is; and whether it is inside."""
        index, inside = {}, TRUE
        for axis, step in zip(self.points, self._edges[e].offsets, strict=False):
            if step:
                index[axis] = coord(axis) + sign * step
                inside &= index[axis] < size(axis) if sign * step > 0 else index[axis] >= 0
        return index, inside

    def _stage(self, steps: list[Kernel], name: str, space: tuple[str, ...], dtype: str, value: Expr) -> Field:
        field = Field(f"{name}_{dtype}", space, dtype)
        kernel = Kernel(name, space, dtype, (Store(field, value),))
        steps += [] if kernel in steps else [kernel]
        return field

    def _differences(self, steps: list[Kernel], x: Field, dtype: str) -> list[Expr]:
        found = []
        for e, (layer, absolute) in enumerate(self.features):
            z, own = x, self.labels[layer]
            if len(self.labels) == 2:
                marginal = over("sum", [self.labels[1 - layer]], x.at())
                z = self._stage(steps, f"marginal{layer}", self._space(own), dtype, marginal)
            if absolute:
                product = over("sum", [own], self.matrices[layer].at() * z.at())
                z = self._stage(steps, f"feature{layer}", self._space_of((layer, True)), dtype, product)
            index, inside = self._neighbour(e, 1)
            found.append(where(inside, z.at(index) - z.at(), 0.0))
        return found

    def _reduced_cost(self, steps: list[Kernel], dtype: str) -> Expr:
        """The cost plus the adjoint of the differences at y."""
        total = self.cost.at()
        for feature in dict.fromkeys(self.features):
            (layer, absolute), flows = feature, []
            for e in self._having(feature):
                index, inside = self._neighbour(e, -1)
                arriving = where(inside, self.weights[e].at(index) * self.y[e].at(index), 0.0)
                flows.append(arriving - self.weights[e].at() * self.y[e].at())
            adjoint = add_up(flows)
            if absolute:
                inflow = self._stage(steps, f"inflow{layer}", self._space_of(feature), dtype, adjoint)
                adjoint = over("sum", [f"m{layer}"], self.matrices[layer].at() * inflow.at())
            if len(self.labels) == 2:
                adjoint = self._stage(
                    steps, f"adjoint{layer}{absolute:d}", self._space(self.labels[layer]), dtype, adjoint
                ).at()
            total += adjoint
        return total

    def iteration(self) -> list[Kernel]:
        steps: list[Kernel] = []
        differences, dtype, space = self._differences(steps, self.ahead, self._dtype), self._dtype, self.x.axes
        for feature in dict.fromkeys(self.features):
            raised = {
                e: MEMORY * self._anchors[e].at() + SIGMA * self.dual_steps[e].at() * differences[e]
                for e in self._having(feature)
            }
            stores = tuple(Store(self.y[e], clip(value, -1.0, 1.0)) for e, value in raised.items())
            steps.append(Kernel("ascend", self._space_of(feature), dtype, stores))
        x, ahead = self.x.at(), self.ahead.at()
        lowered = x + LEAD * (ahead - x) - self.tau.at() / SIGMA * self._reduced_cost(steps, dtype)
        steps.append(Kernel("descend", space, dtype, (Store(self.ahead, lowered),)))
        # Measured from the largest entry, the projection keeps its precision however long the step was.
        top, cut = (Field(name, self.points, dtype) for name in ("top", "cut"))
        largest = over("max", self.labels, ahead)
        level = threshold(Vector((ahead - largest,), (self.labels,)), ONE)
        steps.append(Kernel("level", self.points, dtype, (Store(top, largest), Store(cut, level))))
        new = maximum(ahead - top.at() - cut.at(), 0.0)
        stores = Store(self.x, new), Store(self.ahead, new + MOMENTUM * (new - x))
        return [*steps, Kernel("project", space, dtype, stores)]

    def anchoring(self) -> list[Kernel]:
        """The multipliers take the values of y."""
        groups = ((f, self._having(f)) for f in dict.fromkeys(self.features))
        return [
            Kernel(
                "anchor", self._space_of(f), self._dtype, tuple(Store(self._anchors[e], self.y[e].at()) for e in own)
            )
            for f, own in groups
        ]

    def certificate(self) -> list[Kernel]:
        """In float64: the dual value at y, the primal value at x, and the part of their gap that lies in the edges."""
        steps: list[Kernel] = []
        totals = (
            Total(self.bound, "sum", over("min", self.labels, self._reduced_cost(steps, "float64"))),
            Total(self.data_value, "sum", over("sum", self.labels, self.cost.at() * self.x.at())),
        )
        steps.append(Kernel("certify", self.points, "float64", totals=totals))
        differences = self._differences(steps, self.x, "float64")
        for feature in self.edge_values:
            own = self._having(feature)
            value = add_up(self.weights[e].at() * abs(differences[e]) for e in own)
            paired = add_up(self.weights[e].at() * self.y[e].at() * differences[e] for e in own)
            totals = (
                Total(self.edge_values[feature], "sum", value),
                Total(self.edge_gaps[feature], "sum", value - paired),
            )
            steps.append(Kernel("measure", self._space_of(feature), "float64", totals=totals))
        return steps
