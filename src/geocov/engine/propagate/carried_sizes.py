"""The notes that give a computed geometry's area and length the variance that its inputs imply.

Through (2, 2) Jacobians J, a gradient g on the result loads an input vertex with Σ Jᵀ g. That gives
the true variance, and `surplus` notes what the result's own vertices lack of it.
See docs/methods/propagation.md.
"""

from typing import NamedTuple

import numpy as np

from geocov.engine.cov import Bools, Floats, Ints
from geocov.engine.linework import distinct_vertices
from geocov.engine.propagate import surplus
from geocov.engine.propagate.interpolation import Interpolation, find_interpolation
from geocov.engine.propagate.joint import CorrelatedErrors
from geocov.engine.propagate.measures import GRADIENTS
from geocov.engine.shapes import Shapes, owners
from geocov.engine.tables import flagged, numbered
from geocov.engine.vectors import times


class Jacobians(NamedTuple):
    """A row for each distinct input vertex that moves a vertex of the result."""

    vertex: Ints
    node: Ints
    matrix: Floats
    kept_share: Floats  # of the slide of a shallow crossing, which has to stay on its segments


class _Loads(NamedTuple):
    part: Ints
    node: Ints
    gradient: Floats

    def summed(self) -> "_Loads":
        row, first = numbered(self.part, self.node)
        sums = [np.bincount(row, axis, len(first)) for axis in self.gradient.T]
        return _Loads(self.part[first], self.node[first], np.column_stack(sums))


def _variances(loads: _Loads, model: Interpolation, size: int, parts: int) -> tuple[_Loads, Floats]:
    """The loads on measured vertices, and the variance of each. Part `parts` is the whole."""
    cov = model.nodes.cov
    row, node, weight = model.terms(loads.node, CorrelatedErrors(model.nodes, False, 0))
    gradient = times(weight.swapaxes(1, 2), loads.gradient[row])
    part = np.append(loads.part[row], np.full(len(row), parts))
    loads = _Loads(part, np.tile(node, 2), np.tile(gradient, (2, 1))).summed()
    cov = cov[loads.node]
    return loads, surplus.variances(loads.gradient, cov) * surplus.factors(cov)[:, size]


def _by_part(loads: _Loads, variance: Floats, parts: int) -> Floats:
    return np.bincount(loads.part, variance, parts + 1).astype(np.float64)


def _ratio(lack: Floats, offered: Floats) -> Floats:
    return np.maximum(lack, 0) / np.where(offered > 0, offered, np.inf)


def with_notes(
    result: Shapes, cov: Floats, computed: Bools, jacobians: Jacobians, inputs: Interpolation
) -> Floats:
    """`cov`, in which the computed vertices make up what each part lacks, and then the whole."""
    geographic, nodes = inputs.space.geographic, distinct_vertices(result.xy, cov)
    # The result is read as it will be once it has notes, which so far say nothing.
    new, blank = flagged(len(nodes.xy), nodes.of_vertex[computed]), nodes.cov.copy()
    factor = np.ones((len(nodes.xy), len(surplus.SIZES)))
    blank[new] = surplus.noted(blank[new], factor[new])
    own = find_interpolation(result, nodes._replace(cov=blank), geographic)
    open_ = new & ~own.interpolated
    if not open_.any():
        return cov
    own, inputs = own.for_sizes(), inputs.for_sizes()
    part, parts = owners(result.part_start)[result.vertex_path], len(result.part_kind)
    for size, measure in enumerate(surplus.SIZES):
        gradient = GRADIENTS[measure](result, geographic)
        vertex, node, matrix, kept_share = jacobians
        passed = times(matrix.swapaxes(1, 2), gradient[vertex])
        if measure == "length":  # no slide along an edge changes an area
            passed *= kept_share[:, None]
        loads, each = _variances(_Loads(part[vertex], node, passed), inputs, size, parts)
        true = _by_part(loads, each, parts)

        loads, each = _variances(_Loads(part, nodes.of_vertex, gradient), own, size, parts)
        lack = true - _by_part(loads, each, parts)
        each, whole = each * open_[loads.node], loads.part == parts
        offered, more = _by_part(loads, each, parts), np.zeros(len(nodes.xy))
        np.maximum.at(more, loads.node[~whole], _ratio(lack, offered)[loads.part[~whole]])
        lack[parts] -= each[whole] @ more[loads.node[whole]]
        factor[:, size] += more + _ratio(lack, offered)[parts]
    at, cov = open_[nodes.of_vertex], cov.copy()
    cov[at] = surplus.noted(cov[at], factor[nodes.of_vertex[at]])
    return cov
