"""Shows with sympy that a function of a length is convex and falling, or minus such a function."""

from typing import Any

import sympy

from proxlang.atoms._symbolic import Written, analyse
from proxlang.atoms.base import Match
from proxlang.atoms.each import Each
from proxlang.graph.node import Node


def _falls(f: Written) -> bool:
    t = f.symbols[0]
    slope: Any = f.formulas[1].subs(t, sympy.Dummy(positive=True))
    return bool(slope.is_nonpositive or sympy.factor(sympy.together(slope)).is_nonpositive)


def convex_and_falling(node: Node, length: Node) -> Match | None:
    """`node` as plus or minus a convex, falling function of `length`."""
    match = analyse(node, length, radial=False)
    if match and isinstance(match.atom, Each):
        assert isinstance(match.atom.f, Written)
        return match if _falls(match.atom.f) else None
    return None
