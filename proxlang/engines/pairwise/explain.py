"""What `proxc explain` says of a pairwise model."""

from collections.abc import Sequence

from proxlang.engines.pairwise.model import PairwiseModel
from proxlang.engines.pairwise.penalties import Edges
from proxlang.graph.axes import shown

PENALTIES = {
    "Potts": "w [{0}(p) ≠ {0}(q)]",
    "absolute": "w |{0}(p) - {0}(q)|",
    "truncated": "min(w |{0}(p) - {0}(q)|, t)",
}
MESSAGES = {
    "trws": "sequential tree-reweighted message passing",
    "mplp": "max-product linear programming, edge by edge",
}
FIRST_ORDER = {
    "primal-dual": "primal-dual steps with a diagonal preconditioner; the bound is the dual value",
    "smoothing": "accelerated steps on ever narrower Huber functions; the bound comes from the tangent at the iterate",
    "augmented-lagrangian": "accelerated inner steps, then new multipliers; the bound is the dual value",
}


def describe(model: PairwiseModel, edges: Sequence[Edges], method: str, simple: bool) -> str:
    names = [labels.name for labels in model.labels]
    lines = ["Pairwise model", *(f"  {labels}" for labels in model.labels)]
    lines.append(f"  minimise Σ_p D_p({', '.join(names)})    the data term, tabulated on the host")
    for each in edges:
        offsets = ", ".join(f"{shown(a)} = {k}" for a, k in zip(model.points, each.offsets, strict=True) if k)
        lines.append(f"    + Σ_p {PENALTIES[each.kind].format(names[each.layer])}    {each.kind}, q at {offsets}")
    lines.append("Before: dead-end elimination, on the host")
    if method == "expansion":
        return "\n".join([*lines, "Method: expansion", "  graph cuts, on the host; a local minimum, with no bound"])
    if method in MESSAGES:
        nodes = f", with a node each for {' and '.join(names)} and the data term between" if len(names) > 1 else ""
        lines += [f"Relaxation: the local marginal polytope{nodes}", f"Method: {method}"]
        lines.append(f"  {MESSAGES[method]}, on the host; messages take time linear in the labels")
    else:
        space = "the joint labels; X is the marginal of one unknown" if len(names) > 1 else "the labels"
        lines.append(f"Relaxation: indicators X in a simplex over {space}")
        absolute = (
            "|Σ_l l (X_l(p) - X_l(q))|, the simple form"
            if simple
            else "Σ_l |Σ_{k ≤ l} (X_k(p) - X_k(q))|, by level sets"
        )
        forms = {"Potts": "½ Σ_l |X_l(p) - X_l(q)|", "absolute": absolute}
        lines += [f"  {kind}: {form}" for kind, form in forms.items() if any(each.kind == kind for each in edges)]
        lines += [f"Method: {method}", f"  {FIRST_ORDER[method]}"]
    return "\n".join(
        [*lines, "After: roundings fused by graph cuts, then expansion moves unless the gap is within tol, on the host"]
    )
