"""How the plane of an adjustment, and its heights, lie on the Earth.

Places are (n, 3): plane coordinates and a height above the geoid. See docs/methods/survey.md.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geocov.engine.cov import Floats, Ints
from geocov.engine.space import FLATTENING, RADIUS, geocentric, wrap
from geocov.engine.survey.network import POSITION

MEAN_RADIUS = 6_371_000.0
# The step of a numerical derivative: rounding and the third derivative each spoil 1e-10 of it.
_STEP = 100.0


@dataclass(frozen=True)
class Ground:
    """A plane on the ellipsoid or, with no `lonlat`, a local one."""

    lonlat: Callable[[Floats], Floats] | None = None  # of plane coordinates
    metres: float = 1.0  # in the unit of measured lengths
    true_north: bool = False  # whether angles are reduced too, and azimuths are from true north
    radius: float = RADIUS
    flattening: float = FLATTENING

    ground_distances: bool = True  # whether horizontal lengths still have to be reduced
    scale_factor: float = 1.0  # of a local plane
    curvature: bool = True
    refraction: float = 0.13
    geoid_separation: float = 0.0
    deflection: tuple[float, float] = (0.0, 0.0)  # of the vertical: east and north, in radians
    plumb_radius: float | None = None  # Cartesian axes, whose plumb lines meet so many metres down

    @property
    def e2(self) -> float:
        return self.flattening * (2 - self.flattening)

    def locate(self, xy: Floats) -> tuple[Floats, Floats]:
        """Geocentric places on the ellipsoid, and (n, 3, 3): their east, north and up."""
        assert self.lonlat
        lonlat = self.lonlat(xy)
        space = geocentric(lonlat, self.radius / self.metres, self.e2)
        (cos_lam, cos_phi), (sin_lam, sin_phi) = (f(np.radians(lonlat).T) for f in (np.cos, np.sin))
        east = -sin_lam, cos_lam, 0 * cos_lam
        north = -sin_phi * cos_lam, -sin_phi * sin_lam, cos_phi
        up = cos_phi * cos_lam, cos_phi * sin_lam, sin_phi
        return space, np.array([east, north, up]).transpose(2, 0, 1)

    def linearise(self, places: Floats) -> tuple[Floats, Floats]:
        """Geocentric coordinates, and their (n, 3, 3) derivatives by the places."""
        steps = _STEP * np.array([(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)])
        space, axes = self.locate((places[:, POSITION] + steps[:, None]).reshape(-1, 2))
        raised = space + axes[:, 2] * (self.geoid_separation + np.tile(places[:, 2], 5))[:, None]
        here, *beside = raised.reshape(5, -1, 3)
        by_position = [(beside[i] - beside[i + 2]) / (2 * _STEP) for i in (0, 1)]
        return here, np.stack([*by_position, axes[: len(places), 2]], axis=2)

    def factors(self, centre: Floats, height: float) -> tuple[float, float]:
        """The grid's scale at a place, and the elevation factor at a height there."""
        if not self.lonlat:
            return self.scale_factor, 1.0
        lines = GroundLines(self, centre + _STEP * np.array([(-1, 0), (0, -1), (1, 0), (0, 1)]))
        both = lines.between(np.array([0, 1]), np.array([2, 3]))
        elevation = 1 / (1 + both.curvature * (height + self.geoid_separation))
        return float(both.scale.mean()), float(elevation.mean())


class LineGeometry(NamedTuple):
    scale: Floats  # plane length over length on the ellipsoid
    turn: Floats  # plane bearing less true azimuth
    azimuth: Floats
    curvature: Floats  # of the Earth along the line


class GroundLines:
    """The lines between some points of the plane."""

    def __init__(self, ground: Ground, xy: Floats) -> None:
        self._ground, self._xy = ground, xy
        self._located = ground.locate(xy) if ground.lonlat else None

    def between(self, start: Ints, end: Ints) -> LineGeometry:
        ground, step, one = self._ground, self._xy[end] - self._xy[start], np.ones(len(start))
        bearing = np.arctan2(*step.T)
        if self._located is None:
            curvature = one * ground.metres / MEAN_RADIUS
            return LineGeometry(one * ground.scale_factor, 0 * one, bearing, curvature)
        space, axes = self._located
        chord = space[end] - space[start]
        azimuth = np.arctan2(*np.einsum("nij,nj->in", axes[start, :2], chord))
        length = np.linalg.norm(chord, axis=1)
        length *= 1 + (length * ground.metres / ground.radius) ** 2 / 24  # from chord to arc
        scale = np.divide(np.hypot(*step.T), length, out=one, where=length > 0)
        # Euler: 1/R = sin²α / N + cos²α / M.
        w2 = 1 - ground.e2 * axes[start, 2, 2] ** 2
        along = np.sin(azimuth) ** 2 + np.cos(azimuth) ** 2 * w2 / (1 - ground.e2)
        curvature = along * np.sqrt(w2) * ground.metres / ground.radius
        return LineGeometry(scale, wrap(bearing - azimuth, 2 * np.pi), azimuth, curvature)
