"""Dividing things that have a place and a weight into compact lots of equal weight."""

import math

import numpy as np

from geocov.engine.cov import Floats, Ints
from geocov.engine.tables import numbered, sorted_order
from geocov.engine.tiles.neighbours import Neighbours


def divided(boxes: Floats, weight: Ints, most: int) -> Ints:
    """A number for each box. Each cut goes across the longer side, as in a k-d tree."""
    centre, weight = boxes[:, :2] + boxes[:, 2:], np.minimum(weight, most)
    number, count = np.zeros(len(boxes), np.int64), 0
    waiting = [np.arange(len(boxes))]
    while waiting:
        some = waiting.pop()
        lots = math.ceil(weight[some].sum() / most)
        if lots < 2 or len(some) < 2:
            number[some], count = count, count + 1
            continue
        xy = centre[some]
        some = some[np.argsort(xy[:, np.ptp(xy, axis=0).argmax()], kind="stable")]
        before = np.cumsum(weight[some])
        cut = int(np.searchsorted(before[:-2], before[-1] * (lots // 2) / lots)) + 1
        waiting += [some[cut:], some[:cut]]
    return number


def split_by(number: Ints) -> list[Ints]:
    """The rows with each number."""
    return np.split(sorted_order(number), np.cumsum(np.bincount(number))[:-1])


def owners_of(near: Neighbours, vertices: Ints, rings: int, most: int, cut_groups: bool) -> Ints:
    """The tile of each feature. A small group stays whole, and so needs no margin."""
    # A long feature brings its own margin into its tile, on both sides of each span.
    weight = vertices + near.is_long * np.diff(near.starts) * rings * int(np.median(vertices))
    whole = np.bincount(near.group, vertices)[near.group] <= (most / 2 if cut_groups else np.inf)
    unit, first = numbered(np.where(whole, near.group, np.arange(len(whole))))
    total = np.bincount(unit, np.where(whole, vertices, weight)).astype(np.int64)
    return divided(near.boxes[first], total, most)[unit]
