"""The kernels that both forms share: making the factors agree, and the certificate.

Each factor holds a mixture w of its patterns, whose mean features `a = A w` must equal the unknown x. This is the
alternating direction method, with the penalty rho and the multiplier `y = rho * u`:

    u  <- u + dual_step * (a - x)
    w  <- one step towards the least of  <cost, w> + rho / 2 * |A w - x + u|^2  on the simplex      (forms.py)
    x  <- clip((Σ (a + u) - slope / rho) / degree, 0, 1),  summed over the factors that have the feature

`a + u` is a factor's message. For any y, a lower bound is

    Σ_factors min_s (cost(s) + <y, A s>) + Σ_features min(0, slope - Σ y)
"""

from collections.abc import Callable, Sequence

from proxlang.engines.envelopes.wiring import FORBIDDEN, LARGEST, Shape
from proxlang.kernel import expr as k
from proxlang.kernel.expr import Expr, Field
from proxlang.kernel.form import Kernel, Store, Total

RHO = k.scalar(0, "rho")
RESCALE = k.scalar(1, "rescale")  # the previous rho over this one
DUAL_STEP = k.scalar(2, "dual_step")
SEARCH = k.scalar(3, "search")  # 1 if the factors go through all their patterns; 2 if those at rest do so too
COSTS_COUNT = k.scalar(1, "costs_count")  # in the certificate; with 0 it tests for infeasibility

SLOPE = Field("slope", ("unknown",), "float64")  # the cost of state 1 less that of state 0
SOURCE, SOURCE_BLOCK = Field("source", ("row",), "int32"), Field("source_block", ("row",), "int32")
FIRST_SENDER = Field("first_sender", ("unknown",), "int32")
DEGREE = Field("degree", ("unknown",), "int32")
PLACE = k.coord("place")  # in the list of a block's patterns


def unknown(dtype: str) -> Field:
    return Field("x", ("unknown",), dtype)


def messages(dtype: str) -> Field:
    return Field("messages", ("row", "lane"), dtype)


def sender_fields(ragged: bool) -> list[Field]:
    axes = ("entry",) if ragged else ("sender", "unknown")
    return [Field("sender_row", axes, "int32"), Field("sender_lane", axes, "int32")]


def tally(name: str, shape: Shape | None = None) -> Field:
    return Field(name if shape is None else f"{name}_{shape.number}", (), "float64")


class FactorView:
    """What a factor sees."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.count = shape.field("count", "block", whole=True).at()
        self.first = shape.field("first", "block", whole=True).at()
        radix = shape.field("radix", "block", "column")
        self.radices = [radix.at({shape.axis("column"): c}, inside=True) for c in range(len(shape.columns))]
        self.scales = [1 / k.maximum(self.radices[f.column] - 1, 1.0) if f.is_state else k.ONE for f in shape.features]
        self.x = [unknown(shape.dtype).at({"unknown": f.at()}, inside=True) for f in shape.each("feature", whole=True)]
        self.means, self.sent = shape.each("mean"), shape.each("sent")

    def misses(self) -> list[Expr]:
        return [abs(a.at() - x) for a, x in zip(self.means, self.x, strict=True)]

    def multipliers(self) -> list[Expr]:
        """u after its ascent step."""
        parts = zip(self.means, self.sent, self.x, strict=True)
        return [RESCALE * (sent.at() - a.at()) + DUAL_STEP * (a.at() - x) for a, sent, x in parts]

    def prices(self) -> list[Expr]:
        """The gradient of the penalty, for each unit of an unscaled feature."""
        parts = zip(self.multipliers(), self.means, self.x, self.scales, strict=True)
        return [(RHO * scale) * (u + (a.at() - x)) for u, a, x, scale in parts]

    def listed(self, place: Expr) -> dict[str, Expr]:
        return {self.shape.axis("listed"): self.first + place}

    def cost(self, place: Expr) -> Expr:
        return self.shape.cost.at({**self.listed(place), self.shape.axis("pattern"): place}, inside=True)

    def digits(self, place: Expr) -> list[Expr]:
        digit, feature = self.shape.field("digit", "listed", "feature"), self.shape.axis("feature")
        return [digit.at({**self.listed(place), feature: j}, inside=True) for j in range(len(self.scales))]

    def over_patterns(self, reduction: k.Reduction, body: Expr) -> Expr:
        return k.span(reduction, PLACE.data, 0, self.count, body)


def priced(cost: Expr, digits: Sequence[Expr], prices: Sequence[Expr]) -> Expr:
    """Added in a chain, which becomes fused multiply-adds."""
    return sum((digit * price for digit, price in zip(digits, prices, strict=True)), cost)


def collect(shapes: Sequence[Shape], dtype: str) -> Kernel:
    """Copies all messages into one array, from which a feature can gather its own."""
    parts, sources = [k.ZERO], [(shape, sent) for shape in shapes for sent in shape.each("sent")]
    for number, (shape, sent) in enumerate(sources):
        # A branch may read ahead of its test, so the block is held within this array.
        value = sent.at({shape.axis("block"): SOURCE_BLOCK.at()})
        parts += k.branch(k.equal(SOURCE.at(), number), [value], [0.0])
    return Kernel("collect", ("row", "lane"), dtype, (Store(messages(dtype), k.add_up(parts)),))


def _received(dtype: str, ragged: bool, heard: Callable[[Expr], Expr] = lambda message: message) -> Expr:
    row, lane = (field.at() for field in sender_fields(ragged))
    message = heard(messages(dtype).at({"row": row, "lane": lane}, inside=True))
    if ragged:
        return k.span("sum", "entry", FIRST_SENDER.at(), FIRST_SENDER.at() + DEGREE.at(), message)
    return k.over("sum", ["sender"], message)


def agree(dtype: str, ragged: bool) -> Kernel:
    mean = (_received(dtype, ragged) - SLOPE.at() * (1 / RHO)) / k.maximum(k.real(DEGREE.at()), k.TINY)
    return Kernel("agree", ("unknown",), dtype, (Store(unknown(dtype), k.clip(mean, 0.0, 1.0)),))


def _counted(cost: Expr) -> Expr:
    return k.where(cost > (FORBIDDEN + LARGEST) / 2, cost, COSTS_COUNT * cost)


def certify_factors(shape: Shape, mixed_cost: Expr) -> Kernel:
    """Any prices y give a bound. These are `rho * (message - x)`, worked out in float64 here and for the unknowns."""
    view = FactorView(shape)
    first_row = shape.field("first_row", whole=True).at() + k.coord(shape.axis("block")) * len(view.x)
    y = [RHO * (messages(shape.dtype).at({"row": first_row + j}, inside=True) - x) for j, x in enumerate(view.x)]
    prices = [price * scale for price, scale in zip(y, view.scales, strict=True)]
    sums = {
        "bound": view.over_patterns("min", priced(_counted(view.cost(PLACE)), view.digits(PLACE), prices)),
        "value": mixed_cost,
        "disagreement": k.add_up(abs(price) * miss for price, miss in zip(y, view.misses(), strict=True)),
        "miss": k.add_up(view.misses()),
        "size": k.add_up(map(abs, y)),
    }
    live = k.coord("lane") < shape.field("live", "block", whole=True).at()
    totals = (Total(tally(name, shape), "sum", k.where(live, value, 0.0)) for name, value in sums.items())
    return Kernel("certify_factors", shape.space, "float64", totals=tuple(totals))


def certify_unknowns(dtype: str, ragged: bool) -> Kernel:
    x, off, on = unknown(dtype).at(), k.maximum(-SLOPE.at(), 0.0), k.maximum(SLOPE.at(), 0.0)
    paid = RHO * (_received(dtype, ragged) - k.real(DEGREE.at()) * x)
    sums = {
        "bound": k.minimum(_counted(off), _counted(on) - paid),
        "value": off * (1 - x) + on * x,
        "size": RHO * _received(dtype, ragged, abs),
    }
    totals = (Total(tally(name), "sum", value) for name, value in sums.items())
    return Kernel("certify_unknowns", ("unknown",), "float64", totals=tuple(totals))
