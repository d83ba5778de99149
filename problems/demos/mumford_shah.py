"""A colour photograph as a cartoon."""

from proxlang.problems.demo import Demo, Panel, photograph


def demo() -> Demo:
    picture = photograph("chelsea")[:, :450].reshape(150, 2, 225, 2, 3).mean(axis=(1, 3))
    return Demo(
        {"f": picture}, lambda result: [Panel("photograph", picture), Panel("5 labels", result["u"])], {"tol": 3e-3}
    )
