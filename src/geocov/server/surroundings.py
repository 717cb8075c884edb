"""The features just outside a run's area, which those inside must not be moved into."""

import numpy as np

from geocov.engine.cov import Bools, Floats
from geocov.engine.shapes import POLYGON, Shapes
from geocov.server import wkb
from geocov.server.runs import LayerRun, RunRows

MARGIN = 1e-6  # gives the box of a single point an inside


def read_around(run: LayerRun, features: RunRows, moving: Bools, reached: Floats) -> RunRows:
    """All in the box of the edges that end at `moving` vertices, and of places that those reach."""
    shapes, first = features.shapes, features.shapes.segments
    first = first[moving[first] | moving[first + 1]]
    xy = np.vstack([shapes.xy[moving], shapes.xy[first], shapes.xy[first + 1], reached])
    box = np.array([xy.min(axis=0) - MARGIN, xy.max(axis=0) + MARGIN])
    ring = np.column_stack([box[[0, 1, 1, 0, 0], 0], box[[0, 0, 1, 1, 0], 1]])
    region = wkb.encode(Shapes.of_path(POLYGON, ring, shapes.srid))[0]
    return run.read_layers(run.layers, region.hex())
