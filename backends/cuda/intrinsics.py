"""The functions that generated kernels call, for the device. `simulated.py` has the same names in Python.

Each is one instruction or one call into libdevice, at the width of its operands. numba's own versions would branch,
widen integers to 64 bits, and take several times as long to compile.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.cuda import cgutils, types
from numba.cuda.extending import intrinsic, lower_builtin
from numba.cuda.typing.templates import AbstractTemplate, infer_global, signature

from proxlang.backends.one_pass import one_pass

__all__ = [
    *("in_one_pass", "CPointer", "float32", "float64", "int32", "to_float32", "to_float64", "integer", "load", "store"),
    *("add", "sub", "mul", "div", "quotient", "neg", "absolute", "minimum", "maximum"),
    *("lt", "le", "eq", "both", "either", "negation", "where", "sqrt", "exp", "log", "floor", "sin", "cos"),
]

CPointer, float32, float64, int32 = types.CPointer, types.float32, types.float64, types.int32
in_one_pass = functools.partial(one_pass, intrinsic)


def _working(kind: Any) -> Any:
    return int32 if isinstance(kind, types.Integer) else types.unliteral(kind)


def _is_whole(value: Any) -> bool:
    return isinstance(value.type, ir.IntType)


def _libdevice(builder: Any, name: str, result: Any, *args: Any) -> Any:
    declared = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, declared, f"__nv_{name}"), args)


def _define(name: str, typer: Callable[..., Any], lower: Callable[..., Any]) -> Any:
    """Like numba's `intrinsic`, which however scans all registries again at each call that it types."""

    def function(*args: Any) -> None:
        raise TypeError(f"{name} runs only in a compiled kernel")

    template = type(name, (AbstractTemplate,), {"key": function, "generic": lambda self, args, _: typer(*args)})
    infer_global(function, types.Function(template))
    lower_builtin(function, types.VarArg(types.Any))(lower)
    return function


def _on_values(lower: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, _, args: lower(builder, *args)


def _unary(name: str, lower: Callable[[Any, Any], Any], result: Any = None) -> Any:
    return _define(name, lambda a: signature(result or _working(a), _working(a)), _on_values(lower))


def _binary(name: str, lower: Callable[[Any, Any, Any], Any], result: Any = None) -> Any:
    return _define(name, lambda a, b: signature(result or _working(a), _working(a), _working(a)), _on_values(lower))


def _conversion(kind: Any) -> Any:
    """numba casts the argument to the type that the signature asks for."""
    return _define(f"to_{kind}", lambda a: signature(kind, kind), _on_values(lambda builder, a: a))


def _comparison(symbol: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: (builder.icmp_signed if _is_whole(a) else builder.fcmp_ordered)(symbol, a, b)


def _extreme(symbol: str) -> Callable[[Any, Any, Any], Any]:
    # As on the CPU, a NaN on the left survives; the device's own min and max would drop it.
    return lambda builder, a, b: builder.select(_comparison(symbol)(builder, b, a), b, a)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name if _is_whole(a) else f"f{name}")(a, b)


def _multiply(builder: Any, a: Any, b: Any) -> Any:
    if isinstance(a.type, ir.DoubleType):
        # Never fused. A product that is fused into one sum and rounded in another has two values, and a certificate
        # tests its terms for exact equality.
        return _libdevice(builder, "dmul_rn", a.type, a, b)
    return _arithmetic("mul")(builder, a, b)


def _entrywise(name: str) -> Callable[[Any, Any], Any]:
    return lambda builder, a: _libdevice(builder, name + "f" * isinstance(a.type, ir.FloatType), a.type, a)


def _absolute(builder: Any, a: Any) -> Any:
    return _libdevice(builder, "abs", a.type, a) if _is_whole(a) else _entrywise("fabs")(builder, a)


def _integer(builder: Any, a: Any) -> Any:
    """Saturates, where LLVM's own conversion would be undefined."""
    name = "float2int_rz" if isinstance(a.type, ir.FloatType) else "double2int_rz"
    return a if _is_whole(a) else _libdevice(builder, name, ir.IntType(32), a)


def _address(context: Any, builder: Any, kind: Any, array: Any, position: Any) -> Any:
    """In a field, which is a bare pointer, or in shared memory, which is an array."""
    start = array if isinstance(kind, CPointer) else context.make_array(kind)(context, builder, array).data
    return builder.gep(start, [position])


def _load(context: Any, builder: Any, called: Any, args: Any) -> Any:
    return builder.load(_address(context, builder, called.args[0], *args))


def _store(context: Any, builder: Any, called: Any, args: Any) -> Any:
    builder.store(args[2], _address(context, builder, called.args[0], *args[:2]))
    return context.get_dummy_value()


load = _define("load", lambda array, position: signature(array.dtype, array, int32), _load)
store = _define("store", lambda array, position, value: signature(types.void, array, int32, array.dtype), _store)
where = _define(
    "where",
    lambda test, a, b: signature(_working(a), types.boolean, _working(a), _working(a)),
    _on_values(ir.IRBuilder.select),
)
to_float32, to_float64, integer = _conversion(float32), _conversion(float64), _unary("integer", _integer, int32)
add, sub, div = (_binary(name, _arithmetic(name)) for name in ("add", "sub", "div"))
mul, quotient = _binary("mul", _multiply), _binary("quotient", lambda builder, a, b: builder.udiv(a, b))
neg = _unary("neg", lambda builder, a: builder.neg(a) if _is_whole(a) else builder.fsub(a.type(-0.0), a))
absolute = _unary("absolute", _absolute)
minimum, maximum = _binary("minimum", _extreme("<")), _binary("maximum", _extreme(">"))
lt, le, eq = (_binary(n, _comparison(s), types.boolean) for n, s in {"lt": "<", "le": "<=", "eq": "=="}.items())
both, either = _binary("both", ir.IRBuilder.and_), _binary("either", ir.IRBuilder.or_)
negation = _unary("negation", ir.IRBuilder.not_)
sqrt, exp, log, floor, sin, cos = (_unary(n, _entrywise(n)) for n in ("sqrt", "exp", "log", "floor", "sin", "cos"))
