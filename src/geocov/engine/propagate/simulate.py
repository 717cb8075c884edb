"""Other positions that a geometry might equally have been given.

Draws (n, vertices, 2) from covariances (vertices, 3). See docs/methods/propagation.md.
"""

import numpy as np

from geocov.engine.cov import Floats
from geocov.engine.errors import InputError
from geocov.engine.linework import distinct_vertices
from geocov.engine.propagate.correlation import MAX_SAMPLED_POINTS, check_sampled, correlator, root
from geocov.engine.propagate.crowds import count_distinct, surely_measured
from geocov.engine.propagate.interpolation import find_interpolation
from geocov.engine.propagate.joint import CorrelatedErrors, turn_into
from geocov.engine.shapes import Shapes
from geocov.engine.space import Plane, Space
from geocov.engine.vectors import times

MAX_DRAWS = 100_000
MAX_VERTICES = 5_000_000


def simulate(
    shapes: Shapes,
    cov: Floats,
    n: int,
    seed: int = 0,
    correlation_length: float = 0.0,
    geographic: bool = False,
) -> Floats:
    """(n, vertices, 2) draws. Vertices with identical coordinates stay together."""
    xy = shapes.xy
    if not 0 <= n <= MAX_DRAWS or n * len(xy) > MAX_VERTICES:
        raise InputError(
            f"n must lie between 0 and {min(MAX_DRAWS, MAX_VERTICES // max(len(xy), 1)):,} "
            f"for this geometry, not {n}",
            "For more, call again with another seed.",
        )
    if not n * len(xy):
        return np.empty((n, len(xy), 2))
    if 0 < correlation_length < np.inf and len(xy) > 10 * MAX_SAMPLED_POINTS:
        check_sampled(count_distinct(xy[surely_measured(cov)]), at_least=True)
    nodes = distinct_vertices(xy, cov)
    found = find_interpolation(shapes, nodes, geographic)
    measured = ~found.interpolated
    places, error = nodes.xy[measured], np.zeros((n, len(nodes.xy), 2))
    normal = np.random.default_rng(seed % 2**64).standard_normal((n, len(places), 2))
    if correlation_length > 0:
        plane = Plane(places, geographic)
        mix = correlator(plane.forward(places), correlation_length)
        normal = mix(normal.swapaxes(0, 1)).swapaxes(0, 1)
        normal = times(turn_into(plane, places).swapaxes(1, 2), normal)
    error[:, measured] = times(root(nodes.cov[measured]), normal)
    errors = CorrelatedErrors(nodes, geographic, correlation_length)
    error = found.follow(error.transpose(1, 2, 0), errors).transpose(2, 0, 1)
    return Space(geographic).move(np.broadcast_to(nodes.xy, error.shape), error)[:, nodes.of_vertex]
