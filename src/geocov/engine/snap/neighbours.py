"""Points, and shapes, within reach of each other."""

from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from geocov.engine import boxes
from geocov.engine.cov import Bools, Floats, Ints
from geocov.engine.draft import Draft
from geocov.engine.errors import InputError
from geocov.engine.progress import Poll
from geocov.engine.snap.rules import Rules
from geocov.engine.tables import flagged, stacked

# A run is refused when it would weigh more pairs than both of these allow.
MAX_PAIRS = 3_000_000
MAX_PAIRS_EACH = 20
_SAMPLE = 1000


def check_crowding(pairs: float, points: int) -> None:
    if pairs > max(MAX_PAIRS, MAX_PAIRS_EACH * points):
        raise InputError(
            f"the tolerance puts {2 * pairs / points:.0f} or more neighbours within reach of "
            "the average vertex",
            "Give a tolerance near the size of the errors, in the layer's unit of length, or work "
            "on a smaller area at a time.",
        )


def _tree(points: Floats) -> cKDTree:
    return cKDTree(points, balanced_tree=False, compact_nodes=False)


def near_pairs(points: Floats, reach: Floats, poll: Poll) -> tuple[Ints, Ints]:
    """Each pair, once, that is within the larger of its two reaches; and some a little beyond."""
    if len(points) < 2:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    tree = _tree(points)
    sample = np.arange(0, len(points), max(1, len(points) // _SAMPLE))
    found = tree.query_ball_point(points[sample], reach[sample], return_length=True)
    check_crowding((found.mean() - 1) * len(points) / 2, len(points))
    poll("finding neighbours", 0)
    # Points of like reach search together, so one vague point does not widen every search.
    level = np.frexp(np.maximum(reach, 1e-300))[1]
    if level.min() == level.max():
        pairs = tree.query_pairs(reach.max(), output_type="ndarray")
        return pairs[:, 0], pairs[:, 1]
    first, second = [], []
    for each in np.unique(level):
        own = np.flatnonzero(level == each)
        poll("finding neighbours", np.mean(level < each))
        near = _tree(points[own]).sparse_distance_matrix(
            tree, reach[own].max(), output_type="ndarray"
        )
        i, j = own[near["i"]], near["j"]
        once = (level[j] < each) | ((level[j] == each) & (i < j))
        first.append(i[once])
        second.append(j[once])
    return np.concatenate(first), np.concatenate(second)


def surroundings(draft: Draft, margin: Floats) -> Floats:
    """The box of each shape, grown by its margin, which is a length."""
    xy, first = draft.shapes.xy, draft.shapes.vertex_start[:-1]
    low, high = np.minimum.reduceat(xy, first), np.maximum.reduceat(xy, first)
    scale = np.minimum(draft.space.scale(low), draft.space.scale(high))
    return boxes.around(low, high, margin[:, None] / scale)


def with_neighbours(around: Floats, some: Bools) -> Bools:
    """Which boxes meet one of some of them."""
    return flagged(len(some), stacked(boxes.overlapping(around, around[some]))[0])


class Vicinity:
    """Which shapes are near enough to others for a join, or to be its rivals."""

    def __init__(self, draft: Draft, rules: Rules) -> None:
        self.draft, self.rules = draft, rules

    @cached_property
    def _around(self) -> Floats:
        return surroundings(self.draft, self.rules.shape_reach(self.draft))

    def of(self, some: Bools) -> Bools:
        """Some shapes and their neighbours. Where they are most, a search would save nothing."""
        if 2 * np.count_nonzero(some) > len(some):
            return np.ones(len(some), bool)
        return with_neighbours(self._around, some) if some.any() else some
