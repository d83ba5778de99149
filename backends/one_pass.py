"""Hands numba a generated kernel as one intrinsic, lowered in a single walk over its source.

numba's own front end takes five times as long as LLVM does, most of it to infer types. A printed kernel needs no
inference: each name is assigned before it is read, and keeps its type. Without the decorator it compiles all the same,
and `cache.load` falls back on that if a release of numba changes what this file relies on.

Short functions on pointers and numbers may be written by hand in the same subset of Python: assignments, `if`, `while`,
`for ... in range(n)`, `break`, arithmetic, single comparisons, and calls of intrinsics.
"""

import ast
import builtins
import linecache
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.USub: operator.neg,
    ast.Not: operator.not_,
}


class Value(NamedTuple):
    kind: Any  # its numba type
    code: Any  # its LLVM value


class _Lowering:
    def __init__(self, context: Any, builder: Any, function: Any, arguments: Sequence[Value]) -> None:
        self.context, self.builder, self.typing = context, builder, context.typing_context
        self.globals = vars(builtins) | function.__globals__
        module = ast.parse("".join(linecache.getlines(function.__code__.co_filename)))
        self.tree = next(n for n in module.body if isinstance(n, ast.FunctionDef) and n.name == function.__name__)
        self.assignments = Counter(
            n.id for n in ast.walk(self.tree) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        )
        self.values: dict[str, Value] = {}
        self.slots: dict[str, Value] = {}  # on the stack, for the names that are assigned more than once
        self.loop_ends: list[Any] = []
        self.resolved: dict[tuple[Any, ...], tuple[Any, Any]] = {}
        for parameter, value in zip(self.tree.args.args, arguments, strict=True):
            self.assignments[parameter.arg] += 1
            self.assign(ast.Name(parameter.arg), value)

    def cast(self, value: Value, kind: Any) -> Any:
        return value.code if value.kind == kind else self.context.cast(self.builder, value.code, value.kind, kind)

    def constant(self, number: Any) -> Value:
        kind = types.boolean if isinstance(number, bool) else types.int64 if isinstance(number, int) else types.float64
        return Value(types.literal(number) if kind is types.int64 else kind, self.context.get_constant(kind, number))

    def call(self, function: Any, args: Sequence[Value]) -> Value:
        """`function` is a Python object, or the numba type of one."""
        kinds = tuple(arg.kind for arg in args)
        if isinstance(function, types.Number):
            return Value(function, self.cast(args[0], function))
        if hasattr(function, "__wrapped__"):  # an intrinsic, which says itself how it is typed and lowered
            signature, lower = function.__wrapped__(self.typing, *kinds)
            operands = list(map(self.cast, args, signature.args))
            return Value(signature.return_type, lower(self.context, self.builder, signature, operands))
        if (function, kinds) not in self.resolved:
            kind = function if isinstance(function, types.Type) else self.typing.resolve_value_type(function)
            signature = self.typing.resolve_function_type(kind, kinds, {})
            self.resolved[function, kinds] = signature, self.context.get_function(kind, signature)
        signature, lower = self.resolved[function, kinds]
        return Value(signature.return_type, lower(self.builder, list(map(self.cast, args, signature.args))))

    def address(self, entry: ast.Subscript) -> Value:
        array, index = self.expression(entry.value), self.expression(entry.slice)
        return Value(array.kind.dtype, self.builder.gep(array.code, [self.cast(index, types.int64)]))

    def expression(self, node: ast.expr) -> Value:
        match node:
            case ast.Name(name) if name in self.slots:
                return Value(self.slots[name].kind, self.builder.load(self.slots[name].code))
            case ast.Name(name) if name in self.values:
                return self.values[name]
            case ast.Name(name) if isinstance(self.globals[name], int | float):
                return self.constant(self.globals[name])
            case ast.Name(name):
                return Value(self.typing.resolve_value_type(self.globals[name]), self.context.get_dummy_value())
            case ast.Constant(number):
                return self.constant(number)
            case ast.UnaryOp(ast.USub(), ast.Constant(int(number) | float(number))):
                return self.constant(-number)
            case ast.Call(callee, args, []):
                function = self.globals[callee.id] if isinstance(callee, ast.Name) else self.expression(callee).kind
                return self.call(function, list(map(self.expression, args)))
            case ast.UnaryOp(sign, operand):
                return self.call(_OPERATORS[type(sign)], [self.expression(operand)])
            case ast.BinOp(left, symbol, right):
                return self.call(_OPERATORS[type(symbol)], [self.expression(left), self.expression(right)])
            case ast.Compare(left, [relation], [right]):
                return self.call(_OPERATORS[type(relation)], [self.expression(left), self.expression(right)])
            case ast.Subscript():
                kind, address = self.address(node)
                return Value(kind, self.builder.load(address))
            case ast.Attribute(owner, attribute):
                kind, code = self.expression(owner)
                lower = self.context.get_getattr(kind, attribute)
                code = lower(self.context, self.builder, kind, code, attribute) if lower else code
                return Value(self.typing.resolve_getattr(kind, attribute), code)
        raise NotImplementedError(ast.unparse(node))

    def assign(self, target: ast.expr, value: Value) -> None:
        if isinstance(target, ast.Subscript):
            slot = self.address(target)
        else:
            assert isinstance(target, ast.Name)
            if self.assignments[target.id] == 1:
                self.values[target.id] = value
                return
            kind = types.int64 if isinstance(value.kind, types.Integer) else value.kind
            if target.id not in self.slots:
                self.slots[target.id] = Value(
                    kind, cgutils.alloca_once(self.builder, self.context.get_value_type(kind))
                )
            if (slot := self.slots[target.id]).kind != kind:
                raise TypeError(f"{target.id} changes from {slot.kind} to {kind}")
        self.builder.store(self.cast(value, slot.kind), slot.code)

    def test(self, node: ast.expr) -> Any:
        return self.cast(self.expression(node), types.boolean)

    def loop_body(self, body: Sequence[ast.stmt], end: Any) -> None:
        self.loop_ends.append(end)
        self.block(body)
        self.loop_ends.pop()

    def statement(self, node: ast.stmt) -> None:
        builder = self.builder
        match node:
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(parts)):
                for target, value in zip(targets, list(map(self.expression, parts)), strict=True):
                    self.assign(target, value)
            case ast.Assign([target], expression):
                self.assign(target, self.expression(expression))
            case ast.AugAssign(target, symbol, step):
                self.assign(target, self.expression(ast.BinOp(target, symbol, step)))
            case ast.Pass() | ast.Expr(ast.Constant(str())):
                pass
            case ast.Expr(expression):
                self.expression(expression)
            case ast.If(test, body, []):
                with builder.if_then(self.test(test)):
                    self.block(body)
            case ast.If(test, body, otherwise):
                with builder.if_else(self.test(test)) as sides:
                    for side, statements in zip(sides, (body, otherwise), strict=True):
                        with side:
                            self.block(statements)
            case ast.While(test, body, []):
                head, inside, end = (builder.append_basic_block(name) for name in ("while", "do", "done"))
                builder.branch(head)
                builder.position_at_end(head)
                builder.cbranch(self.test(test), inside, end)
                builder.position_at_end(inside)
                self.loop_body(body, end)
                builder.branch(head)
                builder.position_at_end(end)
            case ast.For(target, ast.Call(ast.Name("range"), [count]), body, []):
                end, stop = builder.append_basic_block("done"), self.expression(count)
                kind = types.unliteral(stop.kind)
                with cgutils.for_range(builder, stop.code) as loop:
                    self.assign(target, Value(kind, loop.index))
                    self.loop_body(body, end)
                builder.branch(end)
                builder.position_at_end(end)
            case ast.Break():
                builder.branch(self.loop_ends[-1])
            case _:
                raise NotImplementedError(ast.unparse(node))

    def block(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            self.statement(statement)


def one_pass(intrinsic: Callable[[Any], Any], function: Any, apart: bool = False) -> Any:
    """A function of the same name, file and parameters, for the target that `intrinsic` belongs to.

    `apart` keeps it out of numba's wrapper, where it would be compiled a second time.
    """

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if apart:
            builder.function.attributes.add("noinline")
        arguments = map(Value, signature.args[0], cgutils.unpack_tuple(builder, args[0]))
        lowering = _Lowering(context, builder, function, list(arguments))
        lowering.block(lowering.tree.body)
        return context.get_dummy_value()

    def body(typing: Any, arguments: Any) -> Any:
        return types.void(arguments), lower

    code = function.__code__
    parameters = "".join(f"{name}, " for name in code.co_varnames[: code.co_argcount])
    names = {"__name__": function.__module__, "_kernel_body": intrinsic(body)}
    exec(compile(f"def {code.co_name}({parameters}): _kernel_body(({parameters}))", code.co_filename, "exec"), names)
    return names[code.co_name]
