"""Two uncertain geometries on one plane, and samples of the distance between them.

Only the vertices that could matter are moved. Samples are (nodes, 2, samples), and pairs of edges
(pairs, 4) nodes. See docs/methods/propagation.md.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from geocov.engine.boxes import around, near_boxes
from geocov.engine.cov import Bools, Floats, Ints, major_variance
from geocov.engine.linework import DistinctVertices, edges_of
from geocov.engine.propagate import segments
from geocov.engine.propagate.correlation import correlator, root, variance_of_sum
from geocov.engine.propagate.crowds import too_many
from geocov.engine.propagate.interpolation import WeightedErrors, find_interpolation
from geocov.engine.propagate.joint import CorrelatedErrors, turn_into
from geocov.engine.propagate.sampling import REACH, normal_batches
from geocov.engine.shapes import POLYGON, Shapes, owners
from geocov.engine.space import Plane, Space
from geocov.engine.tables import stacked
from geocov.engine.vectors import dot, times, unit

# Pairs of segments times samples: a few seconds of work that cannot be cancelled.
MAX_WORK = 1e8
MIN_SAMPLES = 2048

Span = tuple[float, float]


class Outline:
    """One of the geometries, without the vertices that change neither its shape nor its error."""

    def __init__(
        self, shapes: Shapes, nodes: DistinctVertices, geographic: bool, correlation_length: float
    ) -> None:
        self.errors = CorrelatedErrors(nodes, geographic, correlation_length)
        self._found = find_interpolation(shapes, nodes, geographic)
        self.shapes, self.nodes, self._kept = self._found.outline(shapes)
        self.edges = edges_of(self.shapes, self.nodes)

    def terms(self, vertices: Ints) -> WeightedErrors:
        terms = self._found.terms(self._kept[vertices], self.errors)
        return terms._replace(measured=np.searchsorted(self._kept, terms.measured))


class _Rays(NamedTuple):
    """Ring segments that a ray east of a probe may cross, grouped by probe and polygon."""

    nodes: Ints  # (n, 3): the probe and the segment's ends
    group: Ints

    def where(self, chosen: Bools) -> "_Rays":
        return _Rays(self.nodes[chosen], self.group[chosen])

    def inside(self, xy: Floats) -> Bools:
        """For each sample of (nodes, 2, samples) positions: is any probe in any polygon?"""
        if not len(self.group):
            return np.zeros(xy.shape[2], bool)
        crossed = segments.crosses_ray(*(xy[column] for column in self.nodes.T))
        starts = np.flatnonzero(np.diff(self.group, prepend=-1))
        return np.asarray(np.logical_xor.reduceat(crossed, starts).any(axis=0))


def _opposite(a: Outline, b: Outline) -> bool:
    first, second = (Space(True).cartesian(each.shapes.xy).mean(axis=0) for each in (a, b))
    return bool(first @ second < 0)


class GeometryPair:
    """The vertices of the second geometry are numbered after those of the first."""

    def __init__(self, a: Outline, b: Outline, plane: Plane) -> None:
        self.outlines, self.plane, self.length = (a, b), plane, a.errors.length
        self.shapes = a.shapes, b.shapes
        # Seen from the far side of the globe, a polygon may be projected inside out.
        self.opposite = plane.geographic and _opposite(a, b)
        count = len(a.nodes.xy)
        self.node = a.nodes.of_vertex, b.nodes.of_vertex + count
        self.edges = a.edges, b.edges + count
        self.given = np.concatenate([a.nodes.xy, b.nodes.xy])
        self.cov = np.concatenate([a.nodes.cov, b.nodes.cov])
        self.xy, self.sd = plane.forward(self.given), major_variance(self.cov) ** 0.5

    def _terms(self, nodes: Ints) -> tuple[Ints, WeightedErrors]:
        """The measured vertices that move some sorted nodes, and weights on their unit draws."""
        (a, b), count = self.outlines, len(self.outlines[0].nodes.xy)
        first, second = a.terms(nodes[nodes < count]), b.terms(nodes[nodes >= count] - count)
        second = WeightedErrors(
            second.row + (nodes < count).sum(), second.measured + count, second.weight
        )
        row, measured, weight = stacked([first, second])
        weight = weight @ root(self.cov[measured])
        if self.plane.geographic:
            there, here = (turn_into(self.plane, self.given[at]) for at in (measured, nodes[row]))
            weight = here @ weight @ there.swapaxes(1, 2)
        # Draws go to the uncertain vertices first, in an order that is the same for b with a.
        measured, column = np.unique(measured, return_inverse=True)
        order = np.lexsort((self.sd[measured], *self.given[measured].T, self.sd[measured] == 0))
        return measured[order], WeightedErrors(row, np.argsort(order)[column], weight)

    def errors(self, nodes: Ints, batch: int) -> Iterator[Floats]:
        """(nodes, 2, batch) draws of the errors of some sorted nodes."""
        measured, terms = self._terms(nodes)
        mix = correlator(self.xy[measured], self.length)
        return (terms.apply(mix(normal)) for normal in normal_batches(len(measured), batch))

    def _boxes(self, edges: Ints) -> Floats:
        margin = REACH * self.sd[edges].max(axis=1, keepdims=True)
        return around(self.xy[edges[:, 0]], self.xy[edges[:, 1]], margin)

    def find_pairs(self, within: float | None) -> None:
        """Find the pairs of edges that may be within a distance, or nearest; nearest first."""
        i, j = near_boxes(self._boxes(self.edges[0]), self._boxes(self.edges[1]), within)
        pairs = np.hstack([self.edges[0][i], self.edges[1][j]])
        s, t, vector = segments.closest(self.xy[pairs[:, :2]], self.xy[pairs[:, 2:]])
        gap, sd = np.sqrt(dot(vector, vector)), self.sd[pairs]
        reach = REACH * (2 if self.length else 1) ** 0.5
        reach = reach * np.hypot(sd[:, :2].max(axis=1), sd[:, 2:].max(axis=1))
        self.at_most = float((gap + reach).min(initial=np.inf))
        kept = np.flatnonzero(gap - reach <= (self.at_most if within is None else within))
        kept = kept[np.argsort(gap[kept], kind="stable")]
        self.pairs, self.gap, self.across = pairs[kept], gap[kept], unit(vector[kept])
        self.weights = np.column_stack([s - 1, -s, 1 - t, t])[kept]

    def rays(self) -> _Rays:
        """Where outlines do not cross, one vertex of each path tells whether it is inside."""
        rows = [np.empty((0, 4), np.int64)]
        for own, other in () if self.opposite else ((0, 1), (1, 0)):
            area, path_start = self.shapes[other], self.shapes[own].path_start
            start = area.segments[area.path_kind[area.vertex_path[area.segments]] == POLYGON]
            if len(start):
                ring = self.node[other][np.column_stack([start, start + 1])]
                probe = np.unique(np.minimum.reduceat(self.node[own], path_start[:-1]))
                ring_boxes, ray = self._boxes(ring), self._boxes(np.column_stack([probe, probe]))
                ray[:, 2] = np.maximum(ray[:, 2], ring_boxes[:, 2].max())
                i, j = near_boxes(ray, ring_boxes, 0)
                part = owners(area.part_start)[area.vertex_path[start[j]]]
                rows.append(np.column_stack([probe[i], ring[j], probe[i] * len(self.xy) + part]))
        table = np.concatenate(rows)
        table = table[np.argsort(table[:, 3])]
        return _Rays(table[:, :3], table[:, 3])

    def first_order_sd(self) -> float:
        nodes, place = np.unique(self.pairs[0], return_inverse=True)
        gradient = np.bincount(place, self.weights[0])[:, None] * self.across[0]
        measured, (row, column, weight) = self._terms(nodes)
        load = np.zeros((len(measured), 2))
        np.add.at(load, column, times(weight.swapaxes(1, 2), gradient[row]))
        return variance_of_sum(self.xy[measured], load, self.length) ** 0.5

    def sample(self, exact: Span | None, needed: Callable[[Floats], float]) -> Floats:
        """Sampled distances, until there are as many as `needed` asks for on seeing them.

        A distance outside the `exact` span is only on the right side of it. Without a span, it
        is 0 inside a polygon and else infinite.
        """
        moving = np.unique(self.pairs)
        moving = moving[self.sd[moving] > 0]
        rays = self.rays()
        near = np.isin(rays.nodes[:, 0], self.pairs)
        if rays.where(~near).inside(self.xy[..., None])[0]:
            return np.zeros(1)
        if not len(self.pairs):
            return np.full(1, np.inf)

        rays = rays.where(near)
        used = np.concatenate([moving, np.setdiff1d(np.append(self.pairs, rays.nodes), moving)])
        place = np.empty(len(self.xy), np.int64)
        place[used] = np.arange(len(used))
        rays, pairs = _Rays(place[rays.nodes], rays.group), place[self.pairs]
        cost = 3 * len(used) + len(rays.group) + (0 < self.length < np.inf) * len(moving) ** 2 / 100
        most = MAX_WORK / (MIN_SAMPLES / 2)  # for each sample
        if cost > most:
            raise too_many(f"{len(moving):,}")
        batch = 1 << int(np.clip(np.log2(2e6 / max(cost, len(pairs) / 4)), 2, 11))
        found, work = np.empty(0), 0.0
        for error in self.errors(moving, batch):
            xy = np.repeat(self.xy[used][..., None], batch, axis=2)
            xy[: len(moving)] += error
            best = np.where(rays.inside(xy), 0, np.inf)
            work += cost * batch
            if exact:
                work += self._lower(best, xy, pairs, exact, most * (len(found) + batch) - work)
            found = np.append(found, best)
            wanted, affordable = needed(found), len(found) * MAX_WORK / max(work, 1)
            if affordable < max(wanted / 4, MIN_SAMPLES / 2):
                raise too_many(f"{len(moving):,}")
            if len(found) >= min(wanted, affordable):
                break
        return found

    def _lower(self, best: Floats, xy: Floats, pairs: Ints, exact: Span, budget: float) -> float:
        """Lower each sample's distance by every pair in turn; return the work that it took."""
        (enough, ceiling), work, at, size = exact, 0.0, 0, 1
        while at < len(pairs) and work <= budget and (open_ := best > enough).any():
            chosen, across = pairs[at : at + size], self.across[at : at + size, None, None]
            # Edges are at least as far apart as their shadows on the line that joined them.
            shadow = (across @ xy[chosen])[:, :, 0]
            bound = shadow[:, 2:].min(axis=1) - shadow[:, :2].max(axis=1)
            pair, sample = np.nonzero((bound <= np.minimum(best, ceiling)) & open_)
            ends = xy[chosen[pair], :, sample[:, None]]
            np.minimum.at(best, sample, segments.distance(ends[:, :2], ends[:, 2:]))
            work += bound.size + 20 * len(pair)
            at, size = at + size, min(2 * size, 1 + 65536 // len(best))
        return work


def place_pair(a: Outline, b: Outline) -> GeometryPair:
    """A projection bends long edges, except through its centre: centre it where it counts."""
    if len(a.shapes.xy) > len(b.shapes.xy):
        a, b = b, a
    geographic = a.errors.geographic
    plane = Plane(a.shapes.xy, geographic)
    if geographic and _opposite(a, b):  # a vertex right at the antipode would have no image
        return GeometryPair(a, b, Plane(plane.inverse(np.array([[61.0, 37.0]])), True))
    for _ in range(2 if geographic and len(a.shapes.xy) > 1 else 0):
        pair = GeometryPair(a, b, plane)
        pair.find_pairs(None)
        nearest = -pair.weights[:1, :2] @ pair.xy[pair.pairs[0, :2]]
        plane = Plane(plane.inverse(nearest), geographic)
    return GeometryPair(a, b, plane)
