"""TRW-S and MPLP: block coordinate ascent on the dual of the local marginal polytope.

With messages m, the belief of a point is `b_p = table_p + Σ m_{q→p}`. For the edge pq with the penalty V,

    TRW-S    m_{p→q}(j) <- min_i (b_p(i) / n_p - m_{q→p}(i) + V(i, j))
    MPLP     m_{p→q}(j) <- (min_i (b_p(i) - m_{q→p}(i) + V(i, j)) - b_q(j) + m_{p→q}(j)) / 2,  and the same for q→p

where n_p is the larger of the numbers of edges ahead of p and behind it. The passes themselves are in native/.

Costs are rounded down to whole multiples of a small unit, and messages are whole numbers. The arithmetic is then exact,
so a bound needs no allowance for rounding. The words are int32, or float64 where their 53 bits are needed.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar

import numpy as np

from proxlang import machine
from proxlang.engines.pairwise import native
from proxlang.engines.pairwise.engine import BoundAscent
from proxlang.graph.axes import Array
from proxlang.memory import fits
from proxlang.run.checkpoint import State, foreign
from proxlang.run.options import Options
from proxlang.run.precision import may_widen

WIDTH = 8  # of a vector in native code
BITS = {"int32": 31, "float64": 53}
# A band is worth a thread from this many points on, and its seam delays little if it has this many rows.
BAND_POINTS, BAND_ROWS, MOST_BANDS = 8192, 64, 16
FEWEST_ITERATIONS = 20  # before a bound that has stopped rising is believed
STALLED = 10  # a bound that gains less than this many times what whole units lose may be held back by them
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


class Messages(BoundAscent):
    ends: ClassVar[int]  # the messages that an edge keeps
    spacing = 8

    def open(self, saved: State | None) -> None:
        network, options = self.network, self.options
        self._bands, self._seams = bands(network.size, int(network.steps.max(initial=1)))
        self._rank = np.arange(network.size, dtype=np.int32)
        for begin, end in self._seams:
            self._rank[begin:end] += network.size
        self._threads = min(machine.threads(options.threads), len(self._bands))
        self._pool = ThreadPoolExecutor(self._threads, "proxlang")
        self._lengths = np.array([_padded(count) for count in network.counts], np.int64)
        self._slots = np.cumsum([0, *(self.ends * self._lengths[network.layers])], dtype=np.int64)
        self._duals: list[float] = []  # the best after each iteration
        if saved is None:
            self._open(options.dtype or "float32", options.start or {})
            return
        if saved["messages"].shape != (network.size, self._stride()):
            raise foreign("messages of another shape")
        dtype = options.dtype or ("float32" if saved["messages"].dtype == np.int32 else "float64")
        self._open(dtype, {f"#{self.name}": saved["messages"], "#unit": saved["unit"]})
        # The first release kept bounds on the energy.
        self._duals = saved["duals"] if "duals" in saved else [bound - network.floor.value for bound in saved["bounds"]]

    @classmethod
    def bytes_per_point(cls, counts: Sequence[int], layers: Sequence[int], options: Options) -> int:
        lengths = [_padded(count) for count in counts]
        messages = sum(cls.ends * lengths[layer] for layer in layers)
        words = messages + 2 * len(layers) + 2 * (cls.ends - 1) * sum(lengths)
        return words * (8 if options.dtype == "float64" else 4) + 2 * messages * (cls is Trws)

    def _open(self, dtype: str, state: Mapping[str, Array]) -> None:
        network, word = self.network, "int32" if dtype == "float32" else dtype
        self.dtype = dtype
        with self.monitor.compiling():
            self._pass = native.load(self.name, WORD=f"types.{word}", **self._structure())
            self._decode = native.load("decode", WORD=f"types.{word}")
        # No living label costs more than all edges of its point together; sums stay within `headroom` times that.
        most = float(network.around(network.cap).max()) or 1.0
        self._unit = 2.0 ** max(math.ceil(math.log2(most * self._headroom())) - BITS[word], -1000)
        self._ceiling = math.ceil(2 * most / self._unit)
        weights = np.empty((*network.cap.shape, 2), word)
        for rows in network.chunks(weights):
            weights[rows] = np.floor(np.stack([network.slope[rows], network.cap[rows]], axis=-1) / self._unit)
        self._messages = np.zeros((network.size, self._stride()), word)
        earlier = state.get(f"#{self.name}")
        if earlier is not None and earlier.shape == self._messages.shape:
            for rows in network.chunks(earlier):
                low, high = self._range(weights[rows, :, 1])
                self._messages[rows] = np.clip(np.floor(earlier[rows] * (state["#unit"] / self._unit)), low, high)
        self._arrays = network.arrays[0], 1 / self._unit, float(self._ceiling), weights, self._messages, network.steps

    @abstractmethod
    def _headroom(self) -> int:
        """How many times the edges of a point the sums within a pass can reach."""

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
        bounds = self._each(spans, lambda begin, end: self._pass((*self._arrays, self._rank), begin, end, *more))
        return float(sum(bounds))

    def _iterate(self, count: int) -> None:
        for _ in range(count):
            self._duals.append(max([self._sweep() * self._unit, *self._duals[-1:]]))

    def _rounded(self) -> Array:
        network = self.network
        labelling, near = np.empty_like(network.cheapest), self._slots[:-1]
        slots = np.stack([near, near + (self.ends - 1) * self._lengths[network.layers]])
        arguments = network.arrays, self._messages, slots, self._unit, self._rank, labelling
        for spans in (self._bands, self._seams):
            self._each(spans, lambda begin, end: self._decode(*arguments, begin, end))
        return labelling

    def _certify(self) -> tuple[float, bool]:
        network, dual, done, tol = self.network, self._duals[-1], len(self._duals), self.options.tol
        self._raise(dual)
        # The relaxation has no primal point here. If the bound's error falls as 1 / k or faster, then what it gained
        # in the second half of the run is at least what it has still to gain.
        gain = dual - self._duals[done // 2 - 1] if done >= FEWEST_ITERATIONS else math.inf
        error = self.error(gain, dual)
        # Each cost may have lost a unit, and so may each message of MPLP.
        lost = self._unit * network.size * (1 + (self.ends - 1) * 2 * (len(network.steps) + 1))
        is_coarse = self.error(4 * lost, self.best.height) > tol and (gain <= STALLED * lost or error <= tol)
        if is_coarse and may_widen(self.options, self.dtype) and fits(network.table.nbytes + 4 * self._messages.nbytes):
            return math.inf, True
        return error, False

    def widen(self) -> bool:
        self._open("float64", self.warm_state())
        self._duals = self._duals[-1:]
        return True

    def warm_state(self) -> dict[str, Array]:
        return {f"#{self.name}": self._messages, "#unit": np.array(self._unit)}

    def state(self) -> State:
        return {**super().state(), self.name: self._own_state()}

    def _own_state(self) -> State:
        return {"messages": self._messages, "unit": self._unit, "duals": self._duals}

    def close(self) -> None:
        self._pool.shutdown()


class Trws(Messages):
    name, ends = "trws", 1

    def _headroom(self) -> int:
        return 12

    @property
    def _mark(self) -> str:
        """The momentum must resolve a small part of the slope, and only for Potts is that the whole cap."""
        return "uint8" if all(edges.kind == "Potts" for edges in self.network.edges) else "uint16"

    def _structure(self) -> dict[str, object]:
        edges, rows = np.bincount(self.network.layers, minlength=2), math.prod(self.network.counts[:-1])
        return {
            "LENGTHS": (*self._lengths.tolist(), 0)[:2],
            "EDGES": tuple(edges.tolist()),
            "ROWS": rows,
            "MARK": f"types.{self._mark}",
        }

    def _range(self, caps: Array) -> tuple[Any, Any]:
        return 0, np.repeat(caps, np.diff(self._slots), axis=1)

    def _open(self, dtype: str, state: Mapping[str, Array]) -> None:
        super()._open(dtype, state)
        self._marks, self._age, self._last = np.zeros(self._messages.shape, self._mark), 0, -math.inf

    def _own_state(self) -> State:
        return {**super()._own_state(), "marks": self._marks, "age": self._age, "last": self._last}

    def open(self, saved: State | None) -> None:
        super().open(saved)
        if saved:
            self._marks, self._age, self._last = saved["marks"].astype(self._mark), saved["age"], saved["last"]

    def close(self) -> None:
        super().close()
        del self._marks

    def _sweep(self) -> float:
        more = self._marks, self._age / (self._age + 3)  # Nesterov's momentum
        self._visit(self._bands, True, *more)
        self._visit(self._seams, True, *more)
        bound = self._visit(self._seams, False, *more) + self._visit(self._bands, False, *more)
        # A bound that falls has overshot, and the momentum starts anew.
        self._age, self._last = self._age + 1 if bound >= self._last else 0, bound
        return bound


class Mplp(Messages):
    name, ends = "mplp", 2

    def _headroom(self) -> int:
        return 16 + 8 * len(self.network.steps)

    def _stride(self) -> int:
        return super()._stride() + int(self._lengths.sum()) * (len(self._lengths) - 1)

    def _range(self, caps: Array) -> tuple[Any, Any]:
        present = np.ones((len(caps), self._stride()), bool)
        present[:, : self._slots[-1]] = np.repeat(caps > 0, np.diff(self._slots), axis=1)
        return -self._ceiling * present, self._ceiling * present

    def _open(self, dtype: str, state: Mapping[str, Array]) -> None:
        super()._open(dtype, state)
        network, messages = self.network, self._messages
        if len(self._lengths) == 2:
            self._beliefs = np.array(messages[:, self._slots[-1] :])
        else:
            self._beliefs = np.full((network.size, self._lengths[0]), self._ceiling, messages.dtype)
            for rows in network.chunks(network.table):
                costs = np.minimum(network.table[rows] / self._unit, self._ceiling)
                self._beliefs[rows, : network.counts[0]] = np.floor(costs)
        self._layers = np.split(self._beliefs, self._lengths[:-1], axis=1)
        for layer, step, slot in zip(network.layers, network.steps, self._slots, strict=False):
            length = self._lengths[layer]
            self._layers[layer] += messages[:, slot : slot + length]
            self._layers[layer][step:] += messages[:-step, slot + length : slot + 2 * length]

    def _sweep(self) -> float:
        for spans in (self._bands, self._seams):
            self._visit(spans, self.network.layers, self._slots, self._lengths, self._beliefs)
        pairs = zip(self._layers, self.network.counts, strict=True)
        return sum(float(beliefs[:, :count].min(axis=1).sum(dtype=np.float64)) for beliefs, count in pairs)
