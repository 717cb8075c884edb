"""The vertices at which links start. See docs/methods/rubbersheet.md."""

from typing import NamedTuple

import numpy as np

from geocov.engine.assess.matching import kd_tree
from geocov.engine.chi2 import CHI2_99
from geocov.engine.cov import Bools, Floats, Ints, is_exact
from geocov.engine.draft import ShapeConflict
from geocov.engine.origins.fuse import COPY_CHI2
from geocov.engine.sheet.control import Control, MapVertices
from geocov.engine.sheet.placed import PlacedSheet
from geocov.engine.space import Space
from geocov.engine.tables import best_of, taken

# A link starts at the vertices within this many sd of the sheet. Rounded copies of those go along,
# such as the tiny arc that a buffer leaves at a corner: so many, and within so many sd.
AT_LINK_SDS, MAX_COPIES, COPY_SDS = 0.03, 64, 0.25


class LinkedVertices(NamedTuple):
    node: Ints
    link: Ints
    offset: Floats  # (n, 2): where it is to lie from the control point


def _disagree(placed: PlacedSheet, space: Space, first: Ints, second: Ints) -> Bools:
    """Which pairs of links end farther apart than their errors, or rounding, explain."""
    record = placed.record
    variance = record.variance + AT_LINK_SDS**2 * record.miss_variance
    apart = space.distance(placed.end_xy[first], placed.end_xy[second])
    return apart**2 > CHI2_99 * (variance[first] + variance[second])


def linked_vertices(
    vertices: MapVertices, placed: PlacedSheet, control: Control
) -> tuple[LinkedVertices, list[ShapeConflict]]:
    """With a conflict for each link that is set aside, or cannot fix its vertex."""
    record, nodes, space = placed.record, vertices.nodes, vertices.draft.space
    tree, sd = kd_tree(space.cartesian(nodes.xy)), np.sqrt(record.miss_variance)[:, None]
    distance, node = tree.query(space.cartesian(record.start_xy), MAX_COPIES)
    at_start = distance <= AT_LINK_SDS * sd + 1e-6
    copy = distance <= np.minimum(
        COPY_SDS * sd, (COPY_CHI2 * vertices.variance[node[:, :1]]) ** 0.5
    )
    link, rank = np.nonzero(
        (at_start | copy) & at_start[:, :1] & (record.used & record.sure)[:, None]
    )
    start = space.beside(record.start_xy[link], nodes.xy[node[link, rank]])
    offset = (nodes.xy[node[link, rank]] - start) * ~at_start[link, rank, None]
    linked = LinkedVertices(node[link, rank], link, offset)
    costs = offset.any(axis=1), np.abs(record.miss[link]), link
    starts = taken(linked, at_start[link, rank])
    linked = taken(linked, best_of(linked.node, *costs))
    chosen = linked.link[np.searchsorted(linked.node, starts.node)]
    disputed = taken(starts, _disagree(placed, space, starts.link, chosen))
    linked = taken(linked, ~np.isin(linked.link, starts.link[np.isin(starts.node, disputed.node)]))

    owner, conflicts = vertices.draft.shapes.vertex_shape[nodes.best], []
    for k, each, _ in zip(*taken(disputed, best_of(disputed.link)), strict=True):
        reason = f"not moved to {control.name(record.control[each])}: another link ends elsewhere"
        conflicts.append(ShapeConflict(owner[k], "withheld", reason, nodes.xy[k]))
    exact = is_exact(nodes.cov[linked.node]) & ~linked.offset.any(axis=1)
    exact &= (nodes.xy[linked.node] != placed.end_xy[linked.link]).any(axis=1)
    for k, each in zip(linked.node[exact], linked.link[exact], strict=True):
        reason = f"not moved to {control.name(record.control[each])}: it is exact"
        conflicts.append(ShapeConflict(owner[k], "exact", reason, nodes.xy[k]))
    for k in np.flatnonzero(~record.used).tolist():
        name, miss = control.name(record.control[k]), abs(record.miss[k])
        line = np.array([record.start_xy[k], placed.end_xy[k]])
        reason = f"{name} is set aside: the other links miss it by {miss:.3g}"
        conflicts.append(ShapeConflict(owner[node[k, 0]], "blunder", reason, line))
    return linked, conflicts
