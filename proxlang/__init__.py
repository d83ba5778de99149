"""Write an imaging energy as the paper prints it; get a fast solver and a proof of how good the answer is."""

from proxlang.errors import InputError, ModelError, ProxError, ProxWarning
from proxlang.model import Model, compile, load
from proxlang.problem import Problem
from proxlang.solve.result import Progress, Result

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Model",
    "ModelError",
    "Problem",
    "Progress",
    "ProxError",
    "ProxWarning",
    "Result",
    "compile",
    "load",
]
