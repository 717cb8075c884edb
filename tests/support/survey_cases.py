"""Survey networks with a known truth, for tests, benchmarks and calibration."""

import math
from dataclasses import dataclass, field

import numpy as np

from geocov.engine.survey.network import KINDS, RIGHT_ANGLE, ROLES, Network

ANGLE_SD = 3 / 3600
LENGTH_SD = 0.003


def azimuth(a, b):
    return math.degrees(math.atan2(b[0] - a[0], b[1] - a[1]))


def true_value(kind, station, target, backsight=None):
    """What an observation measures, written without the engine's equations."""
    length = math.dist(station, target)
    if kind == "distance":
        return length
    if backsight is None:
        return azimuth(station, target) % 360
    angle = (azimuth(station, target) - azimuth(station, backsight)) % 360
    if kind == "angle":
        return angle
    return length * (math.cos if kind == "chainage" else math.sin)(math.radians(angle))


def adjusted_points(db, network, names):
    """Places, covariances of positions, and sds of heights. What is not adjusted is NaN."""
    rows = db.rows(
        "SELECT name, ST_X(geom), ST_Y(geom), height, (cov).*, height_sd"
        " FROM geocov.adjusted_point WHERE network = %s",
        network,
    )
    found = {row[0]: row[1:] for row in rows}
    values = np.array([found.get(name, [None] * 7) for name in names], dtype=float)
    return values[:, :3], values[:, 3:6], values[:, 6]


@dataclass
class Survey:
    """Rows of survey_point and observation, as they are stored."""

    truth: dict
    rng: np.random.Generator | None = None  # None: no noise
    points: dict = field(default_factory=dict)  # name: (xy or None, role, cov or None)
    observations: list = field(default_factory=list)

    def __post_init__(self):
        self.points = dict.fromkeys(self.truth, (None, "free", None)) | self.points

    def give(self, role, *names, off=0.0, cov=None):
        """Give points coordinates: the truth, or a draw from `cov`, or up to `off` beside it."""
        for name in names:
            xy = np.array(self.truth[name], dtype=float)
            if cov is not None and self.rng:
                xy = self.rng.multivariate_normal(xy, [cov[:2], cov[1:]])
            if off:
                xy += self.rng.uniform(-off, off, 2)
            self.points[name] = (tuple(xy.tolist()), role, cov)
        return self

    def state(self, kind, station, target, backsight=None, value=None, sd=None, set_name=None):
        self.observations.append([kind, station, target, backsight, set_name, value, sd])
        return self

    def observe(self, kind, station, target, backsight=None, sd=None, zero=0.0):
        sd = sd or (ANGLE_SD if KINDS.index(kind) <= RIGHT_ANGLE else LENGTH_SD)
        ends = (self.truth[name] for name in (station, target, backsight) if name is not None)
        value = true_value(kind, *ends) - zero + (self.rng.normal(0, sd) if self.rng else 0)
        return self.state(kind, station, target, backsight, value, sd)

    def occupy(self, station, targets, kinds=("direction", "distance")):
        zero = self.rng.uniform(0, 360) if self.rng else 0.0
        for target in targets:
            for kind in kinds:
                self.observe(kind, station, target, zero=zero * (kind == "direction"))
        return self

    @property
    def free(self):
        return [name for name, (_, role, _) in self.points.items() if role == "free"]

    @property
    def true_xy(self):
        return np.array([self.truth[name] for name in self.points], dtype=float)

    def store(self, db, name="n", srid=0, ground_distances=False):
        """Write the tables. An observation's id is its place in the list."""
        db.run("INSERT INTO geocov.network VALUES (%s, %s, %s)", name, srid, ground_distances)
        cursor = db.connection.cursor()
        with cursor.copy(
            "COPY geocov.survey_point (network, name, geom, role, cov) FROM STDIN"
        ) as copy:
            for point, (xy, role, cov) in self.points.items():
                geom = xy and f"SRID={srid};POINT({xy[0]} {xy[1]})"
                copy.write_row((name, point, geom, role, cov and str(tuple(map(float, cov)))))
        columns = "id, network, kind, station, target, backsight, set_name, value, sd"
        with cursor.copy(f"COPY geocov.observation ({columns}) FROM STDIN") as copy:
            for i, row in enumerate(self.observations):
                copy.write_row((i, name, *row))
        return self

    def adjusted(self, db, name="n"):
        places, cov, _ = adjusted_points(db, name, self.points)
        return places[:, :2], cov

    def network(self):
        """The same survey as the engine takes it. An observation's id is its place in the list."""
        index, groups = {name: i for i, name in enumerate(self.points)}, {}
        xy, role, cov = zip(*self.points.values(), strict=True)
        kind, station, target, backsight, sets, value, sd = zip(*self.observations, strict=True)
        code = np.array([KINDS.index(k) for k in kind])
        unit = np.where(code <= RIGHT_ANGLE, math.pi / 180, 1)
        nominal = np.where(code == RIGHT_ANGLE, 90, 0)
        return Network(
            names=list(index),
            xy=np.array([p or (math.nan, math.nan) for p in xy], dtype=float),
            role=np.array([ROLES.index(r) for r in role]),
            cov=np.array([c or (0, 0, 0) for c in cov], dtype=float),
            ids=np.arange(len(code)),
            kind=code,
            station=np.array([index[s] for s in station]),
            target=np.array([index[t] for t in target]),
            backsight=np.array([index[b or s] for b, s in zip(backsight, station, strict=True)]),
            group=np.array(
                [groups.setdefault(g, len(groups)) for g in zip(station, sets, strict=True)]
            ),
            value=unit * [n if v is None else v for v, n in zip(value, nominal, strict=True)],
            sd=unit * [s or 0 for s in sd],
        )


def grid(side, rng, kinds=("direction", "distance"), braced=False, origin=(0, 0)):
    """Points about 100 m apart that each sight their neighbours. The corners are fixed."""
    cells = [(i, j) for i in range(side) for j in range(side)]
    places = 100.0 * np.array(cells) + rng.uniform(-15, 15, (len(cells), 2)) + origin
    survey = Survey({f"{i}_{j}": p for (i, j), p in zip(cells, places.tolist(), strict=True)}, rng)
    steps = [(1, 0), (0, 1), (-1, 0), (0, -1)] + [(1, 1), (1, -1), (-1, 1), (-1, -1)] * braced
    for i, j in cells:
        names = (f"{i + di}_{j + dj}" for di, dj in steps)
        survey.occupy(f"{i}_{j}", [name for name in names if name in survey.truth], kinds)
    return survey.give("fixed", *(f"{i}_{j}" for i in (0, side - 1) for j in (0, side - 1)))


def traverse(legs, rng):
    """Angles and distances between two pairs of fixed points."""
    names = [f"t{i}" for i in range(legs + 3)]
    places = np.cumsum(rng.uniform((60, -70), (140, 70), (len(names), 2)), axis=0)
    survey = Survey(dict(zip(names, places.tolist(), strict=True)), rng)
    for back, station, ahead in zip(names, names[1:], names[2:], strict=False):
        survey.observe("angle", station, ahead, back).observe("distance", station, ahead)
    return survey.give("fixed", *names[:2], *names[-2:])
