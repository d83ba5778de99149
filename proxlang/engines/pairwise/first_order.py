"""Primal-dual, Nesterov smoothing and the augmented Lagrangian on the linear relaxation, in generated kernels."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from proxlang import backends
from proxlang.engines.pairwise.base import Method, Reading
from proxlang.engines.pairwise.kernels import Kernels
from proxlang.engines.pairwise.network import Network
from proxlang.engines.pairwise.penalties import Edges
from proxlang.graph.axes import Array
from proxlang.kernel.expr import Field
from proxlang.run.checkpoint import State, carried, field_state, restore_fields
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options

LARGEST_SIGMA = 1e9


def _rounded_down(values: Array, dtype: str) -> Array:
    """Of values that are not negative: a model with less of every cost has a lower optimum."""
    rounded = values.astype(dtype)
    return np.where(rounded > values, np.nextafter(rounded, 0), rounded)


def _feature_matrix(count: int, simple: bool) -> tuple[Array, float]:
    """With its norm on vectors that sum to zero, as the differences of two points of a simplex do."""
    if simple:
        return np.arange(count)[None], math.sqrt(count * (count**2 - 1) / 12)
    return np.tri(max(count - 1, 1), count), 0.5 / math.sin(math.pi / (2 * count))


class FirstOrder(Method):
    anchored: ClassVar[bool] = False
    single_tolerance: ClassVar[float] = 1e-5  # below this, the default is float64
    first_sigma: ClassVar[float]
    spacing = 25
    _age = 0  # iterations since the momentum was reset

    @classmethod
    def dtype(cls, options: Options) -> str:
        return options.dtype or ("float64" if 0 < options.tol < cls.single_tolerance else "float32")

    @classmethod
    def kernels(cls, edges: Sequence[Edges], dimensions: int, layers: int, options: Options) -> Kernels:
        return Kernels(edges, max(dimensions, 1), layers, cls.dtype(options), cls.anchored)

    @classmethod
    def bytes_per_point(cls, counts: Sequence[int], layers: Sequence[int], options: Options) -> int:
        words = 6 * math.prod(counts) + (2 + cls.anchored) * sum(counts[layer] for layer in layers) + 6 * sum(counts)
        return words * np.dtype(cls.dtype(options)).itemsize

    def __init__(self, network: Network, options: Options, monitor: Monitor, simple: bool) -> None:
        self._network, self._monitor, self._sigma, self._batch = network, monitor, self.first_sigma, 1
        self._kernels = kernels = self.kernels(network.edges, len(network.shape), len(network.counts), options)
        lifted = {layer for layer, is_lifted in kernels.features if is_lifted}
        matrices = {layer: _feature_matrix(network.counts[layer], simple) for layer in lifted}
        self._by_levels = not simple and kernels.features and all(lifted for _, lifted in kernels.features)
        sizes = dict(zip(kernels.points + kernels.labels, network.shape + network.counts, strict=True))
        sizes |= {f"m{layer}": len(matrix) for layer, (matrix, _) in matrices.items()}
        self._sizes, self._carried = (
            sizes,
            carried([*kernels.iteration(), *(kernels.anchoring() if self.anchored else [])]),
        )
        self._workspace = workspace = backends.find(options.backend).workspace(sizes, options.threads)
        with monitor.compiling():
            self._iteration = workspace.program(kernels.iteration())
            self._certificate = workspace.program(kernels.certificate())
            self._anchoring = workspace.program(kernels.anchoring()) if self.anchored else None
        for layer, (matrix, _) in matrices.items():
            workspace.upload(kernels.matrices[layer], matrix)
        self._upload([matrices[layer][1] if is_lifted else 1.0 for layer, is_lifted in kernels.features])
        self._start(options)
        self._best = -math.inf

    def _put(self, field: Field, by_point: Array) -> None:
        labels, values = len(self._network.counts), by_point.reshape(self._network.shape + self._network.counts)
        self._workspace.upload(field, np.moveaxis(values, -labels - 1, -1))

    def _upload(self, norms: Sequence[float]) -> None:
        network, kernels, dtype = self._network, self._kernels, self._kernels.x.dtype
        most = network.around(network.cap)
        self._scale = 2.0 ** round(math.log2(float(most.max()) or 1.0))
        # An indicator differs twice where the labels do.
        weights = network.slope / self._scale * [0.5 if edges.kind == "Potts" else 1.0 for edges in network.edges]
        gains = np.array(norms) * np.sqrt(math.prod(network.counts) / np.array(network.counts)[network.layers])
        paces = 1 / gains
        for e, (weight, pace) in enumerate(zip(kernels.weights, kernels.paces, strict=True)):
            self._workspace.upload(weight, _rounded_down(weights[:, e], dtype).reshape(network.shape))
            self._workspace.upload(pace, paces[e])
        curvature = 2 * network.around(weights * paces * gains**2)
        self._workspace.upload(kernels.tau, 1 / np.maximum(curvature, 1e-12).reshape(network.shape))
        costs = np.empty(network.table.shape, dtype)
        for rows in network.chunks(costs):
            dead = 2 * most[rows, None] + 1e-9 * self._scale
            costs[rows] = _rounded_down(np.minimum(network.table[rows], dead) / self._scale, dtype)
        self._put(kernels.cost, costs)

    def _start(self, options: Options) -> None:
        """From an earlier run, or else evenly spread over the labels that are left."""
        kernels, start = self._kernels, options.start or {}
        living = np.isfinite(self._network.table).astype(kernels.x.dtype)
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

    def _adapt(self, in_points: float, in_edges: float) -> None:
        """Given the two parts of the duality gap."""

    def iterate(self, most: int) -> int:
        count, start = min(most, self._batch), self._monitor.seconds
        self._iteration.run(self._schedule(count))
        self._batch = self._monitor.next_batch(count, start)
        return count

    def probabilities(self) -> Array:
        network, x = self._network, self._workspace.download(self._kernels.x)
        return np.moveaxis(x, -1, -len(network.counts) - 1).reshape(network.table.shape)

    def _rounded(self) -> Array:
        counts, x = self._network.counts, self._workspace.download(self._kernels.x)
        if self._by_levels and len(counts) == 1:
            # Any one threshold on the level sets of a relaxed optimum gives an optimal labelling.
            return np.array([(x.cumsum(axis=-2)[..., :-1, :] < 0.499).sum(axis=-2).ravel()])
        likeliest = x.reshape(-1, math.prod(counts), x.shape[-1]).argmax(axis=1)
        return np.array(np.unravel_index(likeliest.ravel(), counts))

    def read(self, energy: float) -> Reading:
        kernels, network, read = self._kernels, self._network, self._workspace.read
        self._certificate.run()
        dual, primal = read([kernels.bound, kernels.data_value])
        primal += sum(read(list(kernels.edge_values.values())))
        in_edges = sum(read(list(kernels.edge_gaps.values())))
        self._adapt(primal - dual - in_edges, in_edges)
        # The sums in the dual value cancel, so their rounding goes by the size of the terms and not of the result.
        rounding = 2.0**-50 * (len(network.edges) + max(network.counts)) * float(network.cap.sum())
        self._best = max(self._best, network.certified(dual * self._scale - rounding))
        value = network.offset + primal * self._scale
        gap = max(value - self._best - 2 * rounding, 0.0)
        return Reading(self._best, self._rounded(), gap / max(abs(value), abs(self._best)) if gap else 0.0, value)

    def warm_state(self) -> dict[str, Array]:
        return {f"#{field.name}": self._workspace.download(field) for field in (self._kernels.x, *self._kernels.y)}

    def state(self) -> State:
        return {
            "fields": field_state(self._workspace, self._carried),
            "sigma": self._sigma,
            "age": self._age,
            "bound": self._best,
        }

    def restore(self, saved: State) -> None:
        restore_fields(self._workspace, self._carried, saved["fields"], self._sizes)
        self._sigma, self._age, self._best = saved["sigma"], saved["age"], saved["bound"]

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
    single_tolerance = 1e-3
    first_sigma, growth = 8.0, 3.0

    def _schedule(self, count: int) -> Array:
        ages, self._age = self._age + np.arange(count), self._age + count
        return np.stack(np.broadcast_arrays(self._sigma, ages / (ages + 3), float(self.anchored), 1.0), axis=1)

    def _adapt(self, in_points: float, in_edges: float) -> None:
        """Once the smooth problem is solved as well as it fits the true one, a closer one takes its place."""
        if in_points <= in_edges:
            self._sigma, self._age = min(self._sigma * self.growth, LARGEST_SIGMA), 0
            if self._anchoring:
                self._anchoring.run()


class AugmentedLagrangian(Smoothing):
    """With the slack variables minimised out, the inner problem is the smoothed one, centred on the multipliers."""

    name = "augmented-lagrangian"
    anchored, single_tolerance = True, FirstOrder.single_tolerance
    first_sigma, growth = 8.0, 1.25
