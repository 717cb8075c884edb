"""Correlated observations, as rows that are not.

Observations that correlations connect are a cluster, with the correlation matrix R = L Lᵀ. Its rows
of A and v, each divided by its sd, are multiplied by W = L⁻¹. Each row then touches all the
cluster's unknowns. c clusters of s rows are handled together, as (c, s, s). See
docs/methods/survey.md.
"""

from typing import NamedTuple

import numpy as np

from geocov.engine.cov import Bools, Floats, Ints
from geocov.engine.errors import InputError
from geocov.engine.survey.naming import name_observation
from geocov.engine.survey.network import Network
from geocov.engine.tables import components, firsts

# A cluster is dense, and its factorisation cannot be cancelled.
MAX_ROWS = 2000
# Every row of A is as wide as the widest cluster. This many entries take 400 MB.
MAX_ENTRIES = 50_000_000
# A row whose variance the others explain but for this share is only a sum of them.
_DEPENDENT = 1e-12


class ClusterBatch(NamedTuple):
    """The clusters of one size."""

    rows: Ints  # (c, s)
    correlation: Floats  # (c, s, s)
    columns: Ints  # (c, width): each cluster's unknowns; spare slots repeat the first
    cells: Ints  # where each entry of the plain rows goes in a flat (c, s, width)


class Clusters:
    def __init__(self, network: Network, columns: Ints) -> None:
        """`columns` is (rows, k): the unknowns of each row on its own."""
        self.batches: list[ClusterBatch] = []
        self._kept: Bools | None = None
        self._whiteners: list[Floats] = []
        a, b, coefficient = network.correlations
        if not len(a):
            return
        label = components(len(columns), a, b)
        size = np.bincount(label)[label]
        order = np.lexsort((label, size))
        for s in np.unique(size[a]).tolist():
            rows = order[size[order] == s].reshape(-1, s)
            cluster_columns, cells = _layout(columns[rows])
            if s > MAX_ROWS or cluster_columns.shape[1] * len(columns) > MAX_ENTRIES:
                raise InputError(
                    f"{name_observation(network, rows[0, 0])} is correlated with {s - 1} others, "
                    "which is too many for a network of this size",
                    "Delete the weakest rows of geocov.observation_correlation.",
                )
            place, own = np.zeros(len(columns), np.int64), size[a] == s
            place[rows.ravel()] = np.arange(rows.size)
            (cluster, i), j = np.divmod(place[a[own]], s), place[b[own]] % s
            matrix = np.tile(np.eye(s), (len(rows), 1, 1))
            matrix[cluster, i, j] = matrix[cluster, j, i] = coefficient[own]
            if (bad := np.linalg.eigvalsh(matrix)[:, 0] < _DEPENDENT).any():
                raise InputError(
                    f"the correlations of {name_observation(network, rows[bad.argmax(), 0])} "
                    "and its cluster are not those of a covariance matrix",
                    "The matrix must be positive definite. Check the order of its entries.",
                )
            self.batches.append(ClusterBatch(rows, matrix, cluster_columns, cells))

    def __bool__(self) -> bool:
        return bool(self.batches)

    def widened(self, columns: Ints) -> Ints:
        """The columns, with slots for the cluster's unknowns before the last one."""
        if not self:
            return columns
        slots = np.tile(columns[:, :1], max(batch.columns.shape[1] for batch in self.batches))
        for batch in self.batches:
            slots[batch.rows, : batch.columns.shape[1]] = batch.columns[:, None]
        return np.column_stack([columns[:, :-1], slots, columns[:, -1]])

    def whiteners(self, kept: Bools) -> list[Floats]:
        """W of each batch. A rejected row becomes what it would add to the kept ones."""
        if self._kept is None or not np.array_equal(kept, self._kept):
            self._kept = kept
            self._whiteners = [_whitener(b.correlation, kept[b.rows]) for b in self.batches]
        return self._whiteners

    def whiten(self, values: Floats, kept: Bools) -> Floats:
        """W v."""
        values = values.copy() if self else values
        for batch, whitener in zip(self.batches, self.whiteners(kept), strict=True):
            values[batch.rows] = np.einsum("cij,cj->ci", whitener, values[batch.rows])
        return values

    def weigh(self, whitened: Floats, kept: Bools) -> Floats:
        """Wᵀ (W v) over the kept rows, which is R⁻¹ v. Rejected rows stay as they are."""
        values = whitened.copy() if self else whitened
        for batch, whitener in zip(self.batches, self.whiteners(kept), strict=True):
            own, counts = whitened[batch.rows], kept[batch.rows]
            values[batch.rows] = np.where(
                counts, np.einsum("cij,ci->cj", whitener, own * counts), own
            )
        return values

    def whiten_design(self, design: Floats, kept: Bools, width: int) -> Floats:
        """W A, from (rows, k) to the (rows, width) of the widened columns."""
        wide, first = np.zeros((len(design), width)), design.shape[1] - 1
        wide[:, :first], wide[:, -1] = design[:, :-1], design[:, -1]
        for batch, whitener in zip(self.batches, self.whiteners(kept), strict=True):
            slots = batch.columns.shape[1]
            plain = np.bincount(batch.cells, design[batch.rows].ravel(), batch.rows.size * slots)
            wide[batch.rows] = 0
            wide[batch.rows, first : first + slots] = whitener @ plain.reshape(
                *batch.rows.shape, slots
            )
        return wide


def _layout(columns: Ints) -> tuple[Ints, Ints]:
    """The columns and cells of a batch, from the (c, s, k) columns of its rows."""
    count, size, _ = columns.shape
    span = int(columns.max()) + 1
    keys, index = np.unique(columns + span * np.arange(count)[:, None, None], return_inverse=True)
    cluster, column = np.divmod(keys, span)
    start = np.flatnonzero(firsts(cluster))
    slot = np.arange(len(keys)) - start[cluster]
    distinct = np.tile(column[start, None], slot.max() + 1)
    distinct[cluster, slot] = column
    row = np.arange(count * size).repeat(columns.shape[2])
    return distinct, row * distinct.shape[1] + slot[index.ravel()]


def _whitener(correlation: Floats, kept: Bools) -> Floats:
    row, column = kept[:, :, None], kept[:, None, :]
    among_kept = np.where(row & column, correlation, np.eye(kept.shape[1]))
    whitener = np.linalg.inv(np.linalg.cholesky(among_kept))
    with_kept = correlation * (~row & column)
    regression = with_kept @ whitener.swapaxes(1, 2) @ whitener
    rest = 1 - (regression * with_kept).sum(axis=2, keepdims=True)
    return np.asarray((whitener - regression) / np.sqrt(rest), dtype=np.float64)
