"""A transform along one axis as a product of sparse complex matrices, for the backends to run.

The FFT is Cooley and Tukey's, in place and by decimation in frequency. A length with a large prime factor becomes a
convolution of a better length (Bluestein 1970). The cosine transform is an FFT of the same length, with the entries
reordered before it and mixed in pairs after it (Makhoul 1980). All are linear over the complex numbers, so one cosine
transform serves two real lines.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from proxlang.kernel.transform import Kind

Array: TypeAlias = NDArray[Any]
LARGEST_RADIX = 127  # a radix p costs p operations an entry; about here Bluestein's two longer FFTs cost the same


def _roots(powers: Array, order: int) -> Array:
    return np.asarray(np.exp(-2j * np.pi * (powers % order) / order))


@dataclass(frozen=True)
class Mix:
    """`new[k] = sum over t of weights[k, t] * old[sources[k, t]]`."""

    sources: Array
    weights: Array


@dataclass(frozen=True)
class Butterflies:
    """In each block of `radix * span` entries: the DFTs of entries `span` apart, and then the twiddle factors."""

    length: int
    radix: int
    span: int

    @property
    def twiddles(self) -> Array:
        return _roots(np.outer(np.arange(self.span), np.arange(self.radix)), self.span * self.radix)

    def as_mix(self) -> Mix:
        here, taps = np.arange(self.length)[:, None], np.arange(self.radix)
        within, output = here % self.span, here // self.span % self.radix
        weights = _roots(output * taps, self.radix) * self.twiddles[within, output]
        return Mix(here + (taps - output) * self.span, weights)


@dataclass(frozen=True)
class Factors:
    """Entry j goes to `places[j]`; the stages run; result k is `scale` times the entry at `results[k]`."""

    places: Array
    stages: tuple[Mix | Butterflies, ...]
    results: Array
    scale: float = 1.0

    @property
    def longest(self) -> int:
        return max([len(self.places), *(stage.length for stage in self.stages if isinstance(stage, Butterflies))])

    def as_mixes(self) -> list[Mix]:
        """At least two, from the entries in their own order to the results in theirs."""
        mixes = [stage if isinstance(stage, Mix) else stage.as_mix() for stage in self.stages]
        mixes += [Mix(np.arange(len(self.places))[:, None], np.ones((len(self.places), 1)))] * (2 - len(mixes))
        mixes[0] = Mix(np.argsort(self.places)[mixes[0].sources], mixes[0].weights)
        mixes[-1] = Mix(mixes[-1].sources[self.results], self.scale * mixes[-1].weights[self.results])
        return mixes


def _radices(length: int) -> list[int]:
    twos = (length & -length).bit_length() - 1
    radices = [8] * (twos // 3) + [2 ** (twos % 3)] * (twos % 3 > 0)
    rest, prime = length >> twos, 3
    while prime * prime <= rest:
        if rest % prime:
            prime += 2
        else:
            radices, rest = [*radices, prime], rest // prime
    return radices + [rest] * (rest > 1)


def fast_length(least: int) -> int:
    """The length from `least` on whose FFT passes over the fewest entries."""
    lengths = (odd << max(0, math.ceil(math.log2(least / odd))) for odd in (1, 3, 5, 9, 15, 25, 27, 45, 75))
    return min(lengths, key=lambda length: length * (len(_radices(length)) + 4))  # four passes go in and out


def _cooley_tukey(length: int) -> Factors:
    stages, span = [], length
    digits, results = np.arange(length), np.zeros(length, int)
    for radix in _radices(length):
        span //= radix
        stages.append(Butterflies(length, radix, span))
        digits, results = digits // radix, results + digits % radix * span
    return Factors(np.arange(length), tuple(stages), results)


def _scaling(sources: Array, weights: Array) -> Mix:
    return Mix(np.stack([sources, sources], 1), np.stack([weights, 0 * weights], 1))


def _bluestein(length: int) -> Factors:
    padded, entries = fast_length(2 * length - 1), np.arange(length)
    inner, chirp, around = _cooley_tukey(padded), _roots(entries**2, 2 * length), np.zeros(padded, complex)
    around[entries] = around[-entries] = chirp.conj()
    stages = (
        _scaling(np.pad(entries, (0, padded - length)), np.pad(chirp, (0, padded - length))),
        *inner.stages,
        _scaling(inner.results, np.fft.fft(around) / padded),
        *inner.stages,  # read backwards, this is the inverse
        _scaling(inner.results[-entries], chirp),
    )
    return Factors(entries, stages, entries)


@functools.lru_cache(maxsize=64)
def factors(kind: Kind, length: int, centred: bool = False) -> Factors:
    fft = _cooley_tukey(length) if max(_radices(length), default=1) <= LARGEST_RADIX else _bluestein(length)
    k = np.arange(length)
    if kind in ("fft", "ifft"):
        moved = (k - centred * (length // 2)) % length
        return Factors(moved, fft.stages, fft.results[moved if kind == "fft" else -moved], length**-0.5)
    folded = np.where(k % 2, length - 1 - k // 2, k // 2)  # the even entries, then the odd ones backwards
    turn = _roots(k, 4 * length) / np.sqrt(np.where(k, 2, 4) * length)
    if kind == "dct":
        mix = Mix(np.stack([fft.results, fft.results[-k]], 1), np.stack([turn, turn.conj()], 1))
        return Factors(folded, (*fft.stages, mix), k)
    mix = Mix(np.stack([k, -k % length], 1), np.stack([turn, turn.conj()[-k]], 1))  # the transpose of the other
    return Factors(k, (mix, *fft.stages), fft.results[folded])
