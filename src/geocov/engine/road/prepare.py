"""From the user's vertices to a track, and to the nodes of a clean polyline along it."""

from dataclasses import dataclass, replace

import numpy as np

from geocov.engine.cov import Floats, Ints, major_variance
from geocov.engine.errors import InputError
from geocov.engine.linework import distinct_vertices
from geocov.engine.progress import Poll
from geocov.engine.road import sampling
from geocov.engine.road.blunders import sound_vertices
from geocov.engine.road.chain import Chain, Points, to_xy
from geocov.engine.road.collinear import shaping
from geocov.engine.road.pieces import bridged, join, senses
from geocov.engine.road.routes import routes
from geocov.engine.road.track import NOISE_REACH, Track, group, joined, median, scatter

# An exact vertex gets this share of the others' variance.
EXACT = 1e-9
# Headings mean little between drawn vertices that are closer than this, in metres.
DRAWN_REACH = 0.5
# In metres: no edge is drawn more truly.
LEAST_GENERALIZATION = 1e-3
# Places on the alignment for each node, from which points of several pieces take their stations.
SUBDIVISION = 4


@dataclass(frozen=True)
class Prepared:
    """The same for any order and direction of the pieces, apart from the rows and `backward`."""

    track: Track
    rows: Ints  # the input vertex of each vertex of the track
    parts: list[Ints]  # each piece's input vertices, collinear ones too, without blunders
    blunders: Ints
    # Means of runs of points, in order along the road, and how many points each has.
    nodes: Track
    counts: Ints
    backward: bool | None  # whether the input runs against the nodes; None if its pieces disagree
    sampled: bool
    scatter: float  # 0 if the points are too few or too far apart to show it

    def stations(self, chain: Chain, of_nodes: Floats) -> Floats:
        """Rough stations of all points, from those of the nodes."""
        track = self.track
        if len(self.parts) == 1:
            middles = np.cumsum(self.counts) - (self.counts + 1) / 2
            return np.interp(np.arange(len(track)), middles, of_nodes)
        from scipy.spatial import cKDTree

        steps = np.arange(SUBDIVISION * (len(of_nodes) - 1) + 1) / SUBDIVISION
        dense = np.interp(steps, np.arange(len(of_nodes)), of_nodes)
        tree = cKDTree(to_xy(chain.at(dense).point))
        station: Floats = dense[tree.query(to_xy(track.points))[1]]
        # Where the road crosses itself, a point belongs with its neighbours.
        chord = np.abs(np.diff(track.points))
        torn = np.abs(np.diff(station)) > sampling.GAP * (chord + median(np.diff(of_nodes)))
        torn &= np.diff(track.piece) == 0
        for i in np.flatnonzero(torn[:-1] & torn[1:]) + 1:
            station[i] = (station[i - 1] + station[i + 1]) / 2
        return station

    def input_stations(self, points: Points, of_vertices: Floats) -> tuple[Ints, Floats]:
        """Rows and stations, with collinear vertices in proportion between the others."""
        station = np.full(len(points), np.nan)
        station[self.rows] = of_vertices
        for part in self.parts:
            known = np.isfinite(station[part])
            if known.any() and not known.all():
                along = np.abs(np.diff(points[part], prepend=0)).cumsum()
                station[part] = np.interp(along, along[known], station[part][known], np.nan, np.nan)
        rows = np.flatnonzero(np.isfinite(station))
        return rows, station[rows]


def _precedes(a: Points, b: Points) -> bool:
    """Whether a is before b, by x and then y of the first point in which they differ."""
    i = int(np.argmax(a != b))
    return bool((a[i].real, a[i].imag) <= (b[i].real, b[i].imag))


def _best_cov(points: Points, cov: Floats) -> Floats:
    """Repeats of a vertex are one measurement, with the least of their covariances."""
    best = cov.copy()
    if (cov != cov[0]).any():
        distinct = distinct_vertices(to_xy(points), cov)
        best = distinct.cov[distinct.of_vertex]
    major = major_variance(best)
    least = EXACT * median(
        major[major > 0] if major.any() else major_variance(cov).max(keepdims=True)
    )
    flat = best[:, 0] * best[:, 2] - best[:, 1] ** 2 <= least * major
    best[flat] += [least, 0, least]
    return best


def _without_repeats(points: Points, part: Ints) -> Ints:
    return part[np.append(True, np.diff(points[part]) != 0)]


def _firsts(points: Points, part: Ints) -> Ints:
    """Each distinct point once, and the end of a loop that closes on an earlier one."""
    rows = np.sort(np.unique(points[part], return_index=True)[1])
    closes = rows[-1] == len(part) - 2 and points[part[-1]] not in points[part[-3:-1]]
    return part[np.append(rows, len(part) - 1) if closes else rows]


def _parts(points: Points, piece: Ints) -> list[Ints]:
    """The rows of each piece, in an order and direction that the input's do not affect."""
    parts = np.split(np.arange(len(points)), np.flatnonzero(np.diff(piece)) + 1)
    if len(parts) > 1:
        parts = routes(points, parts, 0)
    parts = [part if _precedes(points[part], points[part[::-1]]) else part[::-1] for part in parts]
    parts = [_without_repeats(points, part) for part in parts]
    if all(len(part) == 1 for part in parts):
        raise InputError("every line of geom has zero length", "Give ordered points as one line.")
    return sorted(parts, key=lambda part: to_xy(points[part]).ravel().tolist())


@dataclass(frozen=True)
class _Piece:
    track: Track
    rows: Ints
    blunders: Ints
    nodes: Track
    counts: Ints
    scatter: float


def _piece(
    points: Points,
    cov: Floats,
    part: Ints,
    number: int,
    sampled: bool,
    generalization: float,
    metre: float,
    poll: Poll,
) -> _Piece:
    """One line without its blunders, and with points on its edges."""
    part = _firsts(points, part) if sampled else part
    line = Track(points[part], cov[part], np.full(len(part), number), np.zeros(len(part)))
    noise, blunders = 0.0, part[:0]
    if len(part) >= sampling.LEAST_SAMPLES and (sampled or sampling.shows_noise(line.points)):
        noise = scatter(line.points)
        sound = sound_vertices(line, noise, sampled, metre, poll)
        blunders = np.delete(part, sound)
        sound = _without_repeats(line.points, sound)  # a spike may end where it began
        part, line = part[sound], line.take(sound)
    reach = max(NOISE_REACH * noise, DRAWN_REACH * metre * (not sampled))
    if sampled:
        moving = sampling.moving(group(line.points, reach))
        part, line = part[moving], line.take(moving)
    bound = sampling.edge_bounds(line.points, generalization)
    if sampled:
        bound = sampling.gap_bounds(line.points, group(line.points, reach), generalization, noise)
    track = sampling.with_edge_points(line, bound)
    label = group(track.points, reach)
    return _Piece(track, part, blunders, track.means(label), np.bincount(label), noise)


def prepare(
    points: Points,
    cov: Floats,
    piece: Ints,
    generalization: float | None,
    metre: float,
    grid: float | None,
    poll: Poll,
) -> Prepared:
    """A generalization of 0 says that points are samples. Collinear vertices are judged by the
    `grid` that they were rounded to, which is 0 if unknown; with None they all count."""
    if (points == points[0]).all():
        raise InputError("geom has only one distinct point", "An alignment needs at least two.")
    cov = _best_cov(points, cov)
    parts = _parts(points, piece)
    shaped = parts if grid is None else [p[shaping(points[p], grid, metre)] for p in parts]
    lines = [points[part] for part in shaped]
    sampled = sampling.is_sampled(lines, metre) if generalization is None else not generalization
    generalization = generalization or sampling.estimate_generalization(lines, metre)
    generalization = max(generalization, LEAST_GENERALIZATION * metre)

    pieces = [
        _piece(points, cov, part, number, sampled, generalization, metre, poll)
        for number, part in enumerate(shaped)
    ]
    blunders = np.sort(np.concatenate([each.blunders for each in pieces]))
    parts = [part[~np.isin(part, blunders)] for part in parts] if len(blunders) else parts
    whole = pieces[0] if len(pieces) == 1 else _combined(pieces, sampled, generalization, poll)
    steps = np.diff(whole.rows)[np.diff(piece[whole.rows]) == 0]
    backward = bool(steps[0] < 0) if len(set(np.sign(steps).tolist())) == 1 else None
    noise = max(each.scatter for each in pieces)
    return Prepared(
        whole.track,
        whole.rows,
        parts,
        blunders,
        whole.nodes,
        whole.counts,
        backward,
        sampled,
        noise,
    )


def _combined(pieces: list[_Piece], sampled: bool, generalization: float, poll: Poll) -> _Piece:
    """With nodes along one centreline, and each piece turned to run with it."""
    nodes = joined([each.nodes for each in pieces])
    order = join(nodes.points, nodes.piece, poll)
    order = order if _precedes(nodes.points[order], nodes.points[order[::-1]]) else order[::-1]
    nodes = nodes.take(order)
    nodes = replace(nodes, piece=np.cumsum(np.diff(nodes.piece, prepend=-1) != 0))
    nodes, added = bridged(nodes, generalization, sampled)
    counts = np.ones(len(nodes), dtype=np.int64)
    counts[~added] = np.concatenate([each.counts for each in pieces])[order]

    ways = list(
        zip(pieces, senses([each.track.points for each in pieces], nodes.points), strict=True)
    )
    rows = np.concatenate([each.rows[::way] for each, way in ways])
    turned = [each.track.take(np.arange(len(each.track))[::way]) for each, way in ways]
    track = joined([*turned, nodes.take(added)])
    # A vertex that pieces share counts once.
    once = np.sort(np.unique(track.points[track.vertices], return_index=True)[1])
    track = track.take(np.union1d(track.vertices[once], np.flatnonzero(track.slack)))
    return replace(pieces[0], track=track, rows=rows[once], nodes=nodes, counts=counts)
