"""Surveys in three dimensions, simulated with Cartesian vectors and none of the engine's code."""

import math
from dataclasses import dataclass, field

import numpy as np

from tests.support.survey_cases import adjusted_points

ARCSEC = 1 / 3600
SDS = {"direction": 2 * ARCSEC, "angle": 3 * ARCSEC, "azimuth": 3 * ARCSEC, "zenith": 3 * ARCSEC}
LENGTH_SD = 0.002
SIGHT = ("direction", "slope_distance", "zenith")
GRS80 = 6378137.0, 0.00669438002290
# East, north and up of a typical baseline, in square metres.
BASELINE_COV = np.array([[9.0, 2, -3], [2, 16, 5], [-3, 5, 64]]) * 1e-6


def on_ellipsoid(longitude, latitude, height):
    """A geocentric place, and its east, north and up as rows."""
    lam, phi, (radius, e2) = math.radians(longitude), math.radians(latitude), GRS80
    up = np.array([math.cos(phi) * math.cos(lam), math.cos(phi) * math.sin(lam), math.sin(phi)])
    east = np.array([-math.sin(lam), math.cos(lam), 0])
    normal = radius / math.sqrt(1 - e2 * up[2] ** 2)
    return up * (normal * np.array([1, 1, 1 - e2]) + height), np.array(
        [east, np.cross(up, east), up]
    )


@dataclass
class Job:
    """Rows of the survey tables. An observation's id is its place in the list."""

    truth: dict  # name: (x, y, height)
    rng: np.random.Generator | None = None  # None: no noise
    settings: dict = field(default_factory=lambda: {"curvature": False})
    points: dict = field(default_factory=dict)
    observations: list = field(default_factory=list)
    correlations: list = field(default_factory=list)

    def __post_init__(self):
        self.points = {name: {} for name in self.truth}
        self.space = {name: (np.array(p, float), np.eye(3)) for name, p in self.truth.items()}
        self.metres = 1.0

    def on_earth(self, db, srid, metres=1.0, geoid=lambda name: 0.0, **settings):
        """The truth is in a CRS on GRS 80, and its heights are above a geoid."""
        self.settings, self.metres = {"srid": srid} | settings, metres
        for name, (x, y, height) in self.truth.items():
            lonlat = db.row(
                "SELECT ST_X(p), ST_Y(p) FROM spatial_ref_sys, ST_Transform(ST_Point(%s, %s),"
                " regexp_replace(proj4text, '\\+towgs84=\\S+', ''), '+proj=longlat +ellps=GRS80') p"
                " WHERE srid = %s",
                *(x, y, srid),
            )
            place, axes = on_ellipsoid(*lonlat, (height + geoid(name)) * metres)
            self.space[name] = place / metres, axes
        return self

    def give(self, role, *names, position=True, height=True):
        for name in names:
            x, y, z = self.truth[name]
            if position:
                self.points[name] |= {"role": role, "geom": f"POINT({x} {y})"}
            if height:
                self.points[name] |= {"height_role": role, "height": z}
        return self

    def vector(self, station, target, hi=0.0, ht=0.0):
        (a, a_axes), (b, b_axes) = self.space[station], self.space[target]
        return b + ht * b_axes[2] - a - hi * a_axes[2]

    def true_value(self, kind, station, target, hi=0.0, ht=0.0):
        if kind in ("easting", "northing", "height"):
            return self.truth[station]["enh".index(kind[0])]
        if kind.endswith("_difference"):
            axis = "enh".index(kind[0])
            return self.truth[target][axis] - self.truth[station][axis] + (ht - hi) * (axis == 2)
        if kind.startswith("geocentric"):
            return self.space[station][0]["xyz".index(kind[-1])]
        vector = self.vector(station, target, hi, ht)
        east, north, up = self.space[station][1] @ vector
        level = math.hypot(east, north)
        if kind == "zenith":
            k = self.settings.get("refraction", 0.13) * self.settings.get("curvature", True)
            return math.degrees(math.atan2(level, up) - k * level * self.metres / 2 / 6.38e6)
        if kind in ("direction", "azimuth"):
            return math.degrees(math.atan2(east, north))
        if kind.startswith("baseline"):
            return vector["xyz".index(kind[-1])]
        return {"distance": level, "slope_distance": math.hypot(level, up)}[kind]

    def observe(self, kind, station, target=None, hi=0.0, ht=0.0, zero=0.0, **columns):
        sd, target = columns.pop("sd", SDS.get(kind, LENGTH_SD)), target or station
        value = self.true_value(kind, station, target, hi, ht) - zero
        value += self.rng.normal(0, sd) if self.rng and sd else 0
        row = {"kind": kind, "station": station, "target": target, "value": value, "sd": sd}
        self.observations.append(row | {"instrument_height": hi, "target_height": ht} | columns)
        return self

    def occupy(self, station, targets, kinds=SIGHT, hi=1.55, ht=1.8, **columns):
        for target in targets:
            for kind in kinds:
                zero = 77.0 * (kind == "direction")
                self.observe(kind, station, target, hi, ht, zero, **columns)
        return self

    def correlate(self, cov):
        """Give the last observations this covariance, and errors that are drawn from it."""
        first, sd = len(self.observations) - len(cov), np.sqrt(np.diag(cov))
        errors = np.linalg.cholesky(cov) @ self.rng.normal(size=len(cov)) if self.rng else 0 * sd
        for i, row in enumerate(self.observations[first:]):
            ends = row["station"], row["target"], row["instrument_height"], row["target_height"]
            row |= {"sd": sd[i], "value": self.true_value(row["kind"], *ends) + errors[i]}
            self.correlations += [
                (first + j, first + i, cov[i, j] / sd[i] / sd[j]) for j in range(i) if cov[i, j]
            ]
        return self

    def session(self, station, targets, hi=0.0, ht=0.0):
        """Baselines from one receiver, whose error they share."""
        for target in targets:
            for axis in "xyz":
                self.observe(f"baseline_{axis}", station, target, hi, ht)
        axes = self.space[station][1]
        cov = axes.T @ BASELINE_COV @ axes / self.metres**2
        return self.correlate(np.kron((1 + np.eye(len(targets))) / 2, cov))

    def store(self, db, name="n"):
        def insert(table, rows):
            for keys in dict.fromkeys(tuple(row) for row in rows):
                with db.connection.cursor().copy(
                    f"COPY geocov.{table} ({', '.join(keys)}) FROM STDIN"
                ) as copy:
                    for row in (row for row in rows if tuple(row) == keys):
                        copy.write_row(
                            [v.item() if hasattr(v, "item") else v for v in row.values()]
                        )

        own = {"network": name}
        insert("network", [{"name": name} | self.settings])
        insert("survey_point", [own | {"name": p} | row for p, row in self.points.items()])
        insert("observation", [own | {"id": i} | row for i, row in enumerate(self.observations)])
        pairs = [own | {"a": a, "b": b, "correlation": c} for a, b, c in self.correlations]
        insert("observation_correlation", pairs)
        return self

    def adjusted(self, db, name="n"):
        return adjusted_points(db, name, self.points)

    @property
    def true_places(self):
        return np.array(list(self.truth.values()), dtype=float)


def hills(count, spacing, origin=(0, 0, 0), seed=1):
    """Points P0, P1 and so on around a loop, up and down by a tenth of their spacing."""
    rng, turn = np.random.default_rng(seed), np.linspace(0, 2 * math.pi, count, endpoint=False)
    ring = np.column_stack([np.cos(turn), np.sin(turn), 0 * turn]) * count / 2 / math.pi
    places = origin + spacing * (ring + rng.uniform(-1, 1, (count, 3)) * (0.25, 0.25, 0.1))
    return {f"P{i}": tuple(place) for i, place in enumerate(places.tolist())}


def loop(job, **columns):
    """A closed traverse: each point sights the one before and the one after."""
    names = [name for name in job.truth if name.startswith("P")]
    for i, name in enumerate(names):
        job.occupy(name, [names[i - 1], names[(i + 1) % len(names)]], **columns)
    return job


def sessions(job, **antennas):
    """Each point is the base of a session with the next two."""
    names = [name for name in job.truth if name.startswith("P")]
    for i, name in enumerate(names):
        job.session(name, [names[(i + step) % len(names)] for step in (1, 2)], **antennas)
    return job
