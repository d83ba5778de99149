"""Write an imaging energy as the paper prints it; get a fast solver and a proof of how good the answer is."""

import importlib
from typing import TYPE_CHECKING, Any

from proxlang import _checkout  # noqa: F401  (it finds backends/ and problems/)
from proxlang.errors import InputError, ModelError, ProxError, ProxWarning

if TYPE_CHECKING:
    from proxlang.extend import register_atom, register_denoiser, register_operator
    from proxlang.io import Data
    from proxlang.model import Model, compile, load
    from proxlang.problem import Problem
    from proxlang.run.result import Progress, Result
    from proxlang.tuning.fitting import Fit, fit

__version__ = "0.1.0"
__all__ = [
    "Data",
    "Fit",
    "InputError",
    "Model",
    "ModelError",
    "Problem",
    "Progress",
    "ProxError",
    "ProxWarning",
    "Result",
    "compile",
    "fit",
    "load",
    "register_atom",
    "register_denoiser",
    "register_operator",
]


def __getattr__(name: str) -> Any:
    """The compiler loads on first use, so that `proxc` has its Ctrl-C handler in place by then."""
    if name in __all__:
        for module in ("model", "problem", "extend", "io", "tuning.fitting"):
            if (value := getattr(importlib.import_module(f"{__name__}.{module}"), name, None)) is not None:
                globals()[name] = value
                return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
