"""The commands that only print: list, show, check, explain, emit, and help."""

import os

import proxlang
from proxlang import Model, Problem, problems
from proxlang.cli import terminal, values
from proxlang.cli.arguments import Call
from proxlang.io import read_model_text


def show_help(call: Call) -> None:
    sections = [call.help_text, call.model and _describe(proxlang.load(call.model))]
    terminal.say("\n".join(filter(None, sections)))


def list_models(_: Call) -> None:
    rows = [(name, proxlang.load(problems.path(name)).help.partition("\n")[0]) for name in problems.names()]
    terminal.say(terminal.table(rows))


def show(call: Call) -> None:
    bundled = call.model.isidentifier() and (call.model in problems.names() or not os.path.isfile(call.model))
    terminal.say(read_model_text(problems.path(call.model) if bundled else call.model))


def check(call: Call) -> None:
    model = proxlang.load(call.model)
    _sketch(model, call).explain()
    terminal.say(f"{_describe(model)}\n\nno errors found")


def explain(call: Call) -> None:
    terminal.say(_sketch(proxlang.load(call.model), call).explain(**call.keywords))


def emit(call: Call) -> None:
    terminal.say(_sketch(proxlang.load(call.model), call).emit(**call.keywords))


COMMANDS = {"list": list_models, "show": show, "check": check, "explain": explain, "emit": emit}


def _sketch(model: Model, call: Call) -> Problem:
    return model._sketch(**values.described(model, call, values.bindings(model, call.assignments)))


def _describe(model: Model) -> str:
    inputs = [
        (
            _with_axes(declared.name, declared.axes),
            "number" if declared.kind == "param" else declared.kind or "array",
            "required" if declared.default is None else f"default {' '.join(declared.default.split())}",
            " ".join((declared.help or "").split()),
        )
        for declared in model.inputs
    ]
    results = [(_with_axes(name, axes),) for name, axes in model.results.items()]
    sections = [terminal.printable(model.name) + (f": {model.help}" if model.help else "")]
    if inputs:
        sections.append(f"inputs:\n{terminal.table(inputs, indent='  ')}")
    return "\n\n".join([*sections, f"results:\n{terminal.table(results, indent='  ')}"])


def _with_axes(name: str, axes: tuple[str, ...]) -> str:
    return f"{name}[{', '.join(axes)}]" if axes else name
