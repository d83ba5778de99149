"""A rendered pair with slanted and curved surfaces; the right picture is noisy."""

from proxlang.problems.demo import Demo, Panel, Results, heat_colours, with_gaussian_noise
from proxlang.problems.demos._depth_scene import MAX_DISPARITY, scored, view


def demo() -> Demo:
    (left, truth), right = view(), with_gaussian_noise(view(right=True)[0], 0.02)
    inputs = {"left": left.mean(axis=-1), "right": right.mean(axis=-1), "max_disparity": MAX_DISPARITY}

    def panels(result: Results) -> list[Panel]:
        true_colours = heat_colours(truth, 0, MAX_DISPARITY)
        return [Panel("left view", left), Panel("truth", true_colours), scored("result", result["d"], truth)]

    return Demo(inputs, panels, {"tol": 1e-3})
