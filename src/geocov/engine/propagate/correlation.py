"""Errors that correlate by exp(-distance / length).

Vertex i errs by Si zi, where Si is the symmetric root of its covariance and the zi are standard
normal pairs with that correlation. So vertices i and j have the cross-covariance rho Si Sj. Points
and loads are (n, 2), roots (n, 2, 2). See docs/methods/propagation.md.
"""

from collections.abc import Callable

import numpy as np

from geocov.engine.boxes import gap
from geocov.engine.cov import Floats, Ints, to_matrix
from geocov.engine.errors import InputError
from geocov.engine.vectors import dot

# Up to this many points every pair is summed; beyond it, distant groups act through proxies.
DIRECT_POINTS = 600
LEAF = 32
PROXIES = np.cos((np.arange(5) + 0.5) * np.pi / 5)  # Chebyshev points, along each axis of a box
BATCH = 200
# Drawing samples takes a dense factorisation, which cannot be cancelled.
MAX_SAMPLED_POINTS = 3000


def check_length(length: float | None) -> float:
    if length is None or not length >= 0:
        raise InputError(
            "correlation_length must be zero or more",
            "Use 0 for independent vertices and 'infinity' for a common shift.",
        )
    return length


def root(cov: Floats) -> Floats:
    """(..., 2, 2) symmetric square roots, which turn with the axes as Cholesky factors do not."""
    s = np.sqrt(np.maximum(cov[..., 0] * cov[..., 2] - cov[..., 1] ** 2, 0))[..., None, None]
    scale = np.sqrt((cov[..., 0] + cov[..., 2])[..., None, None] + 2 * s)
    return (to_matrix(cov) + s * np.eye(2)) / np.where(scale > 0, scale, 1)


def correlation_minus_one(a: Floats, b: Floats, length: float) -> Floats:
    """(..., n, m): the correlation of points a and b, less one; exact however long `length` is."""
    work = (a[..., :, None, 0] - b[..., None, :, 0]) ** 2
    work += (a[..., :, None, 1] - b[..., None, :, 1]) ** 2
    np.sqrt(work, out=work)
    work *= -1 / max(length, 1e-200)
    return np.expm1(work, out=work)


def variance_of_sum(xy: Floats, load: Floats, length: float) -> float:
    """The variance of Σ load_i · z_i, in memory linear in the number of distinct points."""
    if length == 0:
        return float(dot(load, load).sum())
    variance = (load.sum(axis=0) ** 2).sum()
    if length < np.inf and len(xy) <= DIRECT_POINTS:
        variance += (correlation_minus_one(xy, xy, length) @ load * load).sum()
    elif length < np.inf:
        variance += _tree_sum(xy, load, length)
    return max(float(variance), 0.0)


def kd_order(points: Floats, leaf: int = 1) -> Ints:
    """An order in which every half, quarter and so on, down to `leaf` points, lies together.

    Its length is `leaf` times a power of two; the surplus places hold indices of n and above.
    """
    depth = (-(-len(points) // leaf) - 1).bit_length()
    order = np.arange(leaf << depth)
    columns = points[np.minimum(order, len(points) - 1)].T
    for level in range(depth):
        nodes = order.reshape(1 << level, -1)
        held = np.stack([column[nodes] for column in columns])
        widest = np.ptp(held, axis=2).argmax(axis=0)
        halves = held[widest, np.arange(len(nodes))].argpartition(nodes.shape[1] // 2, axis=1)
        order = np.take_along_axis(nodes, halves, axis=1).ravel()
    return order


def _tree_sum(xy: Floats, load: Floats, length: float) -> float:
    """Σ (rho_ij - 1) load_i · load_j over all pairs, in about n log n time."""
    depth = int(np.ceil(np.log2(len(xy) / LEAF)))
    order = kd_order(xy, -(-len(xy) >> depth))
    held = np.minimum(order, len(xy) - 1)
    xy, load = xy[held], load[held] * (order < len(xy))[:, None]
    total, root_node = 0.0, np.zeros(1, np.int64)
    i: Ints = root_node
    j: Ints = root_node
    for level in range(1, depth + 1):
        i, j = np.add.outer(2 * i, [0, 0, 1, 1]).ravel(), np.add.outer(2 * j, [0, 1, 0, 1]).ravel()
        i, j = i[i <= j], j[i <= j]
        points, loads = xy.reshape(1 << level, -1, 2), load.reshape(1 << level, -1, 2)
        box = np.stack([points.min(axis=1), points.max(axis=1)], axis=1)
        size = (box[:, 1] - box[:, 0]).max(axis=1)
        far = gap(box[i].reshape(-1, 4), box[j].reshape(-1, 4)) >= 0.7 * np.maximum(
            size[i], size[j]
        )
        if far.any():
            total += _pair_sum(*_proxies(points, loads, box), i[far], j[far], length)
        i, j = i[~far], j[~far]
    return total + _pair_sum(points, loads, i, j, length)


def _proxies(points: Floats, loads: Floats, box: Floats) -> tuple[Floats, Floats]:
    """A grid in each box, and loads on it that act at a distance as the box's own do."""
    centre, half = box.mean(axis=1)[:, None], (box[:, 1] - box[:, 0])[:, None] / 2
    scaled = (points - centre) / np.where(half > 0, half, 1)
    powers = np.polynomial.polynomial.polyvander
    lagrange = np.linalg.inv(powers(PROXIES, len(PROXIES) - 1))
    x, y = (powers(scaled[..., axis], len(PROXIES) - 1) @ lagrange for axis in (0, 1))
    spread = [(x * loads[..., axis, None]).swapaxes(1, 2) @ y for axis in (0, 1)]
    grid = np.stack(np.meshgrid(PROXIES, PROXIES, indexing="ij"), axis=-1).reshape(-1, 2)
    return centre + half * grid, np.stack(spread, axis=-1).reshape(len(box), -1, 2)


def _pair_sum(points: Floats, loads: Floats, i: Ints, j: Ints, length: float) -> float:
    total = 0.0
    for at in range(0, len(i), BATCH):
        a, b = i[at : at + BATCH], j[at : at + BATCH]
        sums = (correlation_minus_one(points[a], points[b], length) @ loads[b] * loads[a]).sum(
            axis=(1, 2)
        )
        total += float(sums @ np.where(a == b, 1, 2))
    return total


def check_sampled(count: int, at_least: bool = False) -> None:
    if count > MAX_SAMPLED_POINTS:
        raise InputError(
            f"correlated errors are drawn for at most {MAX_SAMPLED_POINTS:,} vertices, "
            f"not {count:,}{' or more' * at_least}",
            "Simplify the geometry, or use a correlation_length of 0 or 'infinity'.",
        )


def correlator(xy: Floats, length: float) -> Callable[[Floats], Floats]:
    """A function that makes independent (points, ...) standard normal draws correlate."""
    if length == 0:
        return lambda normal: normal
    if length == np.inf:
        return lambda normal: np.broadcast_to(normal[:1], normal.shape)
    check_sampled(len(xy))
    matrix = correlation_minus_one(xy, xy, length)
    matrix += 1
    matrix[np.diag_indices(len(xy))] += 1e-12  # coincident points make it singular
    factor = np.linalg.cholesky(matrix)
    return lambda normal: np.tensordot(factor, normal, 1)
