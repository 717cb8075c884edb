"""Where a node lies, given the points merged into it and the segments that it was put on."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geocov.engine.chi2 import approximate_limit
from geocov.engine.cov import Bools, Floats, Ints, major_variance
from geocov.engine.harm import AS_GOOD
from geocov.engine.origins import fuse
from geocov.engine.origins.terms import Origins
from geocov.engine.reconcile.mesh.graph import NONE, Mesh
from geocov.engine.tables import firsts, flagged, members, sorted_order
from geocov.engine.vectors import (
    blend,
    closest_fraction,
    norm,
    segment_distance,
)

ROUND = np.array([1.0, 0.0, 1.0])


class Placed(NamedTuple):
    """Estimates of some nodes."""

    node: Ints
    xy: Floats
    origin_id: Ints
    chi2: Floats
    dof: Floats
    reach: Floats  # how far the farthest measurement is; infinite if a pinned one is missed
    rise: Floats  # from the lowest measurement to the highest

    @property
    def excess(self) -> Floats:
        """χ² as a share of the most that the covariances explain."""
        return self.chi2 / approximate_limit(np.maximum(self.dof, 1))

    def put(self, mesh: Mesh) -> Mesh:
        xy, cov, origin_id = mesh.xy.copy(), mesh.cov.copy(), mesh.origin_id.copy()
        xy[self.node], origin_id[self.node] = self.xy, self.origin_id
        cov[self.node] = mesh.origins.cov(self.origin_id)
        fit = mesh.fit.copy()
        fit[self.node] = np.column_stack([self.chi2, self.dof, self.reach])
        return replace(mesh, xy=xy, cov=cov, origin_id=origin_id, fit=fit)


def _turns(slot: Ints) -> Iterator[Ints]:
    """Of rows sorted by slot: the first of every slot, then the second, and so on."""
    index = np.arange(len(slot))
    turn = index - np.maximum.accumulate(np.where(firsts(slot), index, 0))
    for k in range(turn.max(initial=-1) + 1):
        yield np.flatnonzero(turn == k)


def between_ends(origins: Origins, start: Ints, end: Ints, t: Floats, chord_var: Floats) -> Floats:
    """What a place on a line errs beyond its segment's ends: t (1 - t) (C0 + C1) + g² I.

    With it the place has the linear blend of the ends' covariances, and the line's generalization.
    """
    ends = origins.cov(start) + origins.cov(end)
    return (t * (1 - t))[:, None] * ends + chord_var[:, None] * ROUND


class _Estimate:
    """Nodes as offsets from their best points, updated by one measurement at a time.

    `slot` says which of the nodes a row is for. What is pinned has all the weight.
    """

    def __init__(self, mesh: Mesh, node: Ints) -> None:
        self.points, self.segments, self.origins = mesh.points, mesh.segments, mesh.origins
        self.anchor, self.scale = mesh.points.xy[node], mesh.points.scale[node]
        self.pinned: Bools = mesh.points.pinned[node]
        self.origin_id: Ints = mesh.points.origin_id[node]
        self.shift = np.zeros((len(node), 2))
        self.chi2, self.dof = np.zeros((2, len(node)))

    def offset(self, slot: Ints, point: Ints) -> Floats:
        anchor, scale, shift = (a.take(slot, axis=0) for a in (self.anchor, self.scale, self.shift))
        return (self.points.xy.take(point, axis=0) - anchor) * scale - shift

    def ends(self, slot: Ints, segment: Ints) -> tuple[Floats, Floats]:
        start, end = self.segments.ends[segment].T
        return self.offset(slot, start), self.offset(slot, end)

    def add_point(self, slot: Ints, offset: Floats, origin_id: Ints, pinned: Bools) -> None:
        takes_over = pinned & ~self.pinned[slot]
        stays = self.pinned[slot] | takes_over
        fused = fuse.points(self.origins, self.origin_id[slot], origin_id, offset, stays)
        self.shift[slot] += np.where(takes_over[:, None], offset, fused.shift)
        self.origin_id[slot] = np.where(takes_over, origin_id, fused.origin_id)
        self.pinned[slot] = stays
        self.chi2[slot] += fused.chi2
        self.dof[slot] += fused.dof

    def _place_on(self, segment: Ints, t: Floats) -> Ints:
        start, end = self.points.origin_id[self.segments.ends[segment].T]
        extra = between_ends(self.origins, start, end, t, self.segments.chord_var[segment])
        return self.origins.combine([(start, 1 - t), (end, t)], extra)

    def add_place(self, slot: Ints, segment: Ints, t: Floats, pinned: Bools) -> None:
        offset = blend(*self.ends(slot, segment), t)
        self.add_point(slot, offset, self._place_on(segment, t), pinned)

    def add_segment(self, slot: Ints, segment: Ints, pinned: Bools, more: Bools) -> None:
        """Where `more` are to come, the segment passes on the variance that it weighed with."""
        first, last = self.points.origin_id[self.segments.ends[segment].T]
        start, end = self.ends(slot, segment)
        if more.any():
            first[more] = last[more] = self._place_on(
                segment[more], closest_fraction(start, end)[more]
            )
        chord_var = self.segments.chord_var[segment] * ~more
        fused = fuse.with_segment(
            self.origins,
            self.origin_id[slot],
            first,
            last,
            start,
            end,
            chord_var,
            self.pinned[slot],
            pinned,
        )
        self.shift[slot] += fused.shift
        self.origin_id[slot] = fused.origin_id
        self.chi2[slot] += fused.chi2
        self.dof[slot] += 1

    def reach(self, at: Ints, point: Ints, on: Ints, segment: Ints, slack: Floats) -> Floats:
        start, end = self.ends(on, segment)
        distance = np.append(norm(self.offset(at, point)), segment_distance(start, end))
        slot = np.append(at, on)
        pinned = np.append(self.points.pinned[point], self.segments.pinned[segment])
        reach = norm(self.shift)
        np.maximum.at(reach, slot, np.where(pinned & (distance > slack[slot]), np.inf, distance))
        return reach


def _skips_detail(mesh: Mesh, node: Ints, segment: Ints) -> Bools:
    """The segments that are a short cut past a node, between two corners of the node's feature.

    Such a segment is that boundary generalised: unless it is the more accurate, it says nothing.
    """
    ends, segments = mesh.segments.ends[segment], mesh.segments
    skips = segments.may_skip[segment]
    skips &= major_variance(mesh.points.cov[node]) <= AS_GOOD * segments.variance[segment]
    if len(k := np.flatnonzero(skips)):
        own = mesh.row != NONE
        drawn = mesh.features_of(mesh.point_of[mesh.row[own]], mesh.feature[own], len(mesh.xy))
        which, row = members(drawn.starts, node[k])
        both = drawn.has(ends[k[which]], drawn.tag[row, None]).all(axis=1)
        skips[k] = flagged(len(k), which[both])
    return skips


def _rise(
    mesh: Mesh, node: Ints, xy: Floats, at: Ints, point: Ints, on: Ints, segment: Ints
) -> Floats:
    low, high = mesh.points.z[node], mesh.points.z[node]
    if np.isnan(mesh.points.z).all():
        return low
    z = np.append(mesh.points.z[point], mesh.z_on(segment, xy[on]))
    slot, z = np.append(at, on)[~np.isnan(z)], z[~np.isnan(z)]
    np.fmin.at(low, slot, z)
    np.fmax.at(high, slot, z)
    return high - low


def place(mesh: Mesh, nodes: Ints) -> Placed:
    """Estimate the given nodes from the input alone."""
    points, segments = mesh.points, mesh.segments
    wanted = flagged(len(mesh.xy), nodes)
    node, slot_of = np.flatnonzero(wanted), np.cumsum(wanted) - 1
    point = np.flatnonzero(wanted[mesh.node_of] & ~wanted)
    point = point[np.argsort(mesh.node_of[point], kind="stable")]
    at = slot_of[mesh.node_of[point]]
    observations = mesh.measurements(wanted)
    # A pinned segment comes last, so that rounding in later steps cannot take the node off it.
    rows = sorted_order(2 * observations.node + segments.pinned[observations.segment])
    on = slot_of[observations.node[rows]]
    segment = observations.segment[rows]
    fraction = observations.fraction[rows]

    estimate = _Estimate(mesh, node)
    slack = 2 * mesh.slack * estimate.scale.max(axis=1)
    still = estimate.reach(at, point, on, segment, slack) <= slack
    pinned = segments.pinned[segment]
    for turn in _turns(at):
        slot, other = at[turn], point[turn]
        estimate.add_point(
            slot, estimate.offset(slot, other), points.origin_id[other], points.pinned[other]
        )
    idle = _skips_detail(mesh, node[on], segment) | (still[on] & pinned)
    telling = np.flatnonzero(~idle)
    more = flagged(len(on), telling[:-1][np.diff(on[telling]) == 0])
    for turn in (telling[each] for each in _turns(on[telling])):
        faces = np.isnan(fraction[turn])
        if len(k := turn[faces]):
            estimate.add_segment(on[k], segment[k], pinned[k], more[k])
        if len(k := turn[~faces]):
            estimate.add_place(on[k], segment[k], fraction[k], pinned[k])
    # Versions that agree to rounding stay where they are, to the last bit.
    estimate.shift[still], estimate.chi2[still] = 0, 0

    xy = estimate.anchor + estimate.shift / estimate.scale
    reach = estimate.reach(at, point, on, segment, slack)
    reach[np.isinf(estimate.chi2)] = np.inf
    rise = _rise(mesh, node, xy, at, point, on, segment)
    return Placed(node, xy, estimate.origin_id, estimate.chi2, estimate.dof, reach, rise)
