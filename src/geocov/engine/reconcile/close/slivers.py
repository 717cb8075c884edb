"""The slivers that joining leaves, at junctions and in tangles, go to a neighbour whole.

This changes only which polygons cover which faces.
"""

from typing import NamedTuple

import numpy as np

from geocov.engine.cov import Bools, Floats, Ints
from geocov.engine.progress import Poll
from geocov.engine.reconcile.close.cover import OWN_SHAPE, Cover, doubled, pairs_within
from geocov.engine.reconcile.close.transfers import Transfers, harmful_transfers
from geocov.engine.reconcile.mesh.graph import Mesh
from geocov.engine.tables import best_of, flagged, numbered, stacked, taken

# A polygon gives up more than this share of its area in one sliver only as a last resort.
GOOD_SHARE = 0.1
# Slivers that border each other are settled in turn.
MAX_ROUNDS = 12


class _Options(NamedTuple):
    """Ways to settle slivers."""

    face: Ints
    merit: Floats  # the length of boundary that moves, times its variance


def _among_versions(cover: Cover, face: Ints) -> Bools:
    """Whether faces lie where polygons rightly cover the same ground, and have begun to agree."""
    faces, mesh = cover.faces, cover.faces.mesh
    layered = (cover.depth > 1) & ~cover.overlap
    moved = flagged(
        len(mesh.xy), mesh.node_of[(mesh.xy_of(mesh.node_of) != mesh.points.xy).any(axis=1)]
    )
    which, half = faces.halves(face)
    among = flagged(len(face), which[layered[faces.face[half]] | layered[faces.beyond[half]]])
    among &= flagged(len(face), which[moved[faces.node[half]]])
    which, part = cover.parts_of(face)
    among[which[faces.area[face[which]] > GOOD_SHARE * cover.area[part]]] = False
    among[among] = cover.is_between(face[among], OWN_SHAPE, OWN_SHAPE)
    return among


def find_slivers(cover: Cover, active: Bools, withheld: Floats) -> Ints:
    """The thin gaps and overlaps beside active parts, but none with a `withheld` corner."""
    faces, mesh = cover.faces, cover.faces.mesh
    lined = flagged(len(mesh.xy), mesh.node[active[mesh.part]])
    narrow = cover.narrow & flagged(faces.count, faces.face[lined[faces.node]])
    narrow[faces.face[mesh.points.outside[faces.node]]] = False
    face = np.flatnonzero(narrow)
    faulty = cover.overlap[face]
    if cover.rules.between_layers:
        faulty[faulty] = cover.is_between(face[faulty])
    face = face[faulty | cover.is_gap(face) | _among_versions(cover, face)]
    which, half = faces.halves(face)
    barred = np.isin(mesh.xy_of(faces.node[half]) @ (1, 1j), withheld @ (1, 1j))
    face = face[~flagged(len(face), which[barred])]
    return face[cover.is_thin(face)]


def _options(cover: Cover, unsettled: Bools) -> tuple[_Options, Transfers]:
    """A sliver may take the cover of a settled face beside it; an overlap may also drop a part."""
    faces, mesh, sliver = cover.faces, cover.faces.mesh, np.flatnonzero(unsettled)
    half = faces.halves(sliver)[1]
    half = half[~unsettled[faces.beyond[half]]]
    row, first = numbered(faces.face[half], faces.beyond[half])
    merit = np.bincount(row, faces.length[half] * mesh.edges.variance[faces.edge[half]], len(first))
    option, part = cover.parts_of(faces.beyond[half[first]])

    # A narrow feature inside another keeps its place, and the larger one makes room.
    overlap = sliver[cover.overlap[sliver]]
    which, own = cover.parts_of(overlap)
    dropped, kept = pairs_within(which)
    face = np.append(faces.face[half[first]], overlap[which])
    options = _Options(face, np.append(merit, -1 / cover.area[own]))
    option, part = np.append(option, len(first) + dropped), np.append(part, own[kept])

    sound = ~doubled(mesh, option, part, len(face))
    sound &= flagged(len(face), option) | (cover.depth[face] == 1)
    size, (which, own) = len(cover.area), cover.parts_of(face)
    option, part = np.divmod(np.setxor1d(option * size + part, which * size + own), size)
    transfers = Transfers(option, face[option], part, ~cover.parts.has(face[option], part))
    return options, taken(transfers, sound[option])


def without_fragments(cover: Cover, chosen: Ints) -> Cover:
    """The chosen parts without the specks that a loop in a ring, or a lost sliver, has cut off."""
    faces = cover.faces
    rows = flagged(len(cover.area), chosen)[cover.parts.tag]
    face, part = cover.parts.item[rows], cover.parts.tag[rows]
    if not len(face):
        return cover
    patch = faces.patches(face, part)
    main = patch[best_of(part, -np.bincount(patch, faces.area[face])[patch])]
    small = faces.extent(face, patch)[patch] <= cover.width[face]
    count = int(patch.max()) + 1
    lost = flagged(count, patch[small]) & ~flagged(count, main)
    return cover.toggled(face[lost[patch]], part[lost[patch]])


def close_slivers(
    cover: Cover, start: Mesh, active: Bools, withheld: Floats, poll: Poll
) -> tuple[Cover, Ints, Ints, Ints]:
    """The new cover, the face and part of each transfer, and the slivers that are left.

    Each goes to the face beyond its least accurate side, if the polygons concerned can take it.
    """
    faces, none = cover.faces, np.zeros(0, np.int64)
    unsettled, made = flagged(faces.count, find_slivers(cover, active, withheld)), [(none, none)]
    for done in range(MAX_ROUNDS):
        poll("closing slivers", done / MAX_ROUNDS)
        options, transfers = _options(cover, unsettled)
        if not len(transfers.part):
            break
        count, (option, face, part, gains) = len(options.face), transfers
        able = flagged(count, option) & ~flagged(
            count, option[harmful_transfers(cover, start, transfers)]
        )
        costly = flagged(count, option[~gains & (faces.area[face] > GOOD_SHARE * cover.area[part])])
        best = np.flatnonzero(able)
        best = best[best_of(options.face[best], costly[best], -options.merit[best])]
        if not len(best):
            break
        # Of two that border each other, the larger goes first.
        rank = np.full(faces.count, -1)
        best = best[np.argsort(faces.area[options.face[best]], kind="stable")]
        rank[options.face[best]] = np.arange(len(best))
        which, half = faces.halves(options.face[best])
        best = best[~flagged(len(best), which[rank[faces.beyond[half]] > rank[faces.face[half]]])]
        chosen = flagged(count, best)[option]
        cover = cover.toggled(face[chosen], part[chosen])
        unsettled[options.face[best]] = False
        made.append((face[chosen], part[chosen]))
    face, part = stacked(made)
    return cover, face, part, np.flatnonzero(unsettled)
