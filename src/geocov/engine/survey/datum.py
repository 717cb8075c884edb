"""Inner constraints: where a network lies when fixed and weighted points do not say.

The solver holds such a part still by pinning a few coordinates, which strains nothing. The part is
then laid on its datum points by a similarity, and its covariance follows by Baarda's
S-transformation. Positions and heights are loose apart from each other. The free motions are
(points, axes, defect). See docs/methods/survey.md.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from geocov.engine.cov import Bools, Floats, Ints
from geocov.engine.survey import network as survey
from geocov.engine.survey.naming import undetermined
from geocov.engine.survey.network import DATUM, POSITION, UP, Network, is_anchor
from geocov.engine.tables import components


@dataclass(frozen=True)
class LoosePart:
    """Connected points that can move together without changing any observation."""

    points: Ints
    datum: Ints
    pivot: int | None  # the part's only fixed or weighted point
    turns: bool
    scales: bool
    axes: ClassVar = POSITION

    @property
    def defect(self) -> int:
        return 2 * (self.pivot is None) + self.turns + self.scales

    def _centre(self, xy: Floats) -> Floats:
        centre: Floats = xy[self.datum].mean(axis=0) if self.pivot is None else xy[self.pivot]
        return centre

    def motions(self, places: Floats) -> Floats:
        """(points, 2, defect): the free motions, orthonormal over the datum points."""
        xy = places[:, POSITION]
        centre = self._centre(xy)
        arm = xy[self.points] - centre
        fields = []
        if self.pivot is None:
            fields += [np.broadcast_to(axis, arm.shape) for axis in np.eye(2)]
        if self.turns:
            fields.append(arm[:, ::-1] * (1.0, -1.0))
        if self.scales:
            fields.append(arm)
        motions = np.stack(fields, axis=-1)
        at_datum = motions[self.points.searchsorted(self.datum)]
        unit: Floats = motions / np.sqrt((at_datum**2).sum(axis=(0, 1)))
        return unit

    def pins(self, places: Floats, observations: Ints) -> list[tuple[int, int]]:
        """Coordinates, as point and axis, that stop the free motions and no more."""
        xy = places[:, POSITION]
        # A pin on an undetermined point would make all the others look undetermined.
        count = observations[self.points]
        sound = self.points[count >= np.sort(count)[-2:][0].clip(max=np.median(count))]
        first = sound[count[self.points.searchsorted(sound)].argmax()]
        pins = [(first, 0), (first, 1)] if self.pivot is None else []
        arm = xy[sound] - xy[first if self.pivot is None else self.pivot]
        far = int(np.hypot(*arm.T).argmax())
        along = int(np.abs(arm[far]).argmax())
        axes = [1 - along] * self.turns + [along] * self.scales
        return pins + [(sound[far], axis) for axis in axes]

    def settle(self, places: Floats, given: Floats) -> Floats:
        """The part's points, moved freely to where the datum points shift least."""
        xy, given = places[:, POSITION], given[:, POSITION]
        centre = self._centre(xy)
        home = self._centre(given) if self.pivot is None else centre
        have, want = (xy[self.datum] - centre) @ (1, 1j), (given[self.datum] - home) @ (1, 1j)
        factor = 1 + 0j
        if self.turns or self.scales:
            factor = complex(np.vdot(have, want) / np.vdot(have, have))
            factor = factor if self.turns else factor.real
            factor = factor if self.scales else factor / abs(factor)
        arm = factor * ((xy[self.points] - centre) @ (1, 1j))
        settled: Floats = home + np.column_stack([arm.real, arm.imag])
        return settled


@dataclass(frozen=True)
class LooseHeights:
    """Connected points that can rise together. The methods are those of a LoosePart."""

    points: Ints
    datum: Ints
    axes: ClassVar = UP
    defect: ClassVar = 1

    def motions(self, places: Floats) -> Floats:
        return np.full((len(self.points), 1, 1), len(self.datum) ** -0.5)

    def pins(self, places: Floats, observations: Ints) -> list[tuple[int, int]]:
        return [(self.points[observations[self.points].argmax()], 2)]

    def settle(self, places: Floats, given: Floats) -> Floats:
        settled: Floats = places[self.points, UP] + (given - places)[self.datum, UP].mean()
        return settled


Loose = LoosePart | LooseHeights


def loose_parts(network: Network) -> list[Loose]:
    """The parts that need inner constraints, or an error if datum points cannot supply them."""
    parts: list[Loose] = [*_loose_positions(network.only(network.sees(POSITION)))]
    for points in unheld_heights(network):
        datum = (network.height_role[points] == DATUM) & ~np.isnan(network.height[points])
        parts.append(LooseHeights(points, points[datum]))
    return parts


def unheld_heights(network: Network) -> list[Ints]:
    """The groups of points whose heights are connected, but not to a known one."""
    if not network.spatial:
        return []
    rows = network.sees(UP)
    label = components(len(network.xy), network.station[rows], network.target[rows])
    held = is_anchor(network.height_role) | network.touched(rows & network.absolute)
    roots = np.setdiff1d(label[network.station[rows]], label[held])
    return [np.flatnonzero(label == root) for root in roots]


def _loose_positions(network: Network) -> list[LoosePart]:
    label = components(len(network.xy), *network.pairs.T)
    size, kind = len(label), network.kind

    def has(rows: Bools) -> Bools:
        return np.bincount(label[network.station[rows]], minlength=size) > 0

    vectors = network.component & ~network.absolute
    oriented = has((kind == survey.AZIMUTH) | vectors)
    # Zenith angles tie the scale to the heights, so that it is not the positions' own to change.
    lengths = ~network.angular & ~network.absolute & (network.value != 0)
    scaled = has(lengths | (kind == survey.ZENITH))
    anchor = network.anchor | network.touched(network.absolute)
    if (lost := anchor & (np.bincount(label, network.given, size) == 0)[label]).any():
        raise undetermined(network, lost, "Give a rough position in geom.")
    anchors = np.bincount(label[anchor], minlength=size)
    loose = (anchors == 0) | ((anchors == 1) & ~(oriented & scaled))
    parts = []
    for root in np.flatnonzero(loose & (np.bincount(label, minlength=size) > 1)):
        points = np.flatnonzero(label == root)
        pivot = points[anchor[points]]
        datum = points[(network.role[points] == DATUM) & network.given[points]]
        turns, scales = not oriented[root], not scaled[root]
        part = LoosePart(points, datum, int(pivot[0]) if len(pivot) else None, turns, scales)
        places = len(np.unique(network.xy[np.concatenate([pivot, datum])], axis=0))
        if places < 1 + (turns or scales):
            freedom = ["shift"] * (not len(pivot)) + ["turn"] * turns + ["change scale"] * scales
            raise undetermined(
                network,
                (label == root) & ~network.anchor,
                f"They are free to {' and '.join(freedom)}. Tie them to two points that have "
                "coordinates and the role fixed, weighted or datum.",
            )
        parts.append(part)
    return parts
