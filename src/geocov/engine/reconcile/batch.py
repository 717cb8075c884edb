"""One batch of features, tried until it does no harm.

They are joined once, and the first attempt finishes them all. Each later one takes back what was
at fault, and works only round it: on the features there, its core, with all their neighbours in
view, its window.
"""

from dataclasses import replace

import numpy as np

from geocov.engine.boxes import around, overlapping
from geocov.engine.cov import Bools, Floats, Ints, major_variance
from geocov.engine.draft import FindFaults
from geocov.engine.harm import OWN_SDS, Harm
from geocov.engine.hausdorff import outline_shifts
from geocov.engine.outlines import Outlines
from geocov.engine.progress import Poll
from geocov.engine.reconcile.check import faults
from geocov.engine.reconcile.features import Features
from geocov.engine.reconcile.report.conflicts import (
    BoundaryConflict,
    ambiguous,
    avoided_harm,
    suspects,
)
from geocov.engine.reconcile.report.leftovers import left_apart
from geocov.engine.reconcile.report.outcome import Redrawn
from geocov.engine.reconcile.rules import JoinRules
from geocov.engine.reconcile.stages import Attempt, Joining, meshed
from geocov.engine.reconcile.withhold import withhold
from geocov.engine.shapes import Shapes
from geocov.engine.tables import appended, components, flagged, members, numbered, stacked, taken
from geocov.engine.withhold import redrawn as differing

# How far round a fault each attempt withholds the joins, in reaches; at first only single ones.
# A feature that is still at fault after the last stays as it is.
SPREADS = 0.02, 0.02, 0.5, 1, 2, 4, 8, 16
# A feature is precise if its sd is below this share of the tolerance.
PRECISE = 1 / 30


def _spilled(was: Shapes, now: Shapes, core: Bools) -> Bools:
    """The other shapes that gain or lose a vertex which a shape of the core gains or loses."""
    shape, xy = np.append(was.vertex_shape, now.vertex_shape), np.vstack([was.xy, now.xy])
    place = numbered(*xy.T)[0]
    row, first = numbered(shape, place)
    differs = first[
        flagged(len(first), row[: len(was.xy)]) != flagged(len(first), row[len(was.xy) :])
    ]
    shape, place = shape[differs], place[differs]
    return flagged(len(core), shape[flagged(len(xy), place[core[shape]])[place]]) & ~core


class _Batch:
    def __init__(
        self,
        features: Features,
        reach: Floats,
        rules: JoinRules,
        find_faults: FindFaults,
        poll: Poll,
    ) -> None:
        self.features, self.reach, self.rules = features, reach, rules
        self.joining = Joining.of(features, rules, poll)
        self.find_faults, self.poll = find_faults, poll
        self.redrawn, self.corners = Redrawn.unchanged(features), np.zeros((0, 2))
        self.doubts: list[BoundaryConflict] = []
        # How often each feature was at or beside a fault.
        self.tried = np.zeros(len(reach), np.int64)

    def settle(self) -> Harm:
        """Try until no harm is left. Returns the harm that was avoided."""
        core, none = np.ones(len(self.reach), bool), np.zeros(0, np.int64)
        avoided = Harm(none, self.corners, none)
        while True:
            window = self._window(core)
            part = self.features.take(window)
            result = self.joining.attempt(window, self.rules, self.corners, self.poll)
            again = self._misfits(result, window, core)
            done = (core & ~again)[window]
            harm = self._check(self._accept(part, result, window, done))
            if len(harm.shape):
                avoided = appended(avoided, *harm)
                harm = harm._replace(shape=np.searchsorted(window, harm.shape))
                again |= self._withhold(result, window, harm)
            if not again.any():
                return avoided
            core = again

    def _surroundings(self, boxes: Floats, feature: Ints) -> Floats:
        """Boxes on features, grown to all that bears on them: both sides may move their reach."""
        low, high, scale = boxes[:, :2], boxes[:, 2:], self.features.space.scale
        margin = 2 * self.reach[feature, None] / np.minimum(scale(low), scale(high))
        return around(low, high, margin)

    def _window(self, core: Bools) -> Ints:
        if core.all():
            return np.arange(len(core))
        shapes = self.features.shapes
        edge = shapes.segments[core[shapes.vertex_shape[shapes.segments]]]
        boxes = around(shapes.xy[edge], shapes.xy[edge + 1])
        near = overlapping(self._surroundings(boxes, shapes.vertex_shape[edge]), shapes.boxes)
        return np.flatnonzero(core | flagged(len(core), stacked(near)[1]))

    def _misfits(self, result: Attempt, window: Ints, core: Bools) -> Bools:
        """Each cluster of the core whose result no longer fits its neighbours', and those."""
        if core[window].all():
            return np.zeros_like(core)
        was, now = self.redrawn.take(window).shapes, result.redrawn.shapes
        spilled = flagged(len(core), window[_spilled(was, now, core[window])])
        both = np.flatnonzero(core | spilled)
        boxes = self.features.shapes.boxes[both]
        near = overlapping(self._surroundings(boxes, both), boxes)
        cluster = components(len(both), *stacked(near))
        return flagged(len(core), both[flagged(len(both), cluster[spilled[both]])[cluster]])

    def _accept(self, part: Features, result: Attempt, window: Ints, done: Bools) -> Bools:
        """Returns the features to check: those that were at fault, or are now drawn otherwise."""
        inner, anew = np.flatnonzero(done), set(window[done].tolist())
        was, now = self.redrawn.shapes.take(window[inner])[0], result.redrawn.take(inner)
        due = window[inner][differing(was, now.shapes) | (self.tried[window[inner]] > 0)]
        self.redrawn = self.redrawn.replaced(window[inner], now)
        doubts = list(ambiguous(part, result.rivals))
        if self.rules.tolerance is not None:
            doubts += suspects(result.mesh)
        doubts = [each.renumbered(window) for each in doubts]
        self.doubts = [each for each in self.doubts if anew.isdisjoint(each.features)]
        self.doubts += [each for each in doubts if not anew.isdisjoint(each.features)]
        return flagged(len(self.reach), due)

    def _check(self, due: Bools) -> Harm:
        """The harm in and beside some features. The rim of their window cannot be judged."""
        window = self._window(due)
        if not len(window):
            return Harm(window, np.zeros((0, 2)), window)
        part, reach, due = self.features.take(window), self.reach[window], due[window]
        harm = faults(part, self.redrawn.take(window), reach, self.find_faults, self.poll)
        outlines = Outlines.of(part.shapes, part.space)
        beside = outlines[due[outlines.shape]].near(harm.place, reach[harm.shape]).place
        harm = taken(harm, due[harm.shape] | flagged(len(harm.shape), beside))
        return harm._replace(shape=window[harm.shape])

    def _withhold(self, result: Attempt, window: Ints, harm: Harm) -> Bools:
        """Returns the features to work again: those at fault, and those that share its cause."""
        features, reach, count = self.joining.features, self.reach[window], len(self.reach)
        at_fault = flagged(count, window[harm.shape])
        spread = np.array(SPREADS).take(self.tried[window[harm.shape]], mode="clip")
        vertex, corner, helpless = withhold(result, harm, reach, spread)
        self.corners = np.vstack([self.corners, corner])
        rows = members(features.shapes.vertex_start, window)[1]
        hopeless = flagged(count, window[helpless]) | at_fault & (self.tried >= len(SPREADS))
        self.joining = self.joining.without(rows[vertex], np.flatnonzero(hopeless))
        mesh = result.mesh
        at_corner = np.flatnonzero(np.isin(mesh.xy @ (1, 1j), corner @ (1, 1j)))
        passing = mesh.parts_at(np.append(mesh.node_of[mesh.point_of[vertex]], at_corner))
        may_change = ~features.frozen & (~features.held | self.rules.options.node_held)
        again: Bools = at_fault | flagged(count, window[mesh.parts.feature[passing]]) & may_change
        self.tried += again
        return again


def _settled(
    features: Features, reach: Floats, rules: JoinRules, find_faults: FindFaults, poll: Poll
) -> Bools:
    """The precise features that stay within four sd when only the precise ones are reconciled.

    A wide tolerance may join two surveys, but a sketch between them must not be what does it.
    """
    shapes = features.shapes
    sd = np.sqrt(np.maximum.reduceat(major_variance(features.cov), shapes.vertex_start[:-1]))
    limit = PRECISE * (rules.tolerance or 0)
    precise = sd < limit
    part = features.take(np.flatnonzero(precise))
    if features.worst_sd < limit or (part.held | part.frozen).all() or not part.meshed.any():
        return np.zeros_like(precise)
    batch = _Batch(part, reach[precise], rules, find_faults, poll)
    batch.settle()
    changed = np.flatnonzero(batch.redrawn.changed)
    moved = np.flatnonzero(precise)[changed]
    if len(moved):
        shift = outline_shifts(
            shapes.take(moved)[0], batch.redrawn.take(changed).shapes, features.space, poll
        )
        precise[moved[shift > OWN_SDS * sd[moved]]] = False
    return precise


def reconcile_batch(
    features: Features, reach: Floats, rules: JoinRules, find_faults: FindFaults, poll: Poll
) -> tuple[Redrawn, list[BoundaryConflict]]:
    """`reach` is how far each feature may move."""
    features = replace(features, settled=_settled(features, reach, rules, find_faults, poll))
    batch = _Batch(features, reach, rules, find_faults, poll)
    avoided = batch.settle()
    redrawn, conflicts = batch.redrawn, batch.doubts
    if rules.options.keep_shape:
        from geocov.engine.square.reconciled import keep_reconciled  # imports the survey solver

        redrawn, bent = keep_reconciled(
            features, redrawn, reach, rules.tolerance, find_faults, poll
        )
        conflicts += bent
    after = replace(
        features,
        shapes=redrawn.shapes,
        cov=redrawn.cov,
        origin_id=redrawn.origin_id,
        outside=np.zeros(len(redrawn.cov), bool),
    )
    conflicts += left_apart(*meshed(after, rules, poll)[1:], rules, poll)
    return redrawn, conflicts + list(avoided_harm(features.space, avoided, reach))
