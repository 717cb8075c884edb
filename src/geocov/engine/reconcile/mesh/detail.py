"""Short runs of edges that are much shorter than their own sd, such as a rounded corner.

Such detail was not measured vertex by vertex, and would multiply the work. The mesh holds only
its chord. In the end, every path that runs along a chord is given its detail, unless a better
segment lies there too. See docs/methods/boundaries.md.
"""

from dataclasses import replace

import numpy as np

from geocov.engine.cov import Bools, Floats, Ints, major_variance
from geocov.engine.reconcile.mesh.columns import Detail
from geocov.engine.reconcile.mesh.graph import NONE, Mesh
from geocov.engine.reconcile.mesh.knots import resolution
from geocov.engine.reconcile.mesh.place import between_ends
from geocov.engine.reconcile.rules import JoinRules
from geocov.engine.shapes import offsets, ranges
from geocov.engine.tables import best_of, firsts, flagged, numbered, sorted_order, taken
from geocov.engine.vectors import blend, closest_fraction, dot

# An edge shorter than this share of its sd is fine detail.
FINE = 0.5
# A chord stands for a run of at most this many steps of the resolution.
LONGEST = 5


def _inner(mesh: Mesh, step: Floats) -> Bools:
    """The entries between two fine edges, at nodes where no path ends, parts or comes twice."""
    node, nodes = mesh.node, len(mesh.xy)
    sd = np.sqrt(major_variance(mesh.cov))[node]
    fine = (mesh.length < np.minimum(FINE * sd, step)) & (mesh.segment != NONE)
    inner: Bools = fine & fine[mesh.previous] & ~mesh.points.outside[node]
    inner &= ~flagged(len(mesh.point_of), mesh.knots.middle)[mesh.row]
    inner &= ~np.logical_and.reduceat(inner, mesh.start[:-1])[mesh.path]
    k = np.flatnonzero(inner & (np.bincount(node)[node] > 1))
    k = k[sorted_order(node[k])]
    before, after = node[mesh.previous[k]], mesh.to[k]
    differs = firsts(np.minimum(before, after), np.maximum(before, after)) | ~firsts(mesh.part[k])
    inner[k[differs & ~firsts(node[k])]] = False
    return ~flagged(nodes, node[~inner])[node]


def _chords(mesh: Mesh, inner: Bools) -> tuple[Ints, Ints]:
    """For each entry, the last one up to it that is not inner, and the next such one."""
    kept = np.flatnonzero(~inner)
    passed = offsets((~inner).astype(np.int64))
    first, stop = passed[mesh.start[:-1]][mesh.path], passed[mesh.start[1:]][mesh.path]
    head = np.where(passed[1:] > first, passed[1:], stop) - 1
    return kept[head], kept[np.where(head + 1 < stop, head + 1, first)]


def thinned(mesh: Mesh, rules: JoinRules) -> Mesh:
    """With a chord for each run that is short, never turns back, and has that chord to itself."""
    step, nodes, node = resolution(mesh, rules), len(mesh.xy), mesh.node
    inner = _inner(mesh, step)
    if not inner.any():
        return mesh
    head, tail = _chords(mesh, inner)
    a, b = node[head], node[tail]
    unfit = dot(mesh.step, mesh.between(a, b)) <= 0
    unfit |= np.bincount(head, mesh.length)[head] > LONGEST * step
    # An edge between the same two ends must be this same run: it has the same lowest node.
    k = np.flatnonzero(flagged(nodes, node[mesh.previous[inner]])[a] | flagged(nodes, b[inner])[a])
    k = k[best_of(head[k], ~inner[k], node[k])]
    chord = numbered(np.minimum(a[k], b[k]), np.maximum(a[k], b[k]))[0]
    runs = np.bincount(chord[numbered(chord, np.where(inner[k], node[k], NONE))[1]])
    unfit[k[runs[chord] > 1]] = True
    inner &= ~flagged(nodes, node[inner & flagged(len(node), head[unfit])[head]])[node]

    k = np.flatnonzero(inner)
    thin = mesh.keeping(~inner)
    segment = thin.edges.of[(np.cumsum(~inner) - 1)[head[k]]]
    ends = thin.edges.a[segment], thin.edges.b[segment]
    share = closest_fraction(*(mesh.between(node[k], end) for end in ends))
    detail = Detail(segment, share, node[k], mesh.part[k], mesh.row[k])
    return replace(thin, detail=taken(detail, np.lexsort((share, segment))))


def _pieces(mesh: Mesh) -> tuple[Ints, Ints]:
    """The edges whose best segment is a chord, and that chord."""
    edges, segments = mesh.edges, mesh.segments
    is_chord = flagged(len(segments.ends) + 1, mesh.detail.segment)
    edge = np.flatnonzero(flagged(len(edges) + 1, edges.of[is_chord[mesh.segment]])[:-1])
    which, entry = edges.entries(edge)
    segment = mesh.segment[entry]
    pinned, chord = segments.pinned[segment], is_chord[segment]
    costs = ~(pinned & chord), ~pinned, segments.variance[segment], chord, segment
    segment = segment[best_of(which, *costs)]
    return edge[is_chord[segment]], segment[is_chord[segment]]


def _on_detail(mesh: Mesh, detail: Detail, chord: Ints, share: Floats) -> tuple[Ints, Floats]:
    """At shares of some chords: the first row of `detail` beyond, and the input's place there."""
    beyond = np.searchsorted(detail.segment + 1j * detail.share, chord + 1j * share, "right")
    shares, places = [], []
    for end, row in enumerate([beyond - 1, beyond % len(detail.share)]):
        within = (detail.segment[row] == chord) & (row == beyond - 1 + end) & (row >= 0)
        shares.append(np.where(within, detail.share[row], end))
        places.append(np.where(within, detail.point[row], mesh.segments.ends[chord, end]))
    t = (share - shares[0]) / np.maximum(shares[1] - shares[0], 1e-300)
    start, stop = mesh.points.xy[places]
    return beyond, np.where((share == 1)[:, None], stop, blend(start, stop, t))


def _carried(mesh: Mesh, point: Ints, ends: Ints, t: Floats, moves: Floats) -> Mesh:
    """With points that go along with the ends of their edge, and then err as a place on it."""
    xy, cov, origin_id = mesh.xy.copy(), mesh.cov.copy(), mesh.origin_id.copy()
    xy[point] += blend(moves[0], moves[1], t)
    start, end = mesh.origin_id[ends]
    extra = between_ends(mesh.origins, start, end, t, 0 * t)
    origin_id[point] = mesh.origins.combine([(start, 1 - t), (end, t)], extra)
    cov[point] = mesh.origins.cov(origin_id[point])
    return replace(mesh, xy=xy, cov=cov, origin_id=origin_id)


def detailed(mesh: Mesh) -> Mesh:
    """With the detail of the chords in every path along them."""
    if not len(mesh.detail.row):
        return mesh
    edges, segments, points, nodes = mesh.edges, mesh.segments, mesh.points, len(mesh.xy)
    detail = taken(mesh.detail, firsts(mesh.detail.segment, mesh.detail.point))
    edge, chord = _pieces(mesh)
    ends = np.array([edges.a[edge], edges.b[edge]])
    chord_ends = mesh.node_of[segments.ends[chord].T]
    share = closest_fraction(*(mesh.between(ends, each[None]) for each in chord_ends))
    backward = share[0] > share[1]
    ends, share = (np.where(backward, each[::-1], each) for each in (ends, share))
    (low, start), (high, stop) = (_on_detail(mesh, detail, chord, each) for each in share)
    drawn = np.array([start, stop])

    # A node that was put on a chord that stays belongs on its detail.
    stays = segments.pinned[chord]
    free = ~(points.pinned & flagged(nodes, mesh.point_of))[ends]
    put = stays & free & (share > 0) & (share < 1)
    xy = mesh.xy.copy()
    xy[ends[put]] = drawn[put]
    moves = (xy[ends] - drawn) * ~stays[:, None]
    high -= (high > low) & (detail.share[high - 1] == share[1])
    piece, row = np.repeat(np.arange(len(edge)), high - low), ranges(low, high - low)
    k = np.flatnonzero(np.abs(moves).sum(axis=(0, 2))[piece])
    t = (detail.share[row[k]] - share[0, piece[k]]) / (share[1] - share[0])[piece[k]]
    result = _carried(
        replace(mesh, xy=xy), detail.point[row[k]], ends[:, piece[k]], t, moves[:, piece[k]]
    )

    piece, entry = edges.entries(edge)
    order = sorted_order(entry)
    piece, entry = piece[order], entry[order]
    counts = (high - low)[piece]
    row, piece, entry = ranges(low[piece], counts), *np.repeat([piece, entry], counts, axis=1)
    point = detail.point[
        np.where(mesh.node[entry] == ends[0, piece], row, (low + high - 1)[piece] - row)
    ]
    key, wanted = mesh.detail.part * nodes + mesh.detail.point, mesh.part[entry] * nodes + point
    order = sorted_order(key)
    own = order[np.searchsorted(key[order][:-1], wanted)]
    return result.with_entries(
        entry, point, np.where(key[own] == wanted, mesh.detail.row[own], NONE)
    )
