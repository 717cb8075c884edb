"""Refuses what sampling would, before the seconds that it takes to sort out a million vertices.

A few vertices show whether far too many of their geometry may decide the answer. Covariances are
(vertices, 3). See docs/methods/propagation.md.
"""

from typing import NamedTuple

import numpy as np

from geocov.engine.cov import Floats, Ints, major_variance
from geocov.engine.errors import InputError
from geocov.engine.propagate.sampling import REACH
from geocov.engine.shapes import Shapes
from geocov.engine.space import Space
from geocov.engine.vectors import segment_distance

# Sampling can move half as many vertices at most.
CROWD, PROBES = 64_000, 48
PROBED_EDGES = 2000


class Uncertain(NamedTuple):
    shapes: Shapes
    cov: Floats


def too_many(count: str) -> InputError:
    return InputError(
        f"{count} vertices lie close enough to decide the answer: too many",
        "Simplify the geometries with ST_Simplify and carry_cov, or take a part.",
    )


def surely_measured(cov: Floats) -> Ints:
    """Some of the uncertain vertices that were not interpolated: along a span, variance sags."""
    trace = cov[:, 0] + cov[:, 2]
    here = trace[1:-1]
    return 1 + np.flatnonzero((here >= trace[:-2]) & (here >= trace[2:]) & (here > 0))


def _places(xy: Floats) -> Floats:
    """A sorted number for each, which is the same for identical ones and for next to no others."""
    return np.sort(xy[:, 0] + np.pi * xy[:, 1])


def count_distinct(xy: Floats) -> int:
    return int(np.count_nonzero(np.diff(_places(xy))))


def _share_in_doubt(
    own: Uncertain, probes: Ints, other: Uncertain, space: Space, within: float
) -> float:
    """Of some vertices, those that may come within a distance; none if one surely is nearer."""
    points, first = space.cartesian(other.shapes.xy), other.shapes.segments
    first, last = (first, first + 1) if len(first) else (np.arange(len(points)),) * 2
    axis = np.ptp(points[:: len(points) // 1000 + 1], axis=0).argmax()
    ends = points[first, axis], points[last, axis]
    low, high = np.minimum(*ends), np.maximum(*ends)
    largest, doubtful = float((other.cov[:, 0] + other.cov[:, 2]).max()), 0
    for point, variance in zip(
        space.cartesian(own.shapes.xy[probes]), major_variance(own.cov[probes]), strict=True
    ):
        reach = within + REACH * (variance + largest) ** 0.5
        near = np.flatnonzero((low <= point[axis] + reach) & (high >= point[axis] - reach))
        near = near[:: len(near) // PROBED_EDGES + 1]
        a, b = first[near], last[near]
        margin = segment_distance(points[a] - point, points[b] - point) - within
        stray = REACH * np.sqrt(
            variance + np.maximum(*(major_variance(other.cov[i]) for i in (a, b)))
        )
        if within and (margin <= -stray).any():
            return 0.0
        doubtful += bool((margin < stray).any())
    return doubtful / len(probes)


def refuse_crowds(a: Uncertain, b: Uncertain, geographic: bool, within: float) -> None:
    for own, other in ((a, b), (b, a)):
        if len(own.cov) < CROWD or len(measured := surely_measured(own.cov)) < CROWD:
            continue
        probes = measured[:: len(measured) // PROBES]
        share = _share_in_doubt(own, probes, other, Space(geographic), within)
        if (share - 2 / PROBES) * len(measured) <= CROWD:
            continue
        mine, theirs = _places(own.shapes.xy), _places(other.shapes.xy)
        if (mine[np.searchsorted(mine[:-1], theirs)] == theirs).any():
            return  # they may share a vertex, which settles the answer
        count = len(measured) * np.mean(np.diff(mine) > 0)  # parts may repeat a vertex
        if (share - 2 / PROBES) * count > CROWD:
            raise too_many(f"about {round(share * count, -3):,.0f}")
