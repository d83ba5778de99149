"""Primal-dual, Nesterov smoothing and the augmented Lagrangian on the linear relaxation, in generated kernels.

All three run the iteration of kernels.py, each with its own schedule:

                            momentum       y starts from     x starts from    sigma
    primal-dual             1              the last y        x                fixed
    smoothing               k / (k + 3)    0                 ahead            grows; 1 / sigma is the Huber width
    augmented-lagrangian    k / (k + 3)    the multipliers   ahead            grows; it is the penalty

where k counts the iterations since sigma last grew.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from proxlang import backends
from proxlang.engines.pairwise.engine import BoundAscent
from proxlang.engines.pairwise.kernels import SimplexKernels
from proxlang.engines.pairwise.penalties import Edges
from proxlang.graph.axes import Array
from proxlang.kernel.expr import Field
from proxlang.memory import fits
from proxlang.run.checkpoint import State, carried, field_state, restore_fields
from proxlang.run.loop import Standing
from proxlang.run.options import Options
from proxlang.run.precision import SINGLE_STEP, SUM_ROUNDING, first_dtype, rounded_down

LARGEST_SIGMA = 1e9
LEAST_CURVATURE = 1e-12  # keeps the step finite at a point without edges
LEVEL = 0.499  # at which level sets are cut: one half, less what float32 loses of a tie


def _feature_matrix(count: int, simple: bool) -> tuple[Array, float]:
    """With its norm on vectors that sum to zero, as the differences of two points of a simplex do."""
    if simple:
        return np.arange(count)[None], math.sqrt(count * (count**2 - 1) / 12)
    return np.tri(max(count - 1, 1), count), 0.5 / math.sin(math.pi / (2 * count))


class FirstOrder(BoundAscent):
    anchored: ClassVar[bool] = False
    first_sigma: ClassVar[float]  # for weights near 1; tuned on the stereo pairs of the benchmark
    spacing = 25
    _sigma: float
    _age: int  # iterations since the momentum was reset

    @classmethod
    def kernels(cls, edges: Sequence[Edges], dimensions: int, layers: int, dtype: str) -> SimplexKernels:
        return SimplexKernels(edges, max(dimensions, 1), layers, dtype, cls.anchored)

    @classmethod
    def bytes_per_point(cls, counts: Sequence[int], layers: Sequence[int], options: Options) -> int:
        words = 6 * math.prod(counts) + (2 + cls.anchored) * sum(counts[layer] for layer in layers) + 6 * sum(counts)
        return words * np.dtype(first_dtype(options)).itemsize

    def open(self, saved: State | None) -> None:
        self._sigma, self._age = (saved["sigma"], saved["age"]) if saved else (self.first_sigma, 0)
        self._open(first_dtype(self.options, saved["fields"]["x"].dtype.name if saved else None))
        if saved:
            restore_fields(self._workspace, self._carried, saved["fields"], self._sizes)
            self.dual = saved["dual"] if "dual" in saved else saved["bound"] - self.network.floor.value
            self.is_resumed = "dual" in saved  # the first release had adapted sigma, and kept too little for a test

    def _open(self, dtype: str) -> None:
        network, options, self.dtype = self.network, self.options, dtype
        self._kernels = kernels = self.kernels(network.edges, len(network.shape), len(network.counts), dtype)
        absolute = {layer for layer, is_absolute in kernels.features if is_absolute}
        matrices = {layer: _feature_matrix(network.counts[layer], self.simple) for layer in absolute}
        self._sizes = dict(zip(kernels.points + kernels.labels, network.shape + network.counts, strict=True))
        self._sizes |= {f"m{layer}": len(matrix) for layer, (matrix, _) in matrices.items()}
        self._carried = carried([*kernels.certificate(), *kernels.iteration(), *kernels.anchoring() * self.anchored])
        self._workspace = workspace = backends.find(options.backend).workspace(self._sizes, options.threads)
        with self.monitor.compiling():
            self._iteration = workspace.program(kernels.iteration())
            self._certificate = workspace.program(kernels.certificate())
            self._anchoring = workspace.program(kernels.anchoring()) if self.anchored else None
        for layer, (matrix, _) in matrices.items():
            workspace.upload(kernels.matrices[layer], matrix)
        self._upload([matrices[layer][1] if is_absolute else 1.0 for layer, is_absolute in kernels.features])
        self._start(options)

    def widen(self) -> bool:
        network = self.network
        each = self.bytes_per_point(network.counts, network.layers.tolist(), Options(dtype="float64"))
        if not fits(network.table.nbytes + each * network.size):
            return False
        fields = {field.name: self._workspace.download(field) for field in self._carried}
        self.close()
        self._open("float64")
        restore_fields(self._workspace, self._carried, fields, self._sizes)
        return True

    def _put(self, field: Field, by_point: Array) -> None:
        labels, values = len(self.network.counts), by_point.reshape(self.network.shape + self.network.counts)
        self._workspace.upload(field, np.moveaxis(values, -labels - 1, -1))

    def _upload(self, norms: Sequence[float]) -> None:
        """Costs and weights are rounded down: a model with less of each has a lower optimum."""
        network, kernels, dtype = self.network, self._kernels, self.dtype
        most = network.around(network.cap)
        self._scale = 2.0 ** round(math.log2(float(most.max()) or 1.0))
        # An indicator differs twice where the labels do.
        weights = network.slope / self._scale * [0.5 if edges.kind == "Potts" else 1.0 for edges in network.edges]
        gains = np.array(norms) * np.sqrt(math.prod(network.counts) / np.array(network.counts)[network.layers])
        for e, (weight, step) in enumerate(zip(kernels.weights, kernels.dual_steps, strict=True)):
            self._workspace.upload(weight, rounded_down(weights[:, e], dtype).reshape(network.shape))
            self._workspace.upload(step, 1 / gains[e])
        curvature = 2 * network.around(weights * gains)
        self._workspace.upload(kernels.tau, 1 / np.maximum(curvature, LEAST_CURVATURE).reshape(network.shape))
        costs = np.empty(network.table.shape, dtype)
        for rows in network.chunks(costs):
            dead = 2 * most[rows, None] + 1e-9 * self._scale  # more than all edges of the point could save
            costs[rows] = rounded_down(np.minimum(network.table[rows], dead) / self._scale, dtype)
        self._put(kernels.cost, costs)

    def _start(self, options: Options) -> None:
        """From an earlier run, or else evenly spread over the labels that are left."""
        kernels, start = self._kernels, options.start or {}
        living = np.isfinite(self.network.table).astype(kernels.x.dtype)
        living /= living.sum(axis=1, keepdims=True)
        for field in (kernels.x, kernels.ahead):
            self._put(field, living)
        earlier = {field: start.get(f"#{field.name}") for field in (kernels.x, *kernels.y)}
        if all(old is not None and old.shape == self._workspace.download(f).shape for f, old in earlier.items()):
            for field in earlier:
                self._workspace.upload(field, start[f"#{field.name}"])
            self._workspace.upload(kernels.ahead, start["#x"])
            if self._anchoring:
                self._anchoring.run()

    @abstractmethod
    def _schedule(self, count: int) -> Array:
        """A row of sigma, momentum, memory and lead for each of the next iterations."""

    def _iterate(self, count: int) -> None:
        self._iteration.run(self._schedule(count))

    def probabilities(self) -> Array:
        network, x = self.network, self._workspace.download(self._kernels.x)
        return np.moveaxis(x, -1, -len(network.counts) - 1).reshape(network.table.shape)

    def _rounded(self) -> Array:
        counts, x = self.network.counts, self._workspace.download(self._kernels.x)
        if not self.simple and set(self._kernels.features) == {(0, True)} and len(counts) == 1:
            # Any one threshold on the level sets of a relaxed optimum gives an optimal labelling.
            return np.array([(x.cumsum(axis=-2)[..., :-1, :] < LEVEL).sum(axis=-2).ravel()])
        likeliest = x.reshape(-1, math.prod(counts), x.shape[-1]).argmax(axis=1)
        return np.array(np.unravel_index(likeliest.ravel(), counts))

    def _certify(self) -> tuple[float, bool]:
        kernels, network, read = self._kernels, self.network, self._workspace.read
        self._certificate.run()
        dual, primal = read([kernels.bound, kernels.data_value])
        primal += sum(read(list(kernels.edge_values.values())))
        in_edges = sum(read(list(kernels.edge_gaps.values())))
        self._is_smooth_solved = primal - dual - in_edges <= in_edges
        # The sums in the dual value cancel, so their rounding goes by the size of the terms and not of the result.
        self._raise(dual * self._scale, 2 * SUM_ROUNDING * float(network.cap.sum()))
        height = primal * self._scale
        self.relaxed_energy, gap = network.floor.value + height, height - self.dual
        # The last digit of x, times sigma, is noise in y. The factor of 4 is where the gap was seen to level off.
        noise = SINGLE_STEP * max(self._sigma, 4) * float(network.slope.sum())
        return self.error(gap, height), gap < noise

    def warm_state(self) -> dict[str, Array]:
        return {f"#{field.name}": self._workspace.download(field) for field in (self._kernels.x, *self._kernels.y)}

    def state(self) -> State:
        fields = field_state(self._workspace, self._carried)
        own = {"fields": fields, "sigma": self._sigma, "age": self._age, "dual": self.dual}
        return {**super().state(), self.name: own}

    def close(self) -> None:
        self._workspace.close()


class PrimalDual(FirstOrder):
    name = "primal-dual"
    first_sigma = 0.7

    def _schedule(self, count: int) -> Array:
        return np.tile([self._sigma, 1.0, 1.0, 0.0], (count, 1))


class Smoothing(FirstOrder):
    """y is the gradient of a Huber function of width 1 / sigma, and x takes accelerated projected steps.

    The tangent at x bounds the smoothed energy from below (Schoenemann's Lemma 2). That bound is the dual value at y
    less a positive term that only the smoothing brings in, so the dual value itself is what is reported.
    """

    name = "smoothing"
    first_sigma, growth = 8.0, 3.0

    def _schedule(self, count: int) -> Array:
        ages, self._age = self._age + np.arange(count), self._age + count
        return np.stack(np.broadcast_arrays(self._sigma, ages / (ages + 3), float(self.anchored), 1.0), axis=1)

    def adapt(self, standing: Standing) -> None:
        """Once the smooth problem is solved as well as it fits the true one, a closer one takes its place."""
        if self._is_smooth_solved:
            self._sigma, self._age = min(self._sigma * self.growth, LARGEST_SIGMA), 0
            if self._anchoring:
                self._anchoring.run()


class AugmentedLagrangian(Smoothing):
    """With the slack variables minimised out, the inner problem is the smoothed one, centred on the multipliers."""

    name = "augmented-lagrangian"
    anchored = True
    first_sigma, growth = 8.0, 1.25
