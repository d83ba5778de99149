"""The way in: text, syntax tree, energy graph."""

from __future__ import annotations

import os
import textwrap
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from proxlang import atoms, engines, instruments, io, operators, outer, problems  # noqa: F401  (they fill the tables)
from proxlang.binding import bind
from proxlang.errors import ModelError
from proxlang.graph.axes import shown
from proxlang.graph.build import build
from proxlang.graph.energy import Declaration
from proxlang.graph.slab import Team
from proxlang.problem import Problem, bind_slabs
from proxlang.reduce.complex import to_real
from proxlang.syntax.parser import parse
from proxlang.syntax.source import Source


class Model:
    """A parsed model. Make one with `load` or `compile`."""

    def __init__(self, text: str, name: str) -> None:
        self.name = name
        self._syntax = parse(Source(name, text))
        self._written = build(self._syntax)
        self._energy = to_real(self._written)

    @property
    def help(self) -> str:
        """The comment at the top of the model."""
        return self._energy.help

    @property
    def inputs(self) -> tuple[Declaration, ...]:
        """Each has a `name`, `axes`, a `kind`, the text of its `default`, and `help`."""
        return tuple(declaration for declaration in self._written.inputs if not declaration.derived)

    @property
    def results(self) -> Mapping[str, tuple[str, ...]]:
        """The axes of each output and then of each unknown, by name."""
        return {name: tuple(map(shown, node.axes)) for name, node in self._written.results.items()}

    def bind(self, /, **values: Any) -> Problem:
        """Gives the inputs their values: arrays, numbers, file paths, sparse matrices or linear operators."""
        return Problem(self._syntax, bind(self._energy, self._as_declared(values)))

    def _bind_slabs(self, team: Team, values: Mapping[str, Any]) -> Problem:
        return Problem(self._syntax, bind_slabs(self._energy, self._as_declared(values), team))

    def _sketch(self, /, **values: Any) -> Problem:
        return Problem(self._syntax, bind(self._energy, self._as_declared(values), sketch=True))

    def _as_declared(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Python folds keywords such as `ϵ` to their NFKC form before they get here."""
        names = [declaration.name for declaration in self.inputs]
        folded = {unicodedata.normalize("NFKC", name): name for name in names}
        return {k if k in names else folded.get(unicodedata.normalize("NFKC", k), k): v for k, v in values.items()}

    def _repr_html_(self) -> str:
        from proxlang.display.pages import model_html

        return model_html(self._syntax)

    def __repr__(self) -> str:
        return f"<Model {self.name}: {', '.join(d.name for d in self.inputs)} -> {', '.join(self.results)}>"


def load(model: str | os.PathLike[str]) -> Model:
    """A bundled model by its name, or a `.prox` file by its path."""
    if isinstance(model, str) and model.isidentifier() and (model in problems.names() or not os.path.isfile(model)):
        if model not in problems.names() and os.path.isfile(f"{model}.prox"):
            raise ModelError(f"no bundled model is called '{model}'; did you mean the file '{model}.prox'?")
        return Model(io.read_model_text(problems.path(model)), model)
    return Model(io.read_model_text(Path(model)), os.fspath(model))


def compile(text: str) -> Model:
    """A model from its text."""
    if not isinstance(text, str):
        raise ModelError(f"compile takes the text of a model, not {type(text).__name__}; for a file use load")
    lines = textwrap.dedent(io.clean_model_text(text))  # an indented string literal is no continued statement
    return Model(lines, "<model>")
