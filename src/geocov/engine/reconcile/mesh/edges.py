"""The distinct edges of a mesh, and which of them may become one."""

from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from geocov.engine.cov import Bools, Floats, Ints
from geocov.engine.linework import Edges
from geocov.engine.tables import Column, Tags, best_of, flagged

if TYPE_CHECKING:
    from geocov.engine.reconcile.mesh.graph import Mesh


class MeshEdges(Edges):
    """Each edge runs the way of the first entry along it, its lead."""

    def __init__(self, mesh: "Mesh") -> None:
        super().__init__(mesh.node, np.where(mesh.segment < 0, mesh.node, mesh.to))
        self._mesh = copy(mesh)  # which lacks these edges: a cycle would keep its memory in use
        self.count: Ints = np.diff(self.starts)
        self.a: Ints = mesh.node[self.lead]
        self.b: Ints = mesh.to[self.lead]

    @cached_property
    def features(self) -> Tags:
        mesh, entry = self._mesh, self.rows
        return mesh.features_of(self.of[entry], mesh.feature[entry], len(self))

    @cached_property
    def sides(self) -> Ints:
        """(2, edges): a bit for each layer with a polygon on the left, and on the right."""
        mesh, entry = self._mesh, self.rows
        bit = (mesh.parts.polygon.astype(np.int64) << mesh.parts.layer)[mesh.part[entry]]
        left = mesh.node[entry] == self.a[self.of[entry]]
        return np.bitwise_or.reduceat([bit * left, bit * ~left], self.starts[:-1], axis=1)

    @cached_property
    def degree(self) -> Ints:
        """How many edges meet in each node."""
        return np.bincount(np.append(self.a, self.b), minlength=len(self._mesh.xy))

    @cached_property
    def layers(self) -> Ints:
        """A bit for each layer that has the edge."""
        mesh = self._mesh
        return np.bitwise_or.reduceat(1 << mesh.parts.layer[mesh.part[self.rows]], self.starts[:-1])

    def _over_segments(self, reduce: np.ufunc, column: Column) -> Column:
        """A column of the input segments, reduced over those that each edge is a piece of."""
        return reduce.reduceat(column[self._mesh.segment[self.rows]], self.starts[:-1])

    @cached_property
    def variance(self) -> Floats:
        return self._over_segments(np.minimum, self._mesh.segments.variance)

    @cached_property
    def chord_var(self) -> Floats:
        return self._over_segments(np.minimum, self._mesh.segments.chord_var)

    @cached_property
    def held(self) -> Bools:
        return self._over_segments(np.logical_or, self._mesh.segments.held)

    @cached_property
    def pinned(self) -> Bools:
        return self._over_segments(np.logical_or, self._mesh.segments.pinned)

    @cached_property
    def settled(self) -> Bools:
        return self._over_segments(np.logical_or, self._mesh.segments.settled)

    @cached_property
    def best_layer(self) -> Ints:
        """The layer that decides where each edge lies: a held one, else the most accurate."""
        mesh, entry = self._mesh, self.rows
        layer, segment = mesh.parts.layer[mesh.part[entry]], mesh.segment[entry]
        costs = ~mesh.parts.frozen[mesh.part[entry]], mesh.segments.variance[segment], layer
        return layer[best_of(self.of[entry], *costs)]

    @cached_property
    def _stacked(self) -> Bools:
        mesh, parts = self._mesh, len(self._mesh.parts.source)
        on_stacked = flagged(parts, mesh.stacked // parts)[mesh.part[self.rows]]
        return flagged(len(self), self.of[self.rows[on_stacked]])

    @cached_property
    def open(self) -> Ints:
        """The edges that have room for another path."""
        parts = self._mesh.parts
        if not parts.polygon.all():
            return np.arange(len(self))
        full = np.bitwise_or.reduce(1 << parts.layer)
        return np.flatnonzero((self.sides != full).any(axis=0) | self._stacked)

    def _only_stacked(self, e: Ints, f: Ints, parallel: Bools) -> Bools:
        """Whether all polygons of one layer that would lie on one side are stacked already."""
        mesh = self._mesh
        i, x = self.entries(e)
        j, y = self.entries(f[i])
        i, x = i[j], x[j]
        same_side = ((mesh.node[x] == self.a[e[i]]) == (mesh.node[y] == self.a[f[i]])) == parallel[
            i
        ]
        p, q, parts = mesh.part[x], mesh.part[y], mesh.parts
        doubled = (
            same_side & parts.polygon[p] & parts.polygon[q] & (parts.layer[p] == parts.layer[q])
        )
        return ~flagged(len(e), i[doubled & ~mesh.are_stacked(p, q)])

    def can_join(self, e: Ints, f: Ints, parallel: Bools, between_layers: bool) -> Bools:
        """Whether edges may become one: no feature collapses, and no layer gains an overlap.

        Between layers, an edge comes only to another layer's. If its own layer is there already,
        it must be the version of a polygon on that side, such as the next house in a terrace.
        """
        (left, right), turned = self.sides, (~parallel).astype(np.int64)
        beside = (left[e], self.sides[turned, f]), (right[e], self.sides[1 - turned, f])
        ok: Bools = (beside[0][0] & beside[0][1]) | (beside[1][0] & beside[1][1]) == 0
        if len(k := np.flatnonzero(~ok & self._stacked[e] & self._stacked[f])):
            ok[k] = self._only_stacked(e[k], f[k], parallel[k])
        ok &= ~(self.pinned[e] & self.pinned[f])
        if between_layers:
            version = np.any([(x != 0) & (y != 0) & (x & y == 0) for x, y in beside], axis=0)
            ok &= (self.layers[e] & self.layers[f] == 0) | version
            ok &= self.best_layer[e] != self.best_layer[f]
        ok[ok] = ~self.features.shared(e[ok], f[ok])
        return ok
