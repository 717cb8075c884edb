"""Reconciling whole layers: independent pieces, in batches."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geocov.engine.boxes import around, overlapping
from geocov.engine.cov import Floats, Ints
from geocov.engine.draft import FindFaults
from geocov.engine.errors import InputError
from geocov.engine.origins.terms import Origins
from geocov.engine.progress import Poll, begin_part, no_poll
from geocov.engine.reconcile.antimeridian import AntimeridianShift
from geocov.engine.reconcile.batch import reconcile_batch
from geocov.engine.reconcile.features import Features
from geocov.engine.reconcile.report.conflicts import BoundaryConflict
from geocov.engine.reconcile.report.outcome import Redrawn
from geocov.engine.reconcile.rules import JoinRules
from geocov.engine.shapes import POLYGON, Shapes
from geocov.engine.tables import components, firsts, flagged, sorted_order, stacked

# Small pieces are worked on together, up to about this many vertices.
BATCH_VERTICES = 100_000
MAX_LAYERS = 62


class Outcome(NamedTuple):
    """The result for some of the features."""

    changed: Ints
    redrawn: Redrawn  # of the changed ones
    origins: Origins  # what its ids are rows of
    conflicts: list[BoundaryConflict]


def _with_islands(shapes: Shapes, piece: Ints) -> Ints:
    """A piece of several polygons may enclose a gap, so it takes in the polygons within its box."""
    polygon = np.unique(shapes.path_shape[shapes.path_kind == POLYGON])
    polygon = polygon[sorted_order(piece[polygon])]
    first, boxes = np.flatnonzero(firsts(piece[polygon])), shapes.boxes[polygon]
    low, high = np.minimum.reduceat(boxes[:, :2], first), np.maximum.reduceat(boxes[:, 2:], first)
    several, boxes = np.flatnonzero(np.diff(first, append=len(polygon)) > 1), around(low, high)
    i, j = stacked(overlapping(boxes[several], boxes))
    within = ((low[several[i]] < low[j]) & (high[j] < high[several[i]])).all(axis=1)
    outer, inner = (piece[polygon[first[each[within]]]] for each in (several[i], j))
    return components(len(piece), outer, inner)[piece]


def _pieces(features: Features, rules: JoinRules, poll: Poll) -> tuple[Ints, Floats]:
    """For each feature a piece, beyond which it bears on nothing; and how far it may move."""
    shapes, first = features.shapes, features.shapes.vertex_start[:-1]
    margin = rules.margin(features.cov, features.generalization[shapes.vertex_shape] ** 2)
    # Twice the margin, since a boundary may move towards another and then be within reach.
    grown = 2 * margin[:, None] / features.space.scale(shapes.xy)
    low = np.minimum.reduceat(shapes.xy - grown, first)
    boxes = np.hstack([low, np.maximum.reduceat(shapes.xy + grown, first)])
    order = np.lexsort(boxes.T[::-1])
    piece, own = np.arange(len(order)), np.maximum.reduceat(margin, first)[order]
    theirs = own.copy()
    for i, j in overlapping(boxes[order]):
        poll("cutting into pieces", 0.0)
        if rules.tolerance is None:
            np.maximum.at(theirs, np.append(i, j), own[np.append(j, i)])
        new = piece[i] != piece[j]
        piece = components(len(piece), piece[i[new]], piece[j[new]])[piece]
    back = np.argsort(order)
    return _with_islands(shapes, piece[back]), (own + theirs)[back]


def _batches(features: Features, piece: Ints) -> list[Ints]:
    """The features of the pieces in which something may change, a few pieces at a time."""
    lone = np.bincount(piece)[piece] == 1
    busy = flagged(len(piece), piece[~(features.held | features.frozen | lone)])[piece]
    order = np.flatnonzero(busy)[np.argsort(piece[busy], kind="stable")]
    sizes = np.diff(features.shapes.vertex_start)[order]
    starts = np.flatnonzero(firsts(piece[order]))
    batch = (np.cumsum(sizes) - sizes)[starts] // BATCH_VERTICES
    return np.split(order, starts[firsts(batch)])[1:]


def _restored(conflict: BoundaryConflict, shifted: AntimeridianShift) -> BoundaryConflict:
    """With the longitudes of the input."""
    rings = [shifted.restore(xy, np.full(len(xy), conflict.features[0])) for xy in conflict.rings]
    return conflict._replace(rings=rings)


def reconcile_layers(
    features: Features, rules: JoinRules, find_faults: FindFaults, poll: Poll = no_poll
) -> Iterator[Outcome]:
    """Outcomes for some of the features at a time. No shape may be empty."""
    if not len(features.shapes):
        return
    if features.layer.max() >= MAX_LAYERS:
        raise InputError(f"more than {MAX_LAYERS} layers in one run", "Reconcile fewer at a time.")
    shifted = AntimeridianShift(features.shapes, features.space.geographic)
    shapes = shifted.shapes
    invalid = {k: fault for k, fault in find_faults(shapes).items() if not fault.valid}
    frozen = features.frozen | flagged(len(shapes), np.array(list(invalid), np.int64))
    features, listed = replace(features, shapes=shapes, frozen=frozen).as_whole(), []
    for k, fault in invalid.items():
        place = shapes.xy[shapes.vertex_start[k]] if fault.place is None else fault.place
        if not features.held[k]:
            listed.append(
                BoundaryConflict("invalid", f"left as it was: {fault.reason}", (k,), [place[None]])
            )
    none = np.zeros(0, np.int64)
    listed = [_restored(each, shifted) for each in listed]
    yield Outcome(none, Redrawn.unchanged(features.take(none)), features.origins, listed)

    piece, reach = _pieces(features, rules, poll)
    batches = _batches(features, piece)
    sizes = [int(np.diff(shapes.vertex_start)[batch].sum()) for batch in batches]
    for done, batch in enumerate(batches):
        begin_part(poll, sizes[done] / sum(sizes[done:]))
        part = features.take(batch)
        if not part.meshed.any():
            continue
        # The trial estimates of a batch go into a table of its own, and are dropped with it.
        part = replace(
            part, origins=part.origins.take(part.origin_id), origin_id=np.arange(len(part.cov))
        )
        redrawn, conflicts = reconcile_batch(part, reach[batch], rules, find_faults, poll)
        changed, redrawn = batch[redrawn.changed], redrawn.take(np.flatnonzero(redrawn.changed))
        xy = shifted.restore(redrawn.shapes.xy, changed[redrawn.shapes.vertex_shape])
        conflicts = [_restored(each.renumbered(batch), shifted) for each in conflicts]
        yield Outcome(
            changed, redrawn._replace(shapes=redrawn.shapes.with_xy(xy)), part.origins, conflicts
        )
