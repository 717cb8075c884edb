"""Length and area of a small planar feature with independent vertices, in plain Python.

A dozen vertices take less time here than a few numpy calls do. measures.py is the general form.
"""

from collections.abc import Callable, Sequence
from math import hypot

from geocov.engine.propagate.interpolation import OFF_CHORD, OFF_VARIANCE

Numbers = Sequence[float]
# One path's x, its y and its covariances give the variance that it adds, and its bias.
PathError = Callable[[Numbers, Numbers, Numbers, Numbers, Numbers], tuple[float, float]]


def may_be_derived(x: Numbers, y: Numbers, xx: Numbers, xy: Numbers, yy: Numbers) -> list[int]:
    """The vertices of a path without notes that may have been interpolated, by their neighbours."""
    closed, near, last = x[0] == x[-1] and y[0] == y[-1], OFF_CHORD**2, len(x) - 1
    before, found = last - 1 if closed else 0, []
    bends: dict[int, tuple[float, float]] = {}  # the trace's second derivative, and its margin
    u0, v0 = x[not closed] - x[before], y[not closed] - y[before]
    for i in range(not closed, last):
        u, v = x[i + 1] - x[i], y[i + 1] - y[i]
        left, p, q = u0 * v - v0 * u, u0 + u, v0 + v
        chord = p * p + q * q
        if left * left <= near * (xx[i] + yy[i]) * chord and u0 * u + v0 * v > abs(left):
            a, b, c = q * q, -2 * p * q, p * p
            start = xx[before] * a + xy[before] * b + yy[before] * c
            here = xx[i] * a + xy[i] * b + yy[i] * c
            end = xx[i + 1] * a + xy[i + 1] * b + yy[i + 1] * c
            t, slack = (u0 * p + v0 * q) / chord, OFF_VARIANCE * here
            excess = here - (1 - t) ** 2 * start - t * t * end
            if -slack <= excess and (here < start or here < end):
                if excess <= slack:
                    found.append(i)
                elif (1 - t) * start + t * end > here and (scale := t * (1 - t) * chord) > 0:
                    start, here, end = (xx[j] + yy[j] for j in (before, i, i + 1))
                    sag = (1 - t) * start + t * end - here
                    bends[i] = sag / scale, OFF_VARIANCE * here / scale
        before, u0, v0 = i, u, v
    # Along a span the trace is one parabola.
    for i, (bend, margin) in bends.items():
        if (other := bends.get((i + 1) % last)) and abs(bend - other[0]) <= margin + other[1]:
            found += i, (i + 1) % last
    return found


def area_error(
    x: Numbers, y: Numbers, xx: Numbers, xy: Numbers, yy: Numbers
) -> tuple[float, float]:
    """Of a ring, whose closing vertex is included."""
    total, x0, y0 = 0.0, x[-2], y[-2]
    for i in range(len(x) - 1):
        u, v = y[i + 1] - y0, x0 - x[i + 1]
        total += (xx[i] * u + 2.0 * xy[i] * v) * u + yy[i] * v * v
        x0, y0 = x[i], y[i]
    return total / 4, 0.0


def length_error(
    x: Numbers, y: Numbers, xx: Numbers, xy: Numbers, yy: Numbers
) -> tuple[float, float]:
    """Of a line or a ring in which no vertex follows itself."""
    leaving, bias = [], 0.0
    for i in range(len(x) - 1):
        size = hypot(u := x[i + 1] - x[i], v := y[i + 1] - y[i])
        leaving.append((u := u / size, v := v / size))
        a, b, c = xx[i] + xx[i + 1], xy[i] + xy[i + 1], yy[i] + yy[i + 1]
        bias += ((a * v - 2.0 * b * u) * v + c * u * u) / (2.0 * size)
    if (x[0], y[0]) != (x[-1], y[-1]):
        leaving.append((0.0, 0.0))
    total = 0.0
    for i, (east, north) in enumerate(leaving):
        u, v = leaving[i - 1][0] - east, leaving[i - 1][1] - north
        total += (xx[i] * u + 2.0 * xy[i] * v) * u + yy[i] * v * v
    return total, bias
