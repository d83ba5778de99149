"""A cat in five colours."""

from proxlang.problems.demo import Demo, Panel, photograph


def demo() -> Demo:
    picture = photograph("chelsea")
    return Demo({"f": picture}, lambda result: [Panel("photograph", picture), Panel("five colours", result["painted"])])
