"""A cat in five colours."""

from proxlang.problems.demo import Demo, Panel, Results, photograph


def demo() -> Demo:
    picture = photograph("chelsea")

    def panels(result: Results) -> list[Panel]:
        return [Panel("photograph", picture), Panel("five colours", result["painted"])]

    return Demo({"f": picture}, panels, {"tol": 1e-3})
