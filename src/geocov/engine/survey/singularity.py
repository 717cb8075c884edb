"""Whether the observations determine a network, and which points they leave free.

Inverse iteration on AᵀA finds the weakest (unknowns,) motion. See docs/methods/survey.md.
"""

import numpy as np

from geocov.engine.cov import Floats
from geocov.engine.survey.cholesky import Factor
from geocov.engine.survey.naming import UndeterminedError, undetermined
from geocov.engine.survey.network import POSITION, UP
from geocov.engine.survey.system import Linearised, System

# Normal equations with a scaled eigenvalue below this are singular but for rounding.
SINGULAR = 1e-15
# The damping that makes singular equations safe to factor. Weaker motions look free under it.
_DAMPING = 1e-11


def is_singular(system: System, at: Linearised, factor: Factor) -> bool:
    return not _weakest_motion(system, at.kept_design, factor, passes=2)[1] > SINGULAR


def free_points(
    system: System, at: Linearised, below: float = _DAMPING
) -> UndeterminedError | None:
    """An error for the points that can move from where they are, and change no observation."""
    # With anchors held and rows of equal length, weights play no part.
    design = at.kept_design.copy()
    design[:, :-1] *= ~system.at_unknowns(system.anchored)[system.columns[:, :-1]]
    length = np.linalg.norm(design[:, :-1], axis=1, keepdims=True)
    design /= np.where(length > 0, length, 1)
    motion, resistance = _weakest_motion(system, design, system.factor(design, _DAMPING), passes=8)
    shift = motion[system.of_point]
    for axes in POSITION, UP:
        free = np.linalg.norm(shift[:, axes], axis=1) > 1e-4 * np.linalg.norm(shift, axis=1).max()
        if resistance < below and free.any():
            return undetermined(system.network, free, axes=axes)
    return None


def require_determined(system: System, places: Floats) -> None:
    """Refuse a network whose points are free wherever they lie, so that no start can help."""
    shake = 0.05 * system.network.typical_sight(places)
    at = system.linearise_at(places + np.random.default_rng(0).normal(0, shake, places.shape))
    if np.isfinite(at.design).all() and (error := free_points(system, at, SINGULAR / 100)):
        raise error


def _weakest_motion(
    system: System, design: Floats, factor: Factor, passes: int
) -> tuple[Floats, float]:
    """The motion that the observations resist least, and its scaled eigenvalue.

    Inverse iteration finds it. Its eigenvalue is taken from A, where rounding is not squared.
    """
    stiffness = system.stiffness(design)
    moves = ~system.at_unknowns(system.anchored)
    moves[system.first_multiplier :] = False
    if not moves.any():
        return np.zeros(system.unknowns), 1.0
    motion = np.random.default_rng(0).normal(size=system.unknowns) / np.sqrt(stiffness)
    for _ in range(passes):
        motion = factor.solve(stiffness * moves * motion)
        motion /= np.sqrt(stiffness @ motion**2)
    resistance = np.square(system.times(design, motion)).sum()
    return motion, float(resistance + (stiffness * motion**2)[system.pins].sum())
