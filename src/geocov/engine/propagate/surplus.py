"""What a computed vertex adds to the variance of a size, beyond its own covariance.

Vertices that were cut from one edge err alike, and their covariances cannot show it. So `carry`,
which knows the inputs, notes a factor f for the area and one for the length in the last bits of
xx and yy. A vertex with gradient g then adds (f - 1) gᵀ C g. Covariances are (n, 3).
See docs/methods/propagation.md.
"""

from dataclasses import dataclass

import numpy as np

from geocov.engine.cov import Bools, Floats, Ints, cov_times
from geocov.engine.propagate.joint import JointErrors
from geocov.engine.vectors import dot

SIZES = "area", "length"
# Stored values rest on these. The last 24 bits of xx and of yy are MARK and then a step, from
# which f = 2 ** (step / STEPS_TO_DOUBLE). One covariance in 2³² has both marks by chance.
MARK, STEPS_TO_DOUBLE = b"\xc7\x5d", 16
_MARK, _NOTE_BITS, _LAST_STEP = int.from_bytes(MARK, "big"), 24, 255
# A variance of zero has no last bits, and becomes this share of the other.
_ALL_BUT_ZERO = 2.0**-60


def _bits(cov: Floats) -> Ints:
    return np.ascontiguousarray(cov[:, ::2]).view(np.int64)


def is_noted(cov: Floats) -> Bools:
    marked = _bits(cov) >> 8 & 0xFFFF == _MARK
    noted: Bools = marked[:, 0] & marked[:, 1]
    return noted


def factors(cov: Floats) -> Floats:
    """(n, 2): f for each of SIZES; 1 where there is no note."""
    steps = (_bits(cov) & _LAST_STEP) * is_noted(cov)[:, None]
    return 2.0 ** (steps / STEPS_TO_DOUBLE)


def noted(cov: Floats, factor: Floats) -> Floats:
    """With (n, 2) factors. Variances only grow, by under 1e-8 of them, so each stays valid."""
    cov, trace = cov.copy(), cov[:, :1] + cov[:, 2:]
    above = (_bits(np.maximum(cov, _ALL_BUT_ZERO * trace)) >> _NOTE_BITS) + 1
    steps = np.rint(np.log2(factor) * STEPS_TO_DOUBLE).clip(0, _LAST_STEP).astype(np.int64)
    bits = above << _NOTE_BITS | _MARK << 8 | steps
    cov[:, ::2] = np.where(trace > 0, bits.view(np.float64), 0)
    return cov


def variances(gradient: Floats, cov: Floats) -> Floats:
    """gᵀ C g for each vertex."""
    return dot(cov_times(cov, gradient), gradient)


@dataclass(frozen=True)
class SurplusErrors:
    """The JointErrors by which a size is measured."""

    errors: JointErrors
    surplus: Floats  # (f - 1) C

    def variance(self, gradient: Floats) -> float:
        return self.errors.variance(gradient) + float(variances(gradient, self.surplus).sum())

    def cross(self, i: Ints, j: Ints) -> Floats:
        return self.errors.cross(i, j)


def with_surplus(errors: JointErrors, cov: Floats, measure: str) -> JointErrors:
    if not is_noted(cov).any():
        return errors
    return SurplusErrors(errors, (factors(cov)[:, SIZES.index(measure), None] - 1) * cov)
