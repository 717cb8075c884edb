"""Snapping whole public layers: it does its job, does no harm, and the result routes."""

import numpy as np
import pytest
import shapely

from tests.support.coverages import farthest_vertex, fetch, load
from tests.support.harm import harm
from tests.support.layers import snap

pytestmark = pytest.mark.slow

# Each segment is an edge, so lines are joined exactly where they share a vertex.
EDGES = """
    CREATE TABLE segments AS
    SELECT row_number() OVER () AS id, geom FROM (SELECT (ST_DumpSegments(geom)).geom FROM {0}) s;
    CREATE TABLE nodes AS SELECT * FROM pgr_extractVertices('SELECT id, geom FROM segments');
    CREATE TABLE edges AS
    SELECT s.id, a.id AS source, b.id AS target, ST_Length(s.geom) AS cost
    FROM segments s
    JOIN (SELECT id, unnest(out_edges) AS edge FROM nodes) a ON a.edge = s.id
    JOIN (SELECT id, unnest(in_edges) AS edge FROM nodes) b ON b.edge = s.id
"""


HELD, MOVING = "hold => '{second}'", "with_layers => '{second}'"


@pytest.mark.parametrize(
    "name, sds, tolerance, options, least",
    [
        ("eu_buildings", {"b": 1.5, "a": 0.02}, 4, HELD, 700),
        ("eu_buildings", {"b": 1.5, "a": 0.02}, 4, MOVING, 1500),
        ("eu_buildings", {"c": 1.5, "a": 0.02}, 4, HELD, 100),
        ("eu_buildings", {"c": 1.5, "a": 0.02}, 4, MOVING, 500),
        ("dk_buildings", {"b": 1, "a": 0.05}, 3, MOVING, 100),
        ("dc_roads", {"a": 3, "b": 0.02}, 10, MOVING, 100),
        ("dc_roads", {"a": 3, "b": 0.5}, 5, HELD + ", node_held => true", 50),
        ("za_farms", {"a": 1}, 5, "dry_run => false", 1200),
        ("paris18_parcels", {"a": 0.3}, 1, "dry_run => false", 20),
        ("kastoria_parcels", {"a": 0.45}, 1, "dry_run => false", 5),
        ("nc_counties", {"mosaic": 300}, 3000, "dry_run => false", 70),
        ("nc_counties", {"b": 500, "a": 50}, 3000, HELD, 60),
        ("providence_precincts", {"a": 5, "b": 2}, 10, MOVING, 90),
        ("ri_precincts_dirty", {"a": 5}, 20, "dry_run => false", 8),
    ],
)
def test_no_harm(db, shared_data, name, sds, tolerance, options, least):
    tables = dict(zip(sds, ["first", "second"], strict=False))
    layers = [load(db, shared_data, f"{name}/{file}", tables[file], sds[file]) for file in sds]
    assert snap(db, tolerance, f", {options}", "first").features_changed > least
    after = np.concatenate([fetch(db, table, "fid") for table in tables.values()])
    layer = np.repeat(np.arange(len(layers)), list(map(len, layers)))
    sd, held = np.array(list(sds.values()))[layer], (layer == 1) & options.startswith("hold")
    assert harm(np.concatenate(layers), after, sd, tolerance, held, layer) == []
    assert snap(db, tolerance, f", {options}", "first").features_changed == 0


def test_a_survey_stays_where_only_a_sketch_could_draw_it(db, shared_data):
    """Its own buildings may not join each other here, so every move is for the sketch's sake."""
    load(db, shared_data, "eu_buildings/b", "first", 1.5)
    before = load(db, shared_data, "eu_buildings/a", "second", 0.02)
    run = snap(db, 4, f", {MOVING}, scope => 'between_layers'", "first")
    assert run.features_changed > 1200
    assert farthest_vertex(before, fetch(db, "second", "fid")) < 4 * 0.02


def routes(db, table, places):
    """The length of the route between each two places; NaN where there is none."""
    with db.connection.transaction(force_rollback=True):
        db.run(EDGES.format(table))
        nearest = "SELECT id FROM nodes ORDER BY geom <-> ST_Point(%s, %s, 25832) LIMIT 1"
        nodes = [db.value(nearest, *place) for place in places.tolist()]
        rows = db.rows(
            "SELECT start_vid, end_vid, agg_cost"
            " FROM pgr_dijkstraCostMatrix('SELECT * FROM edges', %s::bigint[], false)",
            nodes,
        )
    length = {(start, end): cost for start, end, cost in rows}
    return np.array([length.get((a, b), np.nan) for a in nodes for b in nodes if a != b])


def test_a_town_drawn_road_by_road_routes_once_snapped(db, shared_data):
    if not db.column("SELECT name FROM pg_available_extensions WHERE name = 'pgrouting'"):
        pytest.skip("pgRouting is not installed")
    db.run("CREATE EXTENSION pgrouting")
    db.run(
        "CREATE TABLE truth AS SELECT fid, ST_Transform(ST_GeomFromGeoJSON(f -> 'geometry'), 25832)"
        " AS geom FROM json_array_elements(%s::json -> 'features') WITH ORDINALITY AS e (f, fid)",
        (shared_data / "layers" / "bayreuth_roads" / "a.geojson").read_text(),
    )
    truth, rng = fetch(db, "truth", "fid"), np.random.default_rng(0)
    drawn = shapely.transform(truth, lambda xy: xy + rng.normal(0, 0.2, xy.shape))
    db.run("CREATE TABLE drawn (fid serial PRIMARY KEY, geom geometry(Geometry, 4326))")
    db.run(
        "INSERT INTO drawn (geom) SELECT ST_Transform(ST_GeomFromWKB(unnest(%s), 25832), 4326)",
        shapely.to_wkb(drawn).tolist(),
    )
    db.run("CREATE VIEW on_grid AS SELECT ST_Transform(geom, 25832) AS geom FROM drawn")
    db.run("SELECT geocov.add_source('s', geocov.cov_from_sd(0.2))")
    db.run("SELECT geocov.register_layer('drawn', 's')")

    places = rng.choice(shapely.get_coordinates(truth), 40, replace=False)
    expected = routes(db, "truth", places)
    assert np.isfinite(routes(db, "on_grid", places)).mean() < 0.05
    db.run("SELECT geocov.snap_layer('drawn', 1.5, node_lines => true)")
    found, known = routes(db, "on_grid", places), np.isfinite(expected)
    assert known.mean() > 0.5
    assert np.isfinite(found[known]).all()
    assert np.mean(found[known] < 1.01 * expected[known]) > 0.98
