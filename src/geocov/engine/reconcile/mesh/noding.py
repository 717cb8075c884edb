"""Nodes where paths touch or cross. Nothing moves by more than rounding.

PostGIS can node lines too, but it forgets which input edge each piece came from, and covariance,
Z and M all hang on that.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geocov.engine.boxes import around, overlapping_some
from geocov.engine.cov import Bools, Floats, Ints, major_variance, to_matrix, transform
from geocov.engine.progress import Poll
from geocov.engine.reconcile.mesh.columns import Inserts
from geocov.engine.reconcile.mesh.graph import Mesh
from geocov.engine.reconcile.mesh.place import between_ends, place
from geocov.engine.reconcile.rules import JoinRules
from geocov.engine.tables import Column, appended, components, flagged, numbered, stacked, taken
from geocov.engine.vectors import cross, dot, left_of, norm, outer

MAX_PASSES = 12
# Two vertices within this share of their sd are versions of one.
TWIN = 1e-3


class EdgeContacts(NamedTuple):
    """Nodes that lie on edges, and edges that cross. Edges are given by their leads."""

    node: Ints
    entry: Ints
    fraction: Floats  # exactly 0 or 1 where the node is at an end of the edge
    toucher: Ints  # an edge that ends at the node
    e: Ints
    e_fraction: Floats
    f: Ints
    f_fraction: Floats


def _contacts(mesh: Mesh, e: Ints, f: Ints) -> tuple[Column, ...]:
    touches, heights = [], []
    for mine, other in (e, f), (f, e):
        a, b = mesh.node[other], mesh.to[other]
        origin = mesh.xy_of(a)
        step = mesh.xy_of(b) - origin
        length = np.maximum(norm(step), 1e-300)
        step /= length[:, None]
        step[length == 1e-300] = 1, 0
        for node in mesh.node[mine], mesh.to[mine]:
            offset = mesh.xy_of(node) - origin
            heights.append(cross(step, offset))
            k = np.flatnonzero((np.abs(heights[-1]) <= mesh.slack) & (node != a) & (node != b))
            along = dot(step[k], offset[k])
            at_start, at_end = (np.abs(along - end) <= 2 * mesh.slack for end in (0, length[k]))
            t = np.where(at_start, 0, np.where(at_end, 1, along / length[k]))
            k, t = k[(t >= 0) & (t <= 1)], t[(t >= 0) & (t <= 1)]
            touches.append((node[k], other[k], t, mine[k]))
    k = np.flatnonzero((heights[0] * heights[1] < 0) & (heights[2] * heights[3] < 0))
    k = k[np.abs([height[k] for height in heights]).min(axis=0) > mesh.slack]
    e0, e1, f0, f1 = (height[k] for height in heights)
    return (*stacked(touches), e[k], e0 / (e0 - e1), f[k], f0 / (f0 - f1))


def find_contacts(
    mesh: Mesh, edge: Ints, fresh: Bools, poll: Poll, group: Ints | None = None
) -> EdgeContacts:
    """Among the given edges, the contacts that involve one with an end at a fresh node."""
    a, b, lead = mesh.edges.a[edge], mesh.edges.b[edge], mesh.edges.lead[edge]
    boxes = around(mesh.xy_of(a), mesh.xy_of(b), mesh.slack)
    found = []
    for i, j in overlapping_some(boxes, fresh[a] | fresh[b], group):
        poll("noding", 0.0)
        found.append(_contacts(mesh, np.minimum(lead[i], lead[j]), np.maximum(lead[i], lead[j])))
    return EdgeContacts(*stacked(found))


def _noded(mesh: Mesh, node: Ints, entry: Ints, fraction: Floats) -> Mesh:
    once = numbered(node, entry)[1]
    inserts = Inserts(node[once], entry[once], fraction[once], once < 0)
    end = taken(inserts, (inserts.fraction == 0) | (inserts.fraction == 1))
    other = np.where(end.fraction == 0, mesh.node[end.entry], mesh.to[end.entry])
    group = components(len(mesh.xy), end.node, other)
    inner = taken(inserts, (inserts.fraction > 0) & (inserts.fraction < 1))
    return mesh.inserted(inner).merged(group)


def node_touches(mesh: Mesh, rules: JoinRules, poll: Poll) -> Mesh:
    """Put each vertex that lies on another feature's edge into that edge."""
    edges = mesh.edges
    everywhere = np.ones(len(mesh.xy), bool)
    found = find_contacts(mesh, edges.open, everywhere, poll, mesh.feature[edges.lead[edges.open]])
    level = rules.level(mesh.points.z[found.node] - mesh.z_at(found.entry, found.fraction))
    # A vertex that is all but at the edge's end is left to be paired with it.
    end = np.where(found.fraction < 0.5, mesh.node[found.entry], mesh.to[found.entry])
    variance = np.minimum(*(major_variance(mesh.cov_of(each)) for each in (found.node, end)))
    twin = norm(mesh.between(found.node, end)) < TWIN * np.sqrt(variance)
    wanted = level & ~(twin & (found.fraction > 0) & (found.fraction < 1))
    k = np.flatnonzero(wanted & ~mesh.visitors.has(found.node, mesh.feature[found.entry]))
    if not len(k):
        return mesh
    mesh = _noded(mesh, found.node[k], found.entry[k], found.fraction[k])
    return place(mesh, mesh.node_of[found.node[k]]).put(mesh)


def _with_crossings(mesh: Mesh, found: EdgeContacts) -> tuple[Mesh, EdgeContacts]:
    """A new point at each crossing, as a node that touches both edges."""
    order = numbered(found.e, found.f)[1]
    e, f = found.e[order], found.f[order]
    s, t = found.e_fraction[order], found.f_fraction[order]
    edges = mesh.edges
    pinned = edges.pinned[edges.of[e]], edges.pinned[edges.of[f]]
    first = pinned[0] | (~pinned[1] & (edges.variance[edges.of[e]] <= edges.variance[edges.of[f]]))
    better, fraction = np.where(first, e, f), np.where(first, s, t)
    worse, worse_fraction = np.where(first, f, e), np.where(first, t, s)
    xy, scale = mesh.at(better, fraction), mesh.points.scale[mesh.node[better]]

    # Across the better edge it errs as that does, and along it as the other.
    across = to_matrix(outer(left_of(mesh.heading[better])))
    parts, extra = [], np.zeros((len(xy), 3))
    for entry, at, share in (better, fraction, across), (worse, worse_fraction, np.eye(2) - across):
        start, end = mesh.origin_id[mesh.node[entry]], mesh.origin_id[mesh.to[entry]]
        parts += [(start, (1 - at[:, None, None]) * share), (end, at[:, None, None] * share)]
        extra += transform(
            between_ends(mesh.origins, start, end, at, edges.chord_var[edges.of[entry]]), share
        )
    origin_id = mesh.origins.combine(parts, extra)
    cov, z, never = mesh.origins.cov(origin_id), mesh.z_at(better, fraction), e < 0
    new = len(mesh.xy) + np.arange(len(xy))
    mesh = replace(
        mesh,
        points=appended(
            mesh.points, xy, cov, origin_id, z, never, pinned[0] | pinned[1], never, ~never, scale
        ),
        node_of=np.append(mesh.node_of, new),
        xy=np.vstack([mesh.xy, xy]),
        cov=np.vstack([mesh.cov, cov]),
        origin_id=np.append(mesh.origin_id, origin_id),
        fit=np.vstack([mesh.fit, np.zeros_like(cov)]),
    )
    return mesh, found._replace(
        node=np.concatenate([found.node, new, new]),
        entry=np.concatenate([found.entry, e, f]),
        fraction=np.concatenate([found.fraction, s, t]),
    )


def planar(mesh: Mesh, poll: Poll) -> Mesh:
    """The mesh with a node wherever two polygon edges meet."""
    fresh = np.ones(len(mesh.xy), bool)
    for _ in range(MAX_PASSES):
        found = find_contacts(mesh, np.flatnonzero(mesh.edges.sides.any(axis=0)), fresh, poll)
        if len(found.e):
            mesh, found = _with_crossings(mesh, found)
        if not len(found.node):
            break
        mesh = _noded(mesh, found.node, found.entry, found.fraction)
        fresh = flagged(len(mesh.xy), mesh.node_of[found.node])
    return mesh


def without_crossings(mesh: Mesh, first_new: int) -> Mesh:
    """Without the crossing nodes that every path goes straight through."""
    turns = (mesh.segment != mesh.segment[mesh.previous]) | (mesh.row >= 0) | ~mesh.straight
    keep = (mesh.node < first_new) | flagged(len(mesh.xy), mesh.node[turns])[mesh.node]
    return mesh if keep.all() else mesh.keeping(keep)


def self_contacts(mesh: Mesh, poll: Poll) -> tuple[Ints, Ints]:
    """Where line features cross, touch or double back on themselves: the feature, and a node."""
    edges = mesh.edges
    line = ~mesh.parts.polygon[mesh.part]
    edge = np.flatnonzero(flagged(len(edges), edges.of[line & (edges.of >= 0)]))
    found = find_contacts(mesh, edge, np.ones(len(mesh.xy), bool), poll)
    e, f = np.append(found.entry, found.e), np.append(found.toucher, found.f)
    which, entry = edges.entries(edges.of[e])
    own = line[entry] & edges.features.has(edges.of[f[which]], mesh.feature[entry])
    entry, other = entry[own], f[which[own]]
    nodes = [mesh.node[entry], mesh.to[entry], mesh.node[other], mesh.to[other]]
    return np.tile(mesh.feature[entry], 4), np.concatenate(nodes)
