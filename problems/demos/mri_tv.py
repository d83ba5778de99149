"""A sixth of k-space from four coils, whose sensitivities are estimated from its centre."""

from proxlang.problems.demo import Demo
from proxlang.problems.scans import cartesian_mri_demo


def demo() -> Demo:
    return cartesian_mri_demo()
