"""Binary and one-hot unknowns, and concave terms: relax, descend by DC programming, round.

After Souiai et al., "Entropy Minimization for Convex Relaxation Approaches", ICCV 2015.
"""

from proxlang.outer.entropy import strategy  # noqa: F401  (enters it in the table)
