"""The middle of a photograph, with fine lines, under Gaussian noise."""

from proxlang.problems.demo import Demo, photograph, restoration, with_gaussian_noise


def demo() -> Demo:
    clean = photograph("camera")[80:400, 130:450]
    return restoration(clean, with_gaussian_noise(clean, 0.1), "noisy")
