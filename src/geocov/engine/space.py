"""Lengths on a grid and on longitude/latitude, where they are metres on WGS 84.

Places are (..., 2), and Jacobians (..., 2, 2). See docs/methods/propagation.md.
"""

from dataclasses import dataclass

import numpy as np

from geocov.engine.cov import Floats, transform
from geocov.engine.errors import InputError

RADIUS = 6378137.0
FLATTENING = 1 / 298.257223563
E2 = FLATTENING * (2 - FLATTENING)
# Coordinates that differ by 64 units in the last place of the largest differ by rounding only.
SLACK = 2.0**-46


def metres_per_degree(latitude: Floats) -> Floats:
    """(..., 2): the length of a degree of longitude and of latitude."""
    phi = np.radians(latitude)
    w2 = 1 - E2 * np.sin(phi) ** 2
    normal = RADIUS / np.sqrt(w2) * np.pi / 180
    return np.stack([normal * np.cos(phi), normal * (1 - E2) / w2], axis=-1)


def geocentric(lonlat: Floats, radius: float = RADIUS, e2: float = E2) -> Floats:
    """(n, 3): X, Y and Z of places on an ellipsoid."""
    lam, phi = np.radians(lonlat).T
    normal = radius / np.sqrt(1 - e2 * np.sin(phi) ** 2)
    ring, z = normal * np.cos(phi), normal * (1 - e2) * np.sin(phi)
    return np.column_stack([ring * np.cos(lam), ring * np.sin(lam), z])


def wrap(angle: Floats, period: Floats | float = 360) -> Floats:
    """The equal angle that is nearest to zero."""
    return angle - period * np.round(angle / period)


@dataclass(frozen=True)
class Space:
    """Short offsets between coordinates, anywhere in a layer however far it reaches."""

    geographic: bool = False
    largest: float = 0.0  # the largest coordinate of the whole, for work on a part of it

    def slack(self, xy: Floats) -> float:
        """By how much coordinates such as these may differ through rounding alone."""
        return SLACK * (self.largest or float(np.abs(xy).max()))

    def check(self, xy: Floats, name: str) -> None:
        """Refuse coordinates that are not on the globe."""
        if self.geographic and (np.abs(xy[:, 1]) > 90).any():
            raise InputError(
                f"{name} has a latitude beyond 90 degrees",
                "x is longitude and y is latitude; check the SRID and the axis order.",
            )

    def offset(self, start: Floats, end: Floats) -> Floats:
        """East and north from start to end, the short way round the antimeridian."""
        step = end - start
        if not self.geographic:
            return step
        step[..., 0] = wrap(step[..., 0])
        return step * metres_per_degree((start[..., 1] + end[..., 1]) / 2)

    def distance(self, start: Floats, end: Floats) -> Floats:
        step = self.offset(start, end)
        return np.hypot(step[..., 0], step[..., 1])

    def move(self, start: Floats, offset: Floats) -> Floats:
        """Where an offset leads. A longitude within ±180° stays within it."""
        if not self.geographic:
            return start + offset
        latitude = start[..., 1]
        middle = latitude + offset[..., 1] / metres_per_degree(latitude)[..., 1] / 2
        end = start + offset / metres_per_degree(middle)
        end[..., 0] = np.where(np.abs(start[..., 0]) <= 180, wrap(end[..., 0]), end[..., 0])
        return end

    def scale(self, xy: Floats) -> Floats:
        """(..., 2): the length of a unit of x and of y at each place."""
        return metres_per_degree(xy[..., 1]) if self.geographic else np.ones_like(xy)

    def beside(self, xy: Floats, near: Floats) -> Floats:
        """The same places, written on the side of the antimeridian where `near` is."""
        if not self.geographic:
            return xy
        return xy + np.round((near - xy) / 360) * (360, 0)

    def cartesian(self, xy: Floats) -> Floats:
        """Coordinates whose straight distances are true ones, for neighbour searches."""
        return geocentric(xy) if self.geographic else xy


def _conformal_latitude(phi: Floats) -> Floats:
    e = np.sqrt(E2)
    return np.arctan(np.sinh(np.arcsinh(np.tan(phi)) - e * np.arctanh(e * np.sin(phi))))


class Plane:
    """A plane around some coordinates, for work that needs one.

    On a grid it only moves the origin. On longitude/latitude it is a stereographic projection in
    metres, true to 1e-4 within 125 km of its centre. A round trip is not exact to the last bit,
    so keep the original coordinates of vertices that do not move.
    """

    def __init__(self, xy: Floats, geographic: bool) -> None:
        self.geographic = geographic
        if not geographic:
            self.origin = np.round((xy.min(axis=0) + xy.max(axis=0)) / 2)
            return
        cloud = geocentric(xy)
        x, y, z = (cloud.min(axis=0) + cloud.max(axis=0)) / 2
        self.origin = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y) * (1 - E2))])
        self._wraps = bool((np.abs(xy[:, 0]) <= 180).all())
        if not self._wraps:
            self.origin[0] = xy[0, 0] + wrap(self.origin[0] - xy[0, 0])
        chi = _conformal_latitude(np.radians(self.origin[1]))
        self._sin, self._cos = np.sin(chi), np.cos(chi)
        self._radius = np.degrees(metres_per_degree(self.origin[1])[0]) / self._cos

    def _sphere(self, xy: Floats) -> tuple[Floats, Floats, Floats]:
        """Longitude from the centre, conformal latitude, and the projection's radial factor."""
        lam = np.radians(xy[..., 0] - self.origin[0])
        chi = _conformal_latitude(np.radians(xy[..., 1]))
        nearness = self._sin * np.sin(chi) + self._cos * np.cos(chi) * np.cos(lam)
        return lam, chi, 2 * self._radius / (1 + nearness)

    def forward(self, xy: Floats) -> Floats:
        if not self.geographic:
            moved: Floats = xy - self.origin
            return moved
        lam, chi, k = self._sphere(xy)
        north = self._cos * np.sin(chi) - self._sin * np.cos(chi) * np.cos(lam)
        return np.stack([k * np.cos(chi) * np.sin(lam), k * north], axis=-1)

    def inverse(self, plane: Floats) -> Floats:
        if not self.geographic:
            moved: Floats = plane + self.origin
            return moved
        u, v = plane[..., 0] / (2 * self._radius), plane[..., 1] / (2 * self._radius)
        up = 1 - u * u - v * v
        front, polar = up * self._cos - 2 * v * self._sin, up * self._sin + 2 * v * self._cos
        chi = np.arctan2(polar, np.hypot(front, 2 * u))
        phi = chi
        for _ in range(8):  # each pass gains two digits
            phi = phi + chi - _conformal_latitude(phi)
        longitude = self.origin[0] + np.degrees(np.arctan2(2 * u, front))
        return np.stack([wrap(longitude) if self._wraps else longitude, np.degrees(phi)], axis=-1)

    def into(self, xy: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """Points and their covariances in the plane."""
        return self.forward(xy), transform(cov, self.jacobian(xy))

    def out_of(self, plane: Floats, cov: Floats) -> tuple[Floats, Floats]:
        xy = self.inverse(plane)
        return xy, transform(cov, self.to_ground(xy)) if self.geographic else cov

    def to_ground(self, xy: Floats) -> Floats:
        """(..., 2, 2): from the plane's axes to east and north at some original coordinates."""
        return np.linalg.inv(self.jacobian(xy)).astype(np.float64)

    def jacobian(self, xy: Floats) -> Floats:
        """(..., 2, 2): how local east and north at the original coordinates lie in the plane."""
        if not self.geographic:
            return np.broadcast_to(np.eye(2), (*xy.shape[:-1], 2, 2))
        lam, chi, k = self._sphere(xy)
        # The derivative along a parallel; the map is conformal, so north is that turned left.
        scale = k * k / (2 * self._radius) * np.cos(chi)
        scale = scale / np.degrees(metres_per_degree(xy[..., 1])[..., 0])
        a = scale * (np.cos(lam) * (1 + self._sin * np.sin(chi)) + self._cos * np.cos(chi))
        b = scale * np.sin(lam) * (self._sin + np.sin(chi))
        return np.stack([np.stack([a, -b], axis=-1), np.stack([b, a], axis=-1)], axis=-2)
