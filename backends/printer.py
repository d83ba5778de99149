"""Turns a kernel's expressions into statements, each in the outermost loop that can hold it."""

from __future__ import annotations

import keyword
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import ClassVar

from proxlang.kernel.expr import IDENTITY, TRUE, Expr, Field, clip, coord, lift, size
from proxlang.kernel.form import Kernel, verify

INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "eq": "==", "and": "&", "or": "|"}
CALLED = {"min": "minimum", "max": "maximum", "abs": "absolute", "not": "negation", "real": "to_real"}
COMBINED = {"sum": "{} + {}", "max": "maximum({}, {})", "min": "minimum({}, {})"}


def indent(lines: Iterable[str]) -> list[str]:
    return ["    " + line for line in lines]


@dataclass
class Scope:
    """A loop body or one side of a branch: the variables that it binds and the values computed in it so far."""

    parent: Scope | None
    binds: dict[str, str]
    varying: bool = False  # whether its variables differ among the points that run in step
    is_side: bool = False
    lines: list[str] = field(default_factory=list)
    names: dict[Expr, str] = field(default_factory=dict)

    def loop_of(self, free: frozenset[str]) -> Scope:
        """The innermost scope that binds one of these variables."""
        scope = self
        while scope.parent and free.isdisjoint(scope.binds):
            scope = scope.parent
        return scope

    def home(self, node: Expr) -> Scope:
        """Where `node` has been computed. Or else where it should be: in its loop, but within that loop's branches."""
        scope, home, loop = self, self, self.loop_of(node.free)
        while scope.parent and scope is not loop and node not in scope.names:
            home = home if scope.is_side else scope.parent
            scope = scope.parent
        return scope if node in scope.names else home

    def varies(self, node: Expr) -> bool:
        return any(self.loop_of(frozenset([name])).varying for name in node.free)


class Printer(ABC):
    """Prints for a target that runs several points in step, as SIMD lanes, or one at a time.

    The source calls `real`, `to_real`, `integer`, `where`, `minimum`, `maximum`, `absolute`, `negation` and the
    functions of `expr.call`, and reads the size of axis `a` from `n_a`. A subclass supplies those and the outer loops.
    """

    RESERVED: ClassVar[frozenset[str]] = frozenset()  # what the subclass's own lines call or bind

    def __init__(self, kernel: Kernel) -> None:
        verify(kernel)
        self.kernel = kernel
        self.fields = tuple(dict.fromkeys(kernel.reads + kernel.writes))
        named = [node.data for node in kernel.nodes if node.op == "size"]
        named += [axis for node in kernel.nodes if node.op == "over" for axis in node.data[1]]
        self.axes = tuple(dict.fromkeys([*kernel.space, *(a for f in self.fields for a in f.axes), *named]))
        self._count = 0
        self._taken = {*self.RESERVED, *keyword.kwlist}
        self._taken.update(name for axis in self.axes for name in (f"n_{axis}", f"n_{axis}_padded", f"i_{axis}"))
        self.names = {target: self.claim(target.name) for target in self.fields}

    @abstractmethod
    def load(self, node: Expr, scope: Scope) -> str:
        """The text that reads a field."""

    @abstractmethod
    def scalar(self, position: int) -> str:
        """The text that reads a column of the schedule."""

    def widened(self, text: str) -> str:
        """`text` as one value for each point that runs in step."""
        return text

    def any_point(self, test: str) -> str:
        """Whether `test` holds for any of the points that run in step."""
        return test

    def claim(self, name: str) -> str:
        """`name`, with as many underscores after it as make it new in this function."""
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def fresh(self, prefix: str = "v", members: int = 0) -> str:
        """A new name. With `members`, the names that add `_0`, `_1` and so on to it are new too."""
        while True:
            self._count += 1
            name = f"{prefix}{self._count}"
            wanted = {name, *(f"{name}_{k}" for k in range(members))}
            if self._taken.isdisjoint(wanted):
                self._taken |= wanted
                return name

    def within(self, index: Expr, axis: str, inside: bool) -> Expr:
        """`index`, kept within the array."""
        return index if inside or index is coord(axis) else clip(index, 0, size(axis) - 1)

    def offset(self, target: Field, index: Iterable[Expr], pitch: Expr) -> Expr:
        """The position of an entry in a row-major array whose rows are `pitch` apart."""
        position = lift(0, "int")
        for axis, entry in zip(target.axes, index, strict=True):
            position = position * (pitch if axis == target.axes[-1] else size(axis)) + entry
        return position

    def value(self, node: Expr, scope: Scope) -> str:
        """Prints what `node` needs and returns the name that holds it."""
        if node.op == "size":
            return f"n_{node.data}"
        if node.op == "const" and node.kind != "real":
            return str(node.data)
        if node.op == "coord":
            return scope.loop_of(node.free).binds[node.data]
        if node.op == "carried":
            return f"{scope.loop_of(node.free).binds[node.data[0]]}_{node.data[1]}"
        if node.op == "result":
            return f"{self.value(node.args[0], scope)}_{node.data}"
        home = scope.home(node)
        if node not in home.names:
            if node.op in ("over", "span", "loop", "branch"):
                home.names[node] = getattr(self, f"_{node.op}")(node, home)
            else:
                text = self._operation(node, home)
                home.names[node] = self.claim(node.data[1]) if node.op == "scalar" else self.fresh()
                home.lines.append(f"{home.names[node]} = {text}")
        return home.names[node]

    def _operation(self, node: Expr, scope: Scope) -> str:
        if node.op == "const":
            return f"real({repr(node.data) if math.isfinite(node.data) else str(node.data).replace('inf', 'math.inf')})"
        if node.op == "epsilon":
            return f"real({2.0 ** (-23 if self.kernel.dtype == 'float32' else -52)!r})"
        if node.op == "scalar":
            return self.scalar(node.data[0])
        if node.op == "load":
            return self.load(node, scope)
        args = [self.value(arg, scope) for arg in node.args]
        if node.op in INFIX:
            return f" {INFIX[node.op]} ".join(args)
        return f"-{args[0]}" if node.op == "neg" else f"{CALLED.get(node.op, node.op)}({', '.join(args)})"

    def _accumulator(self, node: Expr, scope: Scope) -> tuple[str, str]:
        neutral = self.value(lift(IDENTITY[node.data[0]]), scope)
        name = self.fresh("total")
        return name, f"{name} = {self.widened(neutral) if scope.varies(node) else neutral}"

    def _over(self, node: Expr, scope: Scope) -> str:
        total, start = self._accumulator(node, scope)
        bodies = [scope]
        for axis in node.data[1]:
            bodies.append(Scope(bodies[-1], {axis: self.fresh("i")}))
        term = self.value(node.args[0], bodies[-1])
        lines = [f"{total} = {COMBINED[node.data[0]].format(total, term)}"]
        for axis, body in zip(node.data[1][::-1], bodies[::-1], strict=False):
            lines = [f"for {body.binds[axis]} in range(n_{axis}):", *indent(body.lines + lines)]
        scope.lines += [start, *lines]
        return total

    def _span(self, node: Expr, scope: Scope) -> str:
        reduction, (name,) = node.data
        total, begin = self._accumulator(node, scope)
        start, stop = (self.value(limit, scope) for limit in node.args[:2])
        ragged = scope.varies(node.args[0]) or scope.varies(node.args[1])
        index = self.fresh("i")
        body = Scope(scope, {name: index}, ragged)
        combined = COMBINED[reduction].format(total, self.value(node.args[2], body))
        if ragged:
            body.lines += [f"{total} = where({index} < {stop}, {combined}, {total})", f"{index} = {index} + 1"]
            head = [f"{index} = {self.widened(start)}", f"while {self.any_point(f'{index} < {stop}')}:"]
        else:
            body.lines.append(f"{total} = {combined}")
            head = [f"{index} = {start}", f"while {index} < {stop}:"]
            body.lines.append(f"{index} += 1")
        scope.lines += [begin, *head, *indent(body.lines)]
        return total

    def _loop(self, node: Expr, scope: Scope) -> str:
        count, varying = len(node.args) // 2, scope.varies(node)
        state = self.fresh("state", count)
        names = ", ".join(f"{state}_{k}" for k in range(count))
        first = [self.value(arg, scope) for arg in node.args[:count]]
        body = Scope(scope, {node.data[0]: state}, varying)
        going = self.value(node.args[-1], body)
        if node.args[-1] is not TRUE:
            body.lines += [f"if not {self.any_point(going) if body.varies(node.args[-1]) else going}:", "    break"]
        following = [self.value(arg, body) for arg in node.args[count:-1]]
        if varying:
            first = [self.widened(text) for text in first]
            following = [f"where({going}, {text}, {state}_{k})" for k, text in enumerate(following)]
        body.lines.append(f"{names} = {', '.join(following)}")
        scope.lines += [f"{names} = {', '.join(first)}", f"for _ in range({node.data[1]}):", *indent(body.lines)]
        return state

    def _branch(self, node: Expr, scope: Scope) -> str:
        test, *values = node.args
        count, varying = len(values) // 2, scope.varies(node)
        chosen = self.fresh("chosen", count)
        names = [f"{chosen}_{k}" for k in range(count)]

        def assigning(texts: Iterable[str]) -> str:
            return f"{', '.join(names)} = {', '.join(texts)}"

        def side(own: Iterable[Expr]) -> tuple[list[str], list[str]]:
            body = Scope(scope, {}, is_side=True)
            texts = [self.value(value, body) for value in own]
            return body.lines, list(map(self.widened, texts)) if varying else texts

        taken = self.value(test, scope)
        (then_lines, then), (other_lines, other) = side(values[:count]), side(values[count:])
        if not scope.varies(test):
            scope.lines += [f"if {taken}:", *indent([*then_lines, assigning(then)])]
            scope.lines += ["else:", *indent([*other_lines, assigning(other)])]
            return chosen
        # Points that run in step may differ, so either side runs if one of them takes it.
        if other_lines:
            zeros = [self.widened(self.value(lift(0, value.kind), scope)) for value in values[:count]]
            head = [assigning(zeros), f"if {self.any_point(self.value(~test, scope))}:"]
            scope.lines += [*head, *indent([*other_lines, assigning(other)])]
        else:
            scope.lines.append(assigning(other))
        merged = (f"where({taken}, {text}, {name})" for text, name in zip(then, names, strict=True))
        scope.lines += [f"if {self.any_point(taken)}:", *indent([*then_lines, assigning(merged)])]
        return chosen
