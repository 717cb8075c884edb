"""Meets the conditions of features as they are drawn, and drops those that they contradict.

Vertices that conditions connect are a block, which is accepted or tried again as a whole.
See docs/methods/square.md.
"""

from collections.abc import Iterator

import numpy as np

from geocov.engine.chi2 import approximate_limit
from geocov.engine.cov import Bools, Floats
from geocov.engine.harm import OWN_SDS
from geocov.engine.progress import Poll
from geocov.engine.square.batch import MAX_BLOCK, TOO_LARGE, Priors, SolvedBatch, solved
from geocov.engine.square.conditions import Conditions, blocks_of, shorter_walls
from geocov.engine.tables import best_of, flagged, taken

# A block gives up a condition this often at most.
MAX_DROPS = 20
CONTRADICTED = "its vertices contradict too many of its conditions"
# One condition in eighteen fits this well by chance, and most of a block's hardly ever do.
TOO_GOOD = 0.005
# The mean and sd of a true condition's χ², between that and its test. Of a true misfit's variance,
# the test lets about this share show in the mean.
MEAN_CHI2, SD_CHI2, SHOWN = 0.98, 1.22, 0.4


def doubts(conditions: Conditions, count: int) -> Floats:
    """For each node, how much of the gain from squaring its stated error has had already.

    A block that was drawn square has its error in 2n - c directions, so each of those holds
    2n / (2n - c) times what independent vertices would put there, unless the origins know it.
    """
    root, tested = blocks_of(conditions.node, count), taken(conditions, conditions.chi2 >= 0)
    block, good, n = root[tested.node[:, 0]], tested.chi2 < TOO_GOOD, np.bincount(root)[root]
    total, c, unknown = (
        np.bincount(block, each, count)[root] for each in (None, good, good * tested.own_share)
    )
    rank = np.minimum(c, n - 1) * (2 * c > total)
    doubt: Floats = unknown / np.maximum(c, 1) * rank / (2 * n - rank)
    return doubt


def askew(conditions: Conditions) -> float:
    """The variance of the conditions' true misfits, in units of that of their errors.

    No test can tell one corner that was built a little askew, but many raise the mean χ². What
    chance could add, at three sd, does not count, and those that were drawn square add nothing.
    """
    chi2 = conditions.chi2[conditions.chi2 >= TOO_GOOD]
    excess = float((chi2 - MEAN_CHI2).sum() - 3 * SD_CHI2 * len(chi2) ** 0.5)
    return excess / SHOWN / int((conditions.chi2 >= 0).sum()) if excess > 0 else 0.0


class BlockAdjuster:
    def __init__(self, xy: Floats, cov: Floats, conditions: Conditions, poll: Poll) -> None:
        self.priors = Priors(xy, cov, cov, xy, doubts(conditions, len(xy)), askew(conditions))
        self.conditions, self.poll = conditions, poll
        self.kept = np.ones(len(conditions.kind), bool)
        self.left: list[tuple[int, str]] = []  # a node at each place that is not squared, and why

    def squared(self) -> Iterator[tuple[SolvedBatch, Bools]]:
        """The blocks that have something to meet, and which nodes of each batch are accepted."""
        conditions, row = self.conditions, np.arange(len(self.kept))
        for drops in range(MAX_DROPS + 1):
            root = blocks_of(conditions.node[row], len(self.priors.xy))
            block = root[conditions.node[row, 0]]
            due = np.isin(block, block[~conditions.met[row]])
            large = due & (np.bincount(root)[block] > MAX_BLOCK)
            self.left += [(int(each), TOO_LARGE) for each in np.unique(block[large])]
            self.kept[row[large]] = False
            row, block = row[due & ~large], block[due & ~large]
            again = np.zeros(len(self.kept), bool)
            for batch in solved(
                self.priors, row, conditions.kind[row], conditions.node[row], block, self.poll
            ):
                sound, blame = self._judged(batch)
                if sound.any():
                    yield batch, sound[batch.of_node]
                again[batch.row] = ~sound[batch.of_condition]
                worst = best_of(batch.of_condition, conditions.chi2[batch.row] < 0, -blame)
                worst = batch.row[worst[~sound]]
                self.kept[worst] = False
                if drops == MAX_DROPS:
                    self.left += [(int(each), CONTRADICTED) for each in conditions.node[worst, 1]]
            if not len(row := np.flatnonzero(again & self.kept)):
                break
        self.kept[row] = False

    def _judged(self, batch: SolvedBatch) -> tuple[Bools, Floats]:
        """Which blocks are accepted, and how much each condition is to blame if not."""
        if batch.solution is None:
            return np.zeros(1, bool), -shorter_walls(batch.xy[batch.walls])
        moved, dof = batch.moved_sds, np.bincount(batch.of_condition).astype(np.float64)
        sound = np.bincount(batch.of_node, moved**2) <= approximate_limit(dof)
        sound &= ~flagged(len(sound), batch.of_node[moved > OWN_SDS])
        return sound, moved[batch.walls].sum(axis=1) * (1 + self.conditions.chi2[batch.row])
