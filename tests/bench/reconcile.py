"""Reconciling clean and dirty real layers, beside PostGIS topology and GEOS coverage cleaning."""

import time

import numpy as np
import shapely

from tests.bench import Result, backend_seconds, peak_mb
from tests.support.coverages import fetch, load
from tests.support.database import SHARED_DATA, Database, reference_data_exists

PARCELS = SHARED_DATA / "layers" / "paris18_parcels" / "a.geojson"
TOLERANCE = 0.3
# The case, its layers with their sd (the second is held), the tolerance and the aim.
DIRTY = [
    ("stacked farm parcels", {"za_farms/a": 1}, 5, 5),
    ("sketched buildings to a survey", {"eu_buildings/b": 1.5, "eu_buildings/a": 0.02}, 4, 5),
    ("rounded terraces to a survey", {"eu_buildings/c": 1, "eu_buildings/a": 0.02}, 4, 10),
]
COUNTY = 1_000_000
# A corner of the grid, or the bend between two, by its numbers; and a parcel, perhaps misdrawn.
MAKE_COUNTY = """
DROP TABLE IF EXISTS county;
CREATE OR REPLACE FUNCTION pg_temp.noise(n int) RETURNS float8 RETURN hashint4(n) / 2 ^ 31;
CREATE TABLE county AS
SELECT i * {side} + j AS id, ST_MakePolygon(ST_MakeLine(ARRAY(
    SELECT ST_Point(5e5 + 10 * x + 3 * pg_temp.noise(n) + error * pg_temp.noise(n * 7 + i),
        5e6 + 30 * y + 3 * pg_temp.noise(-n) + error * pg_temp.noise(n * 9 + j), 25832)
    FROM (VALUES (0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (0, 1), (0, 0)) corner (dx, dy),
        LATERAL (SELECT 2 * i + dx, j + dy, (2 * i + dx) * 4096 + j + dy) place (x, y, n)
))) AS geom, i, j
FROM generate_series(0, {side} - 1) i, generate_series(0, {side} - 1) j,
    LATERAL (SELECT 0.1 * (abs(pg_temp.noise(i * 8191 + j)) < {dirty})::int) misdrawn (error)
WHERE point(i, j) <-> point({side} / 2, {side} / 2) > {side} / 20;  -- a lake
WITH road AS (DELETE FROM county WHERE j = {side} / 3 RETURNING geom)
INSERT INTO county SELECT -1, ST_Union(geom) FROM road;
ALTER TABLE county ADD PRIMARY KEY (id), DROP i, DROP j;
SELECT geocov.register_layer('county', 'cadastre');
ANALYZE county
"""
GEOS = "GEOS coverage cleaning"


def time_geos(polygons, tolerance):
    """In CPU seconds; None before shapely 2.2."""
    if not hasattr(shapely, "coverage_clean"):
        return None
    start = time.process_time()
    for _ in range(3):
        shapely.coverage_clean(polygons, gap_width=tolerance)
    return (time.process_time() - start) / 3


def time_dirty(url, case, layers, tolerance, aim, scale):
    names = [f"dirty_{k}" for k in range(len(layers))]
    with Database.connect(url) as db:
        db.run("DROP TABLE IF EXISTS dirty_0, dirty_1")
        db.run("DELETE FROM geocov.source WHERE name LIKE 'dirty%%'")
        for (file, sd), name in zip(layers.items(), names, strict=True):
            count = len(load(db, SHARED_DATA, file, name, sd))
            db.run(f"DELETE FROM {name} WHERE fid > %s", scale * count)
        polygons = [fetch(db, name, "fid") for name in names]
        query = "SELECT geocov.reconcile_layer('dirty_0', %s, hold => %s::regclass[])"
        db.run("SELECT geocov._versions()")
        seconds = backend_seconds(db, db.run, query, tolerance, names[1:])
        geos = time_geos(np.concatenate(polygons), tolerance)
        case = f"reconcile_layer, {len(polygons[0]):,} {case}"
        return Result(case, seconds, GEOS, geos, aim, peak_mb(db))


def time_copies(url, copies):
    """The time and memory of a run on copies of the parcels, laid side by side."""
    with Database.connect(url) as db:
        db.run(f"""
            DROP TABLE IF EXISTS copies;
            CREATE TABLE copies AS
            SELECT row_number() OVER () AS id, ST_Translate(geom, 5000 * k, 0) AS geom
            FROM parcels, generate_series(0, {copies - 1}) k;
            ALTER TABLE copies ADD PRIMARY KEY (id);
            CREATE INDEX ON copies USING gist (geom);
            SELECT geocov.register_layer('copies', 'cadastre');
            ANALYZE copies
        """)
    with Database.connect(url) as db:
        db.run("SELECT geocov._versions()")  # loading numpy would flatter the growth
        query = "SELECT geocov.reconcile_layer('copies', %s)"
        return backend_seconds(db, db.run, query, TOLERANCE), peak_mb(db)


def time_county(url, cells, dirty):
    """A run on an unbroken coverage, with a lake and a road right across."""
    with Database.connect(url) as db:
        db.run(MAKE_COUNTY.format(side=max(round(cells**0.5), 10), dirty=dirty))
        count = db.value("SELECT count(*) FROM county")
    case = f"reconcile_layer, an unbroken coverage of {count:,} parcels, {dirty:.0%} misdrawn"
    with Database.connect(url) as db:
        db.run("SELECT geocov._versions()")
        query = "SELECT geocov.reconcile_layer('county', %s)"
        return Result(case, backend_seconds(db, db.run, query, TOLERANCE), peak_mb=peak_mb(db))


def time_counties(url, cells):
    tenth, whole = (time_county(url, each, 0.02) for each in (cells / 10, cells))
    whole.growth = whole.seconds / tenth.seconds
    return [tenth, whole, time_county(url, cells / 10, 1)]


def time_topology(db):
    db.run("CREATE EXTENSION IF NOT EXISTS postgis_topology")
    db.run("SELECT topology.CreateTopology('paris', 2154)")
    query = "SELECT count(*) FROM parcels, topology.TopoGeo_AddPolygon('paris', geom)"
    return backend_seconds(db, db.run, query)


def run(url, scale):
    with Database.connect(url) as db:
        db.run("SELECT geocov.add_source('cadastre', geocov.cov_from_sd(0.1))")
    yield from time_counties(url, scale * COUNTY)
    if not reference_data_exists(PARCELS):
        print(f"reconcile: skipped, since {PARCELS} is absent")
        return
    with Database.connect(url) as db:
        db.load_geojson(PARCELS, "parcels")
        db.run("DELETE FROM parcels WHERE fid > %s * (SELECT count(*) FROM parcels)", scale)
        parcels = fetch(db, "parcels", "fid")
        case = f"reconcile_layer, {len(parcels):,} parcels"
        seconds = min(time_copies(url, 1)[0] for _ in range(2))
        tenfold, memory = time_copies(url, 10)
        yield Result(case, seconds, GEOS, time_geos(parcels, TOLERANCE), 3)
        yield Result(case, seconds, "PostGIS topology", time_topology(db), 0.1)
        case = f"reconcile_layer, {10 * len(parcels):,} parcels"
        yield Result(case, tenfold, peak_mb=memory, growth=tenfold / seconds)
    for each in DIRTY:
        yield time_dirty(url, *each, scale)
