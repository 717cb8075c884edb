"""Finds which corner of a map is which control point.

A corner at residual r from where the sheet expects a control point's partner has the odds

    share / (1 - share) * N(r; variance) / density

where `share` of the control points have a partner, and unrelated corners lie at that density. The
first sheet is the likeliest of many trial shifts and similarities. Links and sheet are then found
from each other in turn. Places are complex and (n,). See docs/methods/rubbersheet.md.
"""

from typing import NamedTuple

import numpy as np

from geocov.engine.assess.matching import VertexPairs, availability, kd_tree
from geocov.engine.chi2 import CHI2_99, CHI2_9999
from geocov.engine.cov import Bools, Floats, Ints
from geocov.engine.errors import InputError
from geocov.engine.progress import Poll
from geocov.engine.sheet.collocation import Complexes, PlaneLinks, as_xy, squared
from geocov.engine.sheet.few_links import LEAST_FOR_SCATTER
from geocov.engine.sheet.fit import fit_sheet
from geocov.engine.tables import best_of, flagged

# Trials are drawn from the so many nearest corners of a sample of the control points.
SHIFTS, SIMILARITIES, TRIAL_CORNERS, SAMPLE = 500, 1500, 32, 200
# The best trials are refined, each starting from the likeliest of these sds, in tolerances.
REFINED, REFINEMENTS, SDS = 64, 5, 0.5 ** np.arange(2, 8)
KINDS = 4  # of shift, along one tolerance
# The log odds by which the best trial must beat chance; the best of so many gains 9 by luck.
SIGNIFICANT = 12.0
RIVAL_SCORE = 0.75  # a trial with this share of the best score may be as good
# Without such a trial, up to this many control points are linked to their only plausible corners.
FEW = 12
ROUNDS, RIVALS, DENSITY_CORNERS, FITTED_LINKS = 4, 4, 8, 2000
# A link shapes the sheet if it is likelier than not, and fixes its own vertex if it is this sure.
SURE = 0.9


class FoundLinks(NamedTuple):
    corner: Ints
    control: Ints
    sure: Bools


def find_links(
    corners: Complexes, control: PlaneLinks, tolerance: float, stated: float, poll: Poll
) -> FoundLinks:
    """`control` has places and variances only. Corners are sorted by place; so are the links."""
    search = _Search(corners, control, tolerance, poll)
    if not len(search.reached):
        return FoundLinks(search.reached, search.reached, search.reached > 0)
    start = search.first_sheet(stated)
    if start is None:
        return search.plain_links(max(stated, tolerance**2 / CHI2_99))
    (shift, variance), share = start, 0.5
    found, chance = search.links(shift, variance, share)
    for _ in range(ROUNDS):
        if len(found.corner) < LEAST_FOR_SCATTER:
            break
        share = float(np.clip(chance / len(shift), 0.05, 0.95))
        corner, point = (each[:: len(each) // FITTED_LINKS + 1] for each in found[:2])
        ends = search.xy[point] - corners[corner]
        fit = fit_sheet(PlaneLinks(corners[corner], ends, search.variance[point]), stated, poll)
        shift, *parts = fit.sheet.predict(search.xy - shift)
        variance = np.add(*parts)
        shift[point], variance[point] = ends - fit.miss, fit.variance  # no link vouches for itself
        last, (found, chance) = found, search.links(shift, variance, share)
        if np.array_equal(last[:2], found[:2]):
            break
    return found._replace(control=search.reached[found.control])


def _winner(scores: Floats, paired: Bools, offset: Complexes, stated: float) -> int:
    """The best trial. `paired` and `offset` are (trials, points).

    On a regular grid another may pair as many points with other corners, and then its score
    differs by noise alone. Only the stated error can decide between those.
    """
    best, count = scores.argmax(), paired.sum(axis=1)
    tied = (count >= count[best] - 1) & (scores > RIVAL_SCORE * scores[best])
    size = (squared(offset) * paired).sum(axis=1) / count.clip(1)
    for among in tied, tied & (size <= CHI2_9999 * stated):
        k = np.where(among, scores, -np.inf).argmax()
        alike = 2 * (paired[k] & (offset == offset[k])).sum(axis=1) > count[k]
        if among.any() and alike[among].all():
            return int(k)
    raise InputError(
        "the reference fits the layer in more than one place, as on a regular grid",
        "Give a tolerance below half the spacing, add control at the grid's edges, or draw links.",
    )


class _Search:
    """The control points that have a corner within the tolerance."""

    def __init__(
        self, corners: Complexes, control: PlaneLinks, tolerance: float, poll: Poll
    ) -> None:
        self.corners, self.tolerance, self.poll = corners, tolerance, poll
        self.tree, count = kd_tree(as_xy(corners)), min(DENSITY_CORNERS, len(corners))
        near, far = self.tree.query(as_xy(control.start), [1, count])[0].T
        self.reached = np.flatnonzero(near <= tolerance)
        self.xy, self.variance = control.start[self.reached], control.variance[self.reached]
        self.density = count / (np.pi * np.maximum(far[self.reached], tolerance or 1e-9) ** 2)

    def _near(self, z: Complexes, count: int) -> Ints:
        """(..., count): the nearest corners."""
        self.poll("finding links", 0)
        corner: Ints = self.tree.query(as_xy(z), np.arange(min(count, len(self.corners))) + 1)[1]
        return corner

    def _odds(self, point: Ints, offset: Complexes, shift: Complexes, variance: Floats) -> Floats:
        """At even shares."""
        variance = variance + self.variance[point] + (1e-6 * self.tolerance) ** 2 + 1e-30
        normal = np.exp(-squared(offset - shift) / (2 * variance)) / (2 * np.pi * variance)
        odds: Floats = normal / self.density[point] * (np.abs(offset) <= self.tolerance)
        return odds

    def _trials(self, some: Ints, z: Complexes) -> Complexes:
        """(trials, 2): the shift at z = 0, and its change with z."""
        offset = self.xy[some, None] - self.corners[self._near(self.xy[some], TRIAL_CORNERS)]
        point, rank = np.nonzero(np.abs(offset) <= self.tolerance * (1 + 1e-9))
        offset, z = offset[point, rank], z[point]
        a, b = np.random.default_rng(0).integers(len(z), size=(2, SHIFTS + SIMILARITIES))
        b[:SHIFTS] = a[:SHIFTS]
        apart = z[a] != z[b]
        slope = (offset[b] - offset[a]) * apart / np.where(apart, z[b] - z[a], 1)
        return np.unique(np.column_stack([offset[a] - slope * z[a], slope]), axis=0)

    def first_sheet(self, stated: float) -> tuple[Complexes, Floats] | None:
        """Each point's shift and variance by the likeliest similarity, if that is not luck."""
        if len(self.xy) < LEAST_FOR_SCATTER:
            return None
        some = np.random.default_rng(0).permutation(len(self.xy))[:SAMPLE]
        z = self.xy - self.xy.mean()
        basis = np.column_stack([np.ones(len(z)), z / np.abs(z).max()])

        def partners(trials: Complexes) -> tuple[Complexes, Complexes]:
            shift = trials @ basis[some].T
            return self.xy[some] - self.corners[self._near(self.xy[some] - shift, 1)[..., 0]], shift

        def score(odds: Floats) -> Floats:
            """Without the two best points, which any similarity can suit."""
            total: Floats = np.sort(np.log((1 + odds) / 2), axis=-1)[..., :-2].sum(axis=-1)
            return total

        trials, variances = self._trials(some, basis[some, 1]), (SDS * self.tolerance) ** 2
        offset, shift = partners(trials)
        scores = np.array([score(self._odds(some, offset, shift, each)) for each in variances])
        order = np.argsort(-scores.max(axis=0))
        # The best of each kind of shift comes first, so that a rival is refined as well.
        kind = np.unique(
            (trials[order, 0] * KINDS / (self.tolerance or 1)).round(), return_index=True
        )[1]
        best = order[np.argsort(~flagged(len(order), np.sort(kind)[: REFINED // 2]), kind="stable")]
        best = best[:REFINED]
        offset, shift, variance = offset[best], shift[best], variances[scores.argmax(axis=0)[best]]
        for _ in range(REFINEMENTS):
            odds = self._odds(some, offset, shift, variance[:, None])
            weight = odds / (1 + odds) + 1e-12
            weighted = basis[some].conj().T * weight[:, None]
            trials = (np.linalg.pinv(weighted @ basis[some]) @ weighted @ offset[..., None])[..., 0]
            offset, shift = partners(trials)
            variance = (weight * squared(offset - shift)).sum(axis=1) / 2
            variance /= np.maximum(weight.sum(axis=1) - 2, 1)
        odds = self._odds(some, offset, shift, variance[:, None])
        if (scores := score(odds)).max() < SIGNIFICANT:
            return None
        k = _winner(scores, odds > 1, offset, stated)
        return basis @ trials[k], np.full(len(z), 2 * variance[k])  # it knows only a similarity

    def _pairs(self, shift: Complexes, variance: Floats) -> tuple[Ints, Ints, Floats]:
        near = self._near(self.xy - shift, RIVALS)
        corner, point = near.ravel(), np.arange(len(near)).repeat(near.shape[1])
        offset = self.xy[point] - self.corners[corner]
        return corner, point, self._odds(point, offset, shift[point], variance[point])

    def _likeliest(self, corner: Ints, point: Ints, odds: Floats) -> tuple[FoundLinks, float]:
        """The links, one to one, and the number of true pairs to expect."""
        pairs = VertexPairs(corner, point, np.empty((len(odds), 0)))
        free = availability(pairs, odds, lambda: self.poll("finding links", 1))
        chance = free * odds / (1 + odds)
        best = np.intersect1d(best_of(corner, -chance), best_of(point, -chance))
        best = best[chance[best] > 0.5]
        best = best[np.argsort(corner[best])]
        return FoundLinks(corner[best], point[best], chance[best] > SURE), float(chance.sum())

    def links(self, shift: Complexes, variance: Floats, share: float) -> tuple[FoundLinks, float]:
        corner, point, odds = self._pairs(shift, variance)
        return self._likeliest(corner, point, odds * share / (1 - share))

    def plain_links(self, variance: float) -> FoundLinks:
        """For a few control points, which the tolerance vouches for: those without a rival."""
        count = len(self.xy)
        corner, point, odds = self._pairs(np.zeros(count, np.complex128), np.full(count, variance))
        found = self._likeliest(corner, point, 1e6 * odds)[0]
        keep = found.sure & (count <= FEW)
        return FoundLinks(found.corner[keep], self.reached[found.control[keep]], found.sure[keep])
