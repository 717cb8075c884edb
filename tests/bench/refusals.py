"""How soon oversized input is refused, in CPU time. The peer of each row is one second."""

from tests.bench import Result, backend_seconds
from tests.support.database import Database

# Rings whose vertices all lie one sd from the origin.
SHAPES = """
    CREATE TABLE shape AS SELECT n, ring, ST_MakePolygon(ring) AS area,
        ST_Rotate(ring, 1e-7) AS twin, 'POINT(0 0)'::geometry AS centre,
        ARRAY[geocov.cov_from_sd(1)] AS one, array_fill(geocov.cov_from_sd(1), ARRAY[n + 1]) AS each
    FROM unnest(%s::int[]) n, LATERAL (SELECT ST_MakeLine(
        ST_Point(cos(2 * pi() * (i %% n) / n), sin(2 * pi() * (i %% n) / n)) ORDER BY i) AS ring
        FROM generate_series(0, n) i) r"""
SMALL, MIDDLE, LARGE, ALLOWED, OVER = 4_000, 50_000, 200_000, 999_000, 2_000_000
CALLS = {
    "measure_area(area, each)": [OVER],
    "measure_length(ST_SetSRID(ring, 4326), one)": [OVER],
    "measure_feature(area, each)": [OVER],
    "measure_area(area, array_fill(0::float8, ARRAY[n, n]))": [SMALL],
    "joint_covariance(area, each)": [ALLOWED],
    "carry_cov(centre, ARRAY[ring], each)": [OVER],
    "transform_feature(ST_SetSRID(ring, 4326), each, 3857)": [OVER],
    "error_band(ring, each)": [MIDDLE, ALLOWED],
    "simulate(ring, each, 100)": [ALLOWED],
    "simulate(ring, each, 1, 0, 1)": [ALLOWED],
    "overlay_covariance(ARRAY[ring, twin])": [ALLOWED],
    "prob_within(centre, one, area, each)": [MIDDLE, LARGE, ALLOWED, OVER],
    "prob_dwithin(centre, one, ring, each, 0.5)": [MIDDLE, LARGE, ALLOWED],
    "prob_dwithin(centre, one, ring, each, 0.5, 1)": [SMALL],
    "prob_dwithin(ring, each, twin, each, 0)": [SMALL, MIDDLE, ALLOWED],
    "measure_distance(centre, one, ring, each)": [MIDDLE, LARGE, ALLOWED],
    "measure_distance(ring, each, twin, each)": [SMALL, ALLOWED],
}


def run(url, scale):
    """The limits are fixed, so the sizes are too."""
    with Database.connect(url) as db:
        db.run(SHAPES, sorted({size for sizes in CALLS.values() for size in sizes}))
        db.run("SELECT geocov._versions()")
        for call, sizes in CALLS.items():
            for size in sizes:
                query = f"SELECT geocov.{call} IS NULL FROM shape WHERE n = {size}"
                seconds = backend_seconds(db, db.error, query)
                yield Result(f"refusing {call}, {size:,} vertices", seconds, "1 s", 1, 1)
        db.run(
            "CREATE TABLE large AS SELECT ring FROM shape, generate_series(1, 6) WHERE n = %s", OVER
        )
        seconds = backend_seconds(db, db.error, "SELECT geocov.compare_layers('{large, shape}', 1)")
        yield Result(f"refusing compare_layers, {6 * OVER:,} vertices", seconds, "1 s", 1, 1)
