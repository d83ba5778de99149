"""Optical flow on three Middlebury sequences against OpenCV and scikit-image, and on footage that they do not share."""

import os
from functools import partial

import numpy as np
from PIL import Image

import proxlang
from proxlang.io.flow import read_flo
from proxlang.problems.motion import moving_disc
from tests.bench.harness import Skipped, best_times, shared_folder

SEQUENCES = ("RubberWhale", "Urban2", "Grove3")
NEVER = 1e4  # a cost of occlusion that no pixel can pay


def end_point_error(flow, truth):
    return float(np.nanmean(np.linalg.norm(flow - truth, axis=-1)))


def middlebury(name):
    folder = shared_folder() / "data" / "flow" / name
    frames = [np.asarray(Image.open(folder / f"frame{k:02}.png")) for k in (9, 10, 11)]
    return dict(zip(("previous", "first", "second"), frames, strict=True)), read_flo(folder / "flow10.flo").array


def ours(model, frames, **parameters):
    return model.bind(**{d.name: frames[d.name] for d in model.inputs if d.axes}, **parameters).solve()["flow"]


def peers(frames):
    """Both with their defaults. They get grey frames, so the conversion is not in their time."""
    try:
        import cv2
        from skimage.registration import optical_flow_tvl1

        opencv = cv2.optflow.DualTVL1OpticalFlow_create()
    except (ImportError, AttributeError):
        raise Skipped("install opencv-contrib-python-headless and scikit-image") from None
    grey = [cv2.cvtColor(frames[name], cv2.COLOR_RGB2GRAY) for name in ("first", "second")]
    scaled = [frame.astype(np.float32) / 255 for frame in grey]
    return {
        "OpenCV": lambda: opencv.calc(*grey, None),
        "scikit-image": lambda: np.stack(optical_flow_tvl1(*scaled)[::-1], axis=-1),
    }


def race(contenders, truth):
    """The error and the best time of each."""
    flows = {}

    def kept(name):
        flows[name] = contenders[name]()

    times = best_times({name: partial(kept, name) for name in contenders}, rounds=2)
    return {name: (end_point_error(flows[name], truth), times[name]) for name in contenders}


def against_peers(report):
    model, found = proxlang.load(shared_folder() / "models" / "flow_tvl1.prox"), {}
    for name in SEQUENCES:
        frames, truth = middlebury(name)
        ours(model, frames)  # compiles
        found[name] = race({"proxlang": partial(ours, model, frames), **peers(frames)}, truth)
    print(f"Mean end-point error, and seconds for bind and solve on {os.cpu_count()} cores")
    rows = [[name, *(f"{error:.3f}, {time:.2f} s" for error, time in own.values())] for name, own in found.items()]
    report.table(["", *found[SEQUENCES[0]]], rows)
    for name, own in found.items():
        (error, time), *others = own.values()
        report.target(f"{name}: error over the better peer's", error / min(e for e, _ in others), at_most=1)
        report.target(f"{name}: time over the faster peer's", time / min(t for _, t in others), at_most=0.25)


def stereo_pair(report):
    from skimage.data import stereo_motorcycle

    left, right, disparity = stereo_motorcycle()
    frames, known = {"first": left, "second": right}, np.where(np.isfinite(disparity), disparity, np.nan)
    contenders = {"proxlang": partial(ours, proxlang.load("flow_tvl1"), frames), **peers(frames)}
    errors = [end_point_error(find(), np.stack([-known, 0 * known], axis=-1)) for find in contenders.values()]
    report.table(["mean end-point error", *contenders], [["Motorcycle, up to 60 pixels", *errors]])


def models(report):
    scene, occlusion = moving_disc(), proxlang.load("flow_occlusion")
    cases = {name: middlebury(name) for name in SEQUENCES} | {"rendered disc": (vars(scene), scene.flow)}
    variants = {name: partial(ours, proxlang.load(name)) for name in ("horn_schunck", "flow_tvl1", "flow_occlusion")}
    variants["the same, nothing occluded"] = partial(ours, occlusion, kappa=NEVER)
    variants["the same, kappa = 0"] = partial(ours, occlusion, kappa=0)
    rows = [
        [name, *(end_point_error(find(frames), truth) for frames, truth in cases.values())]
        for name, find in variants.items()
    ]
    report.table(["mean end-point error", *cases], rows)
    result = occlusion.bind(previous=scene.previous, first=scene.first, second=scene.second).solve()
    marked = (result["occluded"] > 0) & ~scene.leaving
    shares = [float(marked[scene.occluded].mean()), float(scene.occluded[marked].mean())]
    report.table(["occlusion mask", "recall", "precision"], [["rendered disc", *shares]])


def run(report):
    against_peers(report)
    stereo_pair(report)
    models(report)
