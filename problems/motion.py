"""A scene in motion, rendered from the bundled photographs, with its true flow and occlusions."""

from dataclasses import dataclass

import numpy as np

from proxlang.problems.demo import Array, Demo, Panel, Results, flow_colours, photograph


@dataclass(frozen=True)
class Scene:
    previous: Array
    first: Array
    second: Array
    flow: Array  # from the first frame to the second, horizontal part first
    occluded: Array  # the pixels of the first frame that the second hides
    leaving: Array  # those that move out of the picture

    def error(self, flow: Array) -> Array:
        """The end-point error of each pixel."""
        lengths: Array = np.linalg.norm(flow - self.flow, axis=-1)
        return lengths


def moving_disc(
    shape: tuple[int, int] = (240, 360),
    disc: tuple[float, float] = (6.5, -2.5),
    pan: tuple[float, float] = (-1.5, 0.75),
    noise: float = 0.003,
) -> Scene:
    """A piece of one photograph glides over the other, which pans. Velocities are (right, down), in pixels a frame."""
    from scipy import ndimage

    y, x = np.indices(shape, float)
    back, front = photograph("chelsea") @ [0.299, 0.587, 0.114], photograph("camera")
    random = np.random.default_rng(0)

    def cover(rows: Array, columns: Array, time: int) -> Array:
        distance = np.hypot(rows - shape[0] / 2 - time * disc[1], columns - shape[1] / 2 - time * disc[0])
        share: Array = np.clip(0.25 * min(shape) - distance + 0.5, 0, 1)
        return share

    def layer(picture: Array, centre: tuple[int, int], velocity: tuple[float, float], time: int) -> Array:
        rows, columns = y + centre[0] - shape[0] // 2, x + centre[1] - shape[1] // 2
        moved: Array = ndimage.map_coordinates(
            picture, [rows - time * velocity[1], columns - time * velocity[0]], mode="mirror"
        )
        return moved

    def frame(time: int) -> Array:
        behind, before = layer(back, (150, 225), pan, time), layer(front, (160, 260), disc, time)
        picture = behind + cover(y, x, time) * (before - behind) + noise * random.standard_normal(shape)
        return np.asarray(picture, np.float32)

    on_disc = cover(y, x, 0) > 0.5
    flow = np.where(on_disc[..., None], disc, pan)
    rows, columns = y + flow[..., 1], x + flow[..., 0]
    leaving = (rows < 0) | (rows > shape[0] - 1) | (columns < 0) | (columns > shape[1] - 1)
    return Scene(frame(-1), frame(0), frame(1), flow, ~on_disc & (cover(rows, columns, 1) > 0.5), leaving)


def flow_panels(scene: Scene, result: Results) -> list[Panel]:
    longest = float(np.linalg.norm(scene.flow, axis=-1).max())
    return [
        Panel("both frames", (scene.first + scene.second) / 2),
        Panel("true flow", flow_colours(scene.flow, longest)),
        Panel(f"result, mean error {scene.error(result['flow']).mean():.2f} px", flow_colours(result["flow"], longest)),
    ]


def two_frame_demo() -> Demo:
    scene = moving_disc()
    return Demo({"first": scene.first, "second": scene.second}, lambda result: flow_panels(scene, result))
