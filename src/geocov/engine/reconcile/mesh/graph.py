"""Lines and rings as paths through shared nodes, and the measurements behind each node.

Joining boundaries changes only which nodes the paths visit. A node's position is always estimated
afresh from the input: the points merged into it and the segments that it was put on. So however
many rounds the joining takes, each measurement counts once.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geocov.engine.cov import Bools, Floats, Ints
from geocov.engine.origins.terms import Origins
from geocov.engine.outlines import Outlines
from geocov.engine.reconcile.mesh.columns import (
    Detail,
    Inserts,
    Knots,
    Parts,
    Points,
    SegmentObservations,
    Segments,
)
from geocov.engine.reconcile.mesh.edges import MeshEdges
from geocov.engine.shapes import offsets, owners
from geocov.engine.space import Space
from geocov.engine.tables import Tags, appended, best_of, flagged, numbered, taken
from geocov.engine.vectors import blend, closest_fraction, cross, dot, norm

NONE = -1


def single_layer(layers: Ints) -> Bools:
    """Which sets of layers, a bit for each, hold exactly one."""
    single: Bools = (layers != 0) & (layers & (layers - 1) == 0)
    return single


@dataclass(frozen=True)
class Mesh:
    """A path is a cycle of entries; a polygon lies to the left of its rings. Paths go by part."""

    points: Points
    segments: Segments
    parts: Parts
    stacked: Ints  # part * parts + part, for polygons of one layer that truly overlap; sorted
    observations: SegmentObservations
    knots: Knots
    detail: Detail
    point_of: Ints  # for each input vertex
    node_of: Ints  # for each point
    xy: Floats  # for each node
    cov: Floats
    origin_id: Ints
    fit: Floats  # (nodes, 3): χ², its degrees of freedom, and how far the farthest measurement is
    start: Ints  # each path's first entry, then the entry count
    path_part: Ints
    node: Ints  # for each entry
    segment: Ints  # what the edge to the next entry is a piece of; NONE at an open line's end
    row: Ints  # the input vertex, or NONE for a node taken from another path
    origins: Origins
    space: Space
    slack: float  # coordinates this close differ by rounding only

    @cached_property
    def path(self) -> Ints:
        return owners(self.start)

    @cached_property
    def part(self) -> Ints:
        return self.path_part[self.path]

    @cached_property
    def feature(self) -> Ints:
        return self.parts.feature[self.part]

    @cached_property
    def next(self) -> Ints:
        following = np.arange(1, len(self.node) + 1)
        following[self.start[1:] - 1] = self.start[:-1]
        return following

    @cached_property
    def previous(self) -> Ints:
        before = np.empty_like(self.next)
        before[self.next] = np.arange(len(before))
        return before

    @cached_property
    def to(self) -> Ints:
        """The node that each entry leads to."""
        return self.node[self.next]

    @cached_property
    def tip(self) -> Bools:
        """The first and last entries of open lines."""
        return (self.segment == NONE) | (self.segment[self.previous] == NONE)

    @cached_property
    def step(self) -> Floats:
        """From each entry to the next."""
        return self.between(self.node, self.to)

    @cached_property
    def length(self) -> Floats:
        return norm(self.step)

    @cached_property
    def heading(self) -> Floats:
        """The unit vector along each entry's edge; zero at an open line's end."""
        drawn = (self.segment != NONE) & (self.length > 0)
        return self.step / np.where(drawn, self.length, np.inf)[:, None]

    @cached_property
    def straight(self) -> Bools:
        """The entries that lie between their neighbours, to rounding."""
        after = self.xy_of(self.to) - self.xy_of(self.node)
        before = -after.take(self.previous, axis=0)
        flat = np.abs(cross(before, after)) <= self.slack * norm(after - before)
        return flat & (dot(before, after) < 0)

    @cached_property
    def area(self) -> Floats:
        """The signed area of each path."""
        origin = self.node[self.start[:-1]][self.path]
        swept = cross(self.between(origin, self.node), self.between(origin, self.to))
        return np.add.reduceat(swept, self.start[:-1]) / 2

    @cached_property
    def outlines(self) -> Outlines:
        """The edges of each part; an edge's `vertex` is its entry."""
        entry = np.flatnonzero((self.segment != NONE) & (self.node != self.to))
        start, end, part = (
            self.xy_of(self.node[entry]),
            self.xy_of(self.to[entry]),
            self.part[entry],
        )
        return Outlines(start, end, part, self.parts.polygon[part], entry, self.space)

    @cached_property
    def joined(self) -> Bools:
        """The nodes that have more behind them than one input point."""
        merged: Bools = np.bincount(self.node_of, minlength=len(self.xy)) > 1
        return merged | flagged(len(self.xy), self.node[self.row == NONE])

    @cached_property
    def edges(self) -> MeshEdges:
        return MeshEdges(self)

    @cached_property
    def visitors(self) -> Tags:
        """The features that pass through each node."""
        return self.features_of(self.node, self.feature, len(self.xy))

    @cached_property
    def authors(self) -> Tags:
        """The features that have a vertex of their own in each node."""
        own = self.row != NONE
        return self.features_of(self.node[own], self.feature[own], len(self.xy))

    @cached_property
    def part_nodes(self) -> Tags:
        """The nodes that each part passes through."""
        return Tags(self.part, self.node, len(self.parts.source), len(self.xy))

    def features_of(self, item: Ints, feature: Ints, items: int) -> Tags:
        return Tags(item, feature, items, int(self.parts.feature.max()) + 1)

    def xy_of(self, node: Ints) -> Floats:
        return self.xy.take(node, axis=0)  # ten times as fast as indexing

    def cov_of(self, node: Ints) -> Floats:
        return self.cov.take(node, axis=0)

    def parts_at(self, node: Ints) -> Bools:
        """Which parts pass through any of some nodes."""
        return flagged(len(self.parts.source), self.part[flagged(len(self.xy), node)[self.node]])

    def offset(self, node: Ints, xy: Floats) -> Floats:
        """From nodes to places. One scale for each node keeps straight lines straight."""
        step = xy - self.xy_of(node)
        return step * self.points.scale.take(node, axis=0) if self.space.geographic else step

    def between(self, node: Ints, other: Ints) -> Floats:
        return self.offset(node, self.xy_of(other))

    def at(self, entry: Ints, fraction: Floats) -> Floats:
        return blend(self.xy_of(self.node[entry]), self.xy_of(self.to[entry]), fraction)

    def cov_at(self, entry: Ints, fraction: Floats) -> Floats:
        return blend(self.cov_of(self.node[entry]), self.cov_of(self.to[entry]), fraction)

    def z_on(self, segment: Ints, xy: Floats) -> Floats:
        """The height of input segments where they pass nearest to some places."""
        ends = self.segments.ends[segment].T
        fraction = closest_fraction(*(self.points.xy[ends] - xy))
        start, end = self.points.z[ends]
        return start + fraction * (end - start)

    def z_at(self, entry: Ints, fraction: Floats) -> Floats:
        """The height of paths, by their own input."""
        along = np.where(self.segment[entry] == NONE, self.previous[entry], entry)
        return self.z_on(self.segment[along], self.at(entry, fraction))

    def are_stacked(self, part: Ints, other: Ints) -> Bools:
        key, known = part * len(self.parts.source) + other, np.append(self.stacked, NONE)
        found: Bools = known[np.searchsorted(self.stacked, key)] == key
        return found

    def keeping(self, keep: Bools) -> "Mesh":
        """Without some entries. The entry before a dropped one carries on in its place."""
        return replace(
            self,
            start=offsets(keep.astype(np.int64))[self.start],
            node=self.node[keep],
            segment=self.segment[keep],
            row=self.row[keep],
        )

    def with_entries(self, after: Ints, node: Ints, row: Ints) -> "Mesh":
        """With new entries on the edges of some that it has, which are given in order."""
        counts = np.bincount(after, minlength=len(self.node)) + 1
        nodes, segment, rows = (each.repeat(counts) for each in (self.node, self.segment, self.row))
        new = after + np.arange(1, len(after) + 1)
        nodes[new], rows[new] = node, row
        start = self.start + np.searchsorted(after, self.start)
        return replace(self, start=start, node=nodes, segment=segment, row=rows)

    def inserted(self, inserts: Inserts) -> "Mesh":
        """With nodes put into every path that runs along their edges."""
        edges = self.edges
        which, entry = edges.entries(edges.of[inserts.entry])
        node, fraction = inserts.node[which], inserts.fraction[which]
        fraction = np.where(self.node[entry] == self.node[inserts.entry[which]], 1, -1) * fraction
        order = np.lexsort((node * np.sign(fraction), fraction, entry))
        which, entry, node = which[order], entry[order], node[order]

        segment = self.segment[entry]
        target = self.at(inserts.entry, inserts.fraction)[which]
        ends = (self.points.xy[self.segments.ends[segment]] - target[:, None]).transpose(1, 0, 2)
        matched = np.where(
            inserts.loose[which], closest_fraction(*(ends * self.points.scale[node])), np.nan
        )
        return replace(
            self.with_entries(entry, node, np.full(len(node), NONE)),
            observations=appended(self.observations, node, segment, matched),
        )

    def merged(self, group: Ints) -> "Mesh":
        """With one node for each group of nodes: the best of them, where it now is."""
        points = self.points
        node = np.flatnonzero(np.bincount(group)[group] > 1)
        if not len(node):
            return self
        size = points.cov[node, 0] + points.cov[node, 2]
        best = node[best_of(group[node], ~points.held[node], ~points.pinned[node], size)]
        into = np.arange(len(group))
        into[node] = best[np.searchsorted(group[best], group[node])]
        mesh = replace(
            self,
            observations=self.observations._replace(node=into[self.observations.node]),
            node_of=into[self.node_of],
            node=into[self.node],
        )
        empty = (mesh.node == mesh.to) & (mesh.segment != NONE)
        # A path that is all one point to rounding keeps its entries.
        empty &= (np.bincount(mesh.path, ~empty) > 1)[mesh.path]
        row = mesh.row.copy()
        while len(heir := mesh.next[empty & (row != NONE) & (row[mesh.next] == NONE)]):
            row[heir] = row[mesh.previous[heir]]
        return replace(mesh, row=row).keeping(~empty)

    def measurements(self, wanted: Bools) -> SegmentObservations:
        """What says something new of some nodes: each observation once, none on its own edge."""
        node, segment, _ = self.observations
        once = np.flatnonzero(wanted[node])
        once = once[numbered(node[once], segment[once])[1]]
        once = once[(self.node_of[self.segments.ends[segment[once]]] != node[once, None]).all(1)]
        return taken(self.observations, once)
