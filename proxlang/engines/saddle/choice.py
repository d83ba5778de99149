"""Picks the method for a split problem, and the one that takes over if it slows down."""

import math

from proxlang.atoms.each import Each
from proxlang.atoms.elementary import Square
from proxlang.engines.saddle import methods
from proxlang.engines.saddle.fourier import Fourier
from proxlang.engines.saddle.spectrum import diagonal_part
from proxlang.engines.saddle.survey import Survey
from proxlang.errors import InputError, suggestion
from proxlang.graph.evaluate import Evaluator
from proxlang.run.options import Options
from proxlang.split.saddle import Saddle

MOST_ANCHORED = 1 << 26  # restarts keep a second copy of the state, which is not taken unasked beyond this size
METHODS: dict[str, type[methods.Method]] = {
    "primal-dual": methods.Balanced,
    "accelerated": methods.Accelerated,
    "restarted": methods.Restarted,
    "arrow-hurwicz": methods.ArrowHurwicz,
    "dual": methods.DualAscent,
    "accelerated-dual": methods.AcceleratedDualAscent,
    "fourier": Fourier,
}


def _automatic(saddle: Saddle, survey: Survey, evaluate: Evaluator, options: Options) -> str:
    if any(term.atom.describe().is_set for term in saddle.duals):
        return "restarted"
    if survey.strongly_convex and survey.evenly_curved and not saddle.layout.on_host:
        return "accelerated"
    if (
        options.host_is_near
        and not evaluate.sizes.slab.axis
        and (part := diagonal_part(saddle, evaluate))
        and part.pays
    ):
        return "fourier"
    # Squares within bounds, as in a boundary value problem, converge linearly under restarts.
    is_quadratic = saddle.duals and all(term.atom == Each(Square()) for term in saddle.duals)
    return "restarted" if is_quadratic and all(p.has_bounds for p in saddle.primals) else "primal-dual"


def choose_method(saddle: Saddle, survey: Survey, evaluate: Evaluator, options: Options) -> str:
    asked = options.method
    if asked is None:
        return _automatic(saddle, survey, evaluate, options)
    if not isinstance(asked, str) or asked not in METHODS:
        hint = suggestion(str(asked), METHODS) or f"; there are {', '.join(METHODS)}"
        raise InputError(f"a convex model has no method {asked!r}{hint}")
    if issubclass(METHODS[asked], methods.StronglyConvex) and not survey.strongly_convex:
        flat = min(set(survey.start) - survey.strict)
        raise InputError(f"the method {asked} needs a strongly convex energy, but {flat} lacks a square of its own")
    if asked == "fourier" and evaluate.sizes.slab.axis:
        raise InputError("the method fourier cannot run on MPI")
    if asked == "fourier" and not diagonal_part(saddle, evaluate):
        raise InputError(
            "the method fourier needs one unknown, and a square of constant weight that a transform diagonalises: "
            "operators with border = periodic, or differences and symmetric kernels with border = mirror"
        )
    return asked


def successor(
    name: str, method: methods.Method, done: int, error: float, tol: float, crawling: bool, options: Options
) -> str | None:
    """The method that takes over after `done` iterations, if any. `crawling`: the error falls about as 1 / k."""
    session = method.session
    entries = sum(math.prod(session.evaluate.sizes.whole(b.axes)) for blocks in session.plan.state for b in blocks)
    plain = type(method) in (METHODS["primal-dual"], METHODS["accelerated"])
    return "restarted" if options.method is None and plain and crawling and entries <= MOST_ANCHORED else None


def explain_method(name: str, saddle: Saddle, evaluate: Evaluator, options: Options) -> list[str]:
    lines = [f"Method: {name}", f"  {METHODS[name].description}"]
    if options.method is None and name in ("primal-dual", "accelerated"):
        lines.append("  It hands over to the method 'restarted' if it slows down.")
    return lines
