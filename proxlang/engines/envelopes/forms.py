"""Two ways for a factor to hold its mixture of patterns and to improve it."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from proxlang.engines.envelopes.consensus import PLACE, RHO, SEARCH, FactorView, priced
from proxlang.engines.envelopes.features import Feature
from proxlang.engines.envelopes.wiring import FORBIDDEN, LANES, Batch, Shape, kernel_costs
from proxlang.graph.axes import Array
from proxlang.kernel import expr as k
from proxlang.kernel.expr import Expr, Field
from proxlang.kernel.form import Kernel, Store

MOST_ATOMS = 8  # with more, a GPU runs out of registers
AT_REST = 16  # a factor whose means lie within this many steps of the last digit of x agrees with it


class Form(ABC):
    name: ClassVar[str]
    description: ClassVar[str]
    penalty: ClassVar[float]  # the first rho, for a typical cost of 1; tuned on the elastica models

    def __init__(self, shape: Shape) -> None:
        self.shape, self.view = shape, FactorView(shape)

    @abstractmethod
    def kernels(self) -> list[Kernel]:
        """They update the mixture, its `means` and what is `sent`."""

    @abstractmethod
    def mixed_cost(self) -> Expr: ...

    @abstractmethod
    def data(self, batch: Batch, codes: list[Array], costs: Array) -> Iterator[tuple[Field, Array]]:
        """Its arrays, with all the weight of each factor on one pattern. `codes` are by table, block and lane."""

    @abstractmethod
    def numbers(self, batch: Batch) -> int:
        """How many it keeps for each factor."""

    def _moved(self, means: Sequence[Expr], multipliers: Sequence[Expr]) -> list[Store]:
        sent = (a + u for a, u in zip(means, multipliers, strict=True))
        return [*map(Store, self.view.means, means), *map(Store, self.view.sent, sent)]


class Held(NamedTuple):
    """A pattern in a mixture. Its code has the states of the cells as digits."""

    rank: Expr  # what atoms are compared by
    slot: Expr
    code: Expr
    weight: Expr


def _either(test: Expr, a: Held, b: Held) -> Held:
    return Held(*(k.where(test, left, right) for left, right in zip(a, b, strict=True)))


def _least(atoms: Sequence[Held]) -> Held:
    return functools.reduce(lambda best, atom: _either(atom.rank < best.rank, atom, best), atoms)


def _feature(feature: Feature, states: Sequence[Expr]) -> Expr:
    state = states[feature.column]
    if feature.partner is not None:
        return k.where(k.equal(state, states[feature.partner]), 0.0, 1.0)
    return k.real(k.equal(state, float(feature.label))) if feature.label else state


class Prox(Form):
    name = "prox"
    description = (
        "Each factor keeps a few patterns, and takes one step towards the prox of its envelope: weight moves from the "
        "dearest of them to the cheapest of all. Memory does not grow with a shared table."
    )
    penalty = 0.3

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        count = min(len(shape.features) + 2, MOST_ATOMS)
        self.codes, self.costs, self.weights = (shape.each(name, count) for name in ("code", "price", "weight"))
        self.listed_code = shape.field("code", "listed")

    def _digits(self, code: Expr) -> list[Expr]:
        states = []
        for radix in self.view.radices[:0:-1]:
            rest = k.call("floor", code * (1 / radix) + 0.5 / radix)
            states.append(code - rest * radix)
            code = rest
        states = [code, *states[::-1]]
        return [_feature(feature, states) for feature in self.shape.features]

    def _cheapest(self, prices: Sequence[Expr]) -> tuple[Expr, Expr]:
        """The code and cost of the best of all patterns. In iterations without a search, those of the first."""
        view, count = self.view, k.where(SEARCH > 0, self.view.count, 0)
        score = priced(view.cost(PLACE), view.digits(PLACE), prices)
        least = k.span("min", PLACE.data, 0, count, score)
        found = k.span("max", PLACE.data, 0, count, k.where(score <= least, k.real(PLACE), 0.0))
        place = k.integer(k.maximum(found, 0.0))
        return self.listed_code.at(view.listed(place), inside=True), view.cost(place)

    def _trade(self) -> list[Expr]:
        """A pairwise Frank-Wolfe step with an exact line search.

        Gives the weight that moves, between which slots, the pattern that enters if any, and the change of the means.
        """
        prices = self.view.prices()
        atoms = []
        for slot, fields in enumerate(zip(self.codes, self.costs, self.weights, strict=True)):
            code, cost, weight = (field.at() for field in fields)
            atoms.append(Held(priced(cost, self._digits(code), prices), k.lift(slot), code, weight))
        best = _least(atoms)
        worst = _least([atom._replace(rank=k.where(atom.weight > 0, -atom.rank, k.INF)) for atom in atoms])
        lightest = _least([atom._replace(rank=atom.weight) for atom in atoms])
        code, cost = self._cheapest(prices)
        newcomer = Held(priced(cost, self._digits(code), prices), lightest.slot, code, k.ZERO)
        enters = newcomer.rank < best.rank
        # With no slot free, the newcomer takes over the lightest atom's weight as well as its slot.
        evicts = enters & (lightest.weight > 0)
        to, source = _either(enters, newcomer, best), _either(evicts, lightest, worst)
        ends = zip(self._digits(to.code), self._digits(source.code), self.view.scales, strict=True)
        direction = [(new - old) * scale for new, old, scale in ends]
        ideal = (-worst.rank - to.rank) / (RHO * priced(k.lift(k.TINY), direction, direction))
        amount = k.where(evicts, source.weight, k.clip(ideal, 0.0, source.weight))
        return [
            amount,
            source.slot,
            to.slot,
            k.where(enters, to.slot, -1.0),
            code,
            cost,
            *(amount * d for d in direction),
        ]

    def kernels(self) -> list[Kernel]:
        view = self.view
        # Most factors soon agree with the unknown, and then their prices stand still.
        due = (SEARCH > 1) | (k.fold("max", view.misses()) > AT_REST * k.EPSILON)
        nothing = [0.0, -1.0, -1.0, -1.0, 0.0, 0.0, *[0.0] * len(view.means)]
        amount, source, to, filled, code, cost, *changes = k.branch(due, self._trade(), nothing)
        stores = self._moved(
            [a.at() + change for a, change in zip(view.means, changes, strict=True)], view.multipliers()
        )
        for slot, (codes, costs, weights) in enumerate(zip(self.codes, self.costs, self.weights, strict=True)):
            loses, gains, replaced = (k.equal(which, float(slot)) for which in (source, to, filled))
            stores += [
                Store(codes, k.where(replaced, code, codes.at())),
                Store(costs, k.where(replaced, cost, costs.at())),
                Store(weights, weights.at() - k.where(loses, amount, 0.0) + k.where(gains, amount, 0.0)),
            ]
        return [Kernel("trade_patterns", self.shape.space, self.shape.dtype, tuple(stores))]

    def mixed_cost(self) -> Expr:
        return k.add_up(cost.at() * weight.at() for cost, weight in zip(self.costs, self.weights, strict=True))

    def data(self, batch: Batch, codes: list[Array], costs: Array) -> Iterator[tuple[Field, Array]]:
        yield self.listed_code, np.concatenate(batch.allowed)
        yield self.weights[0], np.ones(())
        first_codes, first_costs = np.concatenate(codes), kernel_costs(costs, self.shape.dtype)
        for code, cost in zip(self.codes, self.costs, strict=True):
            yield from ((code, first_codes), (cost, first_costs))

    def numbers(self, batch: Batch) -> int:
        return 3 * len(self.codes)


class LinearProgram(Form):
    name = "lp"
    description = (
        "Each factor keeps a weight for every pattern, as in the explicit linear program, and takes one projected "
        "gradient step on their simplex."
    )
    penalty = 0.1

    def __init__(self, shape: Shape) -> None:
        super().__init__(shape)
        # The weights are `max(height - level, 0)`, so that the projection need not write them again.
        self.height, self.level = (
            shape.field("height", "block", "pattern", "lane"),
            shape.field("level", "block", "lane"),
        )
        self.step = shape.field("step", "block")

    def _weight(self, place: Expr, level: Expr) -> Expr:
        return k.maximum(self.height.at({self.shape.axis("pattern"): place}, inside=True) - level, 0.0)

    def _new_level(self) -> Expr:
        """Newton's method on the sum of the weights. From the second step on it rises, until it is exact."""
        view = self.view
        top = view.over_patterns("max", self.height.at({self.shape.axis("pattern"): PLACE}, inside=True))

        def newton(level: Expr, _: Expr, kept: Expr) -> tuple[Expr, Expr, Expr]:
            weight = self._weight(PLACE, level)
            positive = view.over_patterns("sum", k.real(weight > 0))
            return level + (view.over_patterns("sum", weight) - 1) / k.maximum(positive, 1.0), kept, positive

        start = k.clip(self.level.at(), top - 1, top - 1 / k.real(view.count))
        return k.iterate([start, -1.0, 0.0], newton, lambda _, before, kept: ~k.equal(before, kept), 64)[0]

    def kernels(self) -> list[Kernel]:
        view, shape = self.view, self.shape
        prices = shape.each("gradient")
        quoting = [*map(Store, prices, view.prices()), *map(Store, view.sent, view.multipliers())]
        pattern = k.coord(shape.axis("pattern"))
        place = k.minimum(pattern, view.count - 1)
        score = priced(view.cost(place), view.digits(place), [price.at() for price in prices])
        height = k.maximum(self._weight(pattern, self.level.at()) - self.step.at() / RHO * score, -FORBIDDEN)
        level = self._new_level()
        parts = zip(view.digits(PLACE), view.scales, strict=True)
        means = [scale * view.over_patterns("sum", digit * self._weight(PLACE, level)) for digit, scale in parts]
        projecting = [Store(self.level, level), *self._moved(means, [u.at() for u in view.sent])]
        return [
            Kernel("quote_prices", shape.space, shape.dtype, tuple(quoting)),
            Kernel("descend", self.height.axes, shape.dtype, (Store(self.height, height),)),
            Kernel("project", shape.space, shape.dtype, tuple(projecting)),
        ]

    def mixed_cost(self) -> Expr:
        return self.view.over_patterns("sum", self.view.cost(PLACE) * self._weight(PLACE, self.level.at()))

    def data(self, batch: Batch, codes: list[Array], costs: Array) -> Iterator[tuple[Field, Array]]:
        features = (batch.scaled(number, allowed) for number, allowed in enumerate(batch.allowed))
        curvatures = [np.linalg.norm(a - a.mean(0), 2) ** 2 for a in features]
        yield self.step, batch.by_block([1 / curvature if curvature else 1.0 for curvature in curvatures])
        places = np.concatenate([np.searchsorted(*pair) for pair in zip(batch.allowed, codes, strict=True)])
        yield self.height, places.reshape(-1, 1, LANES) == np.arange(batch.sizes["pattern"])[:, None]

    def numbers(self, batch: Batch) -> int:
        return batch.sizes["pattern"] + len(self.shape.features) + 1


FORMS: dict[str, type[Form]] = {form.name: form for form in (Prox, LinearProgram)}
