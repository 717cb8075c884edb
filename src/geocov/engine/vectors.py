"""Arithmetic on arrays of vectors, whose last axis is x and y."""

import numpy as np

from geocov.engine.cov import Floats


def dot(a: Floats, b: Floats) -> Floats:
    """In two dimensions or three."""
    flat = a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1]
    return flat if a.shape[-1] == 2 else flat + a[..., 2] * b[..., 2]


def cross(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def norm(vector: Floats) -> Floats:
    return np.sqrt(dot(vector, vector))


def outer(vector: Floats) -> Floats:
    """v vᵀ as covariance rows."""
    return vector[..., [0, 0, 1]] * vector[..., [0, 1, 1]]


def blend(start: Floats, end: Floats, fraction: Floats) -> Floats:
    """Rows part of the way from start to end."""
    return start + fraction[..., None] * (end - start)


def closest_fraction(start: Floats, end: Floats) -> Floats:
    """The fraction of each segment at which it is nearest to the origin."""
    step = end - start
    fraction = -dot(start, step) / np.maximum(dot(step, step), 1e-300)
    return np.minimum(np.maximum(fraction, 0), 1)  # np.clip is slow on numpy 1.24


def foot(start: Floats, end: Floats) -> tuple[Floats, Floats]:
    """That fraction, and the segment's point there."""
    fraction = closest_fraction(start, end)
    return fraction, blend(start, end, fraction)


def segment_distance(start: Floats, end: Floats) -> Floats:
    """From the origin to each segment."""
    return norm(foot(start, end)[1])


def unit(vector: Floats) -> Floats:
    """Vectors scaled to length one; zero stays zero."""
    length = norm(vector)
    return vector / np.where(length > 0, length, 1)[..., None]


def left_of(vector: Floats) -> Floats:
    """Vectors turned a quarter counter-clockwise."""
    return vector[..., ::-1] * np.array([-1.0, 1.0])


def times(matrix: Floats, vector: Floats) -> Floats:
    """(..., 2, 2) matrices times vectors."""
    return matrix[..., 0] * vector[..., :1] + matrix[..., 1] * vector[..., 1:]
