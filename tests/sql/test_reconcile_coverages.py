"""reconcile_layer on perturbed coverages and on real layers, judged by GEOS."""

import numpy as np
import pytest
import shapely

from tests.support.coverages import (
    bricks,
    covs,
    farthest_vertex,
    fetch,
    gaps,
    is_clean,
    load,
    misplaced_area,
    overlaps,
    perturbed,
    reconcile,
    store,
    voronoi,
)
from tests.support.harm import harm
from tests.support.layers import conflict_kinds, contents


def measured_coverage(seed):
    """A true coverage, and one whose features each have their own accuracy and vertex density."""
    rng = np.random.default_rng(seed)
    truth = [voronoi(rng, 5), bricks(rng, 5), voronoi(rng, 5, jitter=0)][seed % 3]
    spacing = rng.choice([1, 3, 100], len(truth)) if seed % 2 else 100
    sds = rng.choice([0.02, 0.08, 0.15], len(truth))
    return truth, perturbed(rng, shapely.segmentize(truth, spacing), sds), sds


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(k, marks=pytest.mark.slow) for k in range(12, 150))]
)
def test_a_perturbed_coverage_becomes_clean_and_truer(db, seed):
    truth, before, sds = measured_coverage(seed)
    store(db, "t", before, sds)
    tolerance = None if seed % 4 == 3 else 1
    run = reconcile(db, "t", tolerance)
    after = fetch(db, "t")
    assert harm(before, after, sds, 1) == []
    assert len(after) == len(truth) and is_clean(after)
    assert (shapely.get_type_id(after) == shapely.GeometryType.POLYGON).all()
    assert misplaced_area(after, truth) < misplaced_area(before, truth)
    assert farthest_vertex(before, after) <= 1
    vertices = np.hstack([shapely.get_coordinates(after), np.vstack(covs(db, "t"))])
    # A node has one covariance, except that an ambiguous match may not claim it.
    query = "SELECT ST_AsEWKB(geom) FROM geocov.conflict WHERE run_id = %s AND kind = 'ambiguous'"
    doubted = shapely.union_all(shapely.from_wkb(db.column(query, run.run_id)))
    vertices = vertices[~shapely.intersects(shapely.points(vertices[:, :2]), doubted)]
    assert len(np.unique(vertices, axis=0)) == len(np.unique(vertices[:, :2], axis=0))
    assert reconcile(db, "t", tolerance).features_changed == 0


@pytest.mark.parametrize("seed", [0, 1])
def test_order_winding_first_vertex_and_origin_do_not_matter(db, seed):
    _, before, sds = measured_coverage(seed)
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(before))
    rings = [np.roll(shapely.get_coordinates(g)[:-1], k, axis=0) for k, g in enumerate(before)]
    turned = np.array([shapely.Polygon(xy[:: rng.choice([1, -1])]) for xy in rings])
    origin = np.array([650_000, 6_800_000])
    store(db, "t", before, sds)
    store(db, "turned", turned[order], sds[order])
    store(db, "far", shapely.transform(before, lambda xy: xy + origin), sds)
    for name in "t", "turned", "far":
        reconcile(db, name, 1)
    expected, found = fetch(db, "t"), fetch(db, "turned")
    assert shapely.equals_exact(shapely.normalize(found), shapely.normalize(expected[order])).all()
    assert (
        shapely.is_ccw(shapely.boundary(found)) == shapely.is_ccw(shapely.boundary(turned[order]))
    ).all()
    far = shapely.transform(fetch(db, "far"), lambda xy: xy - origin)
    assert shapely.equals_exact(far, expected, 1e-5).all()


def test_longitude_and_latitude_agree_with_a_grid(db):
    _, before, sds = measured_coverage(1)
    store(db, "grid", shapely.transform(before, lambda xy: xy + np.array([5e5, 7e6])), sds, 32633)
    store(db, "globe", [], 1, 4326)
    db.run("INSERT INTO globe (id, geom, cov) SELECT id, ST_Transform(geom, 4326), cov FROM grid")
    reconcile(db, "grid", 1)
    reconcile(db, "globe", 1)
    assert is_clean(fetch(db, "globe"))
    query = "SELECT max(ST_HausdorffDistance(grid.geom, ST_Transform(globe.geom, 32633)))"
    assert db.value(f"{query} FROM grid JOIN globe USING (id)") < 1e-3
    assert reconcile(db, "globe", 1).features_changed == 0


def listed(db, run):
    query = "SELECT ST_AsEWKB(geom) FROM geocov.conflict WHERE run_id = %s AND kind <> 'suspect'"
    return shapely.union_all(shapely.from_wkb(db.column(query, run.run_id)))


def test_accurate_counties_keep_their_boundaries(db, shared_data):
    before = load(db, shared_data, "nc_counties/mosaic", "t", 500)
    db.run("UPDATE t SET cov = ARRAY[geocov.cov_from_sd(50)] WHERE src = 'a'")
    accurate = np.array(db.column("SELECT src = 'a' FROM t ORDER BY fid"))
    run = reconcile(db, "t", 3000)
    after = fetch(db, "t", "fid")
    assert len(after) == 100 and shapely.is_valid(after).all()
    left = shapely.union_all([*gaps(after), *overlaps(after)])
    assert left.area <= 0.03 * (738e6 + 822e6)
    assert left.difference(listed(db, run)).area < 1
    assert misplaced_area(after[accurate], before[accurate]) <= 25e6
    assert farthest_vertex(before, after) <= 3000
    assert harm(before, after, np.where(accurate, 50, 500), 3000) == []

    # Two counties lie over 3 km apart at two places, which must stay open. The moved outlines
    # reach more of them, so a second run may work there, and nowhere else.
    assert reconcile(db, "t", 3000).features_changed <= 2
    for was, now in zip(after, fetch(db, "t", "fid"), strict=True):
        if was != now:
            assert shapely.dwithin(shapely.get_parts(was ^ now), listed(db, run), 1).all()


def test_only_the_wide_gaps_between_precincts_remain(db, shared_data):
    before = load(db, shared_data, "ri_precincts_dirty/a", "t", 5)
    run = reconcile(db, "t", 20)
    after = fetch(db, "t", "fid")
    assert shapely.is_valid(after).all() and shapely.coverage_is_valid(after)
    assert (shapely.get_num_geometries(after) == shapely.get_num_geometries(before)).all()
    left = gaps(after)
    assert len(left) == 3 and (shapely.area(left) > 10_000).all()
    assert conflict_kinds(db, run).count("gap") == 3


def test_paris_parcels(db, shared_data):
    before = load(db, shared_data, "paris18_parcels/a", "t", 0.1)
    run = reconcile(db, "t", 0.3)
    after = fetch(db, "t", "fid")
    assert shapely.is_valid(after).all() and shapely.coverage_is_valid(after)
    assert np.abs(shapely.area(after) - shapely.area(before)).max() < 5
    assert 0 < run.features_changed < 150


@pytest.mark.parametrize(
    ("folder", "sds", "tolerance"),
    [
        ("providence_precincts", (5, 2), 10),
        ("dk_buildings", (0.1, 0.6), 2),
        ("dc_roads", (3, 1), 5),
    ],
)
def test_two_real_layers_come_to_share_their_lines(db, shared_data, folder, sds, tolerance):
    before = [
        load(db, shared_data, f"{folder}/{name}", name, sd)
        for name, sd in zip("ab", sds, strict=True)
    ]
    stored = contents(db, "a"), contents(db, "b")
    run = reconcile(db, "a", tolerance, ", with_layers => '{b}'")
    after = [fetch(db, name, "fid") for name in "ab"]
    for was, now in zip(before, after, strict=True):
        assert (
            shapely.is_valid(now).all() and (shapely.is_simple(now) >= shapely.is_simple(was)).all()
        )
        assert farthest_vertex(was, now) <= tolerance

    def linework(geoms):
        return shapely.union_all(geoms if folder == "dc_roads" else shapely.boundary(geoms))

    near = linework(before[0]).intersection(linework(before[1]).buffer(tolerance / 2, quad_segs=2))
    assert linework(after[0]).intersection(linework(after[1])).length > 0.95 * near.length
    assert reconcile(db, "a", tolerance, ", with_layers => '{b}'").features_changed == 0

    db.run("SELECT geocov.undo(%s)", run.run_id)
    assert (contents(db, "a"), contents(db, "b")) == stored
    for name in "ab":
        db.run(f"CREATE TEMP TABLE rows AS TABLE {name}; TRUNCATE {name}")
        db.run(f"INSERT INTO {name} SELECT * FROM rows ORDER BY md5(fid::text); DROP TABLE rows")
    reconcile(db, "a", tolerance, ", with_layers => '{b}'")
    assert all((fetch(db, name, "fid") == now).all() for name, now in zip("ab", after, strict=True))
