"""The grammar of the command line."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import proxlang
from proxlang.errors import InputError, suggestion

_SUMMARIES = {
    "run": "solve a model and write its results",
    "sweep": "solve over a range of one or two params, and write a page to compare the results",
    "fit": "find the best values of some params, from a reference or from the noisy data alone",
    "demo": "run a bundled model on its bundled sample and write a picture of the result",
    "reconstruct": "make a mesh for each frame of calibrated pictures",
    "list": "list the bundled models",
    "show": "print a model, to copy and edit",
    "check": "report a model's errors and inputs, without solving",
    "explain": "print the splitting, relaxation and method chosen",
    "emit": "print the generated source",
}
_KEYWORDS: dict[str, dict[str, Any]] = {
    "--tol": {"type": float, "metavar": "GAP", "help": "stop at this relative duality gap (default: 1e-4)"},
    "--max-iter": {"type": int, "metavar": "N", "help": "stop after N iterations"},
    "--time-limit": {"type": float, "metavar": "SECONDS", "help": "stop after this long"},
    "--method": {"metavar": "NAME", "help": "the algorithm (default: chosen from the model)"},
    "--backend": {"metavar": "cpu|cuda", "help": "where the kernels run (default: cpu)"},
    "--dtype": {"metavar": "float32|float64", "help": "the working precision (default: chosen from the tolerance)"},
    "--threads": {"type": int, "metavar": "N", "help": "how many threads to use"},
    "--ptx": {"action": "store_const", "const": True, "help": "with --backend cuda, print PTX instead of Python"},
}
_RUN_ONLY: dict[str, dict[str, Any]] = {
    "--each": {
        "action": "append",
        "metavar": "NAME=FILES",
        "help": "solve once for each file of a folder or quoted pattern; {} in other paths is that file's name",
    },
    "--report": {"metavar": "FILE.html", "help": "write a page with the energy, the pictures and the convergence"},
    "--checkpoint": {"metavar": "FILE", "help": "save the run to FILE as it goes, and resume from it if it exists"},
}
_ABOUT_INPUTS: dict[str, dict[str, Any]] = {
    "--range": {
        "action": "append",
        "metavar": "[NAME=]LOW:HIGH|auto",
        "help": "the values of an image that become 0 and 1; results are written back in its units",
    },
    "--axes": {"action": "append", "metavar": "NAME=AXES", "help": "the order of an array's axes, as in f=c,y,x"},
}
_TUNING: dict[str, dict[str, tuple[str, str]]] = {
    "sweep": {
        "--over": (
            "NAME=LOW:HIGH:COUNT",
            "values in equal ratios, or a list as in lam=0,0.1,0.5; twice for two params",
        ),
        "--target": ("[NAME=]FILE", "a reference for the result, which adds PSNR and SSIM"),
        "-o": ("[NAME=]FILE.html", "the page; without NAME, of the first output or else the first var"),
    },
    "fit": {
        "--target": ("[NAME=]FILES", "a reference for a result; with --each, a folder or quoted pattern"),
        "--noise": (
            "NAME=SIGMA|auto",
            "fit to the noisy input alone; SIGMA is on the model's scale, 0 to 1 for an image",
        ),
        "--each": ("NAME=FILES", "fit to all files of a folder or quoted pattern together"),
    },
}
_SOLVING = ("--tol", "--max-iter", "--time-limit", "--method", "--backend", "--dtype", "--threads")
_SETTINGS = "voxels=128 along the long side, box=X,Y,Z,X,Y,Z, volume= in world units, threshold=0.19, lam=1, theta=0.1"
# The commands that take NAME=VALUE, and the flags that each hands on as keywords.
_FLAGS = {
    "run": _SOLVING,
    "sweep": _SOLVING,
    "fit": _SOLVING,
    "reconstruct": _SOLVING,
    "check": (),
    "explain": ("--method", "--backend"),
    "emit": ("--method", "--backend", "--dtype", "--ptx"),
}


@dataclass(frozen=True)
class Call:
    command: str
    model: str = ""
    assignments: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)
    keywords: dict[str, Any] = field(default_factory=dict)  # only those given, so that the defaults live in one place
    json: bool = False
    help_text: str | None = None  # to be printed instead of running the command
    each: list[str] = field(default_factory=list)
    report: str | None = None
    checkpoint: str | None = None
    ranges: list[str] = field(default_factory=list)
    axes: list[str] = field(default_factory=list)
    over: list[str] = field(default_factory=list)
    targets: list[str] = field(default_factory=list)
    noise: list[str] = field(default_factory=list)
    free: list[str] = field(default_factory=list)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def parse(argv: Sequence[str]) -> Call:
    if not argv:
        raise InputError(f"give a command: {', '.join(_SUMMARIES)} (see `proxc --help`)")
    command, *rest = argv
    if command in ("-h", "--help"):
        return Call("", help_text=_overview())
    if command == "--version":
        return Call("", help_text=f"proxc {proxlang.__version__}")
    if command not in _SUMMARIES:
        hint = suggestion(command, _SUMMARIES) or f"; the commands are {', '.join(_SUMMARIES)}"
        raise InputError(f"'{command}' is not a command{hint}")
    parser = _parser_for(command)
    namespace, unknown = parser.parse_known_intermixed_args(_with_signed_ranges(rest))
    flags = _FLAGS.get(command, ())
    if unknown:
        parser.error(f"unexpected argument '{unknown[0]}'{suggestion(unknown[0], flags)}")
    given = vars(namespace)
    words = [*filter(None, [given.get("model")]), *given.get("assignments", [])]
    free = given.get("free") or []  # it takes all words up to the next flag, and so any NAME=VALUE that follows
    model, assignments = _model_and_assignments(words + [word for word in free if "=" in word])
    given["free"] = [name for word in free if "=" not in word for name in word.split(",")]
    if command not in _FLAGS and assignments:
        parser.error(f"unexpected argument '{assignments[0]}'")
    if command == "reconstruct" and not (model or given["help"]):
        parser.error("give a camera file for each frame")
    if command == "reconstruct" and given["help"]:
        model = ""
    if not model and not given["help"] and command not in ("demo", "list"):
        parser.error("give a MODEL: a .prox file or a name from `proxc list`")
    keywords = {name: given[name] for name in (flag[2:].replace("-", "_") for flag in flags) if given[name] is not None}
    help_text = parser.format_help() if given["help"] else None
    common = given.get("output") or given.get("o") or [], keywords, given.get("json", False), help_text
    call = Call(command, model, assignments, *common, report=given.get("report"), checkpoint=given.get("checkpoint"))
    lists = {"ranges": "range", "targets": "target"} | {key: key for key in ("each", "axes", "over", "noise", "free")}
    repeated: dict[str, Any] = {name: given.get(flag) or [] for name, flag in lists.items()}
    return replace(call, **repeated)


def _with_signed_ranges(words: list[str]) -> list[str]:
    """argparse would take the -1000:1000 of `--range -1000:1000` for an option."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--range"] and ":" in word:
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _model_and_assignments(words: list[str]) -> tuple[str, list[str]]:
    """The model is the first word that is not NAME=VALUE."""
    for index, word in enumerate(words):
        if "=" not in word or word.lower().endswith(".prox"):
            return word, words[:index] + words[index + 1 :]
    return "", words


def _parser_for(command: str) -> _Parser:
    parser = _Parser(f"proxc {command}", _usage(command), _SUMMARIES[command], add_help=False, allow_abbrev=False)
    if command == "demo":
        parser.add_argument("model", nargs="?", metavar="MODEL", help="a name from `proxc list` (default: rof)")
        parser.add_argument("-o", dest="output", action="append", metavar="FILE", help="default: MODEL-demo.png")
    elif command == "reconstruct":
        parser.add_argument("model", nargs="?", metavar="CAMERAS", help="a Middlebury _par.txt file for each frame")
        parser.add_argument("-o", dest="output", action="append", metavar="FILE.ply", help="numbered, for a sequence")
    elif command != "list":
        parser.add_argument("model", nargs="?", metavar="MODEL", help="a .prox file or a name from `proxc list`")
    if command in _FLAGS:
        meaning = _SETTINGS if command == "reconstruct" else "a file, a number, or numbers such as 3,1,1"
        parser.add_argument("assignments", nargs="*", metavar="NAME=VALUE", help=meaning)
    if command == "run":
        written = "write a result; without NAME, the first output or else the first var"
        parser.add_argument("-o", dest="output", action="append", metavar="[NAME=]FILE", help=written)
        for flag, settings in _RUN_ONLY.items():
            parser.add_argument(flag, **settings)
    if command in _FLAGS and command != "reconstruct":
        for flag, settings in _ABOUT_INPUTS.items():
            parser.add_argument(flag, **settings)
    if command == "fit":
        parser.add_argument("--free", action="extend", nargs="+", metavar="NAME", help="the params to find")
    for flag, (metavar, meaning) in _TUNING.get(command, {}).items():
        parser.add_argument(flag, action="append", metavar=metavar, help=meaning)
    if command in ("run", "reconstruct", "fit"):
        parser.add_argument("--separate", action="store_true", help="under mpiexec or srun, be a job of its own")
        parser.add_argument("--json", action="store_true", help="print the outcome as one JSON object")
    for flag in _FLAGS.get(command, ()):
        parser.add_argument(flag, **_KEYWORDS[flag])
    about = "show this help" if command in ("list", "reconstruct") else "show this help; after a MODEL, also its inputs"
    parser.add_argument("-h", "--help", action="store_true", help=about)
    return parser


def _usage(command: str) -> str:
    operands = {
        "run": "MODEL [NAME=VALUE]... [-o [NAME=]FILE]... [options]",
        "sweep": "MODEL [NAME=VALUE]... --over NAME=LOW:HIGH:COUNT [--target FILE] -o FILE.html [options]",
        "fit": "MODEL [NAME=VALUE]... --free NAME... (--target FILES | --noise NAME=SIGMA|auto) [options]",
        "demo": "[MODEL] [-o FILE]",
        "reconstruct": "CAMERAS... [NAME=VALUE]... -o FILE.ply [options]",
        "list": "",
        "show": "MODEL",
        "check": "MODEL [NAME=VALUE]...",
    }
    return f"%(prog)s {operands.get(command, 'MODEL [NAME=VALUE]... [options]')}".rstrip()


def _overview() -> str:
    commands = "\n".join(f"  {name:13}{summary}" for name, summary in _SUMMARIES.items())
    return (
        "usage: proxc COMMAND ...\n\nCompile an imaging energy to a fast solver, and run it.\n\n"
        f"commands:\n{commands}\n\n"
        "examples:\n  proxc demo\n  proxc run rof f=photo.jpg lam=0.1 -o clean.png\n\n"
        "`proxc COMMAND --help` describes a command, and `proxc --version` prints the version."
    )
