"""Which parts the input connects by shared edges, however far apart they lie."""

import numpy as np

from geocov.engine.cov import Ints
from geocov.engine.origins.measurements import hashed, place_key
from geocov.engine.shapes import Shapes
from geocov.engine.tables import components

# Edges are hashed this many at a time, since the shapes may be a whole county.
CHUNK = 1 << 20


def sheets(shapes: Shapes) -> Ints:
    """For each part, the lowest part of its sheet."""
    key = np.zeros(len(shapes.xy), np.int64)  # of the edge from each vertex; 0 if there is none
    for first in range(0, len(key), CHUNK):
        place = place_key(shapes.xy[first : first + CHUNK + 1])
        a, b = place[:-1], place[1:]
        key[first : first + len(a)] = hashed(np.minimum(a, b), np.maximum(a, b)) * (a != b)
    key[shapes.path_start[1:] - 1] = 0
    order = np.argsort(key)
    key = key[order]
    twin = np.flatnonzero((key[1:] == key[:-1]) & (key[1:] != 0))
    del key
    sizes = np.diff(shapes.path_start[shapes.part_start])
    part = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)[order]
    del order
    return components(len(sizes), part[twin].astype(np.int64), part[twin + 1].astype(np.int64))
