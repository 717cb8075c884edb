"""A digest of what a tile made of each span. Two tiles fit if they agree on those between them."""

from collections.abc import Sequence

import numpy as np

from geocov.engine.boxes import around, overlapping
from geocov.engine.cov import Floats, Ints
from geocov.engine.origins.measurements import hashed
from geocov.engine.reconcile.layer import Outcome
from geocov.engine.reconcile.report.conflicts import BoundaryConflict
from geocov.engine.shapes import Shapes
from geocov.engine.tables import stacked
from geocov.engine.tiles.neighbours import Neighbours
from geocov.engine.tiles.packed import PackedFeatures


def smallest(near: Neighbours, conflict: BoundaryConflict) -> int:
    """The feature that answers for a conflict: all of the conflict lies close to it."""
    return min(conflict.features, key=lambda k: (near.size[k], k))


def _edges(near: Neighbours, feature: Ints, shapes: Shapes, cov: Floats) -> tuple[Ints, Ints]:
    """Each pair of a span and an edge that lies in it: the span, and a hash of the edge's ends."""
    vertex = hashed(*np.nan_to_num(np.hstack([shapes.xy, shapes.zm, cov]) + 0.0).T)
    edge = shapes.segments
    digest, feature = hashed(vertex[edge], vertex[edge + 1]), feature[shapes.vertex_shape[edge]]
    short, long = np.flatnonzero(~near.is_long[feature]), np.flatnonzero(near.is_long[feature])
    spans = near.spans_of(np.unique(feature[long]))
    boxes = around(shapes.xy[edge[long]], shapes.xy[edge[long] + 1])
    i, j = stacked(overlapping(boxes, near.box[spans]))
    own = feature[long[i]] == near.feature[spans[j]]
    span = np.append(near.starts[feature[short]], spans[j[own]])
    return span, digest[np.append(short, long[i[own]])]


def span_digests(near: Neighbours, packed: PackedFeatures, outcomes: Sequence[Outcome]) -> Ints:
    """For every span, a sum over its new edges and its conflicts, less that over its old edges."""
    digest = np.zeros(len(near.box), np.int64)
    for changed, new, _, conflicts in outcomes:
        if len(changed):
            np.add.at(digest, *_edges(near, changed, new.shapes, new.cov))
            old = packed.take(changed)
            np.subtract.at(digest, *_edges(near, changed, old.shapes, old.cov()))
        # A tile may see only part of a gap, or of what two long features have between them.
        listed = [
            (near.starts[k], hash((*each[:3], *(ring.tobytes() for ring in each.rings))))
            for each in conflicts
            if each.kind != "gap" and not near.is_long[k := smallest(near, each)]
        ]
        np.add.at(digest, *np.array(listed, np.int64).reshape(-1, 2).T)
    return digest
