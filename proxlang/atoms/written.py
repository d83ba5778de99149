"""Any smooth function of one affine expression or norm that the user writes out: finding its argument."""

from collections import Counter
from dataclasses import replace

from proxlang.atoms.base import Match
from proxlang.atoms.norms import as_euclidean
from proxlang.graph import ops
from proxlang.graph.node import Node, rewriter, walk

MOST_PARTS = 60  # sympy's time grows steeply with the size of a formula
SMOOTH = (ops.SQRT, ops.EXP, ops.LOG, ops.Ufunc("sin"), ops.Ufunc("cos"))


def _is_smooth(node: Node) -> bool:
    return isinstance(node.op, ops.Add | ops.Neg | ops.Mul | ops.Div | ops.Pow) or node.op in SMOOTH


def _arguments(root: Node, through_affine: bool) -> set[Node]:
    """The outermost parts that are affine or not smooth; with `through_affine`, what the affine ones are made of."""
    found, pending, count = set(), [root], 0
    while pending and (count := count + 1) <= MOST_PARTS:
        node = pending.pop()
        if node.unknowns:
            if _is_smooth(node) and (through_affine or not node.affine):
                pending += node.args
            else:
                found.add(node)
    return set() if pending else found


def _signed_addends(node: Node, sign: int = 1) -> Counter[tuple[Node, int]]:
    if isinstance(node.op, ops.Add | ops.Neg):
        inner = -sign if isinstance(node.op, ops.Neg) else sign
        return sum((_signed_addends(arg, inner) for arg in node.args), Counter())
    return Counter([(node, sign)])


def _one_argument(root: Node, through_affine: bool) -> tuple[Node, Node] | None:
    """The node and its only argument. `f - u` beside `u - f` is read as its negative, so the data stays a shift."""
    found = _arguments(root, through_affine)
    kept, *others = [node for node in walk([root]) if node in found] or [root]
    if kept == root or any(_signed_addends(other, -1) != _signed_addends(kept) for other in others):
        return None
    if any(other.axes != kept.axes for other in others):
        return None
    return rewriter(lambda node: ops.Neg()(kept) if node in others else node if node == kept else None)(root), kept


def recognise_written(written: Node) -> Match | None:
    """None unless sympy shows the function to be convex or concave."""
    for node, argument in filter(None, (_one_argument(written, through_affine) for through_affine in (False, True))):
        norm = None if argument.affine else as_euclidean(argument)
        if not argument.affine and (norm is None or not all(piece.node.affine for piece in norm.pieces)):
            continue
        from proxlang.atoms._symbolic import analyse  # sympy takes a while to load, and most models never need it

        if match := analyse(node, argument, radial=norm is not None):
            return (
                replace(match, pieces=norm.pieces, requirements=match.requirements + norm.requirements)
                if norm
                else match
            )
    return None
