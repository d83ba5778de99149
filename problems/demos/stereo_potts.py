"""A disc in front of a wall, at disparities of 12 and 4 pixels."""

from proxlang.problems.demo import Demo, Panel, Results, heat_colours
from proxlang.problems.motion import moving_disc


def demo() -> Demo:
    scene = moving_disc(disc=(-12, 0), pan=(-4, 0), noise=0.01)
    truth = -scene.flow[..., 0]

    def panels(result: Results) -> list[Panel]:
        wrong = (result["d"] != truth).mean()
        return [
            Panel("left view", scene.first),
            Panel("truth", heat_colours(truth, 0, 15)),
            Panel(f"result, {wrong:.1%} off", heat_colours(result["d"], 0, 15)),
        ]

    return Demo({"left": scene.first, "right": scene.second}, panels)
