import importlib
import pkgutil
import sys

import tests.bench
from tests.bench.harness import Report, Skipped


def main():
    modules = (module.name for module in pkgutil.iter_modules(tests.bench.__path__))
    topics = [name.removeprefix("bench_") for name in modules if name.startswith("bench_")]
    if unknown := set(sys.argv[1:]) - set(topics):
        sys.exit(f"no benchmark is called {min(unknown)}; there are {', '.join(topics)}")
    report = Report()
    for topic in sys.argv[1:] or topics:
        report.heading(topic)
        try:
            importlib.import_module(f"tests.bench.bench_{topic}").run(report)
        except Skipped as reason:
            print(f"skipped: {reason}")
    print(f"\n{report.met} targets met, {len(report.missed)} missed", *report.missed, sep="\n  ")


if __name__ == "__main__":
    main()
