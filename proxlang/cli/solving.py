"""The commands that solve: run and demo."""

from collections.abc import Mapping
from typing import Any

import proxlang
from proxlang import Problem, Progress, Result, problems
from proxlang.cli import outcome, terminal, values
from proxlang.cli.arguments import Call
from proxlang.cli.exit_status import ExitStatus
from proxlang.cli.interrupts import Interrupts
from proxlang.cli.progress import ProgressBar
from proxlang.io import check_output, write_result

_FAILURES = {
    "infeasible": "no point meets the constraints",
    "unbounded": "the energy has no lower limit",
    "diverged": "the iteration diverged",
}
_SHEET_AXES = ("y", "x", "c")


def run(call: Call, interrupts: Interrupts) -> ExitStatus:
    model = proxlang.load(call.model)
    bindings = values.bindings(model, call.assignments)
    destinations = values.destinations(model, call.outputs)
    for path in destinations:
        check_output(path)
    problem = model.bind(**bindings)
    shapes = problem._result_shapes()
    for path, name in destinations.items():
        axes, shape = shapes[name]
        check_output(path, axes, shape, problem._origins)

    result = solve(problem, call.keywords, interrupts)
    written = {} if result.status in _FAILURES else destinations
    for path, name in written.items():
        write_result(path, result[name], shapes[name][0], problem._origins, name)
    terminal.say(outcome.as_json(result.summary()) if call.json else outcome.as_text(result.summary(), written))
    return exit_status(result, interrupts)


def demo(call: Call, interrupts: Interrupts) -> ExitStatus:
    from proxlang.problems.demo import find, side_by_side  # Pillow's drawing would slow every other command

    name = call.model or "rof"
    chosen = find(name)
    paths = call.outputs or [f"{name}-demo.png"]
    for path in paths:
        check_output(path, _SHEET_AXES, (1, 1, 3))
    problem = proxlang.load(problems.path(name)).bind(**chosen.inputs)

    result = solve(problem, chosen.options, interrupts)
    written = [] if result.status in _FAILURES else paths
    for path in written:
        write_result(path, side_by_side(chosen.panels(result)), _SHEET_AXES)
    terminal.say(outcome.as_text(result.summary(), written))
    return exit_status(result, interrupts)


def solve(problem: Problem, options: Mapping[str, Any], interrupts: Interrupts) -> Result:
    bar = ProgressBar(options)

    def at_each_test(progress: Progress) -> bool:
        interrupts.defer()
        bar.update(progress)
        return interrupts.requested

    terminal.show_status("compiling")
    try:
        result = problem.solve(**options, callback=at_each_test)
    finally:
        terminal.show_status("")
    interrupts.defer()
    return result


def exit_status(result: Result, interrupts: Interrupts) -> ExitStatus:
    if result.status in _FAILURES:
        terminal.complain(f"error: {_FAILURES[result.status]}; nothing was written")
        return ExitStatus.NO_SOLUTION
    return ExitStatus.INTERRUPTED if interrupts.requested or result.status == "interrupted" else ExitStatus.SUCCESS
