"""Files in and out. Each format's library is imported only when a file needs it."""

from proxlang.io.inputs import Data, Loaded, Opened, load_input, open_input
from proxlang.io.outputs import check_output, write_result
from proxlang.io.stored import Declared, Origin
from proxlang.io.text import clean_model_text, read_model_text

__all__ = [
    "Data",
    "Declared",
    "Loaded",
    "Opened",
    "Origin",
    "check_output",
    "clean_model_text",
    "load_input",
    "open_input",
    "read_model_text",
    "write_result",
]
