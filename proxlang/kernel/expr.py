"""Scalar expressions at a grid point.

Expressions are interned, so a common subexpression is one object and is printed once.
"""

from __future__ import annotations

import math
import operator
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

Kind = Literal["real", "int", "bool"]
Reduction = Literal["sum", "max", "min"]
Operand: TypeAlias = "Expr | float"

IDENTITY: dict[str, float] = {"sum": 0.0, "max": -math.inf, "min": math.inf}
TINY = 1e-30  # keeps 0 / 0 away, and is still a normal float32


@dataclass(frozen=True)
class Field:
    """An array in the backend's memory. It starts as zeros."""

    name: str
    axes: tuple[str, ...]
    dtype: str

    def at(self, index: Mapping[str, Operand] | None = None, *, inside: bool = False) -> Expr:
        """The entry at `index`; an axis left out takes its own coordinate.

        Outside the array the value is arbitrary, so the caller selects it away. `inside` promises that this
        never happens, which saves the clamp that keeps the read within memory.
        """
        index = index or {}
        position = tuple(lift(index[axis], "int") if axis in index else coord(axis) for axis in self.axes)
        return make("load", "int" if self.dtype == "int32" else "real", position, (self, inside))


class Expr:
    """One operation. `==` is identity; `equal` compares values."""

    __slots__ = ("__weakref__", "args", "data", "free", "kind", "op")
    op: str
    kind: Kind
    args: tuple[Expr, ...]
    data: Any
    free: frozenset[str]  # the coordinates and loop variables that it depends on

    def __add__(self, other: Operand) -> Expr:
        return _add(*_pair(self, other))

    def __radd__(self, other: Operand) -> Expr:
        return _add(*_pair(other, self))

    def __sub__(self, other: Operand) -> Expr:
        return self + -other

    def __rsub__(self, other: Operand) -> Expr:
        return other + -self

    def __mul__(self, other: Operand) -> Expr:
        return _multiply(*_pair(self, other))

    def __rmul__(self, other: Operand) -> Expr:
        return _multiply(*_pair(other, self))

    def __truediv__(self, other: Operand) -> Expr:
        return _divide(real(self), real(other))

    def __rtruediv__(self, other: Operand) -> Expr:
        return _divide(real(other), real(self))

    def __neg__(self) -> Expr:
        if self.op == "const":
            return lift(-self.data, self.kind)
        return self.args[0] if self.op == "neg" else make("neg", self.kind, (self,))

    def __abs__(self) -> Expr:
        if self.op == "const":
            return lift(abs(self.data), self.kind)
        return abs(self.args[0]) if self.op in ("neg", "abs") else make("abs", self.kind, (self,))

    def __lt__(self, other: Operand) -> Expr:
        return _compare("lt", self, other)

    def __le__(self, other: Operand) -> Expr:
        return _compare("le", self, other)

    def __gt__(self, other: Operand) -> Expr:
        return _compare("lt", other, self)

    def __ge__(self, other: Operand) -> Expr:
        return _compare("le", other, self)

    def __and__(self, other: Expr) -> Expr:
        for a, b in ((self, other), (other, self)):
            if a.op == "const":
                return b if a.data else a
        return make("and", "bool", (self, other))

    def __or__(self, other: Expr) -> Expr:
        for a, b in ((self, other), (other, self)):
            if a.op == "const":
                return a if a.data else b
        return make("or", "bool", (self, other))

    def __invert__(self) -> Expr:
        return lift(not self.data, "bool") if self.op == "const" else make("not", "bool", (self,))

    def __bool__(self) -> bool:
        raise TypeError("a kernel expression has no truth value yet; use where()")

    def is_const(self, value: float) -> bool:
        return self.op == "const" and bool(self.data == value)


_interned: weakref.WeakValueDictionary[tuple[Any, ...], Expr] = weakref.WeakValueDictionary()
_interning = threading.Lock()


def bound_names(op: str, data: Any) -> frozenset[str]:
    """The variables that an operation binds in its arguments."""
    if op in ("over", "span"):
        return frozenset(data[1])
    return frozenset([data[0]]) if op == "loop" else frozenset()


def _outer_count(op: str, args: Sequence[Expr]) -> int:
    """How many leading arguments lie outside the operation's own loop."""
    return {"over": 0, "span": 2, "loop": len(args) // 2}.get(op, len(args))


def make(op: str, kind: Kind, args: tuple[Expr, ...] = (), data: Any = None) -> Expr:
    key = (op, kind, args, data)
    with _interning:
        node = _interned.get(key)
        if node is None:
            node = _interned[key] = Expr()
            node.op, node.kind, node.args, node.data = key
            outer, bound = _outer_count(op, args), bound_names(op, data)
            own = [data] if op == "coord" else [data[0]] if op == "carried" else []
            node.free = frozenset(own).union(*(a.free for a in args[:outer]), *(a.free - bound for a in args[outer:]))
        return node


def lift(value: Operand, kind: Kind = "real") -> Expr:
    if isinstance(value, Expr):
        return value
    return make("const", kind, (), {"real": float, "int": int, "bool": bool}[kind](value + 0))


ZERO, ONE, INF = lift(0.0), lift(1.0), lift(math.inf)
TRUE, FALSE = lift(True, "bool"), lift(False, "bool")
EPSILON = make("epsilon", "real")  # the spacing of numbers near 1 in the kernel's precision


def coord(axis: str) -> Expr:
    return make("coord", "int", (), axis)


def size(axis: str) -> Expr:
    return make("size", "int", (), axis)


def scalar(position: int, name: str) -> Expr:
    """A number that changes with each repetition of a program: column `position` of its schedule."""
    return make("scalar", "real", (), (position, name))


def real(value: Operand) -> Expr:
    value = lift(value)
    if value.kind == "real":
        return value
    if value.kind == "bool":
        return where(value, 1.0, 0.0)
    return lift(float(value.data)) if value.op == "const" else make("real", "real", (value,))


def integer(value: Expr) -> Expr:
    """Rounds towards zero."""
    return value if value.kind == "int" else make("integer", "int", (real(value),))


def _pair(a: Operand, b: Operand) -> tuple[Expr, Expr]:
    if all(x.kind == "int" if isinstance(x, Expr) else isinstance(x, int) for x in (a, b)):
        return lift(a, "int"), lift(b, "int")
    return real(a), real(b)


def _add(a: Expr, b: Expr) -> Expr:
    if a.op == "const":
        if b.op == "const":
            return lift(a.data + b.data, a.kind)
        a, b = b, a
    if b.is_const(0):
        return a
    if a.kind == "int" and b.op == "const" and a.op == "add" and a.args[1].op == "const":
        return a.args[0] + (a.args[1] + b)
    if b.op == "neg":
        return make("sub", a.kind, (a, b.args[0]))
    return make("sub", a.kind, (b, a.args[0])) if a.op == "neg" else make("add", a.kind, (a, b))


def _multiply(a: Expr, b: Expr) -> Expr:
    if b.op == "const":
        if a.op == "const":
            return lift(a.data * b.data if a.data and b.data else 0, a.kind)
        a, b = b, a
    if a.op == "const" and a.data in (0, 1, -1):
        return a if a.data == 0 else b if a.data == 1 else -b
    return make("mul", a.kind, (a, b))


def _divide(a: Expr, b: Expr) -> Expr:
    if a.is_const(0):
        return a
    if b.op == "const" and b.data and abs(math.frexp(b.data)[0]) == 0.5:
        return a * float(1 / b.data)
    return make("div", "real", (a, b))


def _compare(op: str, left: Operand, right: Operand) -> Expr:
    a, b = _pair(left, right)
    if a.op == b.op == "const":
        return lift(getattr(operator, op)(a.data, b.data), "bool")
    return make(op, "bool", (a, b))


def equal(a: Operand, b: Operand) -> Expr:
    return TRUE if a is b else _compare("eq", a, b)


def where(test: Expr, then: Operand, otherwise: Operand) -> Expr:
    """Both sides are computed; a NaN on the side not taken does no harm."""
    a, b = _pair(then, otherwise)
    if test.op == "const" or a is b:
        return a if a is b or test.data else b
    if a.op == "neg" and b.is_const(0):
        return -where(test, a.args[0], b)  # the sum that this enters then subtracts, which is free
    return make("where", a.kind, (test, a, b))


def branch(test: Expr, then: Sequence[Operand], otherwise: Sequence[Operand]) -> tuple[Expr, ...]:
    """`where` for several values, as a jump: points that run in step skip a side which none of them takes.

    It saves time and guards nothing. What is the same at many points is still computed before the jump, so a read on
    either side must be safe everywhere.
    """
    pairs = [_pair(a, b) for a, b in zip(then, otherwise, strict=True)]
    if test.op == "const":
        return tuple(a if test.data else b for a, b in pairs)
    both = make("branch", "real", (test, *(a for a, _ in pairs), *(b for _, b in pairs)))
    return tuple(a if a is b else make("result", a.kind, (both,), k) for k, (a, b) in enumerate(pairs))


def _extreme(op: str, left: Operand, right: Operand) -> Expr:
    a, b = _pair(left, right)
    if a.op == b.op == "const":
        return lift((max if op == "max" else min)(a.data, b.data), a.kind)
    if a is b or b.is_const(IDENTITY[op]):
        return a
    return b if a.is_const(IDENTITY[op]) else make(op, a.kind, (a, b))


def maximum(a: Operand, b: Operand) -> Expr:
    return _extreme("max", a, b)


def minimum(a: Operand, b: Operand) -> Expr:
    return _extreme("min", a, b)


def clip(value: Operand, low: Operand, high: Operand) -> Expr:
    return minimum(maximum(value, low), high)


def call(function: Literal["sqrt", "exp", "log", "floor", "sin", "cos"], value: Operand) -> Expr:
    return make(function, "real", (real(value),))


def sqrt(value: Operand) -> Expr:
    return call("sqrt", value)


def exp(value: Operand) -> Expr:
    return call("exp", value)


def log(value: Operand) -> Expr:
    return call("log", value)


def with_sign(magnitude: Operand, sign: Expr) -> Expr:
    return where(sign < 0, -magnitude, magnitude)


COMBINE: dict[str, Callable[[Expr, Expr], Expr]] = {"sum": operator.add, "max": maximum, "min": minimum}


def fold(reduction: Reduction, values: Iterable[Expr]) -> Expr:
    """Combines in pairs, which keeps both the rounding error and the expression shallow."""
    level = list(values)
    if len(level) < 2:
        return level[0] if level else lift(IDENTITY[reduction])
    middle = (len(level) + 1) // 2
    return COMBINE[reduction](fold(reduction, level[:middle]), fold(reduction, level[middle:]))


def add_up(values: Iterable[Expr]) -> Expr:
    return fold("sum", values)


def over(reduction: Reduction, axes: Sequence[str], body: Expr) -> Expr:
    """Reduces `body` over whole axes."""
    varying = tuple(axis for axis in axes if axis in body.free)
    result = make("over", "real", (real(body),), (reduction, varying)) if varying else real(body)
    for axis in axes:
        if reduction == "sum" and axis not in varying:
            result = result * size(axis)
    return result


def span(reduction: Reduction, name: str, start: Operand, stop: Operand, body: Expr) -> Expr:
    """Reduces `body` over `start <= coord(name) < stop`; the range may differ from point to point."""
    return make("span", "real", (lift(start, "int"), lift(stop, "int"), real(body)), (reduction, (name,)))


_nesting = threading.local()


def iterate(
    start: Sequence[Operand],
    step: Callable[..., Sequence[Operand]],
    going: Callable[..., Expr],
    limit: int,
) -> tuple[Expr, ...]:
    """`state = step(*state)` while `going(*state)`, at most `limit` times."""
    depth = getattr(_nesting, "depth", 0)
    name = f"#{depth}"
    first = [lift(value) for value in start]
    state = [make("carried", value.kind, (), (name, k)) for k, value in enumerate(first)]
    _nesting.depth = depth + 1
    try:
        following = [lift(value, old.kind) for value, old in zip(step(*state), state, strict=True)]
        loop = make("loop", "real", (*first, *following, going(*state)), (name, limit))
    finally:
        _nesting.depth = depth
    return tuple(make("result", value.kind, (loop,), k) for k, value in enumerate(first))


def rebuild(node: Expr, args: Sequence[Expr]) -> Expr:
    if node.op == "add" and node.kind == "int":
        return args[0] + args[1]
    return make(node.op, node.kind, tuple(args), node.data)


def substitute(root: Expr, coordinates: Mapping[str, Expr]) -> Expr:
    """`root` at other coordinates."""
    coordinates = {axis: value for axis, value in coordinates.items() if value is not coord(axis)}
    done: dict[Expr, Expr] = {}

    def visit(node: Expr) -> Expr:
        if node.free.isdisjoint(coordinates):
            return node
        if node.op == "coord":
            return coordinates[node.data]
        if node not in done:
            outer, bound = _outer_count(node.op, node.args), bound_names(node.op, node.data)
            inner = {axis: value for axis, value in coordinates.items() if axis in node.free - bound} if bound else {}
            if any(value.free & bound for value in inner.values()):
                raise ValueError(f"a coordinate would be captured by the loop over {sorted(bound)}")
            done[node] = rebuild(
                node, [*map(visit, node.args[:outer]), *(substitute(a, inner) for a in node.args[outer:])]
            )
        return done[node]

    return visit(root)


def walk(roots: Iterable[Expr]) -> Iterator[Expr]:
    """Every subexpression once, in a repeatable order."""
    seen: set[Expr] = set()
    pending = list(roots)[::-1]
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            yield node
            pending.extend(node.args[::-1])


def offset_from(index: Expr, axis: str) -> int | None:
    """k, if `index` is the coordinate of `axis` plus the constant k."""
    if index is coord(axis):
        return 0
    if index.op == "add" and index.args[0] is coord(axis) and index.args[1].op == "const":
        return int(index.args[1].data)
    return None
