"""Places in a model's text, and errors that point at them."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass

from proxlang.errors import ModelError

SHOWN_WIDTH = 120


@dataclass(frozen=True, eq=False)
class Source:
    name: str
    text: str


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


@dataclass(frozen=True)
class Span:
    source: Source
    start: int
    end: int

    def to(self, other: Span) -> Span:
        return Span(self.source, self.start, other.end)

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.start) + 1

    @property
    def text(self) -> str:
        """The text on one line, without comments."""
        lines = self.source.text[self.start : self.end].split("\n")
        return " ".join(" ".join(line.partition("#")[0] for line in lines).split())

    def describe(self, message: str) -> str:
        text = self.source.text
        column = self.start - text.rfind("\n", 0, self.start) - 1
        line = text[self.start - column :].partition("\n")[0]
        skipped = max(0, column - SHOWN_WIDTH // 2) if len(line) > SHOWN_WIDTH else 0
        shown = "".join(c if c.isprintable() else " " for c in line[skipped : skipped + SHOWN_WIDTH])
        before, marked = shown[: column - skipped], shown[column - skipped :][: self.end - self.start]
        caret = " " * _width(before) + "^" * max(1, _width(marked.rstrip()))
        return f"{self.source.name}:{self.line}:{column + 1}: {message}\n    {shown.rstrip()}\n    {caret}"

    def error(self, message: str) -> ModelError:
        return ModelError(self.describe(message))
