"""Choosing the least that the next attempt must leave undone."""

from typing import NamedTuple

import numpy as np

from geocov.engine.cov import Floats, Ints
from geocov.engine.harm import Harm
from geocov.engine.outlines import Outlines
from geocov.engine.reconcile.stages import Attempt
from geocov.engine.tables import best_of, flagged

# The cause of a fault is sought within this many reaches of it.
SEARCH = 3


class Withheld(NamedTuple):
    """What an attempt must not do again."""

    vertex: Ints  # these join nothing
    corner: Floats  # slivers with a corner here stay open
    feature: Ints  # these stay as they are


def withhold(attempt: Attempt, harm: Harm, reach: Floats, spread: Floats) -> Withheld:
    """For each fault, its feature's nearest join or sliver, and all within `spread` reaches more.

    A join counts as near as the edges that end in it, so that the cause of a fault along a long
    edge is found. A feature at fault that has neither nearby stays as it is.
    """
    mesh, slivers = attempt.mesh, attempt.slivers
    edge = mesh.outlines.vertex
    entry, other = np.append(edge, mesh.next[edge]), np.append(mesh.next[edge], edge)
    rounding = 2 * mesh.slack * mesh.points.scale.max(axis=1)
    moved = (mesh.fit[:, 2] > rounding)[mesh.node[entry]]
    node, far, feature = (
        mesh.node[entry[moved]],
        mesh.node[other[moved]],
        mesh.feature[entry[moved]],
    )
    causes = slivers + Outlines(mesh.xy[node], mesh.xy[far], feature, node >= 0, node, mesh.space)

    fault, cause, _, distance = causes.near(
        harm.place, (SEARCH + spread) * reach[harm.shape], harm.shape
    )
    is_join = cause >= len(slivers)
    # Of two that are equally near, a sliver is the lesser loss, and else the nearer node.
    distance += is_join * (
        mesh.space.distance(harm.place[fault], causes.start[cause]) / 100 + mesh.slack
    )
    nearest, least = best_of(fault, distance, cause), np.zeros(len(harm.shape))
    least[fault[nearest]] = distance[nearest]
    chosen = flagged(len(fault), nearest) | (distance < (least + spread * reach[harm.shape])[fault])
    withheld = flagged(len(mesh.xy), causes.vertex[cause[chosen & is_join]])
    vertex = np.flatnonzero(withheld[mesh.node_of[mesh.point_of]])
    helpless = harm.shape[~flagged(len(harm.shape), fault)]
    return Withheld(vertex, causes.start[cause[chosen & ~is_join]], helpless)
