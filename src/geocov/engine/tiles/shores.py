"""The gaps that no one tile surrounds, such as a lake among the parcels of several.

A *shore* is a run of edges with bare ground on its left. Each tile finds those of its own polygons.
Laid end to end they close into rings, and a ring that runs counter-clockwise is a gap's.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geocov.engine.boxes import around, overlapping
from geocov.engine.cov import Bools, Floats, Ints
from geocov.engine.linework import signed_areas
from geocov.engine.origins.measurements import hashed, place_key
from geocov.engine.progress import Poll
from geocov.engine.reconcile.close.faces import Faces
from geocov.engine.reconcile.features import Features
from geocov.engine.reconcile.mesh.build import build_mesh
from geocov.engine.reconcile.mesh.noding import planar
from geocov.engine.reconcile.report.conflicts import BoundaryConflict
from geocov.engine.shapes import POLYGON, Shapes, offsets
from geocov.engine.space import Space
from geocov.engine.tables import Tags, components, flagged, numbered, stacked
from geocov.engine.tiles.neighbours import Neighbours, united
from geocov.engine.vectors import cross, unit


class Shores(NamedTuple):
    """The first five columns have a row for each shore. One that is a ring has no head or tail."""

    box: Floats
    area: Floats  # swept from the origin, and as much more as rounding may have taken away
    head: Ints  # a key of its first edge, or 0
    tail: Ints  # that of the edge after its last, or 0
    following: Ints  # the feature that has that edge
    shore: Ints  # and a row for each feature along a shore
    feature: Ints

    @classmethod
    def of_closed(cls, features: Ints, gaps: Sequence[BoundaryConflict]) -> "Shores":
        """For a tile that has no neighbour: it knows its gaps, and may be an island itself."""
        boxes = np.array([np.zeros(4), *map(box_of, gaps)])
        none = np.zeros(len(boxes), np.int64)
        lining = [features, *(np.array(gap.features) for gap in gaps)]
        shore = np.repeat(np.arange(len(boxes)), list(map(len, lining)))
        area = np.append(-1.0, np.ones(len(gaps)))
        return cls(boxes, area, none, none, none, shore, np.concatenate(lining))


class Holes(NamedTuple):
    """What may be a gap among the features of several tiles."""

    box: Floats
    lining: Tags  # its features, with any that may be islands in it


def box_of(gap: BoundaryConflict) -> Floats:
    return np.append(gap.rings[0].min(axis=0), gap.rings[0].max(axis=0))


def _united(number: Ints, boxes: Floats) -> Floats:
    """The box round those with each number."""
    return united(boxes[np.argsort(number)], offsets(np.bincount(number))[:-1])


def _exposed(shapes: Shapes) -> Bools:
    """The shapes with a ring's edge that no polygon on its other side has too."""
    edge = shapes.segments[shapes.path_kind[shapes.vertex_path[shapes.segments]] == POLYGON]
    flipped = ((signed_areas(shapes) < 0) != shapes.path_is_hole)[shapes.vertex_path[edge]]
    place = place_key(shapes.xy)
    start, end = place[edge + flipped], place[edge + ~flipped]
    alone = ~np.isin(hashed(end, start), hashed(start, end))
    return flagged(len(shapes), shapes.vertex_shape[edge[alone]])


def find_shores(
    shapes: Shapes, cov: Floats, number: Ints, own: Bools, space: Space, poll: Poll
) -> Shores:
    """Those of a tile's `own` shapes. All their neighbours are given, and each one's `number`."""
    exposed = own & _exposed(shapes)
    near = np.unique(stacked(overlapping(shapes.boxes[exposed], shapes.boxes))[1])
    shapes, rows = shapes.take(near)
    features = replace(Features.of(shapes, cov[rows]), space=space)
    if not len(near) or not (features.meshed & (shapes.path_kind == POLYGON)).any():
        return Shores.of_closed(near[:0], [])
    faces = Faces(planar(build_mesh(features), poll), poll)
    half = np.flatnonzero((np.diff(faces.cover.starts) == 0)[faces.face])
    which, entry = faces.rings_along(half)
    along = Tags(which, near[faces.mesh.feature[entry]], len(half), len(own))
    lead = along.tag[along.starts[:-1]]  # of stacked polygons, the first tells of their edge
    start, end = faces.mesh.xy_of(faces.node[half]), faces.mesh.xy_of(faces.to[half])
    # Its other end may be where the edge crosses a feature that is out of view.
    key = hashed(place_key(start), place_key(np.round(1000 * unit(end - start))), number[lead])
    ahead = np.searchsorted(half, faces.next[half])

    told = np.flatnonzero(exposed[lead])
    goes_on = exposed[lead[ahead[told]]]
    shore = np.full(len(half), -1)
    shore[told], once = numbered(components(len(half), told[goes_on], ahead[told[goes_on]])[told])
    if not len(told):
        return Shores.of_closed(near[:0], [])
    head, tail, following = np.zeros((3, len(once)), np.int64)
    first, last = np.setdiff1d(told, ahead[told]), told[~goes_on]
    head[shore[first]], tail[shore[last]] = key[first], key[ahead[last]]
    following[shore[last]] = number[lead[ahead[last]]]
    start, end = start[told], end[told]
    swept = cross(start, end - start) + space.slack(start) * np.abs(end - start).sum(axis=1)
    lined = np.flatnonzero(shore[along.item] >= 0)
    lining = Tags(shore[along.item[lined]], along.tag[lined], len(once), len(own))
    boxes = _united(shore[told], around(start, end))
    area = np.bincount(shore[told], swept).astype(np.float64)
    return Shores(boxes, area, head, tail, following, lining.item, number[lining.tag])


def find_holes(tiles: Sequence[Shores], owner: Ints, near: Neighbours) -> tuple[Holes, Ints, Ints]:
    """Also the shores that lead nowhere: which of `tiles` has each, and the feature it leads to.

    `owner` has the tile of each feature.
    """
    starts = offsets(np.array([len(each.box) for each in tiles]))
    all_of = (each._replace(shore=each.shore + starts[k]) for k, each in enumerate(tiles))
    box, area, head, tail, following, shore, feature = stacked(all_of)
    order, ends = np.argsort(head), np.flatnonzero(tail)
    ahead = order[np.searchsorted(head[order][:-1], tail[ends])]
    met = head[ahead] == tail[ends]
    ring = numbered(components(len(box), ends[met], ahead[met]))[0]
    is_hole = np.bincount(ring, area) > 0
    is_hole[ring[ends[~met]]] = False
    lost = np.searchsorted(starts, ends[~met], "right") - 1, following[ends[~met]]

    # A gap is known by its box, so two with one box count as one.
    box = _united(ring, box)[is_hole]
    hole = np.full(len(is_hole), -1)
    hole[is_hole], first = numbered(*box.T)
    box, hole = box[first], hole[ring[shore]]
    i, span = near.meeting(box)
    island = flagged(len(owner), feature[hole < 0])[near.feature[span]]
    feature = np.append(feature[hole >= 0], near.feature[span[island]])
    hole = np.append(hole[hole >= 0], i[island])
    shared = np.diff(Tags(hole, owner[feature], len(box), int(owner.max()) + 1).starts) > 1
    number, rows = np.cumsum(shared) - 1, shared[hole]
    lining = Tags(number[hole[rows]], feature[rows], int(shared.sum()), len(owner))
    return Holes(box[shared], lining), *lost


def same_boxes(a: Floats, b: Floats, slack: float) -> tuple[Ints, Ints]:
    """The pairs of boxes that differ by no more than the slack."""
    i, j = stacked(overlapping(around(a[:, :2], a[:, :2], slack), around(b[:, :2], b[:, :2])))
    same = (np.abs(a[i] - b[j]) <= slack).all(axis=1)
    return i[same], j[same]
