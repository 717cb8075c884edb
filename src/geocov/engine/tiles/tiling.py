"""Working tile by tile until all agree. See docs/methods/tiles.md."""

import gc
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from geocov.engine.cov import Floats, Ints, major_variance
from geocov.engine.draft import FindFaults
from geocov.engine.progress import Poll, part_of
from geocov.engine.reconcile.antimeridian import AntimeridianShift
from geocov.engine.reconcile.features import Features
from geocov.engine.reconcile.layer import Outcome, reconcile_layers
from geocov.engine.reconcile.report.conflicts import BoundaryConflict
from geocov.engine.reconcile.report.outcome import Redrawn
from geocov.engine.reconcile.rules import JoinRules
from geocov.engine.reconcile.sheets import sheets
from geocov.engine.tables import components, flagged, members, stacked
from geocov.engine.tiles.neighbours import Neighbours
from geocov.engine.tiles.packed import PackedFeatures
from geocov.engine.tiles.plan import divided, owners_of, split_by
from geocov.engine.tiles.seams import smallest, span_digests
from geocov.engine.tiles.shores import Shores, box_of, find_holes, find_shores, same_boxes

# The rings of neighbours round a tile's own features. The first is compared with its owners'.
RINGS = 4
# Two tiles that still disagree when each has been widened this often become one.
MAX_WIDENINGS = 2
# Tiles save nothing if one has in view over half of the run, and this many tiles' worth.
FUTILE = 8
# The share of the time that is left for the caller, and for tiles that are worked again.
AFTERWARDS = 0.2

_NONE = np.zeros(0, np.int64)


class TileResult(NamedTuple):
    """It takes the place of any earlier one of its tile. Features have the run's numbers."""

    tile: int
    outcomes: list[Outcome]


@dataclass(eq=False)
class _Tile:
    """It answers for its `own` features, and for the gaps that have one of the boxes `holes`."""

    number: int
    own: Ints
    checked: Ints  # the spans of others on which it must agree with them
    in_view: Ints  # spans
    holes: Floats = field(default_factory=lambda: np.zeros((0, 4)))
    widenings: int = 0
    # From its last working:
    window: Ints = field(default_factory=_NONE.copy)
    seen: Ints = field(default_factory=_NONE.copy)  # the digest of each checked span
    shores: Shores = field(default_factory=lambda: Shores.of_closed(_NONE, []))
    gaps: list[BoundaryConflict] = field(default_factory=list)


class Tiling:
    """`load` gives some of the features in full. A tile owns at most about `most` vertices."""

    def __init__(
        self,
        packed: PackedFeatures,
        load: Callable[[Ints], Features],
        rules: JoinRules,
        most: int,
        find_faults: FindFaults,
        poll: Poll,
    ) -> None:
        self.load, self.rules, self.most = load, rules, most
        self.find_faults, self.poll = find_faults, poll
        wide = packed.space.geographic and bool(np.ptp(packed.shapes.xy[:, 0]) > 180)
        self.shifted = AntimeridianShift(packed.shapes, wide)
        shapes = self.shifted.shapes
        space = replace(packed.space, largest=float(max(shapes.xy.max(), -shapes.xy.min())))
        self.packed = replace(packed, shapes=shapes, space=space)
        self.sheet = sheets(shapes)
        self.worst_sd = float(np.sqrt(major_variance(packed.entries).max()))
        self.near = near = Neighbours(self.packed, rules, poll)
        self.vertices = np.diff(shapes.vertex_start)
        # keep_shape adjusts all that hangs together as one, so no margin would be enough.
        self.owner = owners_of(near, self.vertices, RINGS, most, not rules.options.keep_shape)
        self.digest = np.zeros(len(near.box), np.int64)  # of each span, by its owner
        self.tiles: list[_Tile] = []
        for own in split_by(self.owner):
            self._add(own, near.spans_of(own))
        seen = (np.unique(near.feature[tile.in_view]) for tile in self.tiles)
        widest = max(self.vertices[each].sum() for each in seen)
        if len(self.tiles) > 1 and widest > max(len(shapes.xy) / 2, FUTILE * most):
            self._merged(list(self.tiles))

    def results(self) -> Iterator[TileResult]:
        """Each comes before anything else is loaded."""
        due = list(self.tiles)
        while due:
            work = np.array([len(tile.in_view) for tile in due], float)
            left = work[::-1].cumsum()[::-1] + work.sum() * AFTERWARDS
            for tile, share in zip(due, (work / left.clip(1)).tolist(), strict=True):
                if not len(tile.in_view):
                    yield TileResult(tile.number, [])
                elif len(window := self.near.window(tile.in_view)) > len(tile.window):
                    yield self._work(tile, window, part_of(self.poll, share))
                    # Python times this by the number of objects, and meshes are few and large.
                    gc.collect()
            due = self._disputed() or self._for_gaps()

    def _add(self, own: Ints, spans: Ints) -> _Tile:
        near, number = self.near, len(self.tiles)
        self.owner[own] = number
        beside = near.widened(spans, 1)
        checked = beside if len(own) else spans
        checked = checked[self.owner[near.feature[checked]] != number]
        rim = np.setdiff1d(beside, spans, assume_unique=True)
        self.tiles.append(
            _Tile(number, own, checked, np.union1d(beside, near.widened(rim, RINGS - 1)))
        )
        return self.tiles[-1]

    def _work(self, tile: _Tile, window: Ints, poll: Poll) -> TileResult:
        near, shapes = self.near, self.packed.shapes
        features = replace(
            self.load(window),
            shapes=shapes.take(window)[0],
            space=self.packed.space,
            sheet=self.sheet[members(shapes.shape_start, window)[1]],
            worst_sd=self.worst_sd,
        )
        after, outcomes = Redrawn.unchanged(features), []
        for changed, new, origins, conflicts in reconcile_layers(
            features, self.rules, self.find_faults, poll
        ):
            after = after.replaced(changed, new)
            conflicts = [each.renumbered(window) for each in conflicts]
            outcomes.append(Outcome(window[changed], new, origins, conflicts))
        digest, spans = span_digests(near, self.packed, outcomes), near.spans_of(tile.own)
        self.digest[spans], tile.seen, tile.window = digest[spans], digest[tile.checked], window
        tile.gaps = [each for one in outcomes for each in one.conflicts if each.kind == "gap"]
        if len(window) == len(tile.own):
            tile.shores = Shores.of_closed(window, tile.gaps)
        else:
            own = self.owner[window] == tile.number
            tile.shores = find_shores(after.shapes, after.cov, window, own, features.space, poll)
        return TileResult(tile.number, [self._own_share(tile, each) for each in outcomes])

    def _own_share(self, tile: _Tile, outcome: Outcome) -> Outcome:
        kept = np.flatnonzero(self.owner[outcome.changed] == tile.number)
        changed, new = outcome.changed[kept], outcome.redrawn.take(kept)
        xy = self.shifted.restore(new.shapes.xy, changed[new.shapes.vertex_shape])
        conflicts = [
            self._restored(each)
            for each in outcome.conflicts
            if each.kind != "gap" and self.owner[smallest(self.near, each)] == tile.number
        ]
        new = new._replace(shapes=new.shapes.with_xy(xy))
        return Outcome(changed, new, outcome.origins, conflicts)

    def _restored(self, conflict: BoundaryConflict) -> BoundaryConflict:
        first = conflict.features[0]
        rings = [self.shifted.restore(xy, np.full(len(xy), first)) for xy in conflict.rings]
        return conflict._replace(rings=rings)

    def _disputed(self) -> list[_Tile]:
        found = [
            (np.full(len(span), tile.number), self.near.feature[span])
            for tile in self.tiles
            for span in [tile.checked[tile.seen != self.digest[tile.checked]]]
        ]
        return self._widened(*stacked(found))

    def _widened(self, viewer: Ints, feature: Ints) -> list[_Tile]:
        """The tiles to work again, since some see a feature otherwise than its owner does."""
        apart = viewer != self.owner[feature]
        viewer, feature, near = viewer[apart], feature[apart], self.near
        owner, widenings = self.owner[feature], np.array([each.widenings for each in self.tiles])
        blamed = np.where(widenings[owner] < widenings[viewer], owner, viewer)
        spent = widenings[blamed] >= MAX_WIDENINGS
        root = components(len(self.tiles), viewer[spent], owner[spent])
        merging = np.bincount(root)[root] > 1
        due = [self.tiles[k] for k in np.union1d(blamed, np.flatnonzero(merging)).tolist()]
        for tile in due:
            tile.widenings += 1
            spans = near.spans_of(np.unique(feature[blamed == tile.number]))
            tile.in_view = np.union1d(tile.in_view, near.widened(spans, RINGS << tile.widenings))
        for k in np.unique(root[merging]).tolist():
            due.append(self._merged([self.tiles[each] for each in np.flatnonzero(root == k)]))
        return due

    def _merged(self, tiles: list[_Tile]) -> _Tile:
        """One tile in the place of several, which are left with nothing."""
        own, checked, in_view, holes = stacked(
            (each.own, each.checked, each.in_view, each.holes) for each in tiles
        )
        number = self.owner[own] = len(self.tiles)
        checked = np.unique(checked[self.owner[self.near.feature[checked]] != number])
        self.tiles.append(_Tile(number, np.sort(own), checked, np.unique(in_view), holes))
        for each in tiles:
            vars(each).update(vars(_Tile(each.number, _NONE, _NONE, _NONE)))
        return self.tiles[-1]

    def _listers(self, boxes: Floats) -> Ints:
        """The tile that answers for a gap with each box, or -1."""
        holes, number = stacked(
            (tile.holes, np.full(len(tile.holes), tile.number)) for tile in self.tiles
        )
        lister = np.full(len(boxes), -1)
        i, j = same_boxes(boxes, holes, 1000 * self.packed.space.slack(holes))
        np.maximum.at(lister, i, number[j])
        return lister

    def _for_gaps(self) -> list[_Tile]:
        """New tiles, that own no feature, for the gaps that lie among those of several."""
        near = self.near
        holes, *lost = find_holes([tile.shores for tile in self.tiles], self.owner, near)
        new = np.flatnonzero(self._listers(holes.box) < 0)
        if (due := self._widened(*lost)) or not len(new):
            return due
        i, span = near.meeting(holes.box[new])
        lines = holes.lining.has(new[i], near.feature[span])
        i, span = i[lines], span[lines]
        weight = np.bincount(i, minlength=len(new)) * 2 * RINGS * int(np.median(self.vertices))
        for some in split_by(divided(holes.box[new], weight, self.most)):
            due.append(self._add(_NONE, np.unique(span[flagged(len(new), some)[i]])))
            due[-1].holes = holes.box[new[some]]
        return due

    def gaps(self) -> list[BoundaryConflict]:
        """The results leave these out, since only when all are in is it known who lists which."""
        seen = [(tile.number, gap) for tile in self.tiles for gap in tile.gaps]
        listers = self._listers(np.array([box_of(gap) for _, gap in seen]).reshape(-1, 4))
        return [
            self._restored(gap)
            for (number, gap), lister in zip(seen, listers.tolist(), strict=True)
            if lister == number or (lister < 0 and (self.owner[list(gap.features)] == number).all())
        ]
