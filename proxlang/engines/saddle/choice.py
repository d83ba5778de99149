"""Picks the method for a split problem."""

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
