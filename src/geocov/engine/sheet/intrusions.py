"""Where a sheet takes one feature into another, which it can do only if some vertices stay.

See docs/methods/rubbersheet.md.
"""

from typing import NamedTuple

import numpy as np

from geocov.engine.cov import Bools, Floats, Ints
from geocov.engine.draft import NONE, Draft
from geocov.engine.outlines import Outlines
from geocov.engine.shapes import Shapes
from geocov.engine.snap.neighbours import with_neighbours
from geocov.engine.snap.rules import TOUCHING
from geocov.engine.space import Space
from geocov.engine.tables import best_of, flagged, stacked, taken


class Intrusions(NamedTuple):
    """Places where two shapes cross, or the outline of one is inside the other."""

    first: Ints
    second: Ints
    xy: Floats

    @property
    def pair(self) -> Ints:
        return np.minimum(self.first, self.second) << 32 | np.maximum(self.first, self.second)


def _intrusions(shapes: Shapes, space: Space, some: Bools, among: Ints) -> Intrusions:
    """Between some shapes and a larger choice of them."""
    every = Outlines.of(shapes.take(among)[0], space, among)
    own = every[some[every.shape]]
    met = own.meetings(every, space.slack(shapes.xy))
    found = [tuple(column[met.crossing] for column in met[:3])]
    for probed, cover in (own, every), (every[~some[every.shape]], own):
        xy = np.vstack([probed.start, (probed.start + probed.end) / 2])
        k, shape = cover.covering(xy)
        inside = Intrusions(np.tile(probed.shape, 2)[k], shape, xy[k])
        inside = taken(inside, inside.first != inside.second)
        on_outline = cover.reaches(inside.xy, np.full(len(inside.xy), TOUCHING), inside.second)
        found.append(taken(inside, ~on_outline))
    return Intrusions(*stacked(found))


def new_intrusions(base: Draft, draft: Draft) -> Intrusions:
    """Of the pairs of shapes that had none in the base."""
    shapes, changed = draft.shapes, draft.changed
    some = flagged(len(shapes), shapes.vertex_shape[~draft.state.changed])
    if some.any() and changed.any():
        some &= with_neighbours(shapes.boxes, changed)
    if not (some.any() and changed.any()):
        return Intrusions(NONE, NONE, shapes.xy[:0])
    now = _intrusions(
        shapes, draft.space, some, np.flatnonzero(with_neighbours(shapes.boxes, some))
    )
    now = taken(now, changed[now.first] | changed[now.second])
    if not len(now.xy):
        return now
    was = _intrusions(base.shapes, base.space, some, np.union1d(now.first, now.second))
    return taken(now, ~np.isin(now.pair, was.pair))


def intruders(draft: Draft, found: Intrusions) -> Ints:
    """For each place, the drawn vertex that has moved the nearest edge of either shape most."""
    if not len(found.xy):
        return NONE
    shift, edges = draft.shifts(), Outlines.of(draft.shapes, draft.space)
    edges = edges[np.maximum(shift[edges.vertex], shift[edges.vertex + 1]) > 0]
    shape, xy = np.append(found.first, found.second), np.vstack([found.xy, found.xy])
    reach = 2 * np.maximum.reduceat(shift, draft.shapes.vertex_start[:-1])[shape]
    k, segment, _, distance = edges.nearest(xy, reach, shape)
    drawn = np.flatnonzero(~draft.is_new)
    ends = drawn[draft.state.base[edges.vertex[segment]] + np.arange(2)[:, None]]
    away = np.array([draft.space.distance(draft.shapes.xy[end], xy[k]) for end in ends])
    # An end answers a little for the other, which may stay.
    share = shift[ends] * (away[::-1] / away.sum(axis=0) + 1e-3)
    best = best_of(k % len(found.xy), distance.round(6), -share.max(axis=0).round(9))
    vertex: Ints = ends[share.argmax(axis=0), np.arange(len(k))][best]
    return vertex
