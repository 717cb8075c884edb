"""Start values in space: positions come from a plan of the network, and heights are carried.

m observations give the rows of a plane network, and (n, 2) positions give (n, 3) places. See
docs/methods/survey.md.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geocov.engine.cov import Bools, Floats, Ints
from geocov.engine.survey import network as survey
from geocov.engine.survey.naming import undetermined
from geocov.engine.survey.network import POSITION, SLOPE_DISTANCE, UP, ZENITH, Network
from geocov.engine.survey.spheres import trilaterate
from geocov.engine.tables import best_of, components, flagged, numbered

# The share of a slope distance that its plan may be shorter by, when nothing tells its slope.
UNKNOWN_SLOPE = 0.02
_RIDGE = 1e-9


class Vectors(NamedTuple):
    """What components say of each line; from a point to itself, of its place."""

    station: Ints
    target: Ints
    step: Floats  # (lines, 3); NaN along an axis that they leave open
    sd: Floats


def vectors_of(network: Network) -> Vectors:
    rows = np.flatnonzero(network.component)
    line, first = numbered(network.station[rows], network.target[rows])
    along, (hi, ht) = network.frame[rows, 1], network.mount[rows].T
    value = network.value[rows] - along[:, 2] * (ht + hi * network.signs[rows, 0])
    normal, right = np.zeros((len(first), 3, 3)), np.zeros((len(first), 3, 1))
    np.add.at(normal, line, along[:, :, None] * along[:, None, :])
    np.add.at(right[:, :, 0], line, along * value[:, None])
    inverse = np.linalg.inv(normal + _RIDGE * np.eye(3))
    step = np.where(
        np.einsum("nii->ni", inverse) < _RIDGE**-0.5, (inverse @ right)[:, :, 0], np.nan
    )
    lead = rows[first]
    return Vectors(network.station[lead], network.target[lead], step, network.sd[lead])


def plan_of(network: Network) -> Network:
    """Slope distances as horizontal ones, and vectors as a distance and an azimuth each."""
    if not network.spatial:
        return network
    kind, value, sd = network.kind.copy(), network.value.copy(), network.sd.copy()
    slopes = kind == SLOPE_DISTANCE
    level, doubt = _level_share(network)
    sd[slopes] = np.hypot(sd, value * doubt)[slopes]
    kind[slopes], value[slopes] = survey.DISTANCE, (value * level * network.scale)[slopes]

    vectors = vectors_of(network)
    east, north = vectors.step.T[POSITION]
    whole = (vectors.station != vectors.target) & (np.hypot(east, north) > 0)
    station, target = np.tile(vectors.station[whole], 2), np.tile(vectors.target[whole], 2)
    length, length_sd = np.hypot(east, north)[whole], vectors.sd[whole]
    added = (
        np.repeat([survey.DISTANCE, survey.AZIMUTH], len(length)),
        *(station, target, station, station),
        np.append(length, np.arctan2(east, north)[whole]),
        np.append(length_sd, length_sd / length),
    )
    rows = network.sees(POSITION) & ~network.absolute
    own = kind, network.station, network.target, network.backsight, network.group, value, sd
    kind, a, b, back, group, value, sd = (
        np.append(x[rows], y) for x, y in zip(own, added, strict=True)
    )
    points = network.names, network.xy, network.role, network.cov
    return Network(*points, np.arange(len(kind)), kind, a, b, back, group, value, sd)


def _level_share(network: Network) -> tuple[Floats, Floats]:
    """For each slope distance, the share that is horizontal, and that share's sd."""
    ends = np.sort([network.station, network.target], axis=0)
    line = numbered(*ends)[0]
    heights = network.height[network.target] - network.height[network.station]
    rise = heights + network.mount[:, 1] - network.mount[:, 0]
    with np.errstate(invalid="ignore", divide="ignore"):
        level = np.nan_to_num(np.sqrt(1 - (rise / network.value) ** 2), nan=1.0)
    doubt = np.full(len(line), UNKNOWN_SLOPE)
    # The zenith angle of the same pointing is usually the next row, or the one before.
    zeniths = np.flatnonzero(network.kind == ZENITH)
    if len(zeniths):
        keys = np.sort(line[zeniths] * len(line) + zeniths)
        key = line * len(line) + np.arange(len(line))
        after = keys.searchsorted(key)
        near = keys[np.clip([after - 1, after], 0, len(keys) - 1)]
        apart = np.where(near // len(line) == line, np.abs(near - key), np.inf)
        apart += len(line) * (network.station[near % len(line)] != network.station)
        found = np.isfinite(apart.min(axis=0))
        row = (near[apart.argmin(axis=0), np.arange(len(line))] % len(line))[found]
        angle = network.value[row] - network.bend[row] * network.value[found]
        level[found], doubt[found] = np.abs(np.sin(angle)), network.sd[row] * np.abs(np.cos(angle))
    return level, doubt


def with_heights(network: Network, xy: Floats, rejected: Sequence[int] = ()) -> Floats:
    """Places at these positions, whose heights are carried from the best known ones."""
    if not network.spatial:
        return xy
    network = network.only(~np.isin(np.arange(len(network.kind)), rejected))
    vectors, zenith = vectors_of(network), network.kind == ZENITH
    level = (network.sight_lengths(xy) / network.scale)[zenith]
    hi, ht = network.mount[zenith].T
    rise = level / np.tan(network.value[zenith] - network.bend[zenith] * level) + hi - ht
    linked = network.only(network.component & network.sees(UP))
    # The first link of a line counts. Where it leaves the rise open, any start will do.
    rises = ~np.isnan(vectors.step[:, 2])
    a = np.concatenate([vectors.station[rises], network.station[zenith], linked.station])
    b = np.concatenate([vectors.target[rises], network.target[zenith], linked.target])
    rise = np.concatenate([vectors.step[rises, 2], rise, np.zeros(len(linked.kind))])

    label, anchor = components(len(xy), a, b), survey.is_anchor(network.height_role)
    given = np.column_stack([xy, network.height])
    while True:
        known = ~np.isnan(given[:, 2])
        lost = ~np.isin(label, label[known]) & (network.height_role != survey.FIXED)
        best = best_of(label, ~anchor, ~known, network.height_role != survey.DATUM)
        height = _carry(np.nan_to_num(given[:, 2]), anchor | flagged(len(xy), best), a, b, rise)
        places = np.column_stack([given[:, POSITION], height])
        if not lost.any():
            return places
        if not (found := trilaterate(network, places, lost)):
            raise undetermined(
                network,
                lost,
                "These slope distances do not say which way is up. Add a zenith angle, or give "
                "a rough height.",
                UP,
            )
        for point, place in found.items():
            axes = UP if network.anchor[point] else slice(None)
            given[point, axes] = place[axes]


def _carry(height: Floats, seeds: Bools, a: Ints, b: Ints, rise: Floats) -> Floats:
    """Heights from those of the seeds, along the fewest links from a to b."""
    around: list[dict[int, float]] = [{} for _ in height]
    for start, end, step in zip(a.tolist(), b.tolist(), rise.tolist(), strict=True):
        around[start].setdefault(end, step)
        around[end].setdefault(start, -step)
    queue = np.flatnonzero(seeds).tolist()
    found = dict(zip(queue, height[seeds].tolist(), strict=True))
    for point in queue:
        for other, step in around[point].items():
            if other not in found:
                found[other] = found[point] + step
                queue.append(other)
    return np.array([found[point] for point in range(len(height))])
