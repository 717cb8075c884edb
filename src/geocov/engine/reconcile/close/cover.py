"""Which polygons cover each face, and which faces are therefore gaps, overlaps or slivers."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geocov.engine.cov import Bools, Floats, Ints
from geocov.engine.outlines import Outlines
from geocov.engine.reconcile.close.faces import OUTSIDE, Faces
from geocov.engine.reconcile.mesh.graph import Mesh
from geocov.engine.reconcile.rules import JoinRules
from geocov.engine.shapes import offsets, owners
from geocov.engine.tables import Tags, flagged, members, numbered
from geocov.engine.vectors import blend, left_of, unit

# A face that one ring lines for more than this share of its perimeter is that feature's own shape.
OWN_SHAPE = 0.75
# How many circles are tried along one edge of a face, at most.
MAX_PROBES = 32


def pairs_within(group: Ints) -> tuple[Ints, Ints]:
    """Of rows sorted by group, each ordered pair of two in one group."""
    i, j = members(offsets(np.bincount(group)), group)
    return i[i != j], j[i != j]


def doubled(mesh: Mesh, group: Ints, part: Ints, groups: int) -> Bools:
    """Which sorted groups of parts hold two of one layer that are not known to be stacked."""
    i, j = pairs_within(group)
    same = mesh.parts.layer[part[i]] == mesh.parts.layer[part[j]]
    return flagged(groups, group[i[same & ~mesh.are_stacked(part[i], part[j])]])


@dataclass(frozen=True)
class Cover:
    faces: Faces
    parts: Tags  # for each face
    rules: JoinRules
    area: Floats  # of each part, in the input

    @classmethod
    def of(cls, faces: Faces, rules: JoinRules, start: Mesh) -> "Cover":
        return cls(
            faces, faces.cover, rules, np.bincount(start.path_part, start.area).astype(np.float64)
        )

    def toggled(self, face: Ints, part: Ints) -> "Cover":
        """With each part losing its face if it has it, and else gaining it."""
        size = len(self.area)
        keys = np.setxor1d(self.parts.item * size + self.parts.tag, face * size + part)
        return replace(self, parts=self.faces.covered_by(*np.divmod(keys, size)))

    def parts_of(self, face: Ints) -> tuple[Ints, Ints]:
        """Which of `face` each covering part is for, and the part."""
        which, row = members(self.parts.starts, face)
        return which, self.parts.tag[row]

    @cached_property
    def depth(self) -> Ints:
        """How many parts cover each face."""
        return np.diff(self.parts.starts)

    @cached_property
    def overlap(self) -> Bools:
        return doubled(self.faces.mesh, self.parts.item, self.parts.tag, self.faces.count)

    @cached_property
    def width(self) -> Floats:
        """The most that each face may be wide, as a sliver. Its sides are judged by their input."""
        faces = self.faces
        total = np.bincount(faces.face, faces.length * faces.mesh.edges.variance[faces.edge])
        return self.rules.width(2 * total / faces.perimeter)

    @cached_property
    def narrow(self) -> Bools:
        """The faces that may be thin, by their area and perimeter alone."""
        narrow: Bools = self.faces.area <= self.width * self.faces.perimeter
        narrow[OUTSIDE] = False
        return narrow

    def beside_slivers(self) -> Bools:
        """The parts that border a narrow gap or overlap."""
        faces = self.faces
        faulty = self.narrow & ((self.depth == 0) | self.overlap)
        return faces.mesh.parts_at(faces.node[faulty[faces.face]])

    def lining(self, face: Ints) -> tuple[Ints, Ints, Floats]:
        """Which of `face` each ring round it is for, its path, and its share of the perimeter."""
        faces = self.faces
        which, half = faces.halves(face)
        k, entry = faces.rings_along(half)
        path = faces.mesh.path[entry]
        row, first = numbered(which[k], path)
        which = which[k[first]]
        return (
            which,
            path[first],
            np.bincount(row, faces.length[half[k]]) / faces.perimeter[face[which]],
        )

    def is_between(self, face: Ints, shell: float = np.inf, hole: float = np.inf) -> Bools:
        """Whether faces lie between features, rather than within one.

        No one `shell` or `hole` lines such a face for more than that share of its perimeter. With
        scope between_layers, the features must be of different layers.
        """
        mesh, (which, path, share) = self.faces.mesh, self.lining(face)
        owner = mesh.parts.layer if self.rules.between_layers else mesh.parts.feature
        several = (
            np.bincount(which[numbered(which, owner[mesh.path_part[path]])[1]], None, len(face)) > 1
        )
        own = share > np.where(mesh.area[path] < 0, hole, shell)
        return several & ~flagged(len(face), which[own])

    def is_gap(self, face: Ints) -> Bools:
        gap: Bools = (self.depth[face] == 0) & (face != OUTSIDE)
        gap[gap] = self.is_between(face[gap], hole=OWN_SHAPE)
        return gap

    def is_thin(self, face: Ints) -> Bools:
        """Whether no circle wider than the limit fits in: one is tried all along the boundary."""
        faces, radius, area = self.faces, self.width[face] / 2, self.faces.area[face]
        thin = self.narrow[face]
        doubtful = np.flatnonzero(thin & (area > np.pi * radius**2))
        which, half = faces.halves(face[doubtful])
        which, mesh = doubtful[which], faces.mesh
        start, end = mesh.xy_of(faces.node[half]), mesh.xy_of(faces.to[half])
        scale = mesh.points.scale[faces.node[half]]
        inward = radius[which, None] * left_of(unit((end - start) * scale)) / scale
        probes = np.clip(np.ceil(4 * faces.length[half] / radius[which]), 1, MAX_PROBES)
        starts = offsets(probes.astype(np.int64))
        k = owners(starts)
        centre = (
            blend(start[k], end[k], (np.arange(len(k)) - starts[k] + 0.5) / probes[k]) + inward[k]
        )
        sides = Outlines(start, end, which, half >= 0, half, mesh.space)
        thin[which[k[~sides.reaches(centre, 0.999 * radius[which[k]], which[k])]]] = False
        return thin

    def stacked(self) -> Ints:
        """The pairs of one layer's polygons that truly overlap, as `Mesh.stacked` holds them.

        Their overlap is too wide for a sliver, or is most of both.
        """
        face, part, layer = self.parts.item, self.parts.tag, self.faces.mesh.parts.layer
        i, j = pairs_within(face)
        i, j = i[layer[part[i]] == layer[part[j]]], j[layer[part[i]] == layer[part[j]]]
        shared, row = np.unique(face[i], return_inverse=True)
        key, pair = np.unique(part[i] * len(layer) + part[j], return_inverse=True)
        wide = flagged(len(key), pair[~self.is_thin(shared)[row]])
        larger = np.maximum(*(self.area[each] for each in np.divmod(key, len(layer))))
        return key[wide | (2 * np.bincount(pair, self.faces.area[face[i]], len(key)) > larger)]
