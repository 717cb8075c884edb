"""The errors with which instrument and target stand over their marks.

With a row's (3, d) derivatives times those sds as its effect e, its variance gains e·e. Two rows
that share a tripod gain the covariance eᵢ·eⱼ there. See docs/methods/survey.md.
"""

from dataclasses import replace

import numpy as np

from geocov.engine.cov import Floats, Ints
from geocov.engine.shapes import ranges
from geocov.engine.survey.clusters import MAX_ENTRIES
from geocov.engine.survey.network import Correlations, Network
from geocov.engine.tables import flagged, numbered

# The rows that share a set-up are a dense cluster. A larger one is taken target by target.
MAX_SHARING = 240
# On a sight that is nearly plumb, centring is all the error. Rows must still not be one row.
_SHARED = 1 - 1e-9


def centred(network: Network, derivative: Floats) -> Network:
    """With the centring errors, carried through (m, 3, d) derivatives, in sds and correlations."""
    spread = network.centring[:, [[0, 0, 2], [1, 1, 2], [1, 1, 2]]][:, :, : derivative.shape[2]]
    effect = np.nan_to_num(derivative) * spread * (network.sd > 0)[:, None, None]
    sd = np.hypot(network.sd, np.linalg.norm(effect, axis=(1, 2)))

    stated = network.correlations
    a, b = _sharing(network)
    ends = np.column_stack([network.station, network.target, network.backsight])
    same = ends[a, :, None] == ends[b, None, :]
    shared = np.einsum("nij,nik,njk->n", same, effect[a], effect[b]) * _SHARED
    covariance = np.append(stated.coefficient * network.sd[stated.a] * network.sd[stated.b], shared)
    a, b = np.sort([np.append(stated.a, a), np.append(stated.b, b)], axis=0)
    pair, first = numbered(a, b)
    a, b = a[first], b[first]
    coefficient = np.bincount(pair, covariance) / (sd[a] * sd[b])
    return replace(network, sd=sd, correlations=Correlations(a, b, coefficient))


def _sharing(network: Network) -> tuple[Ints, Ints]:
    """The pairs of rows that share a centring error."""
    a, b, _ = network.correlations
    one_baseline = network.geocentric[a] & network.geocentric[b]
    one_baseline &= (network.station[a] == network.station[b]) & (
        network.target[a] == network.target[b]
    )
    sights = network.centring.any(axis=1) & (network.sd > 0) & ~network.component
    rows = np.flatnonzero(sights & network.shared_centring)

    # A side shot changes no other point, so it need not widen its set-up's cluster.
    set_up, target = network.group[rows], network.target[rows]
    lines = numbered(network.station, network.target)[1]
    linked = np.bincount(network.target[lines], minlength=len(network.xy)) > 1
    linked |= network.anchor | flagged(len(linked), np.append(network.station, network.backsight))
    most = min(MAX_SHARING, MAX_ENTRIES // (8 * len(network.kind)))
    cluster = numbered(set_up, np.where(linked[target], -1, target))[0]
    apart = np.bincount(cluster)[cluster] > most
    cluster = numbered(cluster, np.where(apart, target, -1))[0]
    sizes = np.bincount(cluster)

    order = np.argsort(cluster, kind="stable")
    each, cluster = np.arange(len(rows)), cluster[order]
    later = (np.cumsum(sizes)[cluster] - each - 1) * (sizes[cluster] <= most)
    first, second = rows[order][each.repeat(later)], rows[order][ranges(each + 1, later)]
    return np.append(a[one_baseline], first), np.append(b[one_baseline], second)
