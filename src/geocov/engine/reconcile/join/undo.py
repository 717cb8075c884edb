"""Taking joins back. A node is estimated from its own measurements, so no other one changes."""

from dataclasses import replace

import numpy as np

from geocov.engine.cov import Bools
from geocov.engine.reconcile.mesh.graph import NONE, Mesh
from geocov.engine.tables import appended, flagged, taken


def unjoined(mesh: Mesh, before: Mesh, nodes: Bools) -> Mesh:
    """With some nodes taken apart, to what they were in the mesh from `before` any joining."""
    point = np.flatnonzero(nodes[mesh.node_of])
    columns = {}
    for name in "node_of", "xy", "cov", "origin_id", "fit":
        columns[name] = getattr(mesh, name).copy()
        columns[name][point] = getattr(before, name)[point]
    touches = taken(before.observations, nodes[mesh.node_of[before.observations.node]])
    observations = appended(taken(mesh.observations, ~nodes[mesh.observations.node]), *touches)

    entry = np.flatnonzero(nodes[mesh.node])
    # A path keeps a node that it has gained only if the vertex lay on its edge all along.
    key = np.append(mesh.node_of[touches.node] + len(nodes) * touches.segment, NONE)
    order, wanted = np.argsort(key), mesh.node[entry] + len(nodes) * mesh.segment[entry]
    touch = order[np.searchsorted(key[order][:-1], wanted)]
    own, node = mesh.row[entry] != NONE, mesh.node.copy()
    node[entry] = np.where(
        own, before.node_of[mesh.point_of[mesh.row[entry]]], np.append(touches.node, NONE)[touch]
    )
    lost = flagged(len(node), entry[~own & (key[touch] != wanted)])
    return replace(mesh, observations=observations, node=node, **columns).keeping(~lost)
