"""Vertices that were put on a line's edges, and say nothing of the road.

Rounding takes them off the edge. But noise of sd σ also leaves measured points near their
neighbours' chord: a share of about 1.15 ρ / σ, if ρ is their root mean square distance from it. So
added vertices are known by their number, which the line's own roughness cannot explain. Points are
(n,) complex numbers. See docs/methods/roads.md.
"""

import numpy as np

from geocov.engine.chords import Walk, split_spans
from geocov.engine.cov import Bools, Floats, Ints
from geocov.engine.road.chain import Points, to_xy
from geocov.engine.road.profile import turns
from geocov.engine.road.track import median, scatter
from geocov.engine.vectors import segment_distance

# Vertices that turn less than this (radians) are on an edge, unless so many do that it adds up to
# the second.
COLLINEAR, SLIGHT_CURVE = 1e-8, 3e-3
# How far rounding can take a vertex from a chord, in metres: that to 8 and 7 decimals of a degree,
# which also covers millimetres and centimetres. A projection hides the grid, so both are tried.
ROUNDINGS = (0.0016, 0.016)
# That to 6 decimals or decimetres is as large as a survey's noise, so it is tried only where the
# coordinates show a grid of a third of it or more.
COARSE_ROUNDING = 0.16
# Twice the factor above, since few points show σ poorly; and the sd by which a count must pass.
CHANCE, CLEAR = 2.3, 3.0
# The least ρ, in metres. Rounding to a centimetre puts as many measured points right on a chord.
LEAST_SPREAD = 0.003
# Rounding takes a vertex about as far from its span's chord as from its neighbours'. A curve takes
# it over this many times farther, and by more than this share of the tolerance.
BULGING, NEGLIGIBLE = 2.0, 0.05
# Fewer corners than this may be one slight bend, and cannot show roughness.
MANY_CORNERS = 4
# Each step of a regular survey is as long as the one before, to this share.
REGULAR = 0.02


def shaping(points: Points, grid: float, metre: float) -> Bools:
    """Which vertices give the line its shape; the others lie on chords between them.

    `grid` is the step to which coordinates are known to be rounded, or 0.
    """
    keep, clearest = _turning(points), 0.0
    inner = np.arange(1, len(points) - 1)
    off = _off_chord(points, inner - 1, inner, inner + 1)
    coarse = 3 * grid >= COARSE_ROUNDING * metre
    for rounding in ROUNDINGS + (COARSE_ROUNDING,) * coarse:
        tolerance = rounding * metre
        if (off <= tolerance).sum() > clearest:
            corner = _corners(points, off, tolerance)
            if corner.all() or _may_be_samples(points, corner, off, tolerance):
                continue
            if (excess := _beyond_chance(points, corner, off, tolerance, metre)) > clearest:
                keep, clearest = corner, excess
    return keep


def _turning(points: Points) -> Bools:
    """All but the vertices that are exactly on an edge."""
    turn = np.pad(turns(points), 1) if len(points) > 1 else np.zeros(1)
    keep = np.abs(turn) >= COLLINEAR
    keep[[0, -1]] = True
    run = np.cumsum(keep) - 1
    bent: Bools = np.abs(np.bincount(run, turn * ~keep))[run] > SLIGHT_CURVE
    return keep | bent


def _off_chord(points: Points, start: Ints, vertex: Ints, end: Ints) -> Floats:
    here = points[vertex]
    return segment_distance(to_xy(points[start] - here), to_xy(points[end] - here))


def _corners(points: Points, off: Floats, tolerance: float) -> Bools:
    """Vertices whose chords pass within the tolerance of all others."""

    def fault(start: Ints, vertex: Ints, end: Ints, _: Ints) -> Floats:
        return _off_chord(points, start, vertex, end) - tolerance

    every = np.arange(len(points))
    clear = np.concatenate([[True], off > tolerance, [True]])
    corner = split_spans(Walk(every, 0 * every, clear), fault).corner
    # A span is cut at its farthest vertex, which may be any of an edge that runs beside its chord.
    rows = np.flatnonzero(corner)
    idle = _off_chord(points, rows[:-2], rows[1:-1], rows[2:]) <= tolerance
    if idle.any():
        corner[rows[1:-1][idle]] = False
        corner = split_spans(Walk(every, 0 * every, corner), fault).corner
    return corner


def _may_be_samples(points: Points, corner: Bools, off: Floats, tolerance: float) -> bool:
    """Precise samples of a straight lie on its chord too. They have no kink at a slight bend, and
    keep their pace through the curves."""
    rows = np.flatnonzero(corner)
    kinks = off[rows[1:-1] - 1]
    if len(kinks) < MANY_CORNERS and not (kinks > tolerance).any():
        return True
    step = np.abs(np.diff(points))
    regular = (np.abs(np.diff(step)) < 2 * tolerance + REGULAR * step[1:]).all()
    return bool(regular and median(1.0 * np.diff(rows)) == 1)


def _beyond_chance(
    points: Points, corner: Bools, off: Floats, tolerance: float, metre: float
) -> float:
    """How many more vertices lie between the corners than measured ones would."""
    rows, between = np.flatnonzero(corner), np.flatnonzero(~corner)
    after = rows.searchsorted(between)
    spread = _rms(_off_chord(points, rows[after - 1], between, rows[after]))
    if spread > BULGING * _rms(off[between - 1]) + NEGLIGIBLE * tolerance:
        return 0
    # With one vertex from each span: that of a chord is off the curve, and a sample is on it.
    roughness = scatter(points[np.union1d(rows, (rows[1:] + rows[:-1]) // 2)])
    chance = CHANCE * max(spread, LEAST_SPREAD * metre)
    expected = len(off) * chance / max(roughness, chance)
    return float(len(between) - expected - CLEAR * expected**0.5)


def _rms(values: Floats) -> float:
    return float(values @ values / len(values)) ** 0.5
