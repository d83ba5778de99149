"""Atoms that users write in NumPy: traced into kernel expressions, and checked before they are trusted."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from proxlang.atoms.base import Known, Match, Scalar, Traits, rule
from proxlang.atoms.each import each
from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.axes import Array
from proxlang.graph.call import Call
from proxlang.graph.node import Node
from proxlang.kernel import expr
from proxlang.kernel.expr import Expr


def _power(base: Expr, exponent: Expr) -> Expr:
    if exponent.op == "const" and exponent.data in range(1, 9):
        return base if exponent.data == 1 else base * _power(base, exponent - 1)
    return expr.exp(exponent * expr.log(base))


TRACEABLE: dict[str, Callable[..., Expr]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "invert": operator.invert,
    "equal": expr.equal,
    "negative": operator.neg,
    "absolute": abs,
    "sqrt": expr.sqrt,
    "exp": expr.exp,
    "log": expr.log,
    "minimum": expr.minimum,
    "maximum": expr.maximum,
    "clip": expr.clip,
    "where": expr.where,
    "power": _power,
    "square": lambda t: t * t,
    "sign": lambda t: expr.real(t > 0) - expr.real(t < 0),
}


class Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands in for an array, and records what NumPy is asked to do with it."""

    def __init__(self, value: Expr) -> None:
        self.value = value

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Traced:
        if ufunc.__name__ not in TRACEABLE or method != "__call__" or options:
            raise InputError(f"numpy.{ufunc.__name__} cannot be compiled; use {', '.join(sorted(TRACEABLE))}")
        return Traced(TRACEABLE[ufunc.__name__](*map(_untraced, inputs)))

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Traced:
        return self.__array_ufunc__(function, "__call__", *args, **options)

    def __bool__(self) -> bool:
        raise InputError("an atom cannot branch with 'if'; use numpy.where")


def _untraced(value: Any) -> Expr:
    return value.value if isinstance(value, Traced) else expr.lift(float(value))


def _trace(function: Callable[..., Any], *args: Expr) -> Expr:
    return expr.real(_untraced(function(*map(Traced, args))))


@dataclass(frozen=True)
class Registered(Scalar):
    traits: ClassVar[Traits] = Traits(absorbable=False)
    name: str
    serial: int  # a name can be registered anew
    slopes: tuple[float, float]
    functions: tuple[Callable[..., Any], ...] = field(repr=False, compare=False)  # value, prox and conjugate

    def value(self, z: Expr, k: Known) -> Expr:
        return _trace(self.functions[0], z)

    def prox(self, v: Expr, step: Expr, k: Known) -> Expr:
        return _trace(self.functions[1], v, step)

    def into_domain(self, y: Expr, w: Expr, k: Known) -> Expr:
        return expr.where(w > 0, expr.clip(y, self.slopes[0] * w, self.slopes[1] * w), 0.0)

    def conjugate(self, y: Expr, w: Expr, k: Known) -> Expr:
        return expr.where(w > 0, w * _trace(self.functions[2], expr.clip(y / w, *self.slopes)), 0.0)

    def formula(self, z: str, k: Sequence[str]) -> str:
        return f"{self.name}({z})"


@dataclass(frozen=True)
class RegisteredOp(ops.Entrywise):
    f: Registered

    def apply(self, *args: Array) -> Any:
        return np.broadcast_to(self.f.functions[0](args[0]), args[0].shape)


@rule
def _recognise(node: Node) -> Match | None:
    return each(node.op.f, node.args[0]) if isinstance(node.op, RegisteredOp) else None


def _is_tight(f: Registered, step: float) -> bool:
    """At the pairs that the prox gives, Fenchel's inequality is an equality."""
    value, prox, conjugate = f.functions
    v = np.linspace(-1, 1, 41) * np.array([[0.01], [1.0], [30.0]])
    x = prox(v, step)
    y = (v - x) / step
    inside = np.clip(y, *f.slopes)
    slack = value(x) + conjugate(inside) - x * inside
    return np.allclose(y, inside) and bool((np.abs(slack) <= 1e-7 * (1 + np.abs(x * y))).all())


def _is_valid(f: Registered) -> bool:
    """Fenchel's inequality, on which the bound rests, for every slope that is said to be allowed."""
    value, _, conjugate = f.functions
    x = np.outer([-1, 1], np.geomspace(1e-4, 1e8, 120)).reshape(-1, 1)
    y = np.clip(x.T, *f.slopes)
    y = np.append(y, np.linspace(y.min(), y.max(), 41))[None]
    return not (value(x) + conjugate(y) - x * y < -1e-7 * (1 + np.abs(x * y))).any()


def _check(f: Registered) -> None:
    """A wrong conjugate would give false bounds."""
    with np.errstate(all="ignore"):
        if not (_is_valid(f) and all(_is_tight(f, step) for step in (0.1, 1.0, 7.0))):
            raise InputError(f"the value, prox, conjugate and slopes of {f.name} do not belong to one convex function")


_serials = itertools.count()


def atom_builder(
    name: str, value: Any, prox: Any, conjugate: Any, slopes: tuple[float, float]
) -> Callable[[Call], Node]:
    f = Registered(name, next(_serials), (float(slopes[0]), float(slopes[1])), (value, prox, conjugate))
    _check(f)
    number = expr.scalar(0, "number")
    for function, count in zip(f.functions, (1, 2, 1), strict=True):
        _trace(function, *[number] * count)
    return lambda call: RegisteredOp(f)(call.value())
