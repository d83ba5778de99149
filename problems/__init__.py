"""The bundled models: every .prox file in this folder."""

from pathlib import Path

from proxlang.errors import ModelError, suggestion

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*.prox"))


def path(name: str) -> Path:
    """The file of a bundled model."""
    if name not in names():
        raise ModelError(f"no bundled model is called '{name}'{suggestion(name, names()) or '; see `proxc list`'}")
    return _FOLDER / f"{name}.prox"
