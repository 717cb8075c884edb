"""Unmatched corners follow the matched ones, and matches that would break a shape are left out.

Each round solves the blocks that are not yet sound. A pinned place is weighed as all but exact and
then put back, so that every block has a solution, and its pins show how far they are from any shape
that meets the conditions. See docs/methods/square.md.
"""

import numpy as np

from geocov.engine.cov import Bools, Floats, Ints, major_variance, transform
from geocov.engine.harm import OWN_SDS
from geocov.engine.shapes import offsets
from geocov.engine.space import wrap
from geocov.engine.square.batch import MAX_BLOCK, TOO_LARGE, Priors, SolvedBatch, solved
from geocov.engine.square.conditions import are_proper, blocks_of, misfits, shorter_walls, turns
from geocov.engine.square.corners import PairedCorners
from geocov.engine.square.find import MAX_SKEW
from geocov.engine.tables import best_of, flagged, members, numbered
from geocov.engine.vectors import norm

# A pin has this share of the variance that its block was drawn with.
PIN = 1e-6
# Matches that leave a condition out by more than this break it, unless it is a matter of this
# many sd. One that was drawn farther out than the last figure is not well supported.
MAX_BREAK, LEAST_BREAK_SDS, WELL_SUPPORTED = np.radians(2), 0.05, np.radians(5)
MAX_ROUNDS = 30
UNSETTLED = "its matches contradict too many of its conditions"


def _mean_by(group: Ints, values: Floats, count: int) -> Floats:
    sums = np.column_stack([np.bincount(group, column, count) for column in values.T])
    return sums / np.bincount(group, minlength=count).clip(1)[:, None]


def _most_by(group: Ints, values: Floats, count: int) -> Floats:
    most = np.zeros(count)
    np.maximum.at(most, group, values)
    return most


class Follower:
    """Blocks are named by their lowest node. The outcome is in `place`, `xy`, `ids` and `done`."""

    def __init__(self, corners: PairedCorners) -> None:
        self.corners, self.origins = corners, corners.moved.result.origins
        self.conditions, self.drawn = corners.conditions()
        self.count, walls = len(corners.nodes.xy), self.conditions.node
        self.block = blocks_of(corners.node[walls], self.count)[corners.node]  # of each corner
        self.blocks = flagged(self.count, self.block[walls[:, 0]])
        self.drawn_off = misfits(corners.drawn_xy[walls])
        self.turn = turns(corners.drawn_xy[walls]) - self.drawn_off
        self.weak = (np.abs(self.drawn_off) > WELL_SUPPORTED) | (self.conditions.chi2 < 0)
        tested = np.unique(walls[~corners.added[walls]])
        variance = major_variance(corners.corners.cov[tested])[:, None]
        self.variance = _mean_by(self.block[tested], variance, self.count)[:, 0]
        self.move = corners.xy[corners.node] - corners.xy[corners.own]
        farthest = _most_by(self.block, norm(self.move), self.count)
        self.reach = np.maximum(corners.reach, farthest[self.block])
        # What holds a block: its matches, and the corners that have no need of one.
        self.anchor = (corners.matched | corners.pinned) & flagged(len(corners.node), walls)

        self.kept = np.ones(len(walls), bool)
        self.out = np.zeros(self.count, bool)  # the nodes whose matches are left out
        # The blocks that are planned; whose matches all stand; whose matches cannot all be true.
        self.done, self.firm, self.suspect = np.zeros((3, self.count), bool)
        self.xy, self.ids = corners.places.xy.copy(), corners.places.origin_id.copy()
        self.left = list(corners.left)

    @property
    def place(self) -> Ints:
        """Of each corner."""
        corners = self.corners
        return np.where(self.out[corners.node] & corners.matched, corners.own, corners.node)

    def settle(self, due: Bools) -> None:
        """Solve some blocks, for as many rounds as they need."""
        corners, walls = self.corners, self.conditions.node
        block, every = self.block[walls[:, 0]], np.unique(walls)
        large = due & (np.bincount(self.block[every], minlength=self.count) > MAX_BLOCK)
        self._give_up(large, TOO_LARGE)
        due = due & ~large
        for _ in range(MAX_ROUNDS):
            place, again = self.place, np.zeros(self.count, bool)
            own = place[due[self.block]]
            self.xy[own], self.ids[own] = corners.places.xy[own], corners.places.origin_id[own]
            self.done |= due
            if corners.moved.unmatched is None:  # a block without a match is as it was
                moved = corners.joined | corners.matched & (place == corners.node)
                due = due & flagged(self.count, self.block[moved])
            row = np.flatnonzero(due[block] & self.kept & are_proper(place[walls]))
            priors, ids = self._priors(place, np.unique(walls[row]))
            kind, node = self.conditions.kind[row], place[walls[row]]
            for batch in solved(priors, row, kind, node, block[row], corners.poll):
                faulty = self._mended(batch, place)
                again[batch.blocks[faulty]] = True
                free = ~faulty[batch.of_node] & ~corners.places.pinned[batch.node]
                if batch.solution is not None and free.any():
                    new = batch.vertices(free)
                    self.xy[new.node] = corners.plane.inverse(new.xy)
                    self.ids[new.node] = new.origin_ids(
                        self.origins, ids, corners.places.xy, corners.plane
                    )
            if not (due := again).any():
                return
        self._give_up(due, UNSETTLED)

    def leave_out(self, block: Ints, xy: Floats, every: Bools) -> Bools:
        """The match of each block that is nearest to a place, or all; and which blocks had one."""
        corners = self.corners
        loose = np.flatnonzero(corners.loose & ~self.out[corners.node])
        loose = loose[np.argsort(self.block[loose], kind="stable")]
        i, k = members(offsets(np.bincount(self.block[loose], minlength=self.count)), block)
        node = corners.node[loose[k]]
        self.out[node[best_of(block[i], norm(corners.xy[node] - xy[i]), node)]] = True
        self.out[node[every[i]]] = True
        changed = flagged(self.count, block[i])
        self.suspect |= changed
        self.firm &= ~changed
        self.kept |= changed[self.block[self.conditions.node[:, 0]]]
        return changed

    def _give_up(self, blocks: Bools, reason: str) -> None:
        self.done &= ~blocks
        self.out[self.corners.node[blocks[self.block]]] = False
        first = np.flatnonzero(blocks[self.block] & (self.corners.node == self.block))
        self.left += [(int(each), reason) for each in first[numbered(self.block[first])[1]]]

    def _priors(self, place: Ints, corner: Ints) -> tuple[Priors, Ints]:
        """For the places of some corners; and the origins of all places."""
        corners, places, at = self.corners, self.corners.places, place[corner]
        xy, ids, cov = corners.xy.copy(), places.origin_id.copy(), np.zeros_like(places.cov)
        if corners.moved.unmatched is None:  # otherwise the run has removed what they share
            self._carry(place, corner, xy, ids)
        cov[at] = transform(self.origins.cov(ids[at]), corners.plane.jacobian(places.xy[at]))
        weighed_by, pin = cov.copy(), places.pinned[at]
        weighed_by[at[pin]] = PIN * self.variance[self.block[corner[pin]], None] * (1, 0, 1)
        doubt = _most_by(at, self.drawn.doubt[corner] * ~pin, len(xy))
        start = _mean_by(at, self.drawn.start[corner], len(xy))
        return Priors(xy, cov, weighed_by, start, doubt, self.drawn.askew), ids

    def _carry(self, place: Ints, corner: Ints, xy: Floats, ids: Ints) -> None:
        """Moves unmatched places by the part of the matches' mean move that their errors share.

        That mean is an error d, and a place's error e becomes e - k d, with k = Cov(e, d) / Var(d).
        """
        corners, conditions = self.corners, self.conditions
        related = conditions.node[(conditions.chi2 >= 0) & (conditions.own_share != 1), 0]
        corner = corner[flagged(self.count, self.block[related])[self.block[corner]]]
        match = corner[corners.matched[corner] & (place[corner] == corners.node[corner])]
        blocks, row, sizes = np.unique(self.block[match], return_inverse=True, return_counts=True)
        corner = corner[np.isin(self.block[corner], blocks)]
        corner = corner[~corners.places.pinned[place[corner]]]
        corner = corner[~np.isin(place[corner], place[match])]
        if not len(corner):
            return
        ends = ids[np.append(corners.node[match], corners.own[match])]
        mean = self.origins.sums(np.tile(row, 2), ends, np.append(1 / sizes[row], -1 / sizes[row]))
        at, first = np.unique(place[corner], return_index=True)
        own = np.searchsorted(blocks, self.block[corner[first]])
        shared = np.trace(self.origins.cross(ids[at], mean[own]), axis1=1, axis2=2)
        share = (-shared / self.origins.cov(mean[own])[:, ::2].sum(axis=1).clip(1e-300)).clip(0, 1)
        xy[at] += share[:, None] * _mean_by(row, self.move[match], len(blocks))[own]
        ids[at] = self.origins.combine([(ids[at], np.ones(len(at))), (mean[own], share)])

    def _mended(self, batch: SolvedBatch, place: Ints) -> Bools:
        """Which blocks are at fault. Each of those gives up a condition or a match."""
        corners, row, block, count = self.corners, batch.row, batch.of_condition, len(batch.blocks)
        walls, pinned = self.conditions.node[row], corners.places.pinned[batch.node]
        ends = np.where(pinned[:, None], corners.xy[batch.node], batch.xy)[batch.walls]
        off = np.abs(wrap(turns(ends) - self.turn[row], 2 * np.pi))
        least = LEAST_BREAK_SDS * np.sqrt(self.variance[batch.blocks[block]])
        limit = np.maximum(MAX_BREAK, least / shorter_walls(corners.drawn_xy[walls]).clip(1e-30))
        fault = off / np.maximum(limit, np.abs(self.drawn_off[row]) * ~self.weak[row])
        # A corner stays within its reach, and a node within its own error.
        far = norm(ends - corners.xy[corners.own[walls]]) / self.reach[walls].clip(1e-30)
        joined = (corners.matched & (place == corners.node) | corners.joined)[walls]
        far = np.maximum(far, (batch.moved_sds * ~pinned)[batch.walls] * joined / OWN_SDS)
        far = (far * ~pinned[batch.walls]).max(axis=1)
        wild = ((off > np.radians(MAX_SKEW)) & (fault > 1) | (far > 1)) & ~self.weak[row]
        fault = np.maximum(fault, far)
        worst = _most_by(block, fault, count)
        faulty, weak = worst > 1 + 1e-9, self.weak[row] & (fault > 1)
        if faulty.any():
            self.suspect[batch.blocks[block[wild]]] = True
            self.kept[row[weak]] = False
            todo = faulty & ~flagged(count, block[weak])
            todo &= ~self._left_out(batch, place, todo & ~self.firm[batch.blocks])
            self.kept[row[todo[block] & (fault > np.maximum(1, worst[block] / 2))]] = False
        return faulty

    def _left_out(self, batch: SolvedBatch, place: Ints, todo: Bools) -> Bools:
        """Leaves out the match that pulls hardest at each spot; says which blocks have changed.

        If half of a block's anchors would have to go, they are not alone, and all come back,
        unless together they bend it out of recognition, or take a corner too far.
        """
        corners, count = self.corners, len(batch.blocks)
        every = np.flatnonzero(self.anchor & flagged(self.count, batch.blocks[todo])[self.block])
        block = np.searchsorted(batch.blocks, self.block[every])
        stands = (place[every] == corners.node[every]) & np.isin(place[every], batch.node)
        corner, own = every[stands], block[stands]
        at, move = np.searchsorted(batch.node, place[corner]), self.move[corner]
        sd = np.sqrt(major_variance(batch.priors.weighed_by[place[corner]])).clip(1e-30)
        odd = norm(move - _mean_by(own, move, count)[own]) + norm(move) / 4
        pull = (batch.moved_sds[at] / sd + (batch.solution is None)) * odd * corners.loose[corner]
        near = _most_by(at, pull, len(batch.node))
        for _ in range(2):
            near = _most_by(batch.walls.ravel(), near[batch.walls].max(axis=1).repeat(4), len(near))
        chosen = (pull > 0) & (pull == near[at]) & (pull >= _most_by(own, pull, count)[own] / 2)
        gone = np.bincount(
            np.append(block[self.out[corners.node[every]]], own[chosen]), None, count
        )
        changed = flagged(count, own[chosen])
        many = changed & (gone > 1) & (2 * gone >= np.bincount(block, minlength=count))
        many &= ~self.suspect[batch.blocks]
        self.out[corners.node[corner[chosen]]] = True
        self.out[corners.node[every[many[block]]]] = False
        self.firm[batch.blocks[many]] = True
        return changed
