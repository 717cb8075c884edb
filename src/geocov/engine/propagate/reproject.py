"""Covariance through a change of coordinates, whose Jacobian is found by probing it.

J C Jᵀ, with J (n, 2, 2) from probes (n, 4, 2). See docs/methods/propagation.md.
"""

import numpy as np

from geocov.engine.cov import Floats, transform
from geocov.engine.propagate import surplus
from geocov.engine.space import Space, metres_per_degree

# A metre or a foot: far above the rounding of a projection, far below its curvature.
STEP = 1.0
_DIRECTIONS = STEP * np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])


def probes(xy: Floats, geographic: bool) -> Floats:
    """(n, 4, 2): a step east, north, west and south of each vertex."""
    if geographic:  # a pole has no east, so the probes keep clear of it
        limit = 90 - 100 * STEP / metres_per_degree(np.array(90.0))[1]
        xy = np.column_stack([xy[:, 0], np.clip(xy[:, 1], -limit, limit)])
    return Space(geographic).move(np.repeat(xy[:, None], 4, axis=1), _DIRECTIONS)


def reproject(cov: Floats, xy: Floats, probed: Floats, geographic: bool) -> Floats:
    """The covariances in the new system, given the vertices and their probes there."""
    steps = Space(geographic).offset(xy[:, None], probed) / STEP
    ahead, behind = steps[:, :2], -steps[:, 2:]
    size_ahead, size_behind = np.hypot(*ahead.T).T[..., None], np.hypot(*behind.T).T[..., None]
    # A probe that crosses the edge of the map lands far away; the one opposite serves alone.
    columns = np.where(size_ahead > 10 * size_behind, behind, (ahead + behind) / 2)
    columns = np.where(size_behind > 10 * size_ahead, ahead, columns)
    turned, noted = transform(cov, columns.swapaxes(1, 2)), surplus.is_noted(cov)
    turned[noted] = surplus.noted(turned[noted], surplus.factors(cov[noted]))
    return turned
