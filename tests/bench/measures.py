"""Measuring real parcels and one very long ring, and comparing large layers."""

from tests.bench import Result, backend_seconds, peak_mb, timed
from tests.support.database import SHARED_DATA, Database, reference_data_exists
from tests.support.features import load_points, three_layers

PLAIN = "SELECT sum(ST_Area(geom) + (SELECT sum(xx + xy + yy) FROM unnest(cov))) FROM {}"
OURS = "SELECT sum((geocov.measure_area(geom, cov, {})).sd) FROM {}"
PEER = "ST_Area and reading cov"


def with_cov(db, table, source, variance):
    db.run(f"""CREATE TABLE {table} AS SELECT geom, ARRAY(
            SELECT ({variance}, 0, 0.01)::geocov.cov FROM ST_DumpPoints(geom) v
        ) AS cov FROM {source};
        ANALYZE {table}""")


def parcels(db):
    path = SHARED_DATA / "layers/paris18_parcels/a.geojson"
    if not reference_data_exists(path):
        return
    db.load_geojson(path, "paris")
    for table, case, variance in (
        ("even", "one source", "0.01"),
        ("mixed", "every vertex different", "0.01 + 1e-8 * ST_X(v.geom)"),
        ("unlike", "accuracies mixed at random", "0.01 + abs(hashfloat8(ST_X(v.geom)) / 1e11)"),
    ):
        with_cov(db, table, "paris", variance)
        ours, plain = (
            min(backend_seconds(db, db.run, query) for _ in range(3))
            for query in (OURS.format(0, table), PLAIN.format(table))
        )
        yield Result(f"measure_area, Paris parcels, {case}", ours, PEER, plain, aim=10)


def ring(db, count):
    for table, size in (("short", count // 10), ("long", count)):
        with_cov(db, table, f"ST_Buffer(ST_Point(0, 0), 5000, {size // 4}) geom", "0.01")
    for length in (0, 100):
        short, long = (timed(db.run, OURS.format(length, t), repeat=2) for t in ("short", "long"))
        case = f"measure_area, ring of {count:,}, correlation length {length}"
        yield Result(case, long, peak_mb=peak_mb(db), growth=long / short)


def comparison(db, count):
    seconds = []
    for size in (count // 10, count):
        for name, xy in zip("abc", three_layers(0, 45 * size**0.5, count=size), strict=True):
            load_points(db, name, xy)
        seconds.append(timed(db.run, "SELECT geocov.compare_layers('{a, b, c}', 6)", repeat=2))
    case = f"compare_layers, 3 x {count:,} points"
    yield Result(case, seconds[1], peak_mb=peak_mb(db), growth=seconds[1] / seconds[0])


def run(url, scale):
    count = int(100_000 * scale)
    for case, *size in ((parcels,), (ring, count), (comparison, count)):
        with Database.connect(url) as db:  # a new backend, so that its peak memory is this case's
            db.run("SET jit = off; SET max_parallel_workers_per_gather = 0")
            yield from case(db, *size)
