"""A rendered pair with slanted and curved surfaces; the right picture is noisy and darker."""

from proxlang.problems.demo import Demo, Panel, Results, heat_colours, with_gaussian_noise
from proxlang.problems.demos._depth_scene import MAX_DISPARITY, scored, view


def demo() -> Demo:
    (left, truth), right = view(), with_gaussian_noise(0.97 * view(right=True)[0], 0.01)

    def panels(result: Results) -> list[Panel]:
        true_colours = heat_colours(truth, 0, MAX_DISPARITY)
        return [Panel("left view", left), Panel("truth", true_colours), scored("8 labels", result["d"], truth)]

    return Demo({"left": left, "right": right, "max_disparity": MAX_DISPARITY}, panels, {"tol": 1e-3})
