"""Vertices that were not measured but computed, known by their place and covariance alone.

A vertex at fraction t between two measured ones errs by (1 - t) e0 + t e1. The ends of a span that
was cut from a longer edge err alike across it. Both make a vertex's error a sum of terms W e, with
a (2, 2) weight W on the error of a measured vertex. See docs/methods/propagation.md.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geocov.engine.chords import Chords, Walk, any_in_span, chords_at, split_spans, walk_paths
from geocov.engine.cov import (
    Bools,
    Floats,
    Ints,
    cov_between,
    cov_times,
    from_matrix,
    major_variance,
    variance_along,
)
from geocov.engine.linework import DistinctVertices
from geocov.engine.propagate.cut_edges import CutEdges, find_cut_edges
from geocov.engine.propagate.joint import JointErrors
from geocov.engine.propagate.surplus import is_noted
from geocov.engine.shapes import Shapes, offsets
from geocov.engine.space import RADIUS, Space
from geocov.engine.tables import flagged, members, taken
from geocov.engine.vectors import dot, left_of, times

# Rounding or reprojection may leave an interpolated vertex this many sd off its chord,
OFF_CHORD = 0.1
# and its variance wrong by this share. Covariances that agree so closely are also one and the same.
OFF_VARIANCE = 2e-3
# Within this many sd of its chord, leaving a vertex out changes no probability.
NEGLIGIBLE = 2e-3
# Vertices of equal accuracy look like a span whose ends correlate fully; they are measurements.
MAX_CORRELATION = 1 - 1e-4
TINY = 1e-100


class WeightedErrors(NamedTuple):
    """The error of vertex `row` is the sum of its weights times the errors of `measured`."""

    row: Ints
    measured: Ints
    weight: Floats  # (terms, 2, 2)

    def apply(self, errors: Floats) -> Floats:
        """(measured, 2, samples) errors as (rows, 2, samples)."""
        parts = self.weight @ errors[self.measured]
        if not len(parts) or len(parts) == self.row[-1] + 1:
            return parts
        return np.add.reduceat(parts, np.flatnonzero(np.diff(self.row, prepend=-1)))


@dataclass(frozen=True)
class Interpolation:
    """What each of a geometry's k distinct vertices was computed from."""

    nodes: DistinctVertices
    space: Space
    walk: Walk  # its corners are the measured vertices
    ends: Ints  # (k, 2) in rising order; twice the vertex itself, if it is measured
    t: Floats  # (k,) the fraction from one end to the other
    drawn: Bools  # for each place of the walk, whether it shapes its path
    cut: CutEdges

    @property
    def interpolated(self) -> Bools:
        found: Bools = self.ends[:, 0] != self.ends[:, 1]
        return found

    @property
    def derived(self) -> Ints:
        """The vertices whose error is not simply their own."""
        return np.flatnonzero(self.interpolated | flagged(len(self.t), self.cut.follower))

    def for_sizes(self) -> "Interpolation":
        """Without the cut edges that a vertex's noted surplus stands for."""
        if not len(self.cut.leader):
            return self
        noted = is_noted(self.nodes.cov)
        return replace(
            self, cut=taken(self.cut, ~(noted[self.cut.leader] | noted[self.cut.follower]))
        )

    def terms(self, vertices: Ints, errors: JointErrors) -> WeightedErrors:
        """Rows count along `vertices`, and are sorted."""
        t = self.t[vertices]
        row, side = np.nonzero(np.column_stack([t < 1, t > 0]))
        end, share = self.ends[vertices[row], side], np.where(side, t[row], 1 - t[row])
        weight = share[:, None, None] * np.eye(2)
        if not len(self.cut.follower):
            return WeightedErrors(row, end, weight)
        follows = offsets(np.bincount(self.cut.follower, minlength=len(self.t)))
        term, edge = members(follows, end)
        of_leader, of_follower = self.cut.weights(self.nodes.cov, errors)[:, edge]
        np.add.at(weight, term, share[term, None, None] * of_follower)
        row, end = np.append(row, row[term]), np.append(end, self.cut.leader[edge])
        weight = np.concatenate([weight, share[term, None, None] * of_leader])
        order = np.argsort(row, kind="stable")
        return WeightedErrors(row[order], end[order], weight[order])

    def on_measured(self, gradient: Floats, errors: JointErrors) -> Floats:
        """A (k, 2) gradient, with that of derived vertices passed to the measured ones."""
        derived = self.derived
        if not len(derived):
            return gradient
        row, measured, weight = self.terms(derived, errors)
        passed, gradient = times(weight.swapaxes(1, 2), gradient[derived[row]]), gradient.copy()
        gradient[derived] = 0
        np.add.at(gradient, measured, passed)
        return gradient

    def follow(self, drawn: Floats, errors: JointErrors) -> Floats:
        """(k, 2, samples) errors, in which derived vertices follow the measured ones."""
        derived, followed = self.derived, drawn.copy()
        followed[derived] = self.terms(derived, errors).apply(drawn)
        return followed

    def joint(self, matrix: Floats, errors: JointErrors) -> Floats:
        """The 2k x 2k covariance, from one that is right for the measured vertices."""
        for _ in range(2):
            size = len(matrix)
            matrix = self.follow(matrix.reshape(size // 2, 2, size), errors).reshape(size, size).T
        return matrix

    def outline(self, shapes: Shapes) -> tuple[Shapes, DistinctVertices, Ints]:
        """The shapes without needless vertices, their distinct ones, and which of k those are."""
        if self.drawn.all():
            return shapes, self.nodes, np.arange(len(self.t))
        vertex = self.walk.vertex[self.drawn]
        kept, best, number = np.unique(vertex, return_index=True, return_inverse=True)
        xy, starts = self.nodes.xy[vertex], offsets(np.bincount(self.walk.path[self.drawn]))
        nodes = DistinctVertices(self.nodes.xy[kept], self.nodes.cov[kept], number, best)
        return shapes.with_paths(xy, np.full_like(xy, np.nan), starts), nodes, kept

    def edge_cov(self, edges: Ints) -> Floats:
        """(edges, 3, 3): the covariance at each edge's start, between its ends, and at its end."""
        first, second = self.ends[edges[:, 0]], self.ends[edges[:, 1]]
        span = np.column_stack([np.minimum(first, second)[:, 0], np.maximum(first, second)[:, 1]])
        inside = (self.ends[edges] == span[:, None]).all(axis=2)
        t = np.where(inside, self.t[edges], edges == span[:, 1:])
        # An edge that leaves another path's span from its middle is on its own.
        apart = ~(inside | (edges == span[:, :1]) | (edges == span[:, 1:])).all(axis=1)
        span[apart], t[apart] = edges[apart], (0, 1)
        a, b = t[:, [0, 0, 1], None], t[:, [0, 1, 1], None]
        start, end = self.nodes.cov[span[:, :1]], self.nodes.cov[span[:, 1:]]
        shared = self._between(span)[:, None]
        return (1 - a) * (1 - b) * start + a * b * end + (a + b - 2 * a * b) * shared

    def _between(self, spans: Ints) -> Floats:
        """(spans, 3): the symmetric part of the covariance between each one's ends."""
        between = np.zeros((len(spans), 3))
        found, edge = self.cut.find(spans)
        normal, cov = self.cut.normal[edge], self.nodes.cov
        a, b = (cov_times(cov[end], normal) for end in spans[found].T)
        scale = self.cut.correlation[edge] / np.sqrt(dot(a, normal) * dot(b, normal))
        between[found] = scale[:, None] * from_matrix(a[:, :, None] * b[:, None])
        return between


def cov_on_edge(edge_cov: Floats, t: Floats) -> Floats:
    """The covariance at fraction t, from the (..., 3, 3) rows of `Interpolation.edge_cov`."""
    own = cov_between(edge_cov[..., 0, :], edge_cov[..., 2, :], t)
    return own + (2 * t * (1 - t))[..., None] * edge_cov[..., 1, :]


def all_measured(shapes: Shapes, nodes: DistinctVertices, geographic: bool) -> Interpolation:
    """For vertices whose errors are to be taken as they are stated."""
    walk, own = walk_paths(shapes, nodes.of_vertex, None), np.arange(len(nodes.xy))
    ends, t = np.column_stack([own, own]), np.zeros(len(own))
    return Interpolation(nodes, Space(geographic), walk, ends, t, walk.corner, CutEdges.none())


def find_interpolation(shapes: Shapes, nodes: DistinctVertices, geographic: bool) -> Interpolation:
    """A vertex is interpolated if it lies on a chord, with the variance that its ends give it."""
    xy, cov, space = nodes.xy, nodes.cov, Space(geographic)
    noted = is_noted(cov)
    if not len(xy) or (
        not noted.any() and np.ptp(cov, axis=0).max() <= OFF_VARIANCE * cov.min(axis=0).max()
    ):
        return all_measured(shapes, nodes, geographic)
    sd = np.sqrt(major_variance(cov))

    def is_corner(before: Ints, vertex: Ints, after: Ints) -> Bools:
        chords = chords_at(xy, space, before, vertex, after)
        start, here, end = _across(cov, chords, before, vertex, after)
        peak = here >= np.maximum(start, end)  # between measured vertices the variance sags
        return peak | chords.turns | (chords.miss > OFF_CHORD * sd[vertex])

    def fault(start: Ints, vertex: Ints, end: Ints, span: Ints) -> Floats:
        chords = chords_at(xy, space, start, vertex, end)
        misfit = _fit(cov, noted, chords, span, start, vertex, end)[0]
        bent = any_in_span(chords.miss > OFF_CHORD * sd[vertex], span)
        return np.where(bent, chords.miss, misfit)

    walk = split_spans(walk_paths(shapes, nodes.of_vertex, is_corner), fault)
    inner = np.flatnonzero(~walk.corner)
    before, after = walk.around(inner)
    start, vertex, end = walk.vertex[before], walk.vertex[inner], walk.vertex[after]
    chords = chords_at(xy, space, start, vertex, end)
    span = np.unique(before, return_inverse=True)[1]
    correlation = np.zeros(len(walk.vertex))
    correlation[before] = _fit(cov, noted, chords, span, start, vertex, end)[1]
    cut = find_cut_edges(nodes, space, walk, correlation)

    drawn = walk.corner.copy()
    # Only a vertex on both the map's chord and the globe's can be left out on longitude/latitude.
    sagitta = geographic * _sagitta(xy[vertex, 1], chords)
    drawn[inner] = any_in_span(chords.miss + sagitta > NEGLIGIBLE * sd[vertex], span)
    # A vertex that others were interpolated from counts as measured in every path.
    free = ~flagged(len(xy), np.concatenate([start, end, cut.leader, cut.follower]))[vertex]
    own, t = np.arange(len(xy)), np.zeros(len(xy))
    ends = np.column_stack([own, own])
    ends[vertex[free]] = np.sort(np.column_stack([start, end]))[free]
    t[vertex[free]] = np.where(start < end, chords.t, 1 - chords.t)[free]
    return Interpolation(nodes, space, walk, ends, t, drawn, cut)


def _sagitta(latitude: Floats, chords: Chords) -> Floats:
    """How far a line that is straight in degrees may stray from the great circle."""
    slope = np.tan(np.radians(np.minimum(np.abs(latitude), 90)))
    return np.abs(dot(chords.back, chords.ahead)) * slope / RADIUS


def _across(cov: Floats, chords: Chords, *vertices: Ints) -> Floats:
    normal = left_of(chords.along)
    return np.maximum([variance_along(cov[each], normal) for each in vertices], 0)


def _shared(variance: Floats, t: Floats, span: Ints) -> tuple[Floats, Floats, Bools]:
    """From variances at start, vertex and end: that for c = 0, the best c, and if it fits."""
    start, here, end = variance
    plain, weight = (1 - t) ** 2 * start + t**2 * end, 2 * t * (1 - t)
    shared = np.bincount(span, weight * (here - plain)) / np.maximum(
        np.bincount(span, weight**2), TINY
    )
    return plain, shared[span], np.abs(here - plain - weight * shared[span]) <= OFF_VARIANCE * here


def _fit(
    cov: Floats, noted: Bools, chords: Chords, span: Ints, *vertices: Ints
) -> tuple[Floats, Floats]:
    """For each inner vertex: its fault, zero if its whole span fits, and the ends' correlation.

    Across a span the variance is (1 - t)² s0 + t² s1 + 2 t (1 - t) c, with c = 0 unless it is cut.
    `vertices` are the span's start, the vertex and the span's end.
    """
    start, here, end = across = _across(cov, chords, *vertices)
    plain, shared, fits = _shared(across, chords.t, span)
    excess, allowed = here - plain, OFF_VARIANCE * here
    whole = ~any_in_span(np.abs(excess) > allowed, span)

    correlation = shared / np.maximum(np.sqrt(start * end), TINY)
    # Measured vertices may fit some c by chance. Unless an end is known to have been computed,
    # there must be several, and their traces must fit too.
    traces = np.array([cov[each, 0] + cov[each, 2] for each in vertices])
    sure = (np.bincount(span)[span] > 1) & _shared(traces, chords.t, span)[2]
    sure |= noted[vertices[0]] | noted[vertices[2]]
    cut = ~any_in_span(~(fits & sure & (correlation > 0) & (correlation < MAX_CORRELATION)), span)

    # The vertex that stands highest above the curve was measured; failing that, the lowest.
    ratio = np.maximum(here, TINY) / np.maximum(plain, TINY)
    fault = np.where(any_in_span(excess > allowed, span), ratio, 1 / ratio)
    return np.where(whole | cut, 0, fault), np.where(cut & ~whole, correlation, 0)
