"""Spans that were cut from a longer edge, so that their ends err alike across it.

Such a span shows by its inner vertices, or by the note that `carry` leaves on a computed end.
Spans are (m, 2) ends, and normals (m, 2).
See docs/methods/propagation.md.
"""

from typing import NamedTuple

import numpy as np

from geocov.engine.chords import Walk, offset_on_map
from geocov.engine.cov import Bools, Floats, Ints, cov_times, variance_along
from geocov.engine.linework import DistinctVertices
from geocov.engine.propagate.joint import JointErrors, covariance_across
from geocov.engine.propagate.surplus import is_noted
from geocov.engine.space import Space
from geocov.engine.tables import best_of
from geocov.engine.vectors import dot, left_of, unit

# The correlation across an edge of two points that may lie close together on it.
MOST_CORRELATION = 0.99


class CutEdges(NamedTuple):
    """Sorted by `follower`, the end that takes part of its error from the other."""

    leader: Ints
    follower: Ints
    normal: Floats
    correlation: Floats

    @classmethod
    def none(cls) -> "CutEdges":
        return cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, 2)), np.empty(0))

    def find(self, spans: Ints) -> tuple[Bools, Ints]:
        """Which spans are among these, and the number of each that is."""
        keys, wanted = _key(np.column_stack([self.leader, self.follower])), _key(spans)
        order, found = np.argsort(keys), np.isin(wanted, keys)
        return found, order[np.searchsorted(keys[order], wanted[found])]

    def weights(self, cov: Floats, errors: JointErrors) -> Floats:
        """(2, edges, 2, 2): what the follower gains of the leader's error, and of its own.

        Across the edge, in units of their sd, z1 becomes a z0 + b z1. That raises their correlation
        from k, which `errors` gives, to r: b² = (1 - r²) / (1 - k²), and a = r - b k.
        """
        pull = cov_times(cov[self.follower], self.normal)
        sd0, sd1 = variance_along(cov[self.leader], self.normal), dot(pull, self.normal)
        sd0, sd1 = np.sqrt(sd0), np.sqrt(sd1)
        k = covariance_across(errors, self.leader, self.follower, self.normal) / (sd0 * sd1)
        k = np.clip(k, -1 + 1e-12, 1 - 1e-12)
        r = np.maximum(self.correlation, k)
        b = np.sqrt((1 - r**2) / (1 - k**2))
        gains = np.array([(r - b * k) / (sd0 * sd1), (b - 1) / sd1**2])
        weights: Floats = gains[..., None, None] * pull[:, :, None] * self.normal[:, None]
        return weights


def _key(spans: Ints) -> Ints:
    key: Ints = spans.min(axis=1) << 32 | spans.max(axis=1)
    return key


def find_cut_edges(nodes: DistinctVertices, space: Space, walk: Walk, fitted: Floats) -> CutEdges:
    """`fitted` is the correlation that a span's inner vertices show, at its start in the walk."""
    spans, _ = walk.spans()
    corners = np.flatnonzero(walk.corner)
    fitted = fitted[corners[:-1][np.diff(walk.path[corners]) == 0]]
    computed = is_noted(nodes.cov)[spans]
    if not (computed.any() or fitted.any()):
        return CutEdges.none()
    xy, cov = nodes.xy[spans], nodes.cov[spans]
    normal = left_of(unit(offset_on_map(xy, xy[:, ::-1], space))) * [[1], [-1]]  # at each end
    across = variance_along(cov, normal)

    # The cut is at fraction t from the end that was kept, whose variance is s. The ends then have
    # the covariance (1 - t) s. A variance is the same at t and 1 - t; the lesser t errs large.
    second = np.where(computed[:, 0] != computed[:, 1], computed[:, 1], across[:, 1] < across[:, 0])
    follows = np.arange(len(spans)), second.astype(np.int64)
    leads = follows[0], 1 - follows[1]
    ratio = np.maximum(across[follows], 1e-200) / np.maximum(across[leads], 1e-100)
    rest = (1 + np.sqrt(np.clip(2 * ratio - 1, 0, 1))) / 2  # 1 - t
    guess = np.where(computed.all(axis=1), 1, rest / np.sqrt(ratio)).clip(max=MOST_CORRELATION)
    correlation = np.where(fitted > 0, fitted, guess * computed.any(axis=1))

    normal = normal[follows]
    uncertain = variance_along(cov, normal[:, None]) > 1e-9 * (cov[..., 0] + cov[..., 2]) + 1e-100
    rows = np.flatnonzero((correlation > 0) & uncertain.all(axis=1))
    rows = rows[best_of(_key(spans[rows]), -correlation[rows])]  # an edge of two rings counts once
    rows = rows[np.argsort(spans[follows][rows], kind="stable")]
    return CutEdges(spans[leads][rows], spans[follows][rows], normal[rows], correlation[rows])
