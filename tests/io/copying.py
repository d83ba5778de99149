"""What `proxc run` does around the solve, with the solve left out."""

import functools

import numpy as np

import proxlang
from proxlang.binding import bind
from proxlang.graph.axes import PART, from_parts, shown
from proxlang.io import write_result


@functools.cache
def energy_of(model):
    return (proxlang.compile(model) if "\n" in model else proxlang.load(model))._energy


def bound(model, **inputs):
    return bind(energy_of(model), inputs)


def copy_model(axes, kind="image", more=""):
    """`axes` is a string of letters, or a tuple. All but c, l and coil are the grid."""
    listed, grid = ", ".join(axes), ", ".join(axis for axis in axes if axis not in ("c", "l", "coil"))
    unknown = f"var u[{listed}]" + " in complex" * (kind == "complex")
    return f"grid {grid}\ninput f[{listed}]{f': {kind}' * bool(kind)}\n{unknown}\nminimize sum(abs(u - f)^2)\n{more}"


def value_of(binding, name="f"):
    axes = next(declared.axes for declared in binding.energy.inputs if declared.name == name)
    return from_parts(binding.evaluate.values[name], axes)


def read(source, axes="yx", kind=None):
    """NaN is let through."""
    grid = tuple(axis for axis in axes if axis not in ("c", "l", "coil"))
    return proxlang.io.load_input("f", source, tuple(axes), kind, grid).array


def write(binding, target, result="u", **unknowns):
    """A result at these values of the unknowns; by default `u` is `f`."""
    node = binding.energy.results[result]
    array = from_parts(binding.evaluate.having(unknowns or {"u": binding.evaluate.values["f"]})(node), node.axes)
    axes = [axis for axis in node.axes if axis != PART]
    array = np.squeeze(array, tuple(index for index, axis in enumerate(axes) if axis in binding.dropped))
    kept = tuple(shown(axis) for axis in axes if axis not in binding.dropped)
    write_result(target, array, kept, binding.lineage(result), result)
    return target


def copied(source, target, axes="zyx", kind="image"):
    """As a run at `lam=0` leaves it."""
    return write(bound(copy_model(axes, kind), f=source), target)
