"""Picks the method for a split problem."""

from proxlang.errors import InputError, suggestion
from proxlang.solve import methods
from proxlang.solve.survey import Survey
from proxlang.split.saddle import Saddle

METHODS: dict[str, type[methods.Method]] = {
    "primal-dual": methods.Balanced,
    "accelerated": methods.Accelerated,
    "restarted": methods.Restarted,
    "arrow-hurwicz": methods.ArrowHurwicz,
    "dual": methods.DualAscent,
    "accelerated-dual": methods.AcceleratedDualAscent,
}


def choose_method(saddle: Saddle, survey: Survey, asked: str | None) -> str:
    if asked is None:
        if any(term.atom.describe().is_set for term in saddle.duals):
            return "restarted"
        return "accelerated" if survey.strongly_convex and survey.evenly_curved else "primal-dual"
    if asked not in METHODS:
        hint = suggestion(str(asked), METHODS) or f"; there are {', '.join(METHODS)}"
        raise InputError(f"a convex model has no method {asked!r}{hint}")
    if issubclass(METHODS[asked], methods.StronglyConvex) and not survey.strongly_convex:
        flat = min(set(survey.start) - survey.strict)
        raise InputError(
            f"the method {asked} needs a strongly convex energy, but {flat} lacks a squared term of its own"
        )
    return asked
