"""The tiles on both sides of a seam have a record of each vertex on it. One is enough."""

from collections.abc import Sequence

import numpy as np

from geocov.engine.boxes import gap
from geocov.engine.cov import Floats, Ints
from geocov.engine.origins.measurements import hashed
from geocov.engine.origins.recorder import among
from geocov.engine.origins.records import Records


class SeamRecords:
    def __init__(self) -> None:
        self._boxes: Floats = np.zeros((0, 4))
        self._digests: list[Ints] = []  # sorted, for the lot of records in each box

    def without_repeats(self, lots: Sequence[tuple[int, Records]]) -> list[tuple[int, Records]]:
        """Each lot has its layer. What an earlier call has given is left out."""
        fresh, earlier = [], self._boxes
        for layer, records in (lot for lot in lots if len(lot[1])):
            xy, each = records.xy, np.arange(len(records))
            key = records.vertices["key"].astype(np.int64)
            digest = hashed(np.full(len(xy), layer), *xy.T, *records.cov(each).T, key)
            box = np.append(xy.min(axis=0), xy.max(axis=0))
            for k in np.flatnonzero(gap(earlier, box) == 0).tolist():
                each = each[~among(digest[each], self._digests[k])]
            self._boxes = np.vstack([self._boxes, box])
            self._digests.append(np.sort(digest[each]))
            fresh.append((layer, records.take(each)))
        return fresh
