"""A fixed set of standard normal draws, so that a sampled answer is the same on every call."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from geocov.engine.cov import Floats

MAX_SAMPLES = 32768
# A lattice covers a few dimensions far more evenly than chance does, and many no better.
_PRIMES = np.array([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53])


@cache
def _lattice() -> Floats:
    uniform = np.outer(np.sqrt(_PRIMES), np.arange(MAX_SAMPLES) + 0.5) % 1
    radius, angle = np.sqrt(-2 * np.log(uniform[0::2])), 2 * np.pi * uniform[1::2]
    return np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=1)


# No vertex is taken to stray farther than this many standard deviations.
REACH = 4.5


def normal_batches(points: int, batch: int) -> Iterator[Floats]:
    """(points, 2, batch) draws, until MAX_SAMPLES are spent. `batch` is a power of two."""
    lattice, rng = _lattice()[:points], np.random.default_rng(0)
    for at in range(0, MAX_SAMPLES, batch):
        rest = rng.standard_normal((points - len(lattice), 2, batch))
        yield np.concatenate([lattice[:, :, at : at + batch], rest])
