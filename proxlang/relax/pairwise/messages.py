"""TRW-S and MPLP: block coordinate ascent on the dual of the local marginal polytope.

Costs are rounded down to whole multiples of a small unit, and messages are whole numbers. The arithmetic is then exact,
so a bound needs no allowance for rounding. The words are int32, or float64 where their 53 bits are needed.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar

import numpy as np

from proxlang.backends.cpu.workspace import available_cores
from proxlang.graph.axes import Array
from proxlang.relax.pairwise import native
from proxlang.relax.pairwise.base import Method, Reading
from proxlang.relax.pairwise.network import Network
from proxlang.solve.monitor import Monitor
from proxlang.solve.options import Options

WIDTH = 8  # of a vector in native code
BITS = {"int32": 31, "float64": 53}
BAND_POINTS, BAND_ROWS, MOST_BANDS = 8192, 64, 16
FEWEST_ITERATIONS = 20  # before a bound that has stopped rising is believed
Span = tuple[int, int]


def _padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def bands(size: int, reach: int) -> tuple[list[Span], list[Span]]:
    """Ranges of points that no edge joins, and the seams between them, which come last in the order of the nodes.

    Threads take a band each. The bands follow from the grid alone, so results do not depend on the thread count.
    """
    count = 1 << max(0, min(size // max(BAND_POINTS, BAND_ROWS * reach), MOST_BANDS).bit_length() - 1)
    seams = [(size * k // count, size * k // count + reach) for k in range(1, count)]
    return list(zip([0, *(end for _, end in seams)], [*(begin for begin, _ in seams), size], strict=True)), seams


class Messages(Method):
    name: ClassVar[str]
    ends: ClassVar[int]  # the messages that an edge keeps
    spacing = 5

    def __init__(self, network: Network, options: Options, monitor: Monitor) -> None:
        self._network, self._options, self._monitor = network, options, monitor
        self._bands, self._seams = bands(network.size, int(network.steps.max(initial=1)))
        self._rank = np.arange(network.size, dtype=np.int32)
        for begin, end in self._seams:
            self._rank[begin:end] += network.size
        self._threads = min(options.threads or available_cores(), len(self._bands))
        self._pool = ThreadPoolExecutor(self._threads, "proxlang")
        self._lengths = np.array([_padded(count) for count in network.counts], np.int64)
        self._slots = np.cumsum([0, *(self.ends * self._lengths[network.layers])], dtype=np.int64)
        self._bounds: list[float] = []  # after each iteration
        self._open("float64" if options.dtype == "float64" else "int32", options.start or {})

    @classmethod
    def bytes_per_point(cls, counts: Sequence[int], layers: Sequence[int], options: Options) -> int:
        lengths = [_padded(count) for count in counts]
        words = math.prod(counts[:-1]) * lengths[-1] + sum(cls.ends * lengths[layer] + 2 for layer in layers)
        return (words + 2 * (cls.ends - 1) * sum(lengths)) * (8 if options.dtype == "float64" else 4)

    def _open(self, word: str, state: Mapping[str, Array]) -> None:
        network, counts = self._network, self._network.counts
        with self._monitor.compiling():
            self._pass = native.load(self.name, WORD=f"types.{word}", **self._structure())
            self._decode = native.load("decode", WORD=f"types.{word}")
        # No living label costs more than all edges of its point together; sums stay within `headroom` times that.
        most = float(network.around(network.cap).max()) or 1.0
        self._unit = 2.0 ** (math.ceil(math.log2(most * self._headroom())) - BITS[word])
        self._ceiling = math.ceil(2 * most / self._unit)
        self._table = np.full((network.size, math.prod(counts[:-1]), _padded(counts[-1])), self._ceiling, word)
        costs = network.table.reshape(network.size, -1, counts[-1])
        for rows in network.chunks(costs):
            self._table[rows, :, : counts[-1]] = np.floor(np.minimum(costs[rows] / self._unit, self._ceiling))
        weights = np.floor(np.stack([network.slope, network.cap], axis=-1) / self._unit).astype(word)
        self._messages = np.zeros((network.size, self._stride()), word)
        earlier = state.get(f"#{self.name}")
        if earlier is not None and earlier.shape == self._messages.shape:
            for rows in network.chunks(earlier):
                low, high = self._range(weights[rows, :, 1])
                self._messages[rows] = np.clip(np.floor(earlier[rows] * (state["#unit"] / self._unit)), low, high)
        self._arrays = self._table, weights, self._messages, network.steps

    @abstractmethod
    def _headroom(self) -> int: ...

    @abstractmethod
    def _range(self, caps: Array) -> tuple[Any, Any]:
        """The values that messages may have, given the caps of their edges."""

    @abstractmethod
    def _sweep(self) -> float:
        """One iteration. Returns the bound, in units."""

    def _structure(self) -> dict[str, object]:
        """What is compiled in."""
        return {}

    def _stride(self) -> int:
        return int(self._slots[-1])

    def _each(self, spans: Sequence[Span], work: Callable[[int, int], Any]) -> list[Any]:
        run = self._pool.map if self._threads > 1 and spans is self._bands else map
        return list(run(lambda span: work(*span), spans))

    def _visit(self, spans: Sequence[Span], *more: object) -> float:
        return sum(self._each(spans, lambda begin, end: self._pass(*self._arrays, self._rank, begin, end, *more)))  # type: ignore[no-any-return]

    def iterate(self, most: int) -> int:
        self._bounds.append(max([self._network.certified(self._sweep() * self._unit), *self._bounds[-1:]]))
        return 1

    def read(self, energy: float) -> Reading:
        network, bound, done = self._network, self._bounds[-1], len(self._bounds)
        labelling, near = np.empty_like(network.cheapest), self._slots[:-1]
        slots = np.stack([near, near + (self.ends - 1) * self._lengths[network.layers]])
        arguments = *network.arrays, self._messages, slots, self._unit, self._rank, labelling
        for spans in (self._bands, self._seams):
            self._each(spans, lambda begin, end: self._decode(*arguments, begin, end))
        # The relaxation has no primal point here. If the bound's error falls as 1 / k or faster, then what it gained
        # in the second half of the run is at least what it has still to gain.
        gain = bound - self._bounds[done // 2 - 1] if done >= FEWEST_ITERATIONS else math.inf
        error = gain / abs(bound) if bound else math.inf if gain else 0.0
        # Each cost may have lost a unit, and so may each message of MPLP.
        lost = self._unit * network.size * (1 + (self.ends - 1) * 2 * (len(network.steps) + 1))
        wanted = self._options.tol * abs(bound)
        coarse = self._options.dtype is None and self._messages.dtype == np.int32 and lost > wanted / 4
        if coarse and gain <= max(10 * lost, wanted) and energy - bound > wanted:
            self._open("float64", self.warm_state())
            self._bounds, error = [bound], math.inf
        return Reading(bound, labelling, error)

    def warm_state(self) -> dict[str, Array]:
        return {f"#{self.name}": self._messages, "#unit": np.array(self._unit)}

    def close(self) -> None:
        self._pool.shutdown()


class Trws(Messages):
    name, ends = "trws", 1

    def _headroom(self) -> int:
        return 12

    def _structure(self) -> dict[str, object]:
        edges, rows = np.bincount(self._network.layers, minlength=2), math.prod(self._network.counts[:-1])
        return {"LENGTHS": (*self._lengths.tolist(), 0)[:2], "EDGES": tuple(edges.tolist()), "ROWS": rows}

    def _range(self, caps: Array) -> tuple[Any, Any]:
        return 0, np.repeat(caps, np.diff(self._slots), axis=1)

    def _sweep(self) -> float:
        self._visit(self._bands, True)
        self._visit(self._seams, True)
        return self._visit(self._seams, False) + self._visit(self._bands, False)


class Mplp(Messages):
    name, ends = "mplp", 2

    def _headroom(self) -> int:
        return 16 + 8 * len(self._network.steps)

    def _stride(self) -> int:
        return super()._stride() + int(self._lengths.sum()) * (len(self._lengths) - 1)

    def _range(self, caps: Array) -> tuple[Any, Any]:
        present = np.ones((len(caps), self._stride()), bool)
        present[:, : self._slots[-1]] = np.repeat(caps > 0, np.diff(self._slots), axis=1)
        return -self._ceiling * present, self._ceiling * present

    def _open(self, word: str, state: Mapping[str, Array]) -> None:
        super()._open(word, state)
        network, messages = self._network, self._messages
        self._beliefs = np.array(self._table[:, 0] if len(self._lengths) == 1 else messages[:, self._slots[-1] :])
        self._layers = np.split(self._beliefs, self._lengths[:-1], axis=1)
        for layer, step, slot in zip(network.layers, network.steps, self._slots, strict=False):
            length = self._lengths[layer]
            self._layers[layer] += messages[:, slot : slot + length]
            self._layers[layer][step:] += messages[:-step, slot + length : slot + 2 * length]

    def _sweep(self) -> float:
        for spans in (self._bands, self._seams):
            self._visit(spans, self._network.layers, self._slots, self._lengths, self._beliefs, 2 * self._ceiling)
        pairs = zip(self._layers, self._network.counts, strict=True)
        return sum(float(beliefs[:, :count].min(axis=1).sum(dtype=np.float64)) for beliefs, count in pairs)
