"""The origins of a small planar feature whose vertices are exactly as on record, or far from any.

A dozen vertices take less time here than the first few of the general way's numpy calls. That way
is `lookup`, `recall` and `measure`, and takes whatever gets None here.
"""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from math import hypot, sqrt
from typing import NamedTuple

import numpy as np

from geocov.engine.cov import Floats
from geocov.engine.origins.lookup import REACH_SD, SAME_COV
from geocov.engine.origins.measurements import Group, Measurements
from geocov.engine.origins.records import Block, unpack
from geocov.engine.shapes import offsets

Entry = tuple[float, float, float]


class SmallTerm(NamedTuple):
    key: int
    load: Sequence[Sequence[float]] | Floats
    group: str | None
    member: int
    place: complex


class IndexedBlock:
    """A block's records by place."""

    def __init__(self, block: Block) -> None:
        self._records = records = unpack([block])[0]
        places = (records.xy @ (1, 1j)).tolist()
        self._cov = records.cov(np.arange(len(records)))
        self._starts = offsets(records.counts).tolist()
        self.at: dict[complex, tuple[int, ...]] = {}
        for record, place in enumerate(places):
            self.at[place] = (*self.at.get(place, ()), record)
        self._x, self._y = records.xy[np.argsort(records.xy[:, 0])].T.tolist()

    def has_near(self, place: complex, reach: float) -> bool:
        first, last = (bisect_left(self._x, place.real + by) for by in (-reach, reach))
        return any(abs(y - place.imag) <= reach for y in self._y[first:last])

    def is_measured(self, record: int) -> bool:
        return bool(self._starts[record] == self._starts[record + 1])

    def has_cov(self, record: int, cov: Entry) -> bool:
        xx, xy, yy = self._cov[record].tolist()
        miss: float = abs(xx - cov[0]) + abs(xy - cov[1]) + abs(yy - cov[2])
        return miss <= SAME_COV * (cov[0] + cov[2])

    def key(self, record: int) -> int:
        return int(self._records.vertices.item(record)[2])

    def terms(self, record: int, place: complex) -> list[SmallTerm]:
        records, own = self._records, slice(*self._starts[record : record + 2])
        return [
            SmallTerm(key, load, None, 0, place)
            if group < 0
            else SmallTerm(key, load, records.groups[group], member, place + complex(*offset))
            for (key, load, group), (member, offset) in zip(
                records.terms[own].tolist(), records.members[own].tolist(), strict=True
            )
        ]


class UsableBlock(NamedTuple):
    """With its Standing towards one feature."""

    block: IndexedBlock
    foreign: bool
    open: bool
    second_hand: bool


def _root(cov: Entry) -> list[list[float]]:
    xx, xy, yy = cov
    s = sqrt(max(xx * yy - xy * xy, 0))
    scale = sqrt(xx + yy + 2 * s)
    return [[(xx + s) / scale, xy / scale], [xy / scale, (yy + s) / scale]]


def terms_of(
    place: complex, key: int, cov: Entry, source: str | None, blocks: Sequence[UsableBlock]
) -> tuple[list[SmallTerm], bool] | None:
    """A vertex's terms, and whether they are on record. The newest block comes first."""
    if not cov[0] + cov[2]:
        return [], False
    ranked = [
        (second_hand, not same, foreign, block.is_measured(record), number, record)
        for number, (block, foreign, opened, second_hand) in enumerate(blocks)
        for record in block.at.get(place, ())
        if (same := block.has_cov(record, cov)) or opened
    ]
    if ranked:
        second_hand, other_cov, _, measured, number, record = min(ranked)
        if second_hand or (other_cov and not measured):
            return None
        if not measured:
            return blocks[number].block.terms(record, place), True
        key = blocks[number].block.key(record)
    else:
        reach = REACH_SD * sqrt((cov[0] + cov[2]) / 2 + hypot((cov[0] - cov[2]) / 2, cov[1]))
        if any(each.open and each.block.has_near(place, reach) for each in blocks):
            return None
    return [SmallTerm(key, _root(cov), source, 0, place)], False


def joint_matrix(vertices: Sequence[Sequence[SmallTerm]], groups: Mapping[str, Group]) -> Floats:
    """(2k, 2k) for k vertices. The members of a group that is not given are independent."""
    terms = [(row, term) for row, each in enumerate(vertices) for term in each]
    known = {term.key: term for _, term in terms}
    known |= {term.key: term for _, term in terms if term.group in groups}
    slot = {key: i for i, key in enumerate(known)}
    loads = np.zeros((len(vertices), 2, len(known), 2))
    rows, slots = [row for row, _ in terms], [slot[term.key] for _, term in terms]
    loads[rows, :, slots] = [term.load for _, term in terms]
    left = right = loads.reshape(2 * len(vertices), -1)
    for name, group in groups.items():
        if own := [term for term in known.values() if term.group == name]:
            keys, _, _, members, places = map(np.array, zip(*own, strict=True))
            columns = [2 * slot[term.key] + axis for term in own for axis in (0, 1)]
            xy = places.view(np.float64).reshape(-1, 2)
            left = left.copy()
            left[:, columns] = right[:, columns] @ group.matrix(
                Measurements(keys, 0 * keys, members, xy)
            )
    return left @ right.T


def size_errors(xy: Floats, closed: bool, joint: Floats) -> tuple[float, float, float]:
    """Of a path without its closing vertex: the variance of its area and length, and the bias."""
    count = len(xy)
    steps = np.eye(count, k=1) - np.eye(count)  # each edge's end, less its start
    steps[-1, 0] = 1
    steps = steps if closed else steps[:-1]
    edges = steps @ (xy - xy[0])
    lengths = np.hypot(edges[:, 0], edges[:, 1])
    normals = edges[:, ::-1] * (-1, 1)
    across = (steps[:, :, None] * normals[:, None]).reshape(len(steps), -1)
    area, length = (np.abs(steps).T @ normals).ravel() / 2, (steps.T / lengths @ edges).ravel()
    bias = (across @ joint * across).sum(axis=1) @ lengths**-3 / 2
    return float(area @ joint @ area), float(length @ joint @ length), float(bias)
