"""keep_shape, on each run that has it."""

import numpy as np
import pytest
import shapely

from geocov.client import cli
from tests.support import chains, scenes
from tests.support.database import Database
from tests.support.harm import harm
from tests.support.layers import conflict_kinds, contents, make_layer, snap, vertices
from tests.support.sheets import (
    all_turns,
    distortion,
    geoms,
    houses,
    lines,
    make_table,
    points,
    polygons,
    register,
    rings_of,
    sheet,
    turns,
)

HOUSE = "POLYGON((0 0, 20 0, 20 10, 0 10, 0 0))"
CORNERS = np.array([[0.0, 0], [20, 0], [20, 10], [0, 10]])
TO_MARKS = ", hold => '{marks}', keep_shape => true"


def snapped_to(db, marks, house=HOUSE, options=""):
    make_layer(db, "t", [(house, 0.5)])
    make_layer(db, "marks", [(each, 0.02) for each in points(marks)])
    return snap(db, 2, TO_MARKS + options), vertices(db, "t")[0]


def test_two_matched_corners_turn_a_house_once(db):
    marks = np.array([[0.3, -0.4], [20.2, 0.6]])
    preview, _ = snapped_to(db, marks, options=", dry_run => true")
    before, run = contents(db, "t"), snap(db, 2, TO_MARKS)
    (ring,) = vertices(db, "t")
    assert run[1:] == preview[1:] and run.conflicts == 0
    assert (ring[:2, :2] == marks).all() and turns(ring) == pytest.approx(90, abs=1e-3)
    # The side walls are known from the marks, and the far wall from two corners.
    assert ring[2:4, 2] == pytest.approx(0.03, abs=0.01)
    assert ring[2:4, 3] == pytest.approx(0.5 / np.sqrt(2), rel=0.5) and ring[2, 3] < 0.5
    assert snap(db, 2, TO_MARKS).features_changed == 0
    db.run("SELECT geocov.undo(%s)", run.run_id)
    assert contents(db, "t") == before


def test_a_lone_match_is_left_out_and_listed(db):
    marks = CORNERS + 0.3
    marks[2] += (1.2, 1)
    _, ring = snapped_to(db, marks)
    assert ring[:4, :2] == pytest.approx(CORNERS + 0.3, abs=1e-4)
    listed = db.rows("SELECT kind, ST_AsText(geom) FROM geocov.conflict")
    assert listed == [("shape", "LINESTRING(20 10,21.5 11.3)")]
    assert snap(db, 2, TO_MARKS).features_changed == 0


def test_matches_that_agree_overrule_the_right_angles(db):
    marks = CORNERS + np.array([[-0.6, 0], [-0.6, 0], [0.6, 0], [0.6, 0]])
    run, ring = snapped_to(db, marks)
    assert (ring[:4, :2] == marks).all() and run.conflicts == 0


def test_parallel_and_straight_walls_survive(db):
    house = "POLYGON((0 0, 8 0, 20 0, 26 10, 6 10, 0 0))"
    _, ring = snapped_to(db, [[-0.5, -0.8]], house)
    assert turns(ring)[1] == pytest.approx(0, abs=1e-3)
    assert ring[0, :2] + ring[3, :2] == pytest.approx(ring[2, :2] + ring[4, :2], abs=1e-4)


def test_an_error_that_the_corners_share_moves_the_house_whole(db):
    make_table(db, "t", [HOUSE], sd=1)
    db.run("UPDATE geocov.source SET correlation_length = 'infinity', shared_share = 0.99")
    make_layer(db, "marks", [("POINT(1 1)", 0)])
    snap(db, 2, TO_MARKS)
    (ring,) = vertices(db, "t")
    assert ring[:4, :2] == pytest.approx(CORNERS + 1, abs=0.02) and ring[:, 2:].max() < 0.2


def test_neighbours_follow_and_stay_attached_and_other_houses_are_not_touched(db):
    annex, porch = "POLYGON((20 0, 28 0, 28 10, 20 10, 20 0))", shapely.box(6, 10, 12, 14).wkt
    far = "POLYGON((50 0, 60.1 0.2, 59.9 8.1, 50.2 7.9, 50 0))"
    make_layer(db, "t", [(each, 0.5) for each in (HOUSE, annex, porch, far)])
    make_layer(db, "marks", [("POINT(-0.4 10.7)", 0.02)])
    before, run = geoms(db, "t"), snap(db, 1, TO_MARKS)
    after = geoms(db, "t")
    assert run.features_changed == 3 and run.conflicts == 0
    assert np.sort(all_turns(after[:3])) == pytest.approx([0] * 2 + [90] * 12, abs=1e-3)
    assert shapely.union_all(after[:3]).geom_type == "Polygon" and harm(before, after, 0.5, 1) == []


def test_a_match_is_left_out_if_following_it_would_overlap_a_neighbour(db):
    shed = "POLYGON((-5 6, -0.1 7, -5 8, -5 6))"
    make_layer(db, "t", [(HOUSE, 0.5), (shed, 0)])
    make_layer(db, "marks", [("POINT(-0.25 0)", 0.02)])
    assert snap(db, 1, ", hold => '{marks}', dry_run => true").features_changed == 1
    run = snap(db, 1, TO_MARKS)
    assert run.features_changed == 0 and conflict_kinds(db, run) == ["shape"]


def test_vertices_outside_the_area_stay(db):
    _, ring = snapped_to(db, [[0.5, 0.02]], options=", area => ST_MakeEnvelope(-5, -5, 5, 15)")
    assert (ring[1:3, :2] == CORNERS[1:3]).all() and ring[3, 0] == pytest.approx(0.5, abs=0.02)


def test_angles_are_kept_on_the_ground_in_degrees(db):
    to_degrees = (
        "ST_AsText(ST_Transform(ST_Translate(ST_GeomFromText(%s, 25832), 7e5, 66e5), 4326))"
    )
    for name, wkt, sd in ("t", HOUSE, 0.5), ("marks", "POINT(0.7 -0.6)", 0.02):
        make_layer(db, name, [(db.value(f"SELECT {to_degrees}", wkt), sd)], 4326)
    assert snap(db, 2, TO_MARKS).vertices_moved == 4
    ring = shapely.from_wkb(db.value("SELECT ST_AsBinary(ST_Transform(geom, 25832)) FROM t"))
    assert all_turns(ring) == pytest.approx(90, abs=1e-2)


def test_a_house_that_is_reconciled_with_its_lot_turns_whole(db):
    make_layer(db, "t", [(HOUSE, 0.5)])
    make_layer(db, "lot", [("POLYGON((-20 -1.3, 40 0.2, 40 -30, -20 -30, -20 -1.3))", 0.02)])
    call = "SELECT * FROM geocov.reconcile_layer('t', 1, hold => '{lot}', keep_shape => true)"
    assert db.row(call).vertices_moved == 4
    (ring,) = vertices(db, "t")
    assert ring[:2, 1] == pytest.approx(ring[:2, 0] / 40 - 0.8, abs=1e-6)
    assert turns(ring) == pytest.approx(90, abs=1e-3)
    assert db.row(call).features_changed == 0


def test_reconciling_lists_an_overlap_as_it_is_once_the_corners_have_followed(db):
    make_layer(db, "t", [(HOUSE, 0.5), (shapely.box(16, 5, 30, 20).wkt, 0)])
    make_layer(db, "lot", [("POLYGON((-20 -1.3, 40 0.2, 40 -30, -20 -30, -20 -1.3))", 0.02)])
    db.run("SELECT geocov.reconcile_layer('t', 1, hold => '{lot}', keep_shape => true)")
    overlap = shapely.intersection(*geoms(db, "t")).area
    listed = db.value("SELECT ST_Area(geom) FROM geocov.conflict WHERE kind = 'overlap'")
    assert listed == pytest.approx(overlap) and abs(overlap - 20) > 0.01


def test_a_house_follows_its_surveyed_corners_and_knows_their_origin(db):
    rng, corners = np.random.default_rng(0), chains.CORNER + CORNERS
    chains.add_source(db, "map", 0.3)
    chains.add_layer(db, "t", "map", chains.polygons([corners + 0.3]))
    station = chains.CORNER + np.array([10, -15])
    given = [("S", station, 0.05), ("a", corners[0], None), ("b", corners[1], None)]
    sights = [
        o for n, xy, _ in given[1:] for o in chains.sight(rng, "S", n, xy - station, "azimuth")
    ]
    chains.add_network(db, "n", given, sights)
    call = "SELECT * FROM geocov.apply_network('n', 't', 1, %s, keep_shape => true)"
    assert db.row(call, True)[1:] == db.row(call, False)[1:]
    assert turns(vertices(db, "t")[0]) == pytest.approx(90, abs=1e-3)
    assert db.value("SELECT count(*) FROM geocov.survey_tie") == 2
    # The far wall is as long as the surveyed one, whatever the station's error.
    joint = np.array(db.value("SELECT geocov.joint_covariance(geom, cov) FROM t"))
    assert joint[4, 4] > 0.05**2 > 50 * (joint[4, 4] + joint[6, 6] - 2 * joint[4, 6])
    assert db.row(call, False).features_changed == 0


def test_houses_on_a_rubber_sheet_stay_square(db):
    rng = np.random.default_rng(3)
    truth, rings = houses(rng, 20)
    truth += np.repeat(rng.uniform(0, 600, (20, 1)), 6, axis=0) * (0, 1)
    drawn = truth + distortion(rng, 0.8, 200)(truth) + rng.normal(0, 0.1, truth.shape)
    make_table(db, "t", polygons(drawn, rings), sd=1)
    make_table(db, "links", lines(drawn[::6], truth[::6]))
    sheet(db, "'links', keep_shape => true")
    assert all_turns(geoms(db, "t")) == pytest.approx(90, abs=1e-3)
    assert [ring[0, :2].tolist() for ring in vertices(db, "t")] == truth[::6].tolist()
    assert sheet(db, "'links', keep_shape => true").features_changed == 0


@pytest.mark.parametrize("function", ["snap_layer", "reconcile_layer"])
@pytest.mark.parametrize("hold", [True, False])
def test_no_harm(db, function, hold):
    scene = scenes.buildings(np.random.default_rng(hold), 3)
    run, after = scenes.run_on(db, function, scene, hold, ", keep_shape => true")
    assert run.features_changed and scenes.harm_to(scene, after, hold) == []


def test_rows_rings_and_first_vertices_may_come_in_any_order(db):
    scene = scenes.buildings(np.random.default_rng(5), 3)
    turned = shapely.reverse(shapely.normalize(scene.geoms))
    order = np.lexsort((-np.arange(len(turned)), scene.layer))
    other = scene._replace(geoms=turned[order], sds=scene.sds[order], layer=scene.layer[order])
    first, second = (
        scenes.run_on(db, "snap_layer", each, True, ", keep_shape => true", name)[1]
        for name, each in (("one", scene), ("two", other))
    )
    assert shapely.hausdorff_distance(first[order], second).max() < 1e-5


@pytest.mark.parametrize("wkt", ["POINT({} 0)", "LINESTRING({} 0, 9 9, 20 0)"])
def test_points_and_lines_have_no_shape_to_keep(db, wkt):
    make_layer(db, "t", [(wkt.format(0.3), 0.5)])
    make_layer(db, "marks", [("POINT(0 0)", 0.02)])
    assert snap(db, 2, TO_MARKS).vertices_moved == 1
    assert vertices(db, "t")[0][0].tolist() == [0, 0, 0.02, 0.02]


def test_heights_and_courtyards_survive(db):
    shell, yard = "0 0 1, 20 0 2, 20 10 3, 0 10 4, 0 0 1", "5 3 0, 9 3 0, 9 7 0, 5 7 0, 5 3 0"
    snapped_to(db, [[0.6, 0.5]], f"MULTIPOLYGON Z((({shell}), ({yard})))")
    (after,) = geoms(db, "t")
    assert all_turns(after) == pytest.approx(90, abs=1e-3)
    assert (
        shapely.get_coordinates(after, include_z=True)[:, 2].tolist() == [1, 2, 3, 4, 1] + [0] * 5
    )


def test_the_option_is_not_null(db):
    make_layer(db, "t", [(HOUSE, 0.5)])
    assert "keep_shape is NULL" in db.error("SELECT geocov.snap_layer('t', keep_shape => NULL)")


def test_the_commands_pass_the_option(url):
    with Database.connect(url) as db:
        make_layer(db, "t", [(HOUSE, 0.5)])
        make_table(db, "links", lines(CORNERS[:1], CORNERS[:1] + 1))
        for command, *more in ["snap"], ["reconcile"], ["rubbersheet", "--links", "links"]:
            assert not cli.main([command, url, "t", "--keep-shape", *more])
        assert db.column("SELECT keep_shape FROM geocov.run") == [True] * 3


@pytest.mark.slow
def test_real_buildings_stay_square_and_come_closer(db, shared_data):
    for name, sd in ("a", 0.1), ("b", 1):
        db.load_geojson(shared_data / f"layers/eu_buildings/{name}.geojson", name)
        register(db, name, sd)
    before, better = geoms(db, "b"), geoms(db, "a")
    snap(db, 3, ", hold => '{a}', scope => 'between_layers', keep_shape => true", "b")
    after, tree = geoms(db, "b"), shapely.STRtree(shapely.boundary(better))

    def apart(layer):
        along = shapely.points(shapely.get_coordinates(shapely.segmentize(layer, 2)))
        return np.median(tree.query_nearest(along, 3, True, all_matches=False)[1])

    square = np.mean(np.abs(all_turns(after) - 90) < 5)
    print(f"{square:.1%} square; outlines from {apart(before):.2f} to {apart(after):.2f} apart")
    assert square >= 0.85 and apart(after) < apart(before)
    layer = np.repeat([0, 1], [len(before), len(better)])
    was, now = np.append(before, better), np.append(after, better)
    assert harm(was, now, np.where(layer, 0.1, 1), 3, layer == 1, layer) == []


@pytest.mark.slow
def test_real_corners_that_reconciling_leaves_free_stay_square(db, shared_data):
    """The others have become the better layer's, and are as square as that is."""
    for name, sd in ("a", 0.1), ("b", 1):
        db.load_geojson(shared_data / f"layers/eu_buildings/{name}.geojson", name)
        register(db, name, sd)
    db.run("DELETE FROM b WHERE fid % 6 <> 0")
    db.run("DELETE FROM a WHERE NOT EXISTS (SELECT FROM b WHERE ST_Expand(b.geom, 3) && a.geom)")
    before, better = geoms(db, "b"), geoms(db, "a")
    tree, shares = shapely.STRtree(shapely.boundary(better)), []
    call = "SELECT run_id FROM geocov.reconcile_layer('b', 3, hold => '{a}', keep_shape => %s,"
    for keep_shape in False, True:
        run_id = db.value(f"{call} scope => 'between_layers')", keep_shape)
        after = geoms(db, "b")
        rings = rings_of(shapely.simplify(after, 0.05))
        corners = shapely.points(np.vstack([ring[:-1] for ring in rings]))
        skew = np.abs(np.concatenate([turns(ring) for ring in rings]) - 90)
        shares.append(np.mean(np.delete(skew, tree.query(corners, "dwithin", 0.01)[0]) < 5))
        db.run("SELECT geocov.undo(%s)", run_id)
    print("{:.0%} square, and {:.0%} with keep_shape".format(*shares))
    assert shares[1] > max(0.8, shares[0] + 0.1)
    layer = np.repeat([0, 1], [len(before), len(better)])
    was, now = np.append(before, better), np.append(after, better)
    assert harm(was, now, np.where(layer, 0.1, 1), 3, layer == 1, layer) == []
