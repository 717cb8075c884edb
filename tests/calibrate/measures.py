"""Measures and derived vertices of simulated surveys, against those of the true shapes."""

import numpy as np

from tests.calibrate import Result, inside_ellipse
from tests.support.database import Database
from tests.support.features import covs, straight

PARCEL = "POLYGON((0 0, 60 5, 55 40, 30 25, -5 45, 0 0), (10 10, 20 10, 15 20, 10 10))"
ZONE = "POLYGON((25 -10, 80 10, 70 30, 35 18, 25 -10))"
STRIPS = "POLYGON((0 0, 90 0, 90 20, 0 20, 0 0))", "POLYGON((9 -9, 29 -9, 29 70, 9 70, 9 -9))"
FENCE, POLE, MARK = "LINESTRING(-20 2, 25 -30)", "POINT(70 20)", "POINT(20 70)"
COV, TRIALS = covs([0.04, 0.015, 0.02]), 2000

# Each case: geocov's call, and the plain one, on geometries a and b with covariance c.
CASES = {
    "measure_area": (PARCEL, POLE, "measure_area(a, c, l)", "ST_Area(a)"),
    "measure_length": (PARCEL, POLE, "measure_length(a, c, l)", "ST_Perimeter(a)"),
    "measure_distance": (PARCEL, POLE, "measure_distance(a, c, b, c, l)", "ST_Distance(a, b)"),
    "measure_azimuth": (POLE, MARK, "measure_azimuth(a, c, b, c, l)", "degrees(ST_Azimuth(a, b))"),
}


def survey(db, a, b, length=0, trials=TRIALS):
    """Fill tables truth and surveyed; both geometries are drawn together, so they correlate."""
    db.run("DROP TABLE IF EXISTS truth, surveyed")
    db.run(
        """CREATE TABLE truth AS SELECT %s::geometry a, %s::geometry b, %s::geocov.cov[] c,
            %s::float8 l""",
        *(a, b, COV, length),
    )
    db.run(f"""CREATE TABLE surveyed AS SELECT ST_GeometryN(s, 1) a, ST_GeometryN(s, 2) b, c, l
        FROM truth, geocov.simulate(ST_Collect(a, b), c, {trials}, 1, l) s""")


def measures(db):
    for name, (a, b, ours, plain) in CASES.items():
        for length in (0, 50):
            survey(db, a, b, length, TRIALS // 2 if name == "measure_distance" else TRIALS)
            truth = db.value(f"SELECT {plain} FROM truth")
            value, sd = np.array(db.rows(f"SELECT m.* FROM surveyed, geocov.{ours} m")).T
            held, error = np.abs(value - truth) <= 1.96 * sd, np.sqrt(np.mean((value - truth) ** 2))
            case = f"{name}, correlation length {length}"
            yield Result(case, held.mean(), len(sd), error, plain.split("(")[-2], error)


def crossing(db):
    survey(db, FENCE, "LINESTRING(-30 -20, 40 -5)")
    truth = db.row("SELECT ST_X(p) x, ST_Y(p) y FROM truth, ST_Intersection(a, b) p")
    rows = np.array(
        db.rows("""SELECT ST_X(p) x, ST_Y(p) y, v.* FROM surveyed, ST_Intersection(a, b) p,
            unnest(geocov.carry_cov(p, ARRAY[a, b], c)) v""")
    )
    miss = rows[:, :2] - truth
    held, error = inside_ellipse(miss, rows[:, 2:]), np.sqrt(2 * np.mean(miss**2))
    return Result("carry_cov, crossing", held.mean(), len(held), error, "ST_Intersection", error)


def band(db):
    survey(db, FENCE, POLE, trials=1000)
    row = db.row("""SELECT avg(ST_Covers(geocov.error_band(s.a, s.c), middle)::int)::float8 held,
            sqrt(avg(ST_HausdorffDistance(s.a, t.a) ^ 2)) error
        FROM surveyed s, truth t, ST_LineSubstring(t.a, 0.02, 0.98) middle""")
    return Result("error_band, a segment between its end ellipses", row.held, 1000, row.error)


def rate(db, case, query, truth, most=0.97):
    """The query gives a value and its sd for each surveyed row."""
    value, sd = np.array(db.rows(query)).T
    error = value - db.value(f"SELECT {truth} FROM truth")
    held = np.mean(np.abs(error) <= 1.96 * sd)
    return Result(case, held, len(sd), np.sqrt(np.mean(error**2)), most=most)


def derived(db):
    for case, result, inputs, *shapes in (
        ("after ST_Segmentize", "ST_Segmentize(a, 2)", "a", PARCEL, ZONE),
        ("of an intersection", "ST_Intersection(a, b)", "a, b", PARCEL, ZONE),
        ("of two strips that cross", "ST_Intersection(a, b)", "a, b", *STRIPS),
    ):
        survey(db, *shapes)
        query = f"""SELECT m.* FROM surveyed, {result} g,
            geocov.measure_area(g, geocov.carry_cov(g, ARRAY[{inputs}], c)) m"""
        yield rate(db, f"measure_area, {case}", query, f"ST_Area({result})")


def nonlinear(db):
    survey(db, straight(10, 10), straight(10, 10, 5), trials=500)
    query = "SELECT m.* FROM surveyed, geocov.measure_distance(a, c, b, c) m"
    yield rate(db, "measure_distance, parallel lines", query, "ST_Distance(a, b)", 0.99)
    for step in (5, 0.3):
        survey(db, straight(200, step), POLE, trials=1000)
        query = "SELECT m.* FROM surveyed, geocov.measure_length(a, c) m"
        yield rate(db, f"measure_length, 200 edges of {step} m", query, "ST_Length(a)", 0.99)


def run(url):
    with Database.connect(url) as db:
        yield from measures(db)
        yield from derived(db)
        yield from nonlinear(db)
        yield crossing(db)
        yield band(db)
