"""Keeps on an edge whatever lay on it, when either of the two moves.

A vertex that is no more accurate than the edge is carried along with it. Any other stays, and the
edge bends there. Either way the edge gains the vertex. The same holds for a neighbour's
corner that an edge would pass over, which would turn a gap into an overlap, or the reverse.
A corner that rests on a better polygon's outline may leave it only for a vertex of that polygon.
Offsets are (contacts, 2). See docs/methods/snapping.md.
"""

from typing import NamedTuple

import numpy as np

from geocov.engine.cov import Bools, Floats, Ints, variance_along
from geocov.engine.draft import NONE, Cuts, Draft, Nodes
from geocov.engine.harm import AS_GOOD, REASONS, Kind
from geocov.engine.origins import fuse
from geocov.engine.shapes import LINE, POLYGON
from geocov.engine.snap import meetings
from geocov.engine.snap.coverage import Coverage
from geocov.engine.snap.neighbours import Vicinity
from geocov.engine.snap.rules import TOUCHING
from geocov.engine.snap.sites import Sites, overlap
from geocov.engine.tables import Tags, best_of, flagged, taken
from geocov.engine.vectors import blend, closest_fraction, dot, left_of, norm, unit
from geocov.engine.withhold import Objection, Trial

# A corner or point this many sd from an edge lies on it, but for the rounding of its coordinates.
ROUNDED_SDS = fuse.COPY_CHI2**0.5


class _Standing(NamedTuple):
    """Where the contacts are in a draft. The ends of the segment are offsets from the vertex."""

    vertex: Ints
    segment: Ints
    start: Floats
    end: Floats
    fraction: Floats
    normal: Floats
    gap: Floats  # along the normal

    @property
    def facing(self) -> Bools:
        return np.minimum(self.fraction, 1 - self.fraction) * norm(self.end - self.start) > TOUCHING


class Contacts:
    """The sites of a base draft that lie on another feature's segment, or in its way.

    One row for each site and segment. A site `lies` on the segment; or it is a neighbour's corner
    `beside` it; or it `rests` on a better polygon's outline, as far as its own accuracy can tell.
    """

    def __init__(
        self, sites: Sites, planned: Draft, may_move: Bools, touched: Bools | None = None
    ) -> None:
        """`may_move` says which sites are free to be carried.

        With some of the base's vertices as `touched`, only the segments that concern them count.
        """
        self.sites, edges = sites, sites.edges
        rounded = ~sites.having(sites.vertex_kind == LINE)
        reach = np.maximum(ROUNDED_SDS * np.sqrt(sites.variance) * rounded, TOUCHING)
        moves, sweep = _moves(sites, planned)
        chosen = np.arange(len(sites)) if touched is None else _sites_around(sites, touched)
        met = meetings.within_reach(sites, chosen, (reach + moves)[chosen], sweep, np.add)
        leaving = np.where(moves > reach, reach, -1)  # only a site that goes far can stray
        met = taken(met, ~met.at_vertex | (met.distance <= leaving[met.site]))
        met = taken(met, ~overlap(sites.shapes, met.site, edges.shapes, met.edge))
        own, line = meetings.variances_across(sites, met)
        close, facing = met.distance**2 <= ROUNDED_SDS**2 * np.minimum(own, line), ~met.at_vertex
        lies = facing & (met.touching | rounded[met.site] & close)
        of_rings = sites.having(sites.vertex_kind == POLYGON)[met.site] & ~edges.is_line[met.edge]
        rests = of_rings & (AS_GOOD * line < own) & (met.distance <= leaving[met.site])
        stays = (AS_GOOD * own < line) | edges.held[met.edge]
        pinned = flagged(len(sites), met.site[lies & stays])

        which, segment, along = edges.segments_at(met.edge, met.fraction)
        site, beside = met.site[which], (of_rings & facing & ~lies)[which]
        beside[beside] = _are_neighbours(sites, site[beside], segment[beside])
        keep = beside | (lies | rests)[which]
        if touched is not None:
            concerns = touched[segment] | touched[segment + 1] | sites.having(touched)[site]
            keep &= np.isin(segment, segment[keep & concerns])
        which, self.segment, self.along = which[keep], segment[keep], along[keep]
        self.site, self.edge, self.line = site[keep], met.edge[which], line[which]
        self.lies, self.beside, self.rests = lies[which], beside[keep], rests[which]
        self.reach = reach[self.site]
        self.stays = ~may_move | sites.held | pinned
        self.gap = self._locate(sites.draft).gap

    def _locate(self, draft: Draft) -> _Standing:
        space, xy, index = draft.space, draft.shapes.xy, np.flatnonzero(~draft.is_new)
        vertex = index[self.sites.vertex[self.site]]
        station = draft.state.base + draft.state.fraction
        segment = np.searchsorted(station, self.segment + self.along, side="right") - 1
        segment = np.clip(segment, index[self.segment], index[self.segment + 1] - 1)
        at = xy[vertex]
        start, end = ((space.beside(xy[segment + k], at) - at) * space.scale(at) for k in (0, 1))
        normal = left_of(unit(end - start))
        fraction = closest_fraction(start, end)
        return _Standing(vertex, segment, start, end, fraction, normal, dot(start, normal))

    def kept(self, trial: Trial) -> tuple[Trial, list[Objection]]:
        """The trial with its contacts restored, and what leaves an edge all the same."""
        if not len(self.site):
            return trial, []
        now = self._locate(trial.draft)
        joined, group = trial.cause[now.vertex] >= 0, self._groups(trial)
        parted = np.abs(now.gap - self.gap) > TOUCHING
        # A corner that has joined the edge's own feature has its place on that outline.
        at_home = _shares_a_node(trial, group, now)
        passed = parted & self.beside & now.facing & (now.gap * self.gap < 0) & ~at_home
        settled = at_home | (norm(blend(now.start, now.end, now.fraction)) <= self.reach)
        strays = self.rests & joined & ~np.isin(self.site, self.site[self.rests & settled])
        ends = blend(trial.draft.cov[now.segment], trial.draft.cov[now.segment + 1], now.fraction)
        own = variance_along(trial.draft.cov[now.vertex], now.normal)
        line = variance_along(ends, now.normal) + self.sites.edges.chord_var[self.edge]
        follows = parted & ~joined & self.lies & now.facing | passed & (AS_GOOD * own >= line)
        trial, carried = self._carried(trial, now, group, np.flatnonzero(follows & (own > 0)))
        follows &= carried[now.vertex]

        now = self._locate(trial.draft)
        # An edge does not follow a vertex to a node that is less accurate, nor to any if exact.
        bends = ~joined | follows | (own <= AS_GOOD * self.line) & (self.line > 0)
        bends &= ~self.sites.edges.held[self.edge]
        parted = now.facing & (parted | (np.abs(now.gap - self.gap) > TOUCHING))
        bent = np.isin(self.segment, self.segment[bends & (self.lies & parted | passed)])
        k = np.flatnonzero(bent & bends & now.facing & (self.lies | passed))
        k = k[best_of(now.segment[k] * (group.max() + 1) + group[now.vertex[k]], self.site[k])]
        left = parted & ~bends & self.sites.is_point[self.site] & (np.abs(self.gap) < TOUCHING)
        shapes, reason = trial.draft.shapes, f"not moved: {REASONS[Kind.GAP]}"
        objections = [
            Objection(shapes.vertex_shape[v], "withheld", reason, shapes.xy[v])
            for v in now.vertex[left | strays & (~bends | ~self.lies)].tolist()
        ]
        return self._bent(
            trial, now, k, np.where(self.lies, own <= self.line, ~follows)
        ), objections

    def _groups(self, trial: Trial) -> Ints:
        """A number for each vertex, shared by those that move as one: of its node, or its site."""
        site = self.sites.of_vertex[trial.draft.state.base]
        return np.where(trial.cause >= 0, len(self.sites) + trial.cause, site)

    def _carried(self, trial: Trial, now: _Standing, group: Ints, k: Ints) -> tuple[Trial, Bools]:
        """With the vertices of some contacts on their edges if they may go; and those that went."""
        draft, shift = trial.draft, now.gap - self.gap * self.lies
        k = k[best_of(group[now.vertex[k]], self.edge[k], self.site[k])]
        at = draft.shapes.xy[now.vertex[k]]
        xy = at + shift[k, None] * now.normal[k] / draft.space.scale(at)
        target = np.full(group.max() + 1, -1)
        target[group[now.vertex[k]]] = np.arange(len(k))
        vertex = np.flatnonzero(target[group] >= 0)
        node = target[group[vertex]]
        stays = self.stays[self.sites.of_vertex[draft.state.base[vertex]]] & ~draft.is_new[vertex]
        stays |= (
            draft.space.distance(draft.state.start_xy[vertex], xy[node]) > self.sites.rules.limit
        )
        free = ~flagged(len(k), node[stays])[node]
        vertex, node, cause = vertex[free], node[free], trial.cause.copy()
        alone = cause[vertex] < 0
        cause[vertex[alone]] = _cause_of(trial, taken(now, k))[node[alone]]
        each = np.arange(len(vertex))
        nodes = Nodes(xy[node], draft.cov[vertex], vertex, each, origin_id=draft.origin_id[vertex])
        return Trial(draft.moved(nodes), cause), flagged(len(cause), vertex)

    def _bent(self, trial: Trial, now: _Standing, k: Ints, better: Bools) -> Trial:
        """With a vertex on some contacts' segments, as accurate across as they, unless `better`."""
        draft, now = trial.draft, taken(now, k)
        if not len(k):
            return trial
        origin_id = draft.origin_id
        ids = origin_id[now.vertex], origin_id[now.segment], origin_id[now.segment + 1]
        nearest, better = blend(now.start, now.end, now.fraction), better[k]
        chord_var = self.sites.edges.chord_var[self.edge[k]]
        ends = now.start - nearest, now.end - nearest
        fused = fuse.with_segment(draft.origins, *ids, *ends, chord_var, better, ~better)
        nodes = Nodes(draft.shapes.xy[now.vertex], fused.cov, NONE, NONE, origin_id=fused.origin_id)
        order = np.lexsort((now.fraction, now.segment))
        cause = trial.cause[now.vertex]
        cause = np.where(cause >= 0, cause, _cause_of(trial, now))[order]
        draft = draft.moved(nodes, Cuts(now.segment, now.fraction, np.arange(len(k))))
        return Trial(draft, np.insert(trial.cause, now.segment[order] + 1, cause))


def _shares_a_node(trial: Trial, group: Ints, now: _Standing) -> Bools:
    """Which contacts' vertices are in a node with their segment's shape."""
    in_node, owner = np.flatnonzero(trial.cause >= 0), trial.draft.shapes.vertex_shape
    joiners = Tags(group[in_node], owner[in_node], int(group.max()) + 1, len(trial.draft.shapes))
    return joiners.has(group[now.vertex], owner[now.segment])


def _sites_around(sites: Sites, vertices: Bools) -> Ints:
    """Those of the shapes that have some vertices, and of two rings of neighbours."""
    owner, vicinity = sites.draft.shapes.vertex_shape, Vicinity(sites.draft, sites.rules)
    near = vicinity.of(vicinity.of(flagged(len(sites.draft.shapes), owner[vertices])))
    return np.flatnonzero(sites.having(near[owner]))


def _are_neighbours(sites: Sites, site: Ints, segment: Ints) -> Bools:
    """Which corners belong beside a ring's segment, and not to another version of its polygon."""
    i, corner, away = Coverage(sites).corners_at(site, segment)
    layer = sites.rules.layer[sites.draft.shapes.vertex_shape]
    same_layer = flagged(len(site), i[layer[corner] == layer[segment[i]]])
    beside = ~flagged(len(site), i[~away])
    return np.where(same_layer, sites.rules.options.scope == "all", beside)


def _moves(sites: Sites, planned: Draft) -> tuple[Floats, Floats]:
    """How far each site moves, and each edge at most."""
    moves = np.zeros(len(sites))
    sweep = np.zeros(len(sites.edges) + 1)  # the last is for segments of no length
    if sites.rules.options.scope != "loose_ends":
        shifts, old = planned.shifts(), np.flatnonzero(~planned.is_new)
        moves = shifts[old[sites.vertex]]
        farthest, first = np.maximum.reduceat(shifts, old), sites.draft.shapes.segments
        np.maximum.at(sweep, sites.edges.of, np.maximum(farthest[first], farthest[first + 1]))
    return moves, sweep[:-1]


def _cause_of(trial: Trial, now: _Standing) -> Ints:
    """The node of that end of each segment which moves the contact more."""
    shifts = np.where(trial.cause >= 0, trial.draft.shifts(), -1)
    first = shifts[now.segment] * (1 - now.fraction) >= shifts[now.segment + 1] * now.fraction
    return trial.cause[now.segment + ~first]
