"""From a polyline to an adjusted alignment: elements and noise are revised until they agree.

See docs/methods/roads.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from geocov.engine.cov import Bools, Floats
from geocov.engine.progress import Poll
from geocov.engine.road import sketch
from geocov.engine.road.adjust import adjust, shortest
from geocov.engine.road.equations import Equations, Model, undetermined
from geocov.engine.road.identify import FIRST_EXCESS, LEAST_FOR_EXCESS, identify, shows_detail
from geocov.engine.road.layout import Layout
from geocov.engine.road.noise import Noise, Plausible
from geocov.engine.road.prepare import Prepared
from geocov.engine.road.profile import Profile
from geocov.engine.road.residuals import estimate, unrolled
from geocov.engine.road.search import describe, improve
from geocov.engine.road.sequence import lay_out
from geocov.engine.road.sketch import Stroke

MAX_ROUNDS = 5
# Variances that differ by this factor are those of rough points among fine ones.
UNEQUAL = 10
# Corners stand for a bend to within this many sd of a vertex, or this share of the least radius.
CORNER_SD, CORNER_SHARE = 3.0, 0.05
# On a drawn line, a piece between corners that is under this share of the least radius is a slip.
STUB_SHARE = 0.3
# Curves must prove themselves again against errors that correlate this many times farther than the
# points' spacing, and than the errors that they last faced.
LONGER_DRIFT = 10


@dataclass(frozen=True)
class Settler:
    data: Prepared
    plausible: Plausible
    min_radius: float
    kinds: str | None  # a sequence that was given
    poll: Poll

    def settle(self) -> tuple[Model, Noise]:
        """The alignment, in the direction of the input, and the noise that it was adjusted for."""
        data, track, plausible = self.data, self.data.track, self.plausible
        model, noise, backward = self._start()
        # What the elements were last chosen for; nothing, if they were chosen from means of points,
        # or from a polyline that rough points bend by more than the fine ones' errors.
        variance = track.cov[:, 0] + track.cov[:, 2]
        alike = variance.max() < UNEQUAL * variance.min()
        chosen_for = (
            noise if alike and len(data.nodes) == len(track) and len(data.parts) == 1 else None
        )
        doubted = noise.length * (noise.excess > 1)
        model = self._adjusted(model, noise)
        for _ in range(MAX_ROUNDS):
            before, revised = noise, model
            noise = estimate(Equations(model, track), noise, plausible, self.poll)[0]
            noise = noise.at_least(track, plausible.resolution)
            if not (self.kinds or shows_detail(data, noise, plausible, model.kinds)):
                noise = before
                break
            same = chosen_for and noise.resembles(chosen_for, track.spacing, not data.sampled)
            if not self.kinds and not same:
                drifts = noise.length > LONGER_DRIFT * max(track.spacing, doubted)
                if drifts and len(track) >= LEAST_FOR_EXCESS:
                    noise = replace(noise, excess=max(noise.excess, FIRST_EXCESS))
                    doubted = noise.length
                chosen_for, revised = noise, self._revised(model, noise)
            settled = revised is model and noise.resembles(before, track.spacing, not data.sampled)
            if not settled or noise.length != before.length:
                model = self._adjusted(revised, noise)
            if settled:
                break
        return model.reversed() if backward else model, noise

    def _start(self) -> tuple[Model, Noise, bool]:
        data, poll = self.data, self.poll
        first = identify(data, self.plausible, poll)
        profile, backward = first.profile, bool(data.backward)
        strokes = sketch.tidied(first.segments.strokes)
        if self.kinds or shows_detail(data, first.noise, self.plausible, first.segments.kinds):
            layout = improve(profile, sketch.layout_of(strokes), poll)
            if self.kinds:
                layout, backward = self._given(self.kinds, profile, layout)
            strokes = self._described(profile, layout)
            if self.kinds and "C" in self.kinds:
                sharp = [kind == "C" for kind in self.kinds[:: -1 if backward else 1]]
                strokes = sketch.with_corners(strokes, sharp, np.inf)
        rows = data.nodes.vertices
        strokes = self._sharpened(strokes, profile.station[rows], first.noise)
        chain = sketch.laid(strokes, profile.station[rows], data.nodes.points[rows])
        station = data.stations(chain, profile.station)
        return Model.of(sketch.kinds_of(strokes), chain, station, data.track), first.noise, backward

    def _given(self, kinds: str, profile: Profile, found: Layout) -> tuple[Layout, bool]:
        """The given sequence along the profile, and whether it runs against it."""
        senses = (False, True) if self.data.backward is None else (self.data.backward,)
        kinds = kinds.replace("C", "A")
        laid = {b: lay_out(profile, found, kinds[:: -1 if b else 1], self.poll) for b in senses}
        backward = min(senses, key=lambda b: describe(profile, laid[b], self.poll)[1])
        return laid[backward], backward

    def _described(self, profile: Profile, layout: Layout) -> list[Stroke]:
        shape = describe(profile, layout, self.poll)[0]
        return sketch.strokes_of(layout.kinds, np.diff(layout.knots), *shape)

    def _sharpened(self, strokes: list[Stroke], vertices: Floats, noise: Noise) -> list[Stroke]:
        """With corners for bends that are too sharp, or that are drawn as a single vertex."""
        length, _, k0, k1 = np.array([stroke[1:] for stroke in strokes]).T
        tolerance = CORNER_SD * noise.sd(self.data.track)
        sharp: Bools = np.maximum(np.abs(k0), np.abs(k1)) * self.min_radius > 1
        if not (self.data.sampled or self.kinds):
            # An arc of angle θ cuts off its corner by θ s / 8. Vertices up to half its length
            # beyond its ends are near enough to show it.
            middle, cut = np.cumsum(length) - length / 2, np.abs(k0) * length * length / 8
            near = vertices.searchsorted(middle + length) - vertices.searchsorted(middle - length)
            kinds = f"S{sketch.kinds_of(strokes)}S"
            plain = [
                kind == "A" and "S" not in kinds[i : i + 3] for i, kind in enumerate(kinds[1:-1])
            ]
            sharp |= plain & (near < 2) & (cut < tolerance)
        if not sharp.any():
            return strokes
        tolerance = max(tolerance, CORNER_SHARE * self.min_radius)
        return sketch.tidied(sketch.with_corners(strokes, sharp.tolist(), tolerance))

    def _adjusted(self, model: Model, noise: Noise) -> Model:
        """Adjust until no element has vanished or become a corner."""
        track = self.data.track
        stub = max(
            CORNER_SD * noise.sd(track), STUB_SHARE * self.min_radius * (not self.data.sampled)
        )
        for _ in range(MAX_ROUNDS):
            model = adjust(model, track, noise, self.poll)
            strokes = _strokes(model)
            edited = self._sharpened(strokes, np.sort(model.station[track.vertices]), noise)
            if not self.kinds:
                edited = sketch.tidied(edited, 2 * shortest(model), stub)
            if sketch.kinds_of(edited) == model.kinds:
                return model
            model = self._relaid(edited, model)
        raise undetermined()

    def _relaid(self, strokes: list[Stroke], model: Model) -> Model:
        track = self.data.track
        # An arc that has wound itself up becomes corners without end.
        if len(strokes) > len(model.kinds) + 2 * len(track):
            raise undetermined()
        rows = track.vertices[np.argsort(model.station[track.vertices], kind="stable")]
        feet = model.chain.at(model.station[rows], model.element[rows]).point
        chain = sketch.laid(strokes, model.station[rows], feet)
        return Model.of(sketch.kinds_of(strokes), chain, model.station, track)

    def _revised(self, model: Model, noise: Noise) -> Model:
        """Choose the elements again, from the points' offsets from the present ones."""
        track, station = self.data.track, model.station
        profile = unrolled(model, track, noise, self.plausible.resolution)
        now = sketch.layout_of(_strokes(model))
        layout = improve(profile, now, self.poll)
        if layout.kinds == now.kinds:
            return model
        strokes = self._described(profile, layout)
        strokes = self._sharpened(strokes, np.sort(station[track.vertices]), noise)
        return model if sketch.kinds_of(strokes) == model.kinds else self._relaid(strokes, model)


def _strokes(model: Model) -> list[Stroke]:
    chain = model.chain
    return sketch.strokes_of(model.kinds, chain.length, chain.heading, chain.k0, chain.k1)
