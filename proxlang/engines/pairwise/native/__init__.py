"""The sequential algorithms, in numba. A file with a function of its own name is compiled through the kernel cache."""

import functools
import re
from pathlib import Path
from typing import Any

from proxlang.backends import cache


@functools.cache
def load(name: str, **constants: object) -> Any:
    """`constants` replace the values that the file gives to these names."""
    source = Path(__file__).with_name(f"{name}.py").read_text(encoding="utf-8")
    for key, value in constants.items():
        source = re.sub(rf"^{key} = .*", f"{key} = {value}", source, count=1, flags=re.MULTILINE)
    return getattr(cache.load(source), name)
