"""Snapping beside the plain PostGIS recipe, on points in groups of three.

snap_layer and its peer are timed by the backend's CPU.
"""

from tests.bench import Result, backend_seconds, peak_mb, timed
from tests.support.database import Database

PLAIN = """
    WITH grouped AS (SELECT id, geom, ST_ClusterDBSCAN(geom, 1, 1) OVER () AS node FROM plain),
    nodes AS (SELECT node, ST_Centroid(ST_Collect(geom)) AS geom FROM grouped GROUP BY node)
    UPDATE plain p SET geom = n.geom FROM grouped g JOIN nodes n USING (node) WHERE p.id = g.id
"""
EACH_GROUP = "SELECT count(node) FROM (SELECT {} AS node FROM points GROUP BY id / 3) s"


def load(db, count):
    db.run(f"""
        DROP TABLE IF EXISTS plain, points;
        SELECT setseed(0.5);
        CREATE TABLE plain AS
        SELECT id, (ARRAY['survey', 'phone', 'map'])[id % 3 + 1] AS source,
            ST_Point(5e5 + id / 3 % 600 * 10 + random() / 2, 6e6 + id / 1800 * 10 + random() / 2,
                25832)::geometry(Point, 25832) AS geom
        FROM generate_series(0, {count} - 1) id;
        CREATE TABLE points AS TABLE plain;
        ALTER TABLE plain ADD PRIMARY KEY (id);
        ALTER TABLE points ADD PRIMARY KEY (id);
        SELECT geocov.register_layer('points', source_column => 'source');
        CREATE INDEX ON plain USING gist (geom);
        CREATE INDEX ON points USING gist (geom)
    """)
    db.run("VACUUM ANALYZE")
    db.run("CHECKPOINT")


def time_layer(url):
    with Database.connect(url) as db:
        db.run("SELECT geocov._versions()")  # loading scipy would flatter the growth
        return backend_seconds(db, db.run, "SELECT geocov.snap_layer('points', 1)"), peak_mb(db)


def run(url, scale):
    count = int(1_000_000 * scale)
    with Database.connect(url) as db:
        for name, sd in [("survey", 0.1), ("phone", 0.2), ("map", 0.3)]:
            db.run("SELECT geocov.add_source(%s, geocov.cov_from_sd(%s))", name, sd)
        load(db, count // 10)
        tenth, _ = time_layer(url)

        load(db, count)
        fused = "geocov.snap_generalized(array_agg(geom), array_agg(cov[1]))"
        ours, centroid = (
            timed(db.run, EACH_GROUP.format(call), repeat=2)
            for call in (fused, "ST_Centroid(ST_Collect(geom))")
        )
        yield Result(f"snap_generalized, {count // 3:,} groups", ours, "ST_Centroid", centroid, 2)

        db.run(
            "CREATE TABLE lonlat AS SELECT id, ST_Transform(geom, 4326) AS geom, cov FROM points"
        )
        degrees = timed(db.run, EACH_GROUP.format(fused).replace("points", "lonlat"), repeat=2)
        yield Result("snap_generalized on longitude/latitude", degrees, "on a grid", ours, 3)

        db.run("CREATE TABLE heights AS SELECT id, ST_Force3D(geom, id) AS geom, cov FROM points")
        for case, query in {
            "with Z": EACH_GROUP.format(fused).replace("points", "heights"),
            "by 'mean'": EACH_GROUP.format(fused.removesuffix(")") + ", 'mean')"),
        }.items():
            yield Result(f"snap_generalized {case}", timed(db.run, query), "weighted, 2D", ours, 3)

        plain = backend_seconds(db, db.run, PLAIN)
        db.run("CHECKPOINT")
        seconds, memory = time_layer(url)
        peer = "DBSCAN, centroid, UPDATE"
        yield Result(
            f"snap_layer, {count:,} points", seconds, peer, plain, 1, memory, seconds / tenth
        )
