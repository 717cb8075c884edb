"""Joining paths, round by round, until no stretch and no loose end is left."""

from dataclasses import replace

import numpy as np

from geocov.engine.cov import Bools, Ints
from geocov.engine.progress import Poll
from geocov.engine.reconcile.join.folds import find_folds, fold_links, unfolded
from geocov.engine.reconcile.join.links import apply_links
from geocov.engine.reconcile.match.anchors import find_anchors
from geocov.engine.reconcile.match.ends import loose_ends
from geocov.engine.reconcile.match.stretches import find_links
from geocov.engine.reconcile.mesh.graph import NONE, Mesh
from geocov.engine.reconcile.mesh.window import completed, parts_near, window
from geocov.engine.reconcile.rules import JoinRules
from geocov.engine.tables import flagged, taken

# Each round halves the number of versions of a boundary, or nearly.
MAX_ROUNDS = 40
# The same fold may come back with every round, so a part is left alone after this many.
MAX_UNFOLDINGS = 3


def join_dead_ends(mesh: Mesh, rules: JoinRules, node: Ints, poll: Poll) -> tuple[Mesh, Bools]:
    """Join the sides of slivers that are too deep for either side to cross alone.

    Each side may move as far as the tolerance, so places up to twice that apart are matched.
    `node` holds the slivers' corners. Returns the parts that changed too.
    """
    if rules.tolerance is None or not len(node):
        return mesh, mesh.parts_at(node[:0])
    wide = replace(rules, tolerance=2 * rules.tolerance)
    whole, active = mesh, mesh.parts_at(node)
    mesh = window(whole, wide, active)
    corner = flagged(len(mesh.xy), node)[mesh.node]
    anchors = find_anchors(mesh, wide, active, poll)
    if anchors is None:
        return whole, mesh.parts_at(node[:0])
    links = find_links(mesh, wide, anchors)
    x, y = (
        corner[entry] & ((t == 0) | corner[mesh.next[entry]])
        for entry, t in (links[:2], links[2:4])
    )
    links = taken(links, x & y)
    # Here a short cut has its weight too, or the other side would not give way.
    linked = mesh.segment[np.append(links.x_entry, links.y_entry)]
    weighed = flagged(len(mesh.segments.ends), linked[linked != NONE])
    segments = mesh.segments._replace(may_skip=mesh.segments.may_skip & ~weighed)
    joined, changed = apply_links(replace(mesh, segments=segments), rules, links)
    return completed(joined, whole), joined.parts_at(changed)


def _join_stretches(mesh: Mesh, rules: JoinRules, active: Bools, poll: Poll) -> tuple[Mesh, Ints]:
    anchors = find_anchors(mesh, rules, active, poll)
    if anchors is None:
        return mesh, mesh.node[:0]
    poll("joining", 0.0)
    return apply_links(mesh, rules, find_links(mesh, rules, anchors))


def join_paths(mesh: Mesh, rules: JoinRules, active: Bools, poll: Poll) -> tuple[Mesh, Bools]:
    """Join the active parts with whatever runs beside them; in a layer run, loose ends too.

    A round works on the parts that the last one changed. When none is left, all that have changed
    are looked at once more with their neighbours: a join may have waited for one between others.
    Returns the parts that changed too.
    """
    touched, ever = active, np.zeros_like(active)
    unfoldings = np.zeros(len(active), np.int64)
    for _ in range(MAX_ROUNDS):
        if last_look := not active.any():
            if not touched.any():
                break
            active, touched = parts_near(mesh, rules, touched), active
            active = active & (unfoldings < MAX_UNFOLDINGS)
        view = window(mesh, rules, active)
        joined, node = _join_stretches(view, rules, active, poll)
        changed = joined.parts_at(node)
        if last_look and not mesh.parts.polygon.all():
            ends = loose_ends(joined, rules, active & ~changed & rules.layers, poll)
            joined, node = apply_links(joined, rules, ends)
            changed |= joined.parts_at(node)
            if (folds := find_folds(joined, active & ~changed, poll)).any():
                joined, node = apply_links(joined, rules, fold_links(joined, rules, folds))
                changed |= joined.parts_at(node)
                folds = find_folds(joined, active & ~changed, poll)
                unfoldings += joined.parts_at(joined.node[folds])
                joined, node = unfolded(joined, folds)
                changed |= joined.parts_at(node)
        if joined is not view:
            mesh = completed(joined, mesh)
        active = changed & (unfoldings < MAX_UNFOLDINGS)
        touched, ever = touched | active, ever | changed
    return mesh, ever
