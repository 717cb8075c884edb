"""How far apart two uncertain geometries may be.

Distance and containment are not smooth at corners, or where two places compete to be nearest, so
they are sampled. Covariances are (vertices, 3). See docs/methods/propagation.md.
"""

from collections.abc import Callable

import numpy as np

from geocov.engine.chi2 import CHI2_99
from geocov.engine.cov import Floats, is_exact
from geocov.engine.linework import distinct_vertices
from geocov.engine.propagate.crowds import Uncertain as Uncertain
from geocov.engine.propagate.crowds import refuse_crowds
from geocov.engine.propagate.geometry_pair import (
    MIN_SAMPLES,
    GeometryPair,
    Outline,
    place_pair,
)
from geocov.engine.propagate.lengthening import LINEAR_ENOUGH, Z95
from geocov.engine.propagate.sampling import MAX_SAMPLES, REACH
from geocov.engine.tables import best_of, flagged, numbered
from geocov.engine.vectors import dot, foot, norm, unit

# So many of the nearest pairs of edges may compete to be nearest.
MAX_RIVALS = 4000
# Equal gaps come out within about this many times the shortfall of the least of them.
TIED = 2.0


def _apart(
    a: Uncertain, b: Uncertain, geographic: bool, length: float, within: float
) -> GeometryPair | None:
    """None if the two share a vertex: it is one point, so they touch wherever it truly is.

    An exact vertex and an uncertain one are not the same measurement, even in one place.
    """
    refuse_crowds(a, b, geographic, within)
    first, second = (distinct_vertices(shapes.xy, cov) for shapes, cov in (a, b))
    shared, at = first.find(second.xy)
    if (is_exact(first.cov[at]) == is_exact(second.cov[shared])).any():
        return None
    outlines = (
        Outline(a.shapes, first, geographic, length),
        Outline(b.shapes, second, geographic, length),
    )
    return place_pair(*outlines)


def _share(found: Floats, within: float) -> float:
    return float(np.mean(found <= within))


def _for_probability(within: float) -> Callable[[Floats], float]:
    """As many samples as bring a probability's standard error below 0.003."""
    return lambda found: max(MIN_SAMPLES, MAX_SAMPLES * (1 - (2 * _share(found, within) - 1) ** 2))


def _covering_sd(errors: Floats) -> float:
    return float(np.quantile(np.abs(errors), 0.95)) / Z95


def _sd_among_rivals(pair: GeometryPair) -> float:
    """The sd that covers the distance, if the places that noise cannot tell apart are equally near.

    The least of many equal gaps comes out too short. Once noise has picked one, samples around the
    geometry as given understate that, because they start with a clear winner.
    """
    # Each vertex against each edge that it faces, and against the nearest in any case.
    rows = pair.pairs[:MAX_RIVALS, [[0, 2, 3], [1, 2, 3], [2, 0, 1], [3, 0, 1]]].reshape(-1, 3)
    rows = rows[numbered(*rows.T)[1]]
    here, start, end = pair.xy[rows.T]
    t, vector = foot(start - here, end - here)
    rival = (t > 0) & (t < 1) | flagged(len(rows), best_of(rows[:, 0], norm(vector)))
    rows, t, gap, normal = rows[rival], t[rival, None], norm(vector[rival]), unit(vector[rival])

    nodes = np.unique(rows)
    v, a, b = np.searchsorted(nodes, rows).T
    batch, found = 1 << int(np.clip(np.log2(5e5 / len(rows)), 2, 11)), []
    for error in pair.errors(nodes, batch):
        error = error.swapaxes(1, 2)
        across = [dot(error[at], normal[:, None]) for at in (v, a, b)]
        found.append((1 - t) * across[1] + t * across[2] - across[0])
        if len(found) * batch >= (MIN_SAMPLES if len(rows) < 1000 else MIN_SAMPLES / 4):
            break
    change, lead = np.hstack(found), gap - gap.min()  # (rivals, samples), (rivals,)
    close = lead <= REACH * (change - change[gap.argmin()]).std(axis=1)
    shortfall = -change[close].min(axis=0).mean()
    if shortfall <= 0.1 * change[gap.argmin()].std():  # the nearest has no rival
        return 0.0
    least = (np.maximum(lead - TIED * shortfall, 0)[:, None] + change).min(axis=0)
    return -float(np.quantile(least, 0.025)) / Z95


def distance_sd(
    a: Uncertain, b: Uncertain, geographic: bool = False, correlation_length: float = 0.0
) -> float:
    """An sd of the shortest distance, such that the truth is within 1.96 sd 95 % of the time."""
    if (pair := _apart(a, b, geographic, correlation_length, 0)) is None:
        return 0.0
    pair.find_pairs(None)
    samples = 8192 if len(pair.pairs) < 500 else MIN_SAMPLES
    sampled, gap = pair.sample((0, np.inf), lambda _: samples), float(pair.gap[0])
    if not sampled.any():
        return 0.0
    if pair.rays().inside(pair.xy[..., None])[0]:
        return _covering_sd(sampled)
    sd, linear = _covering_sd(sampled - gap), pair.first_order_sd()
    if len(pair.pairs) > 2:
        sd = max(sd, _sd_among_rivals(pair))
    if sd <= (1 + LINEAR_ENOUGH) * linear + 1e-14 * pair.at_most:
        sd = linear
    if np.isin(np.abs(pair.weights[0]), (0, 1)).all() and gap**2 < CHI2_99 * linear**2:
        return max(sd, gap / Z95)  # two vertices that may well be in one place
    return sd


def prob_dwithin(
    a: Uncertain,
    b: Uncertain,
    distance: float,
    geodesic: float | None = None,
    correlation_length: float = 0.0,
) -> float:
    """The chance that two geometries are within a distance of each other.

    For longitude/latitude, `geodesic` is how far apart they are as given.
    """
    if (pair := _apart(a, b, geodesic is not None, correlation_length, distance)) is None:
        return 1.0
    pair.find_pairs(None)
    if geodesic:  # the plane stretches long distances; it is the margin that counts
        distance = max(pair.gap[0] + (distance - geodesic), 0)
    if pair.at_most <= distance:
        return 1.0
    pair.find_pairs(distance)
    span = distance, distance * (1 + 1e-9)
    return _share(pair.sample(span, _for_probability(distance)), distance)


def prob_within(
    point: Uncertain, polygon: Uncertain, geographic: bool = False, correlation_length: float = 0.0
) -> float:
    """The chance that a point is inside a polygon. As for ST_Within, its boundary is outside."""
    if (pair := _apart(point, polygon, geographic, correlation_length, 0)) is None:
        return 0.0
    pair.find_pairs(0)
    if pair.at_most == 0:  # exactly on an exact edge
        return 0.0
    return _share(pair.sample(None, _for_probability(0)), 0)
