"""A limit on the work that sympy may put into one formula; it has none of its own."""

import contextlib
import sys
from collections.abc import Iterator

from proxlang.graph import ops
from proxlang.graph.node import Node

MOST_CALLS = 5_000_000  # a few seconds
HIGHEST_DEGREE = 256  # beyond it, single operations on huge whole numbers would take too long


class _Exhausted(BaseException):
    """Not an `Exception`, which sympy catches in many places."""


def _degree(node: Node) -> float:
    inner = max((_degree(arg) for arg in node.args if arg.unknowns and not node.affine), default=1.0)
    return inner * max(1.0, abs(ops.literal(node.args[1]) or 1)) if isinstance(node.op, ops.Pow) else inner


@contextlib.contextmanager
def limited_effort(node: Node) -> Iterator[None]:
    """Counts function calls rather than seconds, so that a slow machine accepts the same models."""
    left, before = MOST_CALLS, sys.getprofile()

    def count(*_: object) -> None:
        nonlocal left
        left -= 1
        if left < 0:
            raise _Exhausted

    try:
        if _degree(node) > HIGHEST_DEGREE:
            raise _Exhausted
        if before is None:  # a profiler that is at work keeps its place
            sys.setprofile(count)
        yield
    except _Exhausted:
        raise node.error(f"{node} is too involved to be shown convex; write it as a sum of simpler terms") from None
    finally:
        if before is None:
            sys.setprofile(None)
