"""The standard deviation of length, area and azimuth, by their gradients.

PostGIS computes the values themselves. On longitude/latitude, a gradient is in each vertex's own
east and north. The variance is gᵀ C g, for g (vertices, 2). See docs/methods/propagation.md.
"""

import numpy as np

from geocov.engine.chords import local_axes
from geocov.engine.cov import Floats, Ints, check_joint, from_matrix
from geocov.engine.linework import DistinctVertices, distinct_vertices
from geocov.engine.propagate.interpolation import Interpolation, all_measured, find_interpolation
from geocov.engine.propagate.joint import CorrelatedErrors, JointErrors, MatrixErrors
from geocov.engine.propagate.lengthening import length_sd
from geocov.engine.propagate.surplus import with_surplus
from geocov.engine.shapes import POLYGON, Shapes
from geocov.engine.space import RADIUS, Space
from geocov.engine.vectors import cross, dot, left_of, unit


def _steps(xy: Floats, start: Ints, geographic: bool) -> tuple[Floats, Floats]:
    """Each segment as a vector, seen at its start and at its end."""
    points = Space(geographic).cartesian(xy)
    chord = points[start + 1] - points[start]
    if not geographic:
        return chord, chord
    axes = local_axes(xy)
    return dot(axes[start], chord[:, None]), dot(axes[start + 1], chord[:, None])


def _gather(count: int, start: Ints, at_start: Floats, at_end: Floats) -> Floats:
    gradient = np.zeros((count, 2))
    gradient[start] = at_start
    gradient[start + 1] += at_end
    return gradient


def length_gradient(shapes: Shapes, geographic: bool) -> Floats:
    """(vertices, 2): how the length of all lines and rings grows as each vertex moves."""
    leaving, arriving = _steps(shapes.xy, shapes.segments, geographic)
    return _gather(len(shapes.xy), shapes.segments, -unit(leaving), unit(arriving))


def area_gradient(shapes: Shapes, geographic: bool) -> Floats:
    """(vertices, 2): how the area grows as each vertex moves, however the rings wind."""
    start = shapes.segments[shapes.path_kind[shapes.vertex_path[shapes.segments]] == POLYGON]
    ring = shapes.vertex_path[start]
    points = Space(geographic).cartesian(shapes.xy)
    first = points[shapes.path_start[ring]]
    a, b = points[start] - first, points[start + 1] - first
    if geographic:
        swept = dot(np.cross(a, b), first)
        # A long edge sweeps more than its chord's shadow does.
        weight = 0.5 / (1 - dot(b - a, b - a) / (4 * RADIUS**2))
    else:
        swept, weight = cross(a, b), np.full(len(start), 0.5)
    winding = np.where(np.bincount(ring, swept, len(shapes.path_kind)) < 0, -1, 1)
    weight = (weight * np.where(shapes.path_is_hole, winding, -winding)[ring])[:, None]
    leaving, arriving = _steps(shapes.xy, start, geographic)
    return _gather(len(points), start, weight * left_of(leaving), weight * left_of(arriving))


GRADIENTS = {"length": length_gradient, "area": area_gradient}


def azimuth_gradient(xy: Floats, geographic: bool) -> Floats:
    """(2, 2): how the azimuth from one point to another grows, in degrees, as each moves."""
    (leaving,), (arriving,) = _steps(xy, np.array([0]), geographic)
    gradient = np.array([left_of(leaving), -left_of(arriving)]) / dot(leaving, leaving)
    if geographic:
        gradient[0] *= dot(*np.cross(*local_axes(xy).swapaxes(0, 1)))  # the arc's cosine
        gradient[0, 0] += np.tan(np.radians(xy[0, 1])) / RADIUS  # north turns as one moves east
    return np.degrees(gradient)


def azimuth_sd(xy: Floats, cov: Floats, geographic: bool, correlation_length: float) -> float:
    """In degrees, from the first of two distinct points to the second."""
    both = np.arange(2)
    errors = CorrelatedErrors(DistinctVertices(xy, cov, both, both), geographic, correlation_length)
    return float(np.sqrt(errors.variance(azimuth_gradient(xy, geographic))))


def size_sd(measure: str, shapes: Shapes, found: Interpolation, errors: JointErrors) -> float:
    """The sd of the "length" or the "area", given how the measured vertices err."""
    errors = with_surplus(errors, found.nodes.cov, measure)
    return _size_sd(measure, shapes, found.for_sizes(), errors)


def _size_sd(measure: str, shapes: Shapes, found: Interpolation, errors: JointErrors) -> float:
    if not len(shapes.xy):
        return 0.0
    each = GRADIENTS[measure](shapes, found.space.geographic)
    gradient = np.zeros_like(found.nodes.xy)
    np.add.at(gradient, found.nodes.of_vertex, each)
    if measure == "length":
        return length_sd(gradient, found, errors)
    return float(np.sqrt(errors.variance(found.on_measured(gradient, errors))))


def correlated_size_sd(
    measure: str, shapes: Shapes, cov: Floats, geographic: bool, correlation_length: float
) -> float:
    """From (vertices, 3) covariances; vertices with identical coordinates err as one."""
    nodes = distinct_vertices(shapes.xy, cov)
    found = find_interpolation(shapes, nodes, geographic)
    return size_sd(measure, shapes, found, CorrelatedErrors(nodes, geographic, correlation_length))


def joint_size_sd(measure: str, shapes: Shapes, joint_cov: object, geographic: bool) -> float:
    """From a joint matrix, which is taken at its word and may leave out the closing vertices."""
    first, last = shapes.path_start[:-1], shapes.path_start[1:] - 1
    first, last = first[last > first], last[last > first]
    closed = (shapes.xy[first] == shapes.xy[last]).all(axis=1)
    same = np.arange(len(shapes.xy))
    same[last[closed]] = first[closed]
    kept, number = np.unique(same, return_inverse=True)
    values = np.asarray(joint_cov, dtype=np.float64)
    if values.size == (2 * len(kept)) ** 2:
        matrix = check_joint(values, len(kept))
    else:
        rows = np.arange(2 * len(same)).reshape(-1, 2)[kept].ravel()
        matrix = check_joint(values, len(same))[np.ix_(rows, rows)]
    errors, own = MatrixErrors(matrix), np.arange(len(kept))
    nodes = DistinctVertices(shapes.xy[kept], from_matrix(errors.cross(own, own)), number, kept)
    return _size_sd(measure, shapes, all_measured(shapes, nodes, geographic), errors)
