"""Covariance for the vertices of a geometry that was computed from others.

Points (n, 2) on or between edges get covariances (n, 3). See docs/methods/propagation.md.
"""

import numpy as np

from geocov.engine.boxes import around, near_boxes
from geocov.engine.cov import Floats, Ints, major_variance, variance_along
from geocov.engine.linework import distinct_vertices, edges_of
from geocov.engine.propagate.carried_sizes import Jacobians, with_notes
from geocov.engine.propagate.interpolation import Interpolation, cov_on_edge, find_interpolation
from geocov.engine.shapes import Shapes
from geocov.engine.space import RADIUS, metres_per_degree
from geocov.engine.tables import best_of, stacked
from geocov.engine.vectors import cross, dot, foot, left_of, outer, unit

# GEOS rounds a computed vertex by less than this share of the largest coordinate.
ROUNDING = 1e-12

# Which point lies on which edge, and at what fraction of it.
Hits = tuple[Ints, Ints, Floats]


def carry(
    result: Shapes, inputs: Shapes, cov: Floats, geographic: bool = False, tolerance: float = 0.0
) -> Floats:
    """(n, 3) covariances for a geometry derived from `inputs`; NaN for a vertex that is on none."""
    xy = result.xy
    carried = np.full((len(xy), 3), np.nan)
    if not len(xy) or not len(inputs.xy):
        return carried
    nodes = distinct_vertices(inputs.xy, cov)
    kept, node = nodes.find(xy)
    carried[kept] = nodes.cov[node]
    if kept.all():
        return carried

    ones = np.ones(len(node))
    jacobians = [Jacobians(np.flatnonzero(kept), node, ones[:, None, None] * np.eye(2), ones)]
    edges, model = edges_of(inputs, nodes), find_interpolation(inputs, nodes, geographic)
    reach = tolerance / np.radians(RADIUS) if geographic else tolerance
    reach += ROUNDING * max(np.abs(nodes.xy).max(), 180 * geographic)
    for find in (_on_segments, _on_great_circles) if geographic else (_on_segments,):
        new = np.flatnonzero(np.isnan(carried[:, 0]))
        point, edge, t = find(xy[new], nodes.xy[edges[:, 0]], nodes.xy[edges[:, 1]], reach)
        if len(point):
            found, values, by_ends = _propagate(model, edges[edge], new[point], t, reach)
            carried[found] = values
            jacobians.append(by_ends)
    if len(jacobians) > 1 and len(result.segments):
        known = ~np.isnan(carried[:, 0])
        every = Jacobians._make(stacked(jacobians))
        noted = with_notes(result, np.nan_to_num(carried), known & ~kept, every, model)
        carried[known] = noted[known]
    return carried


def _at_ends(t: Floats, length: Floats, reach: float) -> Floats:
    """A point within reach of an end is that end."""
    return np.where(np.minimum(t, 1 - t) * length <= reach, np.round(t), t)


def _on_segments(xy: Floats, start: Floats, end: Floats, reach: float) -> Hits:
    point, edge = near_boxes(around(xy, xy), around(start, end), reach)
    t, miss = foot(start[edge] - xy[point], end[edge] - xy[point])
    t = _at_ends(t, np.hypot(*(end[edge] - start[edge]).T), reach)
    hit = dot(miss, miss) <= reach**2
    return point[hit], edge[hit], t[hit]


def _on_sphere(xy: Floats) -> Floats:
    lam, phi = np.radians(xy).T
    return np.column_stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)])


def _on_great_circles(xy: Floats, start: Floats, end: Floats, reach: float) -> Hits:
    """The edges of PostGIS geography, on which its ST_Segmentize puts points."""
    p, a, b, reach = _on_sphere(xy), _on_sphere(start), _on_sphere(end), np.radians(reach)
    chord = np.linalg.norm(b - a, axis=1)
    point, edge = near_boxes(around(p, p), around(a, b, chord[:, None] ** 2 / 4), reach)
    p, a, b, arc = p[point], a[edge], b[edge], 2 * np.arcsin(np.minimum(chord[edge] / 2, 1))
    ahead = unit(np.cross(np.cross(a, b - a), a))
    angle = np.clip(np.arctan2(dot(p - a, ahead), dot(p, a)), 0, arc)
    miss = p - a * np.cos(angle)[:, None] - ahead * np.sin(angle)[:, None]
    hit = dot(miss, miss) <= reach**2
    t = _at_ends(angle / np.maximum(arc, 1e-300), arc, reach)
    return point[hit], edge[hit], t[hit]


def _propagate(
    model: Interpolation, ends: Ints, point: Ints, t: Floats, reach: float
) -> tuple[Ints, Floats, Jacobians]:
    """The points that were hit, their covariances and Jacobians, from one row for each hit."""
    nodes, space = model.nodes, model.space
    start, end = nodes.xy[ends[:, 0]], nodes.xy[ends[:, 1]]
    step = space.offset(start, end)
    if space.geographic:  # east and north as they are at the point, not at the segment's middle
        here = metres_per_degree(start[:, 1] + t * (end - start)[:, 1])
        step *= here / metres_per_degree((start + end)[:, 1] / 2)
        reach *= np.radians(RADIUS)
    length, along = np.hypot(*step.T), unit(step)
    cov = cov_on_edge(model.edge_cov(ends), t)
    across = variance_along(cov, left_of(along))
    inside = (t > 0) & (t < 1)

    best = best_of(point, inside, across, cov[:, 0] + cov[:, 2], *ends.T)
    found, carried = point[best], cov[best]
    slot = np.searchsorted(found, point)
    lead = best[slot]
    # Segments along one line are the same linework, stored twice: they do not cross.
    spread = np.abs(cross(along, along[lead])) * np.minimum(length, length[lead])
    other = np.flatnonzero(inside[lead] & (spread > 2 * reach))
    # How a point follows the place of each hit that counts.
    hits, follows = best, np.tile(np.eye(2), (len(best), 1, 1))
    kept_share = np.ones(len(best))
    if len(other):
        lead = lead[other]
        # A crossing can be anywhere on its segments but not beyond them.
        anywhere = length**2 * (t**3 + (1 - t) ** 3) / 3
        limit = np.minimum(anywhere[lead], anywhere[other])
        crossing, share = _crossing(along[lead], across[lead], along[other], across[other], limit)
        sharpest = best_of(slot[other], crossing[:, 0] + crossing[:, 2])
        lead, other = lead[sharpest], other[sharpest]
        carried[slot[other]], kept_share[slot[other]] = crossing[sharpest], share[sharpest]
        follows[slot[other]] = _slide(along[lead], along[other])
        hits = np.append(best, other)
        follows = np.concatenate([follows, _slide(along[other], along[lead])])
    weight = np.column_stack([1 - t[hits], t[hits]]).reshape(-1, 1, 1)
    twice, matrix = hits.repeat(2), weight * follows.repeat(2, axis=0)
    return (
        found,
        carried,
        Jacobians(point[twice], ends[hits].ravel(), matrix, kept_share[slot[twice]]),
    )


def _slide(u: Floats, v: Floats) -> Floats:
    """(n, 2, 2): how the crossing of lines of directions u and v moves as the first one does."""
    return v[:, :, None] * left_of(u)[:, None] / cross(u, v)[:, None, None]


def _crossing(
    u: Floats, across_u: Floats, v: Floats, across_v: Floats, limit: Floats
) -> tuple[Floats, Floats]:
    """Where lines of directions u and v cross, given the variance across each.

    Each line's error slides the crossing along the other. `limit` caps what a shallow angle adds.
    Returns the covariance, and the share of the slide that the cap has left.
    """
    slide = across_u[:, None] * outer(v) + across_v[:, None] * outer(u)
    sine2, largest = cross(u, v) ** 2, major_variance(slide)
    cap = across_u + across_v + limit
    angle = np.arctan2(2 * slide[:, 1], slide[:, 0] - slide[:, 2]) / 2
    minor = across_u * across_v / np.maximum(largest, 1e-300)
    capped = outer(np.column_stack([np.cos(angle), np.sin(angle)])) * (cap - minor)[:, None]
    capped[:, [0, 2]] += minor[:, None]
    cov = np.where((largest > cap * sine2)[:, None], capped, slide / sine2[:, None])
    return cov, np.sqrt(cap * sine2 / np.maximum(largest, 1e-300)).clip(max=1)
