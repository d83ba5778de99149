"""The checkpoint file: a zip archive of one JSON tree, and a .npy file for each array in it."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from proxlang.errors import InputError
from proxlang.io.atomic import check_writable, replacing
from proxlang.io.complaints import cause_of

FORMAT, VERSION = "proxlang checkpoint", 2
_TREE, _ARRAY = "checkpoint.json", "$array"


def check_checkpoint_path(path: Path) -> None:
    try:
        check_writable(path)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write the checkpoint '{path}': {cause_of(error)}") from None


def write_checkpoint(path: Path, tree: Mapping[str, Any]) -> None:
    """A function in the tree is called for its array, so that only one copy at a time is in memory."""
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:

        def stored(value: Any) -> Any:
            value = value() if callable(value) else value
            if isinstance(value, np.generic):
                return value.item()
            name = f"{len(archive.filelist)}.npy"
            with archive.open(name, "w", force_zip64=True) as entry:
                np.save(entry, value, allow_pickle=False)
            return {_ARRAY: name}

        archive.writestr(_TREE, json.dumps({"format": FORMAT, "version": VERSION, **tree}, default=stored))


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:

            def loaded(entry: dict[str, Any]) -> Any:
                if entry.keys() != {_ARRAY}:
                    return entry
                with archive.open(entry[_ARRAY]) as file:
                    array = np.lib.format.read_array(file, allow_pickle=False)
                    if file.read(1):  # the checksum is compared only at the very end
                        raise ValueError("an array is too long")
                    return array

            text = archive.read(_TREE)
            head = json.loads(text)
            if head["format"] != FORMAT:
                raise ValueError(head["format"])
            if head["version"] > VERSION:
                raise InputError(
                    f"the checkpoint '{path}' has version {head['version']}, and this release reads up to {VERSION}; "
                    "upgrade proxlang"
                )
            tree: dict[str, Any] = json.loads(text, object_hook=loaded)
            return tree
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"cannot read the checkpoint '{path}': {cause_of(error)}") from None
    except Exception:  # zipfile and numpy raise anything at all on a damaged file
        raise InputError(f"'{path}' is damaged or is no checkpoint; remove it, or name another file") from None
