"""How far each shape's outline lies from another version of itself: the Hausdorff distance.

The farthest place may lie between two vertices, so segments are halved until it is found. The
distance d(·, s) to a segment s is convex, which bounds a piece pq from both sides:

    max(d(p), d(q))  ≤  its farthest distance  ≤  min over s of max(d(p, s), d(q, s))

Pieces are (n, 2) arrays of starts and ends; each has some candidate segments of the other version.
"""

import numpy as np

from geocov.engine import boxes
from geocov.engine.cov import Floats, Ints
from geocov.engine.progress import Poll, no_poll
from geocov.engine.shapes import Shapes, offsets
from geocov.engine.space import Space
from geocov.engine.tables import firsts, flagged, sorted_order, stacked
from geocov.engine.vectors import segment_distance

# The result is too small by at most this share of itself, plus this length.
RELATIVE_ERROR = 1e-4
ABSOLUTE_ERROR = 1e-7
# The first search reaches this share of the typical segment's length, and each next one farther.
FIRST_REACH = 0.1
REACH_GROWTH = 4
# By then a piece is as short as rounding allows.
MAX_HALVINGS = 60


def outline_shifts(before: Shapes, after: Shapes, space: Space, poll: Poll = no_poll) -> Floats:
    """For each shape, the farthest that a place on either version is from the other version."""
    origin = before.xy[before.vertex_start[:-1]]
    old, new = _segments(before, origin, space), _segments(after, origin, space)
    farthest = np.zeros(len(before))
    for own, other in (old, new), (new, old):
        bound, shape = _bounds(own, other, space), own[2]
        typical = FIRST_REACH * float(np.median(space.distance(*own[:2])))
        # What a shape's most moved segments give rules out most of its others.
        for some in bound == -_least(len(before), shape, -bound)[shape], True:
            rest, reach = np.flatnonzero(some & (bound > farthest[shape])), typical
            bound[rest] = 0
            while len(rest):
                poll("measuring changes", 0)
                reach = max(reach, ABSOLUTE_ERROR)
                chosen = own[0][rest], own[1][rest], shape[rest]
                rest = rest[_search(chosen, other, reach, farthest, space)]
                reach *= REACH_GROWTH
    return farthest


Segments = tuple[Floats, Floats, Ints]  # start, end, shape; sorted by shape


def _segments(shapes: Shapes, origin: Floats, space: Space) -> Segments:
    """A point is a segment of no length."""
    points = shapes.path_start[:-1][np.diff(shapes.path_start) == 1]
    first = np.sort(np.concatenate([shapes.segments, points]), kind="stable")
    shape = shapes.vertex_shape[first]
    start = space.beside(shapes.xy[first], origin[shape])
    end = space.beside(shapes.xy[first + ~flagged(len(shapes.xy), points)[first]], start)
    return start, end, shape


def _bounds(own: Segments, other: Segments, space: Space) -> Floats:
    """How far each segment is at most: from the other's that has its rank from either end."""
    start, end, shape = own
    bound = np.full(len(shape), np.inf)
    mine, theirs = (offsets(np.bincount(each[2])) for each in (own, other))
    for side in shape, shape + 1:
        twin = np.arange(len(shape)) - mine[side] + theirs[side]
        twin = twin.clip(theirs[shape], theirs[shape + 1] - 1)
        ends = other[0][twin], other[1][twin]
        bound = np.minimum(bound, np.maximum(*(_distance(at, *ends, space) for at in (start, end))))
    return bound


def _search(own: Segments, other: Segments, reach: float, farthest: Floats, space: Space) -> Ints:
    """Raise `farthest` by the segments that stay within reach, and return the others."""
    start, end, shape = own
    grown = reach / np.minimum(space.scale(start), space.scale(end))
    tree = boxes.BoxTree(boxes.around(other[0], other[1]), in_order=True)
    first, stop = (np.searchsorted(other[2], shape + k) for k in (0, 1))
    piece, candidate = stacked(tree.among(boxes.around(start, end, grown), first, stop))
    order = sorted_order(piece)
    piece, candidate = piece[order], candidate[order]

    beyond = np.zeros(len(start), bool)
    segment = np.arange(len(start))
    for _ in range(MAX_HALVINGS):
        ends = other[0][candidate], other[1][candidate]
        at_start, at_end = (_distance(each[piece], *ends, space) for each in (start, end))
        lower = np.maximum(*(_least(len(segment), piece, each) for each in (at_start, at_end)))
        upper = _least(len(segment), piece, np.maximum(at_start, at_end))
        beyond[segment[lower > reach]] = True
        k = np.flatnonzero((lower <= reach) & (lower > farthest[shape[segment]]))
        np.maximum.at(farthest, shape[segment[k]], lower[k])
        enough = farthest[shape[segment]] * (1 + RELATIVE_ERROR) + ABSOLUTE_ERROR
        halved = (upper > enough) & ~beyond[segment]
        if not halved.any():
            break

        nearest = (at_start + at_end - space.distance(start, end)[piece]) / 2
        keep = halved[piece] & (nearest <= upper[piece] + ABSOLUTE_ERROR)
        piece = (np.cumsum(halved) - 1)[piece[keep]]
        piece, candidate = (
            np.concatenate([piece, piece + halved.sum()]),
            np.tile(candidate[keep], 2),
        )
        start, end, segment = start[halved], end[halved], np.tile(segment[halved], 2)
        middle = (start + end) / 2
        start, end = np.vstack([start, middle]), np.vstack([middle, end])
    return np.flatnonzero(beyond)


def _distance(at: Floats, start: Floats, end: Floats, space: Space) -> Floats:
    scale = space.scale(at)
    return segment_distance((start - at) * scale, (end - at) * scale)


def _least(size: int, group: Ints, values: Floats) -> Floats:
    """`group` is sorted."""
    least, first = np.full(size, np.inf), np.flatnonzero(firsts(group))
    least[group[first]] = np.minimum.reduceat(values, first)
    return least
