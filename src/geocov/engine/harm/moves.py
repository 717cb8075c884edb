"""Outlines that moved too far, gave way to a less accurate one, or collapsed."""

from typing import NamedTuple

import numpy as np

from geocov.engine.cov import Floats, Ints
from geocov.engine.harm.change import AS_GOOD, TINY, Found, ShapeChange
from geocov.engine.linework import signed_areas
from geocov.engine.outlines import Outlines
from geocov.engine.shapes import POLYGON, Shapes, owners
from geocov.engine.tables import best_of, firsts, flagged, numbered, stacked, taken

# A feature may move this many of its own standard deviations towards anything.
OWN_SDS = 4
# A polygon that is left with less than this share of its area has collapsed.
COLLAPSED = 0.25
# A segment is halved at most this often in search of a place that is too far.
MAX_HALVINGS = 14
# Tiny segments are taken together up to this share of the reach.
CLUSTER = 1 / 32


class Strays(NamedTuple):
    """The segments of one version that may be over four sd, or out of reach, from the other."""

    own: Outlines
    other: Outlines
    coarse: Outlines  # of the other's tiny segments, only the first of each cluster


def _clusters(change: ShapeChange, outlines: Outlines) -> tuple[Ints, Floats]:
    """The first segment of each short run of tiny ones, or each on its own; and a run's length."""
    length = change.space.distance(outlines.start, outlines.end)
    share = length / np.maximum(change.reach[outlines.shape], 1e-300)
    first = firsts(outlines.shape, np.cumsum(np.minimum(share, 1)) // CLUSTER)
    first[1:] |= (np.diff(outlines.vertex) != 1) | (np.maximum(share[1:], share[:-1]) > TINY)
    lead = np.flatnonzero(first)
    return lead, np.add.reduceat(length, lead) * (np.diff(lead, append=len(first)) > 1)


def strays(change: ShapeChange) -> list[Strays]:
    """Of the fresh segments, and of those that are gone. A cluster passes whole, or not at all."""
    found, radius = [], np.minimum(OWN_SDS * change.least_sd, change.reach)
    for own, other in (change.fresh, change.old), (change.gone, change.new):
        other = other[change.is_changed[other.shape]]
        coarse, (lead, extent) = other[_clusters(change, other)[0]], _clusters(change, own)
        first = own[lead]
        near = coarse.spans(first.start, first.end, radius[first.shape] - extent, first.shape)[0]
        found.append(Strays(own[~near.repeat(np.diff(lead, append=len(own)))], other, coarse))
    return found


def too_far(change: ShapeChange, versions: list[Strays]) -> Found:
    """Places on either outline that have no part of the other within reach.

    The surroundings of a segment are convex, so a piece is in reach if one segment reaches both
    its ends. Other pieces are halved.
    """
    found = [(change.near[:0], change.after.xy[:0])]
    for own, other, coarse in versions:
        start, end, shape = own.start, own.end, own.shape
        for _ in range(MAX_HALVINGS):
            if not len(shape):
                break
            reach = change.reach[shape]
            spanned, reached = coarse.spans(start, end, reach, shape)
            if len(k := np.flatnonzero(~reached.all(axis=0))):
                spanned[k], reached[:, k] = other.spans(start[k], end[k], reach[k], shape[k])
            found.append((np.array([shape, shape])[~reached], np.array([start, end])[~reached]))
            rest = ~spanned & reached.all(axis=0)
            start, end, shape = start[rest], end[rest], np.tile(shape[rest], 2)
            start, end = np.vstack([start, (start + end) / 2]), np.vstack([(start + end) / 2, end])
    shape, xy = stacked(found)
    return shape, xy


def _far_corners(change: ShapeChange, version: Strays) -> tuple[Ints, Floats, Floats]:
    """The segment, fraction and place of the ends that may be over four sd from the other."""
    own, _, coarse = version
    xy, shape = np.vstack([own.start, own.end]), np.tile(own.shape, 2)
    radius = OWN_SDS * change.least_sd + change.rounding
    k = np.flatnonzero((radius < change.reach)[shape])
    k = k[numbered(shape[k], *xy[k].T)[1]]
    k = k[~coarse.reaches(xy[k], radius[shape[k]], shape[k])]
    end, segment = np.divmod(k, max(len(own), 1))
    return segment, end.astype(np.float64), xy[k]


def wrong_side(change: ShapeChange, versions: list[Strays]) -> Found:
    """Moves of more than four sd, plus the weighted share of the gap to each worse feature.

    A move is from a new vertex's nearest old place to that vertex, or from an old vertex to its
    nearest new place. It is in order if it goes towards a feature as good or held. Going along
    with one is in order only if no worse feature lies ahead: the two may be dragged together.
    """
    old, (fresh, gone) = change.old, (each.own for each in versions)
    segment, _, xy = _far_corners(change, versions[0])
    shape = fresh.shape[segment]
    k, on, t, _ = old.nearest(xy, change.reach[shape], shape)
    moves = [(shape[k], old.at(on, t), xy[k], change.variance(old, on, t))]
    segment, end, xy = _far_corners(change, versions[1])
    shape = gone.shape[segment]
    k, on, t, _ = change.new.nearest(xy, change.reach[shape], shape)
    moves += [(shape[k], xy[k], change.new.at(on, t), change.variance(gone, segment[k], end[k]))]
    shape, start, end, variance = stacked(moves)
    excess = change.space.distance(start, end) - OWN_SDS * np.sqrt(variance) - change.rounding
    shape, start, end, variance, excess = (
        column[excess > 0] for column in (shape, start, end, variance, excess)
    )

    feet = old.near(end, change.reach[shape])
    feet = taken(feet, old.shape[feet.segment] != shape[feet.place])
    gap = old.distance(start[feet.place], feet.segment)
    pair = feet.place * len(change.near) + old.shape[feet.segment]
    along = np.isin(pair, pair[gap <= change.rounding])
    keep = np.where(along, gap <= change.rounding, feet.distance < gap - change.rounding)
    (k, on, t, _), gap, pair, along = taken(feet, keep), gap[keep], pair[keep], along[keep]
    theirs = change.variance(old, on, t)
    as_good = change.held[old.shape[on]] | (theirs <= AS_GOOD * variance[k])
    share = gap * variance[k] / np.maximum(variance[k] + theirs, 1e-300)
    most = best_of(pair, -share)
    wrong = excess > np.bincount(k[most], share[most], len(shape))
    tempted = flagged(len(shape), k[~as_good & ~along])
    wrong[k[as_good & ~(along & tempted[k])]] = False
    return shape[wrong], end[wrong]


def _shell_areas(shapes: Shapes) -> Floats:
    """For each part, the signed area within its shell; zero for a line."""
    shell = np.flatnonzero((shapes.path_kind == POLYGON) & ~shapes.path_is_hole)
    areas = np.zeros(len(shapes.part_kind))
    areas[owners(shapes.part_start)[shell]] = signed_areas(shapes)[shell]
    return areas


def collapses(change: ShapeChange) -> Found:
    """Every new place of a polygon that shrinks to a rest, turns inside out, or loses a hole."""
    old, new = change.shapes.take(change.changed)[0], change.after
    was, now = _shell_areas(old), _shell_areas(new)
    lost = (now * was < COLLAPSED * was**2) | (np.diff(new.part_start) < np.diff(old.part_start))
    fresh = change.fresh[lost[owners(new.part_start)[new.vertex_path[change.fresh.vertex]]]]
    return fresh.shape, fresh.end
