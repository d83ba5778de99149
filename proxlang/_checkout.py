"""In a checkout, backends/ and problems/ lie beside this package; a wheel has them inside it."""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

_PACKAGE = Path(__file__).parent
_BESIDE = ("proxlang.backends", "proxlang.problems")


class _Finder:
    """Adding the checkout to the package's `__path__` would make tests/ and docs/ parts of it too."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return PathFinder.find_spec(name, [str(_PACKAGE.parent)]) if name in _BESIDE else None


if not (_PACKAGE / "backends" / "__init__.py").is_file():
    sys.meta_path.insert(0, _Finder)
