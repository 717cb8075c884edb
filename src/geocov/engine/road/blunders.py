"""Blunders: points that lie far off the curve which their neighbours agree on.

The test is local and comes before any fit, so a poor fit cannot turn good points into blunders. In
the frame of its eight neighbours, a stretch of road is y = a + b x + c (x² + y²) + d x³: a line, a
circle or nearly a spiral. For r candidates the terms are (r, 8, 4). See docs/methods/roads.md.
"""

import numpy as np

from geocov.engine.cov import Bools, Floats, Ints, major_variance
from geocov.engine.progress import Poll
from geocov.engine.road.chain import Points
from geocov.engine.road.layout import LOOSE_PRICES
from geocov.engine.road.profile import turns, unroll
from geocov.engine.road.sampling import GAP, scatter_growth
from geocov.engine.road.track import NOISE_REACH, POLYLINE_ERROR, Track, differences, group

NEIGHBOURS = 8
# Points that are left out together, counted from the first, since blunders hide each other. A wide
# pattern can hide a joint by chance, so it must be this many times farther off.
PATTERNS = {(0,): 1, (0, 1): 1, (0, 2): 3, (0, 3): 3, (0, 4): 3, (0, 1, 2): 2}
PASSES = 3
# The limit is √(2 ln(n · this)) sd: about one false alarm in a hundred roads.
RARITY = 30
# Only ends are tested, and points that turn by a radian or have a divided difference of so many sd.
SUSPECT = 3
# Neighbours whose misfit is over this many times the variance of noise have a joint among them. It
# can mislead their curve by so many times the excess.
CHANCE_MISFIT, MISFIT_MARGIN = 2.0, 6.0
# A bend that noise still hides at the last neighbour moves the next point by about so many sd.
HIDDEN_BEND = 1.5
# The most that a road turns from the neighbours' chord (radians), for their frame to hold it.
ONWARD = np.radians(60)
# Where a drawn line shows its noise, it can lose a blunder; but only one that is at most so many
# metres off, or that makes the line so many times longer there.
SLIP, SPIKE = 4.0, 3.0


def sound_vertices(line: Track, noise: float, sampled: bool, metre: float, poll: Poll) -> Ints:
    """The vertices of one piece that are no blunders."""
    sd = np.sqrt(major_variance(line.cov))
    # Errors that drift are larger between a point and its farther neighbours.
    drift = min(max(scatter_growth(line.points), 1), np.sqrt(2))
    sd *= max(noise * drift, POLYLINE_ERROR * line.spacing) / line.typical_sd
    label = group(line.points, NOISE_REACH * noise)
    nodes = line.means(label).points
    first = np.flatnonzero(np.diff(label, prepend=-1))
    off = _find_blunders(nodes, np.minimum.reduceat(sd, first), poll)
    if not sampled:
        detour = 2 * off[1:-1] > SPIKE * np.abs(nodes[2:] - nodes[:-2])
        off *= np.pad(detour | (off[1:-1] < SLIP * metre), 1)
    return np.flatnonzero(off[label] == 0)


def _find_blunders(points: Points, sd: Floats, poll: Poll) -> Floats:
    """How far off each blunder is; 0 for the other points."""
    off = np.zeros(len(points))
    for done in range(PASSES):
        poll("finding blunders", done / PASSES)
        rows = np.flatnonzero(off == 0)
        found = _worst(points[rows], sd[rows])
        found[[0, -1]] *= rows[[0, -1]] == [0, len(points) - 1]  # a road is not eaten from its ends
        if not found.any():
            break
        off[rows] = found
    return off


def _worst(points: Points, sd: Floats) -> Floats:
    """The clearest blunders of each stretch."""
    count = len(points)
    off = np.zeros(count)
    if count < NEIGHBOURS + max(map(len, PATTERNS)):
        return off
    rows, _, values = differences(*unroll(points))
    odd = np.abs(values) > SUSPECT * sd[rows].min(axis=1)
    sharp = np.pad(np.abs(turns(points)) > 1, 1, constant_values=True)
    suspect = np.union1d(rows[odd], np.flatnonzero(sharp))
    limit = np.sqrt(2 * np.log(RARITY * count))
    hits = []
    for pattern, doubt in PATTERNS.items():
        out = suspect[suspect + pattern[-1] < count][:, None] + np.array(pattern)
        width = NEIGHBOURS + len(pattern)
        first = (out[:, 0] - (width - 1 - pattern[-1]) // 2).clip(0, count - width)
        around = first[:, None] + np.arange(width)
        others = around[(around[:, :, None] != out[:, None]).all(axis=2)].reshape(-1, NEIGHBOURS)
        miss, level = _misses(points, sd, out, others)
        ratio = (miss / level).min(axis=1) / doubt
        # Two points off the end of the others are a new element, not blunders.
        outside = (out < others[:, :1]) | (out > others[:, -1:])
        for i in np.flatnonzero((ratio > limit) & (outside.sum(axis=1) < 2)):
            hits.append((-ratio[i], out[i].tolist(), miss[i].tolist()))
    for _, wrong, by in sorted(hits):
        if not off[max(wrong[0] - NEIGHBOURS, 0) : wrong[-1] + NEIGHBOURS + 1].any():
            off[wrong] = by
    return off


def _terms(local: Points) -> Floats:
    x = local.real
    return np.stack([np.ones_like(x), x, np.abs(local) ** 2, x * x * x], axis=-1)


def _misses(points: Points, sd: Floats, out: Ints, others: Ints) -> tuple[Floats, Floats]:
    """(r, k): how far the points `out` are from the others' curve, and the sd of that distance."""
    first, last = points[others[:, :1]], points[others[:, -1:]]
    half = np.where(first == last, 1, (last - first) / 2)
    near, tested = ((points[rows] - first) / half - 1 for rows in (others, out))
    size = np.abs(half)

    # A point belongs between its neighbours, or within a gap's length of the end.
    step = 2 / (others[:, -1:] - others[:, :1])
    bounds = np.hstack([-1 - GAP * step, near.real, 1 + GAP * step])
    after = (others[:, None] < out[:, :, None]).sum(axis=2)
    low, high = (np.take_along_axis(bounds, after + side, axis=1) for side in (0, 1))
    place = tested.real.clip(low, high) + 1j * tested.imag.clip(-1, 1)

    basis, root = np.linalg.qr(_terms(near))
    explained = (near.imag[:, None] @ basis)[:, 0]
    left = (near.imag**2).sum(axis=1, keepdims=True) - np.cumsum(explained**2, axis=1)[:, 1:]
    left = np.maximum(left, 0) * size * size
    own = np.sqrt(np.mean(sd[others] ** 2, axis=1, keepdims=True))
    terms = 2 + np.argmin(left / own**2 + LOOSE_PRICES, axis=1)[:, None]
    misfit = np.take_along_axis(left, terms - 2, axis=1) / (NEIGHBOURS - terms)
    excess = MISFIT_MARGIN * np.maximum(misfit - CHANCE_MISFIT * own**2, 0)
    inverse = np.linalg.pinv(root) * (np.arange(len(LOOSE_PRICES) + 1) < terms)[:, None]
    factors, weights = inverse @ explained[:, :, None], _terms(place) @ inverse
    miss = np.abs(tested - place.real - 1j * (_terms(place) @ factors)[:, :, 0]) * size
    leverage = (weights * weights).sum(axis=2)
    # Beyond the last neighbour the curve may straighten, which moves a point by k step² / 2.
    curvature = 2 * np.abs(factors[:, 2]) + 6 * np.abs(factors[:, 3])
    change = np.maximum(curvature * step * step * size / 2, HIDDEN_BEND * own)
    change = change * ((after == 0) | (after == NEIGHBOURS))
    level = np.sqrt(sd[out] ** 2 + leverage * own**2 + (1 + leverage) * excess + change**2)
    return np.where(_judged(near, tested, others, step), miss, 0), level


def _judged(near: Points, tested: Points, others: Ints, step: Floats) -> Bools:
    """Nothing can be said beside a gap, on a hairpin, or of a last point straight on past a gap."""
    edge = np.diff(near)
    steady = (np.abs(edge) <= GAP * step * np.diff(others)) & (np.abs(np.angle(edge)) < ONWARD)
    beyond = np.abs(tested.real) - 1
    onward = (beyond > GAP * step) & (np.abs(tested.imag) < np.tan(ONWARD) * beyond)
    at_end = (others[:, :1] == 1) | (others[:, -1:] == others.max(initial=0))
    judged: Bools = steady.all(axis=1, keepdims=True) & ~(onward & at_end)
    return judged
