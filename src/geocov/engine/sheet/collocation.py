"""Least-squares collocation: the displacement anywhere, from those at some links.

    d = F β + s + n        K = Cs + (own + each link's variance) I
    d̂(q) = f(q) β + c(q)ᵀ K⁻¹ (d - F β)
    var(q) = shared - cᵀ K⁻¹ c + u Q uᴴ        u = f(q) - cᵀ K⁻¹ F        Q = (Fᴴ K⁻¹ F)⁻¹

Places and displacements are complex, x + iy, and (n,). So a similarity is linear in 1 and z, an
affine map in 1, z and its conjugate, and one real K serves both axes. A variance is that of one
axis. See docs/methods/rubbersheet.md.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from geocov.engine.assess.matching import kd_tree
from geocov.engine.cov import Floats, Ints
from geocov.engine.progress import Poll, no_poll
from geocov.engine.tables import firsts, stacked

Complexes = NDArray[np.complex128]

TRENDS = {1: "shift", 2: "similarity", 3: "affine"}  # by their number of complex terms
# Links that are this much narrower than long lie on a line, and cannot fix an affine trend.
LEAST_WIDTH = 0.05
# Up to this many links are solved as one. Of more, each has a patch of its nearest, and a place
# blends the patches of the few links that are nearest to it.
WHOLE, PATCH, BLENDED = 400, 48, 3
# The trend of many links is the mean of those of this many samples.
TREND_SAMPLES = 8
BATCH_PATCHES, BATCH_PLACES = 256, 2048


class PlaneLinks(NamedTuple):
    start: Complexes
    shift: Complexes
    variance: Floats  # of the link's own end


class ErrorModel(NamedTuple):
    """A map's error: a trend, a Matérn signal that neighbours share, and each vertex's own."""

    terms: int
    smooth: bool  # Matérn's order is 3/2, else 1/2
    length: float
    shared: float
    own: float

    def signal(self, a: Complexes, b: Complexes) -> Floats:
        """(..., n, m): the signal's covariance between places (..., n) and (..., m)."""
        return self.at_distance(np.abs(a[..., :, None] - b[..., None, :]))

    def at_distance(self, distance: Floats) -> Floats:
        if not self.smooth:
            return self.shared * np.exp(distance * (-1 / self.length))
        scaled = distance * (3**0.5 / self.length)
        covariance: Floats = self.shared * (1 + scaled) * np.exp(-scaled)
        return covariance


class LeftOut(NamedTuple):
    miss: Complexes  # a link's displacement, less what the others predict
    variance: Floats
    around: Floats  # (links, neighbours): the χ² of its neighbours' misses, if it were not there


def as_complex(xy: Floats) -> Complexes:
    return xy[..., 0] + 1j * xy[..., 1]


def as_xy(z: Complexes) -> Floats:
    return np.stack([z.real, z.imag], axis=-1)


def squared(z: Complexes) -> Floats:
    return z.real**2 + z.imag**2


def trend_basis(z: Complexes, around: Complexes, terms: int) -> Complexes:
    """(..., terms): F, centred on some places and scaled to their spread."""
    centre = around.mean()
    z = (z - centre) / (np.sqrt(squared(around - centre).mean()) or 1.0)
    return np.stack([np.ones_like(z), z, z.conj()][:terms], axis=-1)


def possible_trends(start: Complexes, spare: int) -> list[int]:
    """Those that the links fix, with some links to spare."""
    narrow, wide = np.linalg.eigvalsh(np.cov(as_xy(start).T, bias=True))
    most = 3 if narrow > LEAST_WIDTH**2 * wide else 2 if wide > 0 else 1
    return list(range(1, max(min(most, len(start) - spare), 1) + 1))


def _real_times(matrix: Floats, columns: Complexes) -> Complexes:
    """Spares numpy a complex copy of the matrix."""
    return (matrix @ np.ascontiguousarray(columns).view(np.float64)).view(np.complex128)


class Collocation:
    def __init__(self, links: PlaneLinks, model: ErrorModel, poll: Poll = no_poll) -> None:
        self.links, self.model, self.poll = links, model, poll
        self.count = len(links.start)
        self._basis = self.basis(links.start)
        self.trend, self._trend_cov = self._fit_trend()
        # (links, 1 + terms): what is weighed by cᵀ K⁻¹.
        self._columns = np.column_stack([links.shift - self._basis @ self.trend, self._basis])

    def basis(self, z: Complexes) -> Complexes:
        return trend_basis(z, self.links.start, self.model.terms)

    @cached_property
    def _tree(self) -> Any:
        return kd_tree(as_xy(self.links.start))

    def nearest(self, z: Complexes, count: int) -> tuple[Floats, Ints]:
        """(n, count): the distances and numbers of the nearest links, or of all."""
        distance, link = self._tree.query(as_xy(z), np.arange(min(count, self.count)) + 1)
        return distance, link

    def _system(self, link: Ints) -> Floats:
        """(..., k, k): K for links (..., k)."""
        start, each = self.links.start[link], np.arange(link.shape[-1])
        system = self.model.signal(start, start)
        system[..., each, each] += self.model.own + self.links.variance[link]
        return system

    def _fit_trend(self) -> tuple[Complexes, Complexes]:
        """β and Q. Samples of one signal are far from independent, so Q is that of one."""
        step, fits = -(-self.count // WHOLE) if self.model.shared else 1, []
        for first in range(min(step, TREND_SAMPLES)):
            link = np.arange(first, self.count, step)
            basis = self._basis[link]
            if self.model.shared:
                weighted = _real_times(np.linalg.inv(self._system(link)).astype(np.float64), basis)
            else:
                weighted = basis / (self.model.own + self.links.variance[:, None])
            cov = np.linalg.pinv(weighted.conj().T @ basis, hermitian=True)
            fits.append((cov @ (weighted.conj().T @ self.links.shift[link]), cov))
        return np.mean([fit[0] for fit in fits], axis=0), fits[0][1].astype(np.complex128)

    def _trend_variance(self, u: Complexes) -> Floats:
        variance: Floats = (u @ self._trend_cov * u.conj()).real.sum(axis=-1)
        return variance

    @cached_property
    def _whole(self) -> Floats:
        return self._whitening(np.arange(self.count))

    def _whitening(self, link: Ints) -> Floats:
        """(..., k, k): L⁻¹, where K = L Lᵀ."""
        return np.linalg.inv(np.linalg.cholesky(self._system(link))).astype(np.float64, copy=False)

    def _patches(self, patch: Ints) -> Iterator[tuple[Ints, Ints, Floats]]:
        """For rows that each name a patch: some rows of one patch, its links and its L⁻¹."""
        if self.count <= WHOLE:
            for first in range(0, len(patch), BATCH_PLACES):
                self.poll("evaluating the sheet", first / len(patch))
                rows = np.arange(first, min(first + BATCH_PLACES, len(patch)))
                yield rows, np.arange(self.count), self._whole
            return
        order = np.argsort(patch, kind="stable")
        starts = np.append(np.flatnonzero(firsts(patch[order])), len(order))
        for first in range(0, len(starts) - 1, BATCH_PATCHES):
            some = starts[first : first + BATCH_PATCHES + 1]
            links = self.nearest(self.links.start[patch[order[some[:-1]]]], PATCH)[1]
            for k, whitening in enumerate(self._whitening(links)):
                for at in range(some[k], some[k + 1], BATCH_PLACES):
                    self.poll("evaluating the sheet", at / len(order))
                    yield order[at : min(at + BATCH_PLACES, some[k + 1])], links[k], whitening

    def _weighed(self, z: Complexes, link: Ints, whitening: Floats) -> tuple[Floats, Complexes]:
        """(n, k) L⁻¹ c, and (n, 1 + terms) cᵀ K⁻¹ (d - F β) and cᵀ K⁻¹ F."""
        white = self.model.signal(z, self.links.start[link]) @ whitening.T
        return white, _real_times(white, _real_times(whitening, self._columns[link]))

    def _blend(self, z: Complexes) -> tuple[Ints, Floats]:
        """(n, k) patches and their weights, each of which is zero where its patch drops out."""
        if self.count <= WHOLE:
            return np.zeros((len(z), 1), np.int64), np.ones((len(z), 1))
        distance, patch = self.nearest(z, BLENDED + 1)
        weight = distance[:, -1:] - distance[:, :-1] + 1e-12 * self.model.length
        return patch[:, :-1], weight / weight.sum(axis=1, keepdims=True)

    def predict(self, z: Complexes) -> tuple[Complexes, Floats]:
        """The displacement at some places, and its variance, without a vertex's own error."""
        u = self.basis(z)
        shift, variance = u @ self.trend, np.full(len(z), self.model.shared)
        if self.model.shared:
            patch, weight = self._blend(z)
            for rows, link, whitening in self._patches(patch.ravel()):
                at, share = rows // patch.shape[1], weight.ravel()[rows]
                white, sums = self._weighed(z[at], link, whitening)
                shift[at] += share * sums[:, 0]
                u[at] -= share[:, None] * sums[:, 1:]
                variance[at] -= share * np.einsum("ij,ij->i", white, white)
        return shift, variance.clip(0) + self._trend_variance(u)

    def left_out(self, chosen: Ints, neighbours: int = 0) -> LeftOut:
        """What the other links say of each chosen one.

        With P = K⁻¹ - K⁻¹ F Q Fᴴ K⁻¹, link i is missed by (P d)_i / P_ii, with variance 1 / P_ii.
        Taking i out of P by one step of elimination gives the same for its neighbours without it.
        """
        found = []
        for first in range(0, len(chosen), BATCH_PATCHES):
            self.poll("checking the links", first / len(chosen))
            some = chosen[first : first + BATCH_PATCHES]
            column, diagonal, pull = self._precisions(some, neighbours + 1)
            miss, variance = pull[:, 0] / diagonal[:, 0], 1 / diagonal[:, 0]
            pull = pull[:, 1:] - column[:, 1:] * miss[:, None]
            rest = diagonal[:, 1:] - squared(column[:, 1:]) * variance[:, None]
            found.append((miss, variance, squared(pull) / np.maximum(rest, 1e-9 * diagonal[:, 1:])))
        return LeftOut(*stacked(found))

    def _around(self, chosen: Ints, count: int) -> Ints:
        """(n, count): each chosen link, and then those nearest to it."""
        link = self.nearest(self.links.start[chosen], count)[1]
        link = np.where(link == chosen[:, None], link[:, :1], link)
        link[:, 0] = chosen
        return link

    def _precisions(self, chosen: Ints, count: int) -> tuple[Complexes, Floats, Complexes]:
        """(n, count): P_ji, P_jj and (P d)_j, for each chosen link i and the links j around it."""
        link = self._around(chosen, count)
        if not self.model.shared:
            diagonal = 1 / (self.model.own + self.links.variance[link])
            column, sums = (
                diagonal * (link == link[:, :1]),
                diagonal[..., None] * self._columns[link],
            )
        elif self.count <= WHOLE:
            inverse = self._whole.T @ self._whole
            column, diagonal = inverse[link, link[:, :1]], inverse[link, link]
            sums = _real_times(inverse, self._columns)[link]
        else:  # one link of so many hardly moves the trend, so that stays as it is
            link, each = self._around(chosen, PATCH), np.arange(count)
            rows = np.linalg.solve(self._system(link), np.eye(PATCH, count)[None])
            rows = rows.swapaxes(1, 2).astype(np.float64)
            pull = _real_times(rows, self._columns[link, :1])[..., 0]
            return rows[:, :, 0].astype(np.complex128), rows[:, each, each], pull
        u = sums[..., 1:]
        column = column - (u @ self._trend_cov * u[:, :1].conj()).sum(axis=-1)
        # P_jj is zero for a link that the trend cannot do without.
        return column, np.maximum(diagonal - self._trend_variance(u), 1e-9 * diagonal), sums[..., 0]

    def joint(self, z: Complexes) -> Complexes:
        """(n, n): the covariance of the errors of the predictions at some places."""
        cov, u = self.model.signal(z, z), self.basis(z)
        if self.model.shared:
            if self.count <= WHOLE:
                link, whitening = np.arange(self.count), self._whole
            else:
                ranked = self.nearest(z, PATCH)[1].T.ravel()
                link = ranked[np.sort(np.unique(ranked, return_index=True)[1])[:WHOLE]]
                whitening = self._whitening(link)
            white, sums = self._weighed(z, link, whitening)
            cov, u = cov - white @ white.T, u - sums[:, 1:]
        return cov + u @ self._trend_cov @ u.conj().T

    def pairs(self, a: Complexes, b: Complexes) -> Complexes:
        """(n, 2, 2): the same for n pairs of places."""
        z = np.column_stack([a, b])
        cov, u = self.model.signal(z, z), self.basis(z)
        if self.model.shared:
            for rows, link, whitening in self._patches(self._blend((a + b) / 2)[0][:, 0]):
                white, sums = self._weighed(z[rows].ravel(), link, whitening)
                white = white.reshape(len(rows), 2, -1)
                cov[rows] -= white @ white.swapaxes(1, 2)
                u[rows] -= sums[:, 1:].reshape(len(rows), 2, -1)
        return cov + u @ self._trend_cov @ u.conj().swapaxes(1, 2)
