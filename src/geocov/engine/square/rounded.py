"""Corners that are drawn as a run of tiny edges, such as the arc that a buffer leaves.

The conditions hold at the point where the two walls would meet, and the run then follows by the
linear map that turns each wall as that is turned. Places are (n, 2), in a plane, for each node.
See docs/methods/square.md.
"""

import numpy as np

from geocov.engine.cov import Floats, Ints
from geocov.engine.origins.fuse import COPY_CHI2
from geocov.engine.tables import numbered
from geocov.engine.vectors import cross, dot, times, unit


class RoundedCorners:
    def __init__(self, xy: Floats, variance: Floats, original: Ints, edges: Ints) -> None:
        """`original` is the node that stands for each one's run, and `edges` (2, n) are nodes."""
        self.drawn, self.original = xy, original
        near, far = np.hstack([edges, edges[::-1]])
        wall = np.flatnonzero(original[near] != original[far])
        wall = wall[numbered(original[near[wall]], near[wall], far[wall])[1]]
        run = original[near[wall]]
        wall = wall[(np.bincount(run)[run] == 2) & (np.bincount(original)[run] > 1)].reshape(-1, 2)
        near, far, run = near[wall], far[wall], original[near[wall[:, 0]]]

        first, second = unit(xy[far[:, 0]] - xy[near[:, 0]]), unit(xy[far[:, 1]] - xy[near[:, 1]])
        sine = cross(first, second)
        bends = np.abs(sine) > 1e-3
        along = cross(xy[near[:, 1]] - xy[near[:, 0]], second) / np.where(bends, sine, 1)
        corner = xy[near[:, 0]] + along[:, None] * first
        bends &= dot(corner - xy[run], corner - xy[run]) < 4 * COPY_CHI2 * variance[run]
        self.run, self.far, self.xy = run[bends], original[far[bends]], xy.copy()
        self.xy[self.run] = corner[bends]

    def followed(self, xy: Floats) -> Floats:
        """Every node, once the originals have gone from `self.xy` to these places."""
        old, new = (
            np.stack([unit(each[far] - each[self.run]) for far in self.far.T], axis=-1)
            for each in (self.xy, xy)
        )
        turn = np.tile(np.eye(2), (len(xy), 1, 1))
        turn[self.run] = new @ np.linalg.pinv(old)
        return xy[self.original] + times(turn[self.original], self.drawn - self.xy[self.original])
