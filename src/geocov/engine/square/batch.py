"""Has the survey solver meet conditions, for many independent blocks as one network.

With Q the adjusted covariance and C the one that weighs the input, vertex a's new error is
Σb J_ab e_b, where J_ab = Q_ab C_b⁺ is (2, 2). See docs/methods/square.md.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from geocov.engine.cov import Bools, Floats, Ints, transform, variance_along
from geocov.engine.origins.terms import Origins
from geocov.engine.progress import Poll
from geocov.engine.space import Plane
from geocov.engine.square.conditions import MET, as_network
from geocov.engine.survey.equations import misfit
from geocov.engine.survey.solver import NoSolutionError, Solution, solve
from geocov.engine.survey.system import Linearised, System
from geocov.engine.tables import numbered
from geocov.engine.vectors import norm

BATCH_CONDITIONS, MAX_BLOCK = 250, 1000
TOO_LARGE = f"its conditions connect more than {MAX_BLOCK:,} vertices"
# Of the vertices that one depends on, so many are remembered. The rest count as its own error.
INFLUENCES = 12
# Most blocks take ten steps, and one that takes more would make its whole batch do so. After these
# it is solved alone, as are all whose last step is within a factor of the largest; then given up.
MAX_STEPS, STALLED = (40, 80), 100


class Priors(NamedTuple):
    """Nodes in a plane, before the conditions."""

    xy: Floats
    cov: Floats
    weighed_by: Floats  # the covariance that the solver is given
    start: Floats
    doubt: Floats  # the share by which the variance of its own error may be understated
    askew: float  # the variance of a condition's true misfit, over that of its drawn one's error


class SquaredVertices(NamedTuple):
    node: Ints
    block: Ints
    xy: Floats
    source: Ints  # (n, INFLUENCES) nodes,
    gain: Floats  # their J,
    rest: Floats  # and the covariance that all others add

    def origin_ids(self, origins: Origins, ids: Ints, xy: Floats, plane: Plane) -> Ints:
        """New estimates for these vertices, from the ids and the layer coordinates of all nodes."""
        back = plane.to_ground(xy[self.node])
        gain = back[:, None] @ self.gain @ plane.jacobian(xy[self.source])
        parts = list(zip(ids[self.source].T, gain.swapaxes(0, 1), strict=True))
        return origins.combine(parts, transform(self.rest, back))


class _WatchedSystem(System):
    """Bounds the solver's work, and remembers its last step, which shows the blocks that stall."""

    steps_left: int
    xy: Floats
    step: Floats

    def linearise(self, u: Floats, kept: Bools) -> Linearised:
        self.steps_left -= 1
        if self.steps_left < 0:
            raise NoSolutionError("the conditions do not settle", "")
        at = super().linearise(u, kept)
        self.xy, self.step = at.xy, norm(at.xy - self.xy)
        return at


class SolvedBatch:
    """Some blocks. Their nodes are numbered among themselves, and so are they."""

    def __init__(
        self, priors: Priors, row: Ints, kind: Ints, node: Ints, block: Ints, poll: Poll
    ) -> None:
        """`row` names the conditions, and `kind`, `node` and `block` are theirs."""
        self.priors, self.row = priors, row
        self.node, walls = np.unique(node, return_inverse=True)
        self.blocks, self.of_condition = np.unique(block, return_inverse=True)
        self.walls, self.of_node = walls.reshape(-1, 4), np.empty(len(self.node), np.int64)
        self.of_node[self.walls] = self.of_condition[:, None]
        xy, cov, start = (each[self.node] for each in (priors.xy, priors.weighed_by, priors.start))
        network, start = as_network(xy, cov, start, kind, self.walls)
        system = _WatchedSystem(network, start, [], lambda *_: poll("squaring", 0))
        # A condition first acts as an observation, and one far stiffer than its vertices is slow.
        variance = variance_along(network.cov[system.ends], misfit(network, start)[1])
        system.sd = np.sqrt(variance.sum(axis=1)).clip(MET)
        system.xy, system.steps_left = start, MAX_STEPS[len(self.blocks) == 1]
        self.solution: Solution | None
        try:
            self.solution = solve(system, start)
        except NoSolutionError:
            self.solution, self.xy, self.moved_sds = None, xy, np.zeros(len(xy))
            step = np.nan_to_num(system.step[: len(xy)], nan=np.inf)
            self.failed = np.unique(self.of_node[step >= step.max() / STALLED])
        else:
            self.xy = self.solution.at.xy[: len(xy)]
            self.moved_sds = norm(self.solution.at.u[: len(xy)])

    def vertices(self, chosen: Bools) -> SquaredVertices:
        """Some of the nodes. One solve for the k-th of every block gives each a column of Q."""
        assert self.solution is not None
        system, block, each = self.solution.system, self.of_node, np.arange(len(self.node))
        order, sizes = np.argsort(block, kind="stable"), np.bincount(block)
        place, width = np.empty(len(each), np.int64), max(int(sizes.max()), INFLUENCES)
        place[order] = each - (np.cumsum(sizes) - sizes)[block[order]]
        member = np.zeros((len(sizes), width), np.int64)
        member[block, place] = each
        unit = np.zeros((system.unknowns, 2 * width))
        for axis in (0, 1):
            unit[2 * each + axis, 2 * place + axis] = 1
        columns = self.solution.factor.solve(unit)[: 2 * len(each)].reshape(-1, 2, width, 2)
        basis, source = system.basis[each], member[block[chosen]]
        gain = basis[chosen, None] @ columns[chosen].swapaxes(1, 2)
        gain, source = gain @ np.linalg.pinv(basis, rcond=1e-7)[source], self.node[source]

        added = transform(self.priors.cov[source], gain)
        largest = np.argsort(-added[..., 0] - added[..., 2], axis=1)[:, :INFLUENCES]
        own, share = np.arange(len(source))[:, None], 1 + self.priors.doubt[source]
        share[own, largest] -= 1
        weighed_by = self.priors.weighed_by
        gained = weighed_by[self.node[chosen]] - transform(weighed_by[source], gain).sum(axis=1)
        return SquaredVertices(
            self.node[chosen],
            self.blocks[block[chosen]],
            self.xy[chosen],
            source[own, largest],
            gain[own, largest],
            (added * share[..., None]).sum(axis=1) + self.priors.askew * gained,
        )


def solved(
    priors: Priors, row: Ints, kind: Ints, node: Ints, block: Ints, poll: Poll
) -> Iterator[SolvedBatch]:
    """The blocks of some conditions, in batches of like size. One without a solution is alone."""

    def parts(k: Ints) -> Iterator[SolvedBatch]:
        batch = SolvedBatch(priors, row[k], kind[k], node[k], block[k], poll)
        if batch.solution is not None or len(batch.blocks) == 1:
            yield batch
            return
        part = batch.of_condition < len(batch.blocks) // 2
        if 0 < len(batch.failed) <= len(batch.blocks) // 2:
            part = np.where(np.isin(batch.of_condition, batch.failed), batch.of_condition, -1)
        for each in np.unique(part):
            yield from parts(k[part == each])

    size = np.bincount(block)[block]
    order = np.lexsort((block, size))
    number, first = numbered(size[order], block[order])
    cuts = np.flatnonzero(np.diff(first[number] // BATCH_CONDITIONS)) + 1
    for done, k in enumerate(np.split(order, cuts) if len(order) else []):
        poll("squaring", done / (len(cuts) + 1))
        yield from parts(k)
