"""The stages in their order: features are meshed and joined once, and finished in attempts."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geocov.engine.cov import Bools, Floats, Ints
from geocov.engine.outlines import Outlines
from geocov.engine.progress import Poll
from geocov.engine.reconcile.close.cover import Cover
from geocov.engine.reconcile.close.rings import close, overlay
from geocov.engine.reconcile.features import Features
from geocov.engine.reconcile.join.rounds import join_dead_ends, join_paths
from geocov.engine.reconcile.join.undo import unjoined
from geocov.engine.reconcile.mesh.build import build_mesh
from geocov.engine.reconcile.mesh.excerpt import Excerpt
from geocov.engine.reconcile.mesh.graph import NONE, Mesh
from geocov.engine.reconcile.mesh.noding import node_touches
from geocov.engine.reconcile.mesh.window import completed, window
from geocov.engine.reconcile.report.ambiguity import Rivals, find_rivals
from geocov.engine.reconcile.report.outcome import Redrawn, redraw
from geocov.engine.reconcile.rules import JoinRules
from geocov.engine.tables import flagged

# A polygon that has taken a sliver may run beside an edge that it can join, and so leave another.
PASSES = 2


class Attempt(NamedTuple):
    mesh: Mesh
    rivals: Rivals
    redrawn: Redrawn
    slivers: Outlines  # the sides of those that each feature has gained or lost


def meshed(
    features: Features, rules: JoinRules, poll: Poll, tie: bool = False
) -> tuple[Mesh, Mesh, Cover | None]:
    """The mesh of the input; the same with a node wherever a vertex touches an edge; its faces."""
    start = build_mesh(features, z_tolerance=rules.options.z_tolerance, tie=rules if tie else None)
    cover = None
    if start.parts.polygon.any():
        cover = overlay(start, start, rules, poll)
        start = replace(start, stacked=cover.stacked())
    return start, node_touches(start, rules, poll), cover


@dataclass(frozen=True)
class Joining:
    """Features whose paths are joined, and from which every attempt sets out."""

    features: Features
    start: Mesh
    touching: Mesh
    mesh: Mesh
    unclosed: Bools  # the parts that may lie beside a sliver
    loosened: Bools  # those that have lost a join to a feature that stays, and may now come to it

    @classmethod
    def of(cls, features: Features, rules: JoinRules, poll: Poll) -> "Joining":
        start, touching, cover = meshed(features, rules, poll, tie=True)
        every = np.ones(len(start.parts.source), bool)
        mesh, unclosed = join_paths(touching, rules, every, poll)
        if cover:
            unclosed |= cover.beside_slivers()
        return cls(features, start, touching, mesh, unclosed, ~every)

    def without(self, vertex: Ints, feature: Ints) -> "Joining":
        """With some vertices joining nothing, and some features staying as they are."""
        start, mesh, features = self.start, self.mesh, self.features
        frozen = flagged(len(features.frozen), feature)
        point, nodes = mesh.point_of[vertex], len(mesh.xy)
        visited = mesh.node[frozen[mesh.feature]]
        apart = flagged(nodes, np.append(mesh.node_of[point], visited))
        points, segments, parts = mesh.points, mesh.segments, mesh.parts
        pinned = flagged(nodes, mesh.point_of[frozen[features.shapes.vertex_shape]])
        points = points._replace(
            withheld=points.withheld | flagged(nodes, point), pinned=points.pinned | pinned
        )
        stays = frozen[start.feature] & (start.segment != NONE)
        pinned = segments.pinned | flagged(len(segments.ends), start.segment[stays])
        segments = segments._replace(pinned=pinned, may_skip=segments.may_skip & ~pinned)
        parts = parts._replace(frozen=parts.frozen | frozen[parts.feature])
        start, loose = (
            replace(each, points=points, segments=segments, parts=parts)
            for each in (start, unjoined(mesh, self.touching, apart))
        )
        loosened = self.loosened | mesh.parts_at(visited)
        features = replace(features, frozen=features.frozen | frozen)
        return Joining(features, start, self.touching, loose, self.unclosed, loosened)

    def attempt(self, chosen: Ints, rules: JoinRules, corners: Floats, poll: Poll) -> Attempt:
        """Finish some of the features. The slivers that have one of the `corners` stay open."""
        features, start, mesh = self.features, self.start, self.mesh
        unclosed, active = self.unclosed, self.loosened
        if len(chosen) < len(features.shapes):
            excerpt = Excerpt(mesh, features.shapes, chosen)
            features, start, mesh = features.take(chosen), excerpt.of(start), excerpt.of(mesh)
            unclosed, active = unclosed[excerpt.part], active[excerpt.part]
        slivers = start.outlines[start.node[:0]]
        for done in range(PASSES + 1):
            mesh, joined = join_paths(mesh, rules, active, poll)
            unclosed = unclosed | joined
            if done == PASSES or not (unclosed & start.parts.polygon).any():
                break
            closed = close(window(mesh, rules, unclosed), start, rules, unclosed, corners, poll)
            mesh, unclosed = completed(closed.mesh, mesh), np.zeros_like(active)
            if not done:
                mesh, unclosed = join_dead_ends(mesh, rules, closed.dead_end, poll)
            active = unclosed | flagged(len(active), closed.redrawn)
            slivers += closed.slivers
        poll("redrawing", 1.0)
        rivals = find_rivals(start, mesh, features, rules)
        result = redraw(start, mesh, features, rivals, rules.options.node_held)
        return Attempt(mesh, rivals, result, slivers)
