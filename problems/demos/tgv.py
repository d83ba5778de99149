"""A colour photograph with smooth shading, under Gaussian noise."""

from proxlang.problems.demo import Demo, photograph, restoration, with_gaussian_noise


def demo() -> Demo:
    clean = photograph("chelsea")
    return restoration(clean, with_gaussian_noise(clean, 0.08), "noisy")
