"""Writes the pages that follow from the source. `python -m docs.generate MODEL...` also redraws their pictures."""

import itertools
import re
import sys
from pathlib import Path

import numpy as np
from PIL import Image

import proxlang
from proxlang import problems
from proxlang.graph.call import FUNCTIONS, REGISTERED
from proxlang.problems import demo

FOLDER = Path(__file__).parent
NOTE = "<!-- Written by `python -m docs.generate`. -->"
WIDEST_PICTURE = 1100


def reference() -> str:
    proxlang.load("rof")  # which fills the table
    lines = [NOTE, "# Functions", "", "`axes...` is a list of axis names. See also the [language](language.md)."]
    own = sorted((f for f in FUNCTIONS.values() if f.group != REGISTERED), key=lambda f: (f.group, f.name))
    for group, functions in itertools.groupby(own, lambda f: f.group):
        lines += ["", f"## {group}", "", "| | |", "| --- | --- |"]
        lines += [f"| `{f.signature}` | {f.summary} |" for f in functions]
    return "\n".join(lines) + "\n"


def gallery() -> str:
    lines = [NOTE, "# Gallery", ""]
    lines += ["`proxc demo NAME` draws each picture, and `proxc show NAME` prints the whole model."]
    lines += ["The photographs are by Lav Varshney and Stefan van der Walt (CC0); the other scenes are rendered.", ""]
    lines += [" · ".join(f"[{name}](#{name})" for name in problems.names())]
    for name in problems.names():
        text = problems.path(name).read_text(encoding="utf-8")
        statements = re.split(r"\n(?=\S)", re.sub(r" *#.*", "", text))
        energy = "\n".join(s.rstrip() for s in statements if re.match(r"(var|let|fn|minimize|subject|relax)\b", s))
        lines += ["", f"## {name}", "", proxlang.load(name).help, "", "```text", energy, "```", ""]
        lines += [f"![The demo of {name}](gallery/{name}.jpg)"]
    return "\n".join(lines) + "\n"


PAGES = {"reference.md": reference, "gallery.md": gallery}


def draw(name: str) -> None:
    chosen, panels = demo.find(name), list[demo.Panel]()
    for run in filter(None, (chosen, chosen.rival)):
        panels += run.panels(proxlang.load(name).bind(**run.inputs).solve(**run.options))
    sheet = Image.fromarray(np.rint(255 * demo.side_by_side(panels)).astype(np.uint8))
    sheet.thumbnail((WIDEST_PICTURE, WIDEST_PICTURE), Image.Resampling.LANCZOS)
    sheet.save(FOLDER / "gallery" / f"{name}.jpg", quality=80, optimize=True)


def main(names: list[str]) -> None:
    """Pictures that are missing are drawn too."""
    for page, text in PAGES.items():
        (FOLDER / page).write_text(text(), encoding="utf-8")
    for name in names or [name for name in problems.names() if not (FOLDER / "gallery" / f"{name}.jpg").exists()]:
        draw(name)


if __name__ == "__main__":
    main(sys.argv[1:])
