"""Which features lie round some others.

Nearness is between *spans*. Most features are one span, whose box is the feature's own, grown by
how far it may move. A road or river has many, so it does not make all its neighbours each other's.
"""

import numpy as np

from geocov.engine.boxes import BoxTree, around, overlapping
from geocov.engine.cov import Floats, Ints
from geocov.engine.outlines import Outlines
from geocov.engine.progress import Poll
from geocov.engine.reconcile.rules import JoinRules
from geocov.engine.shapes import Shapes, offsets, ranges
from geocov.engine.tables import best_of, components, firsts, flagged, members, stacked
from geocov.engine.tiles.packed import PackedFeatures, lots
from geocov.engine.vectors import blend, norm

# A feature is long if its box meets more than this many that are this many times smaller.
CROWD, SMALLER = 32, 4
# Pairs of features are held until there are this many, and then reduced to groups.
MAX_HELD_PAIRS = 2_000_000
STAGE = "cutting into tiles"


def united(boxes: Floats, first: Ints) -> Floats:
    """The box round each run of boxes."""
    low, high = np.minimum.reduceat(boxes[:, :2], first), np.maximum.reduceat(boxes[:, 2:], first)
    return np.hstack([low, high])


def _grown(packed: PackedFeatures, rules: JoinRules) -> tuple[Shapes, Floats, Floats]:
    """The shapes; for each vertex its margin, and twice that in x and y, as both sides move."""
    shapes = packed.shapes
    margin = rules.margin(packed.cov(), packed.generalization[shapes.vertex_shape] ** 2)
    return shapes, margin, 2 * margin[:, None] / packed.space.scale(shapes.xy)


def _spans(shapes: Shapes, pad: Floats, step: Floats, most: Ints) -> tuple[Ints, Floats]:
    """The shape and box of stretches about a step long, or of about the most for each shape."""
    shape, here = shapes.vertex_shape, np.arange(len(shapes.xy))
    ahead = here + flagged(len(here), shapes.segments)
    length = norm(shapes.xy[ahead] - shapes.xy)
    step = np.maximum(step, np.bincount(shape, length) / most).clip(1e-300)
    steps = length / step[shape]
    count = np.ceil(steps).clip(1).astype(np.int64)
    k, nth = np.repeat(here, count), ranges(0 * count, count)
    start, end = (blend(shapes.xy[k], shapes.xy[ahead[k]], n / count[k]) for n in (nth, nth + 1))
    boxes = around(start, end, np.maximum(pad[k], pad[ahead[k]]))
    first = np.flatnonzero(firsts(shapes.vertex_path[k], np.floor(np.cumsum((steps / count)[k]))))
    return shape[k[first]], united(boxes, first)


class Neighbours:
    """For each feature `boxes`, `size`, `group` and `is_long`; for each span `feature` and `box`.

    Features of different groups have no bearing on each other.
    """

    def __init__(self, packed: PackedFeatures, rules: JoinRules, poll: Poll) -> None:
        self._packed, self._poll, count = packed, poll, len(packed.shapes)
        self.boxes, margin = np.empty((count, 4)), np.empty(count)
        for lot in lots(packed.shapes, np.arange(count)):
            poll(STAGE, 0.0)
            shapes, own, pad = _grown(packed.take(lot), rules)
            first = shapes.vertex_start[:-1]
            self.boxes[lot] = united(around(shapes.xy, shapes.xy, pad), first)
            margin[lot] = np.maximum.reduceat(own, first)
        self.size = norm(self.boxes[:, 2:] - self.boxes[:, :2])
        self.group, crowd, typical = self._survey()
        self.is_long = crowd > CROWD

        short, self._long = np.flatnonzero(~self.is_long), np.flatnonzero(self.is_long)
        spans = [(short, self.boxes[short])]
        for lot in lots(packed.shapes, self._long):
            poll(STAGE, 0.0)
            shapes, _, pad = _grown(packed.take(lot), rules)
            shape, boxes = _spans(shapes, pad, typical[lot], 4 * crowd[lot])
            spans.append((lot[shape], boxes))
        feature, box = stacked(spans)
        order = np.argsort(feature, kind="stable")
        self.feature: Ints = feature[order]
        self.box: Floats = box[order]
        self.starts = offsets(np.bincount(feature, minlength=count))
        self._tree = BoxTree(self.box)

        # Without a tolerance, a feature may move as far as the worst one in its box explains.
        self._worst = np.arange(count)
        for i, j in overlapping(self.boxes[self._long], self.boxes) if np.ptp(margin) else ():
            i, j = np.tile(self._long[i], 2), np.append(self._worst[self._long[i]], j)
            best = best_of(i, -margin[j])
            self._worst[i[best]] = j[best]

    def _survey(self) -> tuple[Ints, Ints, Floats]:
        """Each feature's group; how many far smaller ones its box meets; and their mean size."""
        count, size = len(self.size), self.size
        group, crowd, total = np.arange(count), np.zeros(count, np.int64), np.zeros(count)
        held = [(group[:0], group[:0])]
        for i, j in overlapping(self.boxes):
            self._poll(STAGE, 0.0)
            for large, small in (i, j), (j, i):
                k = np.flatnonzero(size[large] > SMALLER * size[small])
                np.add.at(crowd, large[k], 1)
                np.add.at(total, large[k], size[small[k]])
            apart = group[i] != group[j]
            held.append((group[i[apart]], group[j[apart]]))
            if sum(len(a) for a, _ in held) > MAX_HELD_PAIRS:
                group, held = components(count, *stacked(held))[group], held[:1]
        return components(count, *stacked(held))[group], crowd, total / crowd.clip(1)

    def spans_of(self, features: Ints) -> Ints:
        return members(self.starts, features)[1]

    def meeting(self, boxes: Floats) -> tuple[Ints, Ints]:
        """Each pair of one of the boxes and a span that it meets."""
        i, span = stacked(overlapping(boxes, self._tree))
        return i, span

    def widened(self, spans: Ints, rings: int) -> Ints:
        """With their neighbours, those with theirs, and so on."""
        reached = flagged(len(self.box), spans)
        for _ in range(rings):
            self._poll(STAGE, 0.0)
            near = self.meeting(self.box[spans])[1]
            spans = np.unique(near[~reached[near]])
            if not len(spans):
                break
            reached[spans] = True
        return np.flatnonzero(reached)

    def window(self, spans: Ints) -> Ints:
        """The features of some spans, and the long polygons that they lie within."""
        chosen, boxes = flagged(len(self.size), self.feature[spans]), self.box[spans]
        absent = self._long[~chosen[self._long]]
        whole = united(boxes, np.array([0]))
        absent = np.sort(absent[stacked(overlapping(self.boxes[absent], whole))[0]])
        for lot in lots(self._packed.shapes, absent):
            self._poll(STAGE, 0.0)
            outlines = Outlines.of(self._packed.shapes.take(lot)[0], self._packed.space, lot)
            if outlines.ring.any():
                chosen[outlines.covering((boxes[:, :2] + boxes[:, 2:]) / 2)[1]] = True
        chosen[self._worst[chosen]] = True
        return np.flatnonzero(chosen)
