"""Adding an atom, an operator or a denoiser to the language from outside the package."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from proxlang.atoms._registered import atom_builder
from proxlang.errors import InputError
from proxlang.graph.call import FUNCTIONS, REGISTERED, Call, Function
from proxlang.graph.node import Node
from proxlang.operators._registered import operator_builder
from proxlang.outer.denoiser import denoiser_builder


def _enter(name: str, arguments: str, build: Callable[[Call], Node]) -> None:
    """A name of the user's may hide one that a later release brings, so that their program keeps working."""
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(f"{name!r} cannot be the name of a function")
    FUNCTIONS[name] = Function(name, f"{name}({arguments})", REGISTERED, "", build)


def register_atom(
    name: str,
    *,
    value: Callable[[Any], Any],
    prox: Callable[[Any, Any], Any],
    conjugate: Callable[[Any], Any],
    slopes: tuple[float, float] = (-math.inf, math.inf),
) -> None:
    """A convex function of one number, finite everywhere, that models can then call as `name(t)`.

    `value(t)`, `prox(v, step)` and `conjugate(y)` are written with NumPy's entrywise functions, and are compiled into
    the kernels. `slopes` is the interval on which the conjugate is finite. They are checked against each other.
    """
    _enter(name, "t", atom_builder(name, value, prox, conjugate, slopes))


def register_operator(name: str, *, forward: Callable[[Any], Any], adjoint: Callable[[Any], Any]) -> None:
    """A linear map from arrays on the grid to arrays of the same shape, that models can then call as `name(e)`."""
    _enter(name, "e", operator_builder(name, forward, adjoint))


def register_denoiser(name: str, denoise: Callable[[Any, float], Any]) -> None:
    """A plug-and-play prior: `denoise(array, sigma)` stands for the prox of the term `name(u, sigma)`."""
    _enter(name, "u, sigma", denoiser_builder(name, denoise))
