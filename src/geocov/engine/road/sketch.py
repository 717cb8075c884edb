"""A rough alignment as a list of strokes, which can be edited and then laid onto the points."""

import re
from dataclasses import replace
from itertools import groupby
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from geocov.engine.cov import Floats
from geocov.engine.road.chain import Chain, Points
from geocov.engine.road.layout import Layout, check_count, ties
from geocov.engine.space import wrap

# The search knows a corner as an arc, of this share of its shorter neighbour's length.
CORNER_ARC = 0.01
# Between an arc and a spiral that share a curvature, the arc's counts this many times more.
ARC_WEIGHT = 1e6
# One corner stands for a bend of at most this angle (radians), unless it has no room for two.
MAX_CORNER = np.radians(135)


class Stroke(NamedTuple):
    """An element with no place. A corner's turn follows from its neighbours' headings."""

    kind: str
    length: float = 0.0
    heading: float = 0.0
    k0: float = 0.0
    k1: float = 0.0

    @property
    def turn(self) -> float:
        return (self.k0 + self.k1) / 2 * self.length

    def grown(self, before: float, after: float) -> "Stroke":
        heading = self.heading - self.k0 * before
        return self._replace(length=self.length + before + after, heading=heading)


def strokes_of(kinds: str, *columns: Floats) -> list[Stroke]:
    """From lengths, headings, k0 and k1."""
    rows = zip(kinds, *(column.tolist() for column in columns), strict=True)
    return [Stroke("C") if row[0] == "C" else Stroke(*row) for row in rows]


def kinds_of(strokes: list[Stroke]) -> str:
    return "".join(stroke.kind for stroke in strokes)


def layout_of(strokes: list[Stroke]) -> Layout:
    """For the search, which has short arcs in place of corners."""
    length = np.array([stroke.length for stroke in strokes])
    for i in np.flatnonzero(length == 0):
        room = CORNER_ARC * min(length[i - 1], length[i + 1])
        length[i - 1 : i + 2] += [-room / 2, room, -room / 2]
    return Layout(kinds_of(strokes).replace("C", "A"), np.append(0, np.cumsum(length)))


def tidied(strokes: list[Stroke], shortest: float = 0, stub: float = 0) -> list[Stroke]:
    """A sequence that can be adjusted. What is shorter than `shortest` goes to its neighbours.

    So does what is shorter than `stub` with only corners or ends beside it: it can point anywhere.
    """
    kept: list[Stroke] = []
    spare = 0.0
    around = f"C{kinds_of(strokes)}C"
    for before, stroke, after in zip(around, strokes, around[2:], strict=False):
        if stroke.kind == "C":
            kept += [stroke] * (bool(kept) and kept[-1].kind != "C")
        elif stroke.length < max(shortest, stub * (before == after == "C")):
            spare += stroke.length
        else:
            kept.append(stroke.grown(spare, 0))
            spare = 0
    if not kept:
        return strokes
    kept = kept[: len(kept) - (kept[-1].kind == "C")]
    kept[-1] = kept[-1].grown(0, spare)
    while match := re.search("LS?L", kinds_of(kept)):
        first, *rest = kept[match.start() : match.end()]
        if len(rest) == 1:
            length = first.length + rest[0].length
            heading = (first.heading * first.length + rest[0].heading * rest[0].length) / length
            kept[match.start() : match.end()] = [Stroke("L", length, heading)]
        else:
            k = (rest[1].heading - first.heading) / rest[0].length
            kept[match.start() + 1] = Stroke("A", rest[0].length, first.heading, k, k)
    return kept


def with_corners(strokes: list[Stroke], sharp: list[bool], tolerance: float) -> list[Stroke]:
    """Each bend that is `sharp` becomes as few corners as stay within the tolerance of it.

    n corners on the tangents of a bend of length s and angle θ lie about θ s / 8n² outside it.
    """
    result: list[Stroke] = []
    lead = 0.0
    marked = zip(strokes, sharp, strict=True)
    for side, run in groupby(marked, lambda each: each[1] and (1 if each[0].turn > 0 else -1)):
        bend = [stroke for stroke, _ in run]
        if not side:
            if lead and bend[0].kind == "C":  # the two corners are one
                bend, result[-2] = bend[1:], result[-2].grown(0, lead)
            elif lead:
                bend[0] = bend[0].grown(lead, 0)
            result += bend
            lead = 0
            continue
        length, turn = sum(each.length for each in bend), sum(each.turn for each in bend)
        count = max(ceil(sqrt(abs(turn) * length / 8 / tolerance)), 1)
        if length > 2 * tolerance:
            count = max(count, ceil(abs(turn) / MAX_CORNER))
        step, heading = length / count, bend[0].heading
        if result and result[-1].kind != "C":
            result[-1] = result[-1].grown(0, step / 2)
        else:
            result.append(Stroke("L", lead + step / 2, heading))
        for i in range(1, count):
            result += [Stroke("C"), Stroke("L", step, heading + turn * i / count)]
        result.append(Stroke("C"))
        lead, last = step / 2, Stroke("L", step / 2, heading + turn)
    return [*result, last] if lead else result


def laid(strokes: list[Stroke], station: Floats, points: Points) -> Chain:
    """The strokes, with the curvatures that they share made equal, each moved onto its points."""
    kinds = kinds_of(strokes)
    check_count(len(kinds))
    length, heading, k0, k1 = np.array([stroke[1:] for stroke in strokes]).T
    if "S" in kinds:
        first, last, count = ties(kinds)
        index = np.concatenate([first, last]) + 1
        weight = np.tile((length + 1) * [1 if kind == "S" else ARC_WEIGHT for kind in kinds], 2)
        total = np.bincount(index, weight * np.concatenate([k0, k1]), count + 1)
        k = np.append(0, total[1:] / np.bincount(index, weight, count + 1)[1:])
        k0, k1 = k[first + 1], k[last + 1]
    corners = np.flatnonzero(length == 0)
    heading[corners] = (heading + (k0 + k1) / 2 * length)[corners - 1]
    turn = heading[corners + 1] - heading[corners]
    k0[corners] = k1[corners] = wrap(turn, 2 * np.pi)
    unwound = np.zeros(len(kinds))
    unwound[corners + 1] = k0[corners] - turn
    heading += np.cumsum(unwound)
    loose = Chain(np.zeros(len(kinds), np.complex128), heading, length, k0, k1)
    chords = loose.at(loose.knots[1:], np.arange(len(kinds))).point
    chain = replace(loose, start=np.cumsum(chords) - chords)
    miss = points - chain.at(station).point
    middle = chain.knots[:-1] + length / 2
    return replace(chain, start=chain.start + np.interp(middle, station, miss))
