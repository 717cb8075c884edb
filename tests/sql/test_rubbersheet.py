"""rubbersheet_layer as a run."""

import numpy as np
import pytest
import shapely
from scipy.spatial import cKDTree

from geocov.client.cli import main
from tests.calibrate import inside_ellipse
from tests.support.database import Database
from tests.support.harm import harm
from tests.support.layers import conflict_kinds, contents, make_layer, texts, vertices
from tests.support.sheets import (
    distortion,
    dumped,
    geoms,
    lines,
    lots,
    make_table,
    points,
    polygons,
    read_links,
    register,
    rms,
    sheet,
)

ORIGIN = np.array([500_000.0, 5_600_000.0])


class OldMap:
    """Table t has 144 lots, and 40 of its corners have links and control points."""

    def __init__(self, db, own=0.05, control_sd=None):
        rng = np.random.default_rng(1)
        xy, self.rings = lots(rng, 12)
        self.truth = xy + ORIGIN
        self.drawn = self.truth + distortion(rng, 0.8, 90)(xy) + rng.normal((2, -1), own, xy.shape)
        self.linked = rng.permutation(len(xy))[:40]
        self.control = self.truth[self.linked] + rng.normal(0, control_sd or 0, (40, 2))
        make_table(db, "t", polygons(self.drawn, self.rings), 25832, 2)
        make_table(db, "links", lines(self.drawn[self.linked], self.control), 25832, control_sd)
        make_table(db, "control", points(self.control), 25832, control_sd)

    def corners(self, db, table="t"):
        found = np.empty((len(self.truth), 5))
        found[self.rings] = dumped(db, table).reshape(-1, 5, 5)[:, :4]
        return found


@pytest.mark.parametrize("control", ["'links'", "reference => 'control'"])
def test_a_map_improves_once_and_can_be_restored(db, control):
    old, before = OldMap(db), contents(db, "t")
    preview = sheet(db, f"{control}, dry_run => true")
    assert contents(db, "t") == before
    run = sheet(db, control)
    assert run[1:] == preview[1:] and run.features_changed == 144

    found, after = old.corners(db), contents(db, "t")
    error = found[:, :2] - old.truth
    assert rms(error) < 0.25 < 2 < rms(old.drawn - old.truth)
    assert inside_ellipse(error, found[:, 2:]).mean() > 0.88
    assert (found[old.linked, :2] == old.control).all() and not found[old.linked, 2:].any()
    fitted = db.row("SELECT * FROM geocov.distortion WHERE run_id = %s", run.run_id)
    assert fitted.rmse_before > 2 and fitted.rmse_after < 0.3 and fitted.shared_sd > fitted.own_sd

    again = sheet(db, control)
    assert again.features_changed == 0 and contents(db, "t") == after
    db.run("SELECT geocov.undo(%s)", run.run_id)
    assert contents(db, "t") == before
    sheet(db, control)
    assert contents(db, "t") == after


def test_areas_are_known_better_than_their_corners_suggest(db):
    OldMap(db, own=0.01)
    db.run("DELETE FROM links WHERE ST_XMin(geom) > 500150")
    sheet(db, "'links'")
    query = """SELECT avg(m.area_sd) AS joint, avg((geocov.measure_area(geom, cov)).sd) AS alone,
            avg((geocov.measure_area(geom, geocov.joint_covariance(geom, cov))).sd) AS by_matrix
        FROM t, geocov.measure_feature(geom, cov) m WHERE id > 132"""
    sds = db.row(query)
    assert sds.joint < 0.5 * sds.alone and sds.by_matrix == pytest.approx(sds.joint, rel=1e-3)
    db.run("SELECT geocov.transform_layer('t', 25833)")
    assert db.row(query).joint == pytest.approx(sds.joint, rel=0.02)


def test_later_data_take_the_same_sheet_and_err_more_far_from_control(db):
    old = OldMap(db)
    run = sheet(db, "'links'")
    free = np.setdiff1d(np.arange(169), old.linked)[0]
    query = "SELECT ST_X(geom), ST_Y(geom), (cov[1]).* FROM geocov.rubbersheet(%s, %s::geometry)"
    near, far = (
        db.row(query, run.run_id, f"SRID=25832;{wkt}")
        for wkt in points([old.drawn[free], ORIGIN - 300])
    )
    assert tuple(near) == pytest.approx(old.corners(db)[free], abs=1e-6) and far.xx > 10 * near.xx
    assert "SRID" in db.error(query, run.run_id, "POINT(0 0)")
    assert "no sheet" in db.error(query, run.run_id + 1, "POINT(0 0)")
    moved = "SELECT ST_AsEWKT((geocov.rubbersheet(%s, %s::geometry)).geom)"
    assert db.value(moved, run.run_id, "SRID=25832;POINT EMPTY") == "SRID=25832;POINT EMPTY"
    assert db.value(moved, run.run_id, "SRID=25832;POINTZ(500000 5600000 7)").endswith(" 7)")


@pytest.mark.parametrize(("first", "srid", "unit"), [(25832, 4326, 1), (0, 2263, 1200 / 3937)])
def test_links_and_sheet_follow_transform_layer(db, first, srid, unit):
    old = OldMap(db)
    db.run(f"UPDATE t SET geom = ST_SetSRID(geom, {first})")
    db.run(f"UPDATE links SET geom = ST_SetSRID(geom, {first})")
    run = sheet(db, "'links'")
    db.run("SELECT geocov.publish_links(%s, 'map')", run.run_id)
    lengths = """SELECT max(residual), max(rmse_before) AS rmse, max(correlation_length) AS reach
                 FROM geocov.link, geocov.distortion"""
    view = "SELECT ST_XMin(geom) FROM map_links ORDER BY fid"
    before, published = np.array(db.row(lengths)), db.column(view)
    db.run(f"SELECT geocov.transform_layer('t', unnest('{{25832, {srid}}}'::int[]))")
    db.run(f"UPDATE links SET geom = ST_Transform(ST_SetSRID(geom, 25832), {srid})")

    assert np.array(db.row(lengths)) == pytest.approx(before / unit)
    assert not first or db.column(view) == pytest.approx(published, abs=1e-3)
    same = """SELECT count(*) FROM geocov.link k JOIN links l ON l.id = k.row_key::int
              WHERE ST_HausdorffDistance(k.geom, l.geom) < 1e-6"""
    assert db.value(same) == 40
    free = np.setdiff1d(np.arange(169), old.linked)[0]
    later = db.row(
        f"""SELECT ST_X(geom), ST_Y(geom), (cov[1]).*
            FROM geocov.rubbersheet(%s, ST_Transform(ST_GeomFromText(%s, 25832), {srid}))""",
        run.run_id,
        *points([old.drawn[free]]),
    )
    found = old.corners(db)[free]
    assert later[:2] == pytest.approx(found[:2], rel=1e-9)
    assert later[2:] == pytest.approx(found[2:], rel=1e-3, abs=1e-5)
    db.run("SELECT geocov.prune_runs('0') WHERE %s > 0", first)
    assert "already" in db.error("SELECT geocov.rubbersheet_layer('t', 'links')")


def test_a_reference_counts_once_in_any_srid(db):
    OldMap(db)
    sheet(db, "reference => 'control'")
    db.run("SELECT geocov.transform_layer('t', 25833)")
    db.run("UPDATE control SET geom = ST_Transform(geom, 25833)")
    assert sheet(db, "reference => 'control'").features_changed == 0


def test_a_blunder_is_named_and_can_be_published(db):
    old = OldMap(db)
    db.run(
        "UPDATE links SET geom = ST_SetPoint(geom, 1, ST_Translate(ST_EndPoint(geom), 9, 0))"
        " WHERE id = 7"
    )
    run = sheet(db, "'links'")
    assert "row 7 of links" in db.value("SELECT reason FROM geocov.conflict WHERE kind = 'blunder'")
    assert rms(old.corners(db)[:, :2] - old.truth) < 0.25
    db.run("SELECT geocov.publish_links(%s, 'map')", run.run_id)
    key, residual = db.row("SELECT row_key, residual FROM map_links WHERE NOT used")
    assert key == "7" and residual == pytest.approx(9, abs=1)
    assert db.value("SELECT srid FROM geometry_columns WHERE f_table_name = 'map_links'") == 25832


def test_a_linked_vertex_is_fused_with_inexact_control(db):
    old = OldMap(db, control_sd=0.1)
    sheet(db, "'links'")
    found = old.corners(db)[old.linked]
    assert (found[:, 2] > 0).all() and (found[:, 2] < 0.01).all()
    assert rms(found[:, :2] - old.truth[old.linked]) < rms(old.control - old.truth[old.linked])


def test_what_the_control_shares_is_not_averaged_away(db):
    old = OldMap(db, control_sd=0.3)
    db.run(
        "UPDATE geocov.source SET correlation_length = 'infinity', shared_share = 0.9"
        " WHERE name = 'links'"
    )
    sheet(db, "'links'")
    assert old.corners(db)[:, 2].min() > 0.9 * 0.09 * 0.99


def test_one_link_shifts_and_leaves_the_stated_error(db):
    make_layer(db, "t", [("LINESTRING Z (0 0 1, 50 0 2)", 0.5), ("POINT(9 9)", "(0.3,0.1,0.2)")])
    make_table(db, "links", ["LINESTRING(0 0, 0.3 0.4)"])
    for _ in range(2):
        sheet(db, "'links'")
        assert texts(db) == ["LINESTRING Z (0.3 0.4 1,50.3 0.4 2)", "POINT(9.3 9.4)"]
    sds = np.vstack(vertices(db, "t"))[:, 2:]
    assert sds == pytest.approx(np.sqrt([[0, 0], [0.25, 0.25], [0.3, 0.2]]), abs=1e-6)
    assert db.value("SELECT min(rmse_after) FROM geocov.distortion") is None


def test_a_vertex_whose_links_disagree_goes_to_neither(db):
    make_layer(db, "t", [("POINT(0 0)", 1)])
    make_table(db, "links", ["LINESTRING(0 0, 1 0)", "LINESTRING(0 0, 1 1)"])
    assert conflict_kinds(db, sheet(db, "'links'")) == ["withheld"]
    assert texts(db) == ["POINT(1 0.5)"] and vertices(db, "t")[0][0, 2] > 0.5


def test_two_links_turn_the_map_if_a_shift_cannot_explain_them(db):
    make_layer(db, "t", [("POINT(50 0)", 0.1), ("POINT(0 500)", 0.1)])
    make_table(db, "links", ["LINESTRING(0 0, 0 0)", "LINESTRING(100 0, 0 100)"])
    sheet(db, "'links'")
    near, far = np.vstack(vertices(db, "t"))
    assert [*near[:2], *far[:2]] == pytest.approx([0, 50, -500, 0]) and far[2] > 5 * near[2]


def test_exact_and_better_vertices_stay_and_layers_stay_together(db):
    old = OldMap(db)
    free = np.setdiff1d(old.rings[:, 0], old.linked)
    a, b, c = old.drawn[free[[10, 50, 90]]]
    on_edge = old.drawn[old.rings[70, :2]].mean(axis=0)
    rows = [*zip(points([a, b]), [0, 0.01], strict=True), (lines([c], [on_edge])[0], 2)]
    make_layer(db, "u", rows, 25832)
    sheet(db, "'links', with_layers => '{u}'")
    exact, better, pipe = vertices(db, "u")
    assert exact.tolist() == [[*a, 0, 0]] and better.tolist() == [[*b, 0.01, 0.01]]
    assert np.abs(pipe[:, :2] - [c, on_edge]).max(axis=1).min() > 0.3
    corners = {tuple(each) for each in dumped(db, "t")[:, :2]}
    assert {tuple(a), tuple(b), *map(tuple, pipe[:, :2])} <= corners
    assert shapely.coverage_is_valid(geoms(db, "t"))


def test_a_long_edge_does_not_pass_over_its_neighbours(db):
    OldMap(db)
    edge = ORIGIN + np.array([[0, 110.0], [240, 110]])
    beside = ORIGIN + [(x, 110 + side) for x in (60, 120, 180) for side in (-0.05, 0.05)]
    make_table(db, "u", [*lines(edge[:1], edge[1:]), *points(beside)], 25832, 2)
    sheet(db, "'links', with_layers => '{u}'")
    line, *moved = vertices(db, "u")
    x, y = np.vstack(moved)[:, :2].T
    assert np.sign(y - np.interp(x, *line[:, :2].T)).tolist() == [-1, 1] * 3


def test_a_move_that_would_spoil_a_feature_is_withheld_and_an_invalid_one_moves_along(db):
    bow = "POLYGON((20 0, 30 9, 30 0, 20 9, 20 0))"
    make_layer(
        db, "t", [("POLYGON((0 0, 9 0, 5 1, 0 0))", 1), ("MULTIPOINT(0 0, 9 0)", 0), (bow, 1)]
    )
    make_table(db, "links", ["LINESTRING(50 50, 50 48)"])
    assert conflict_kinds(db, sheet(db, "'links'")) == ["invalid"]
    assert texts(db)[::2] == [
        "POLYGON((0 0,9 0,5 1,0 0))",
        "POLYGON((20 -2,30 7,30 -2,20 7,20 -2))",
    ]


@pytest.mark.parametrize(
    ("other", "sd", "options"),
    [
        (shapely.box(11, 0, 21, 10), 0, ""),  # its edges only come to lie along the house's
        (shapely.box(10.5, 4, 11.5, 5), 0.01, ""),  # it would be swallowed whole
        (shapely.LineString([(11, -5), (11, 30)]), 0, ""),
        (shapely.box(11, 3, 21, 13), 1, ", area => ST_MakeEnvelope(-30, -5, 10.5, 15)"),
    ],
)
def test_a_feature_stops_short_of_one_that_stays(db, other, sd, options):
    houses = [(shapely.box(x, 0, x + 10, 10).wkt, 1) for x in (-11, 0)]
    make_layer(db, "t", [*houses, (other.wkt, sd)])
    make_table(db, "links", ["LINESTRING(-5 5, -3 5)"])
    assert conflict_kinds(db, sheet(db, f"'links' {options}")) == ["withheld"]
    first, second, third = geoms(db, "t")
    assert first.equals(shapely.box(-9, 0, 1, 10)) and second.equals(shapely.box(2, 0, 10, 10))
    assert third == other and sheet(db, f"'links' {options}").features_changed == 0


@pytest.mark.parametrize(("shift", "table"), [(100, "t"), (2, "u")])
def test_an_overlap_is_listed_if_the_map_is_far_off_or_it_is_with_another_layer(db, shift, table):
    make_layer(db, "t", [(shapely.box(0, 0, 10, 10).wkt, 1)])
    make_layer(db, "u", [("POINT(0 50)", 1)])
    db.run(
        f"INSERT INTO {table} (id, geom, cov) VALUES (2, %s, ARRAY[geocov.cov_from_sd(0)])",
        shapely.box(shift + 9, 3, shift + 20, 13).wkt,
    )
    make_table(db, "links", [f"LINESTRING(5 5, {5 + shift} 5)"])
    assert conflict_kinds(db, sheet(db, "'links', with_layers => '{u}'")) == ["overlap"]
    assert geoms(db, "t")[0].equals(shapely.box(shift, 0, shift + 10, 10))


@pytest.mark.slow
@pytest.mark.parametrize("keep_shape", [False, True])
def test_real_buildings_do_not_run_into_those_that_stay(db, shared_data, keep_shape):
    db.load_geojson(shared_data / "layers/eu_buildings/a.geojson", "t")
    db.run("DELETE FROM t WHERE fid > 400")
    register(db, "t", 1)
    db.run("UPDATE t SET cov = ARRAY[geocov.cov_from_sd(0.02)] WHERE fid % 5 = 0")
    before, rng = geoms(db, "t"), np.random.default_rng(0)
    start = rng.permutation(shapely.get_coordinates(before))[:60]
    end = start + rng.normal((1.5, -1), 0.2, start.shape)
    make_table(db, "links", lines(start, end), db.value("SELECT max(ST_SRID(geom)) FROM t"))
    kinds = conflict_kinds(db, sheet(db, f"'links', keep_shape => {keep_shape}"))
    assert "withheld" in kinds and "overlap" not in kinds
    assert harm(before, geoms(db, "t"), 1, 5) == []


def test_a_corner_that_is_a_tiny_arc_goes_to_its_control_point_or_stays_whole(db):
    house = shapely.box(0, 0, 10, 10).buffer(0.01, 16)
    make_layer(db, "t", [(house.wkt, 1), ("POINT(10.01 10)", 0)])
    start = np.array([[0, -0.01], [50, 0], [0, 50], [50, 50], [90, 20], [20, 90]])
    end = start + np.random.default_rng(0).normal(1, 0.2, start.shape)
    make_table(db, "links", lines(start, end))
    assert sheet(db, "'links'").conflicts == 0
    before, after = (shapely.get_coordinates(each) for each in (house, geoms(db, "t")[0]))
    linked, held = (before < 1).all(axis=1), (before > 9).all(axis=1)
    assert np.abs(after[linked] - end[0]).max() < 0.02 and (after[held] == before[held]).all()


def test_areas_take_turns_and_old_links_do_not_count_again(db):
    old = OldMap(db)
    whole = db.value("SELECT run_id FROM geocov.rubbersheet_layer('t', 'links')")
    expected = old.corners(db)
    db.run("SELECT geocov.undo(%s)", whole)
    sheet(db, "'links', area => ST_MakeEnvelope(499000, 5599000, 500110, 5601000)")
    east = old.drawn[:, 0] > 500_110
    assert (old.corners(db)[east, :2] == old.drawn[east]).all()
    sheet(db, "'links'")
    assert old.corners(db) == pytest.approx(expected, abs=1e-6)
    db.run("DELETE FROM links WHERE id = 1")
    assert "already" in db.error("SELECT geocov.rubbersheet_layer('t', 'links')")


@pytest.mark.parametrize("srid", [4326, 2263])
def test_degrees_and_feet_give_what_metres_do(db, srid):
    old = OldMap(db)
    home = 32618  # New York
    for name in ("t", "links"):
        db.run(f"CREATE TABLE {name}_2 (id int PRIMARY KEY, geom geometry)")
        db.run(
            f"INSERT INTO {name}_2 SELECT id,"
            f" ST_Transform(ST_SetSRID(ST_Translate(geom, 85000, -1090000), {home}), {srid})"
            f" FROM {name}"
        )
    register(db, "t_2", 2)
    sheet(db, "'links'"), sheet(db, "'links_2'", "t_2")
    db.run(
        f"CREATE TABLE back AS SELECT id, ST_Translate(f.geom, -85000, 1090000) AS geom, f.cov"
        f" FROM t_2, geocov.transform_feature(geom, cov, {home}) f"
    )
    found, expected = old.corners(db, "back"), old.corners(db)
    assert found[:, :2] == pytest.approx(expected[:, :2], abs=0.01)
    assert found[:, 2] == pytest.approx(expected[:, 2], rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("NULL", "either links or a reference"),
        ("'links', 'far'", "either links or a reference"),
        ("reference => 't'", "both the control"),
        ("'far'", "row 1 of far is not a line of two points"),
        ("'none'", "no geometry"),
        ("'abroad'", "SRID"),
        ("'links', tolerance => 0.1", "longer than the tolerance"),
        ("reference => 'far', tolerance => 1", "no links were found"),
        ("'mirror'", "mirror"),
    ],
)
def test_bad_control_is_refused(db, arguments, message):
    make_layer(db, "t", [("POINT(0 0)", 1)])
    make_table(db, "links", ["LINESTRING(0 0, 1 1)"])
    make_table(db, "abroad", ["LINESTRING(0 0, 1 1)"], 25832)
    make_table(db, "far", ["POINT(99 99)"])
    make_table(db, "none", [])
    xy = np.array([[0, 0], [90, 0], [0, 70], [60, 60], [20, 40], [80, 30.0]])
    make_table(db, "mirror", lines(xy, xy[:, ::-1]))
    assert message in db.error(f"SELECT geocov.rubbersheet_layer('t', {arguments})")


def test_a_sheet_is_closed_to_those_who_cannot_read_its_layer(db):
    make_layer(db, "t", [("POINT(0 0)", 1), ("POINT(5 0)", 1)])
    make_table(db, "links", ["LINESTRING(0 0, 1 1)"])
    db.run("""CREATE ROLE sheet_editor; CREATE ROLE sheet_stranger;
        GRANT SELECT, UPDATE ON t, links TO sheet_editor; SET LOCAL ROLE sheet_editor""")
    run = sheet(db, "'links'")
    later = "SELECT ST_AsText((geocov.rubbersheet(%s, 'POINT(3 3)')).geom)"
    assert db.value(later, run.run_id) == "POINT(4 4)"
    db.run("SET LOCAL ROLE sheet_stranger")
    assert db.rows("TABLE geocov.link") == db.rows("TABLE geocov.distortion") == []
    assert "no sheet" in db.error(later, run.run_id)


def test_the_command(url, capsys):
    with Database.connect(url) as db:
        make_layer(db, "t", [("POINT(0 0)", 1), ("POINT(50 0)", 1)])
        make_table(db, "control", ["POINT(1 1)"])
        main(["rubbersheet", url, "t", "--reference", "control", "--tolerance", "2"])
        assert "features_changed  2" in capsys.readouterr().out
        assert texts(db) == ["POINT(1 1)", "POINT(51 1)"]


def test_kastoria_from_the_true_ends_of_110_links(db, shared_data):
    links = read_links(shared_data, "kastoria")
    db.load_geojson(shared_data / "layers/kastoria_parcels/a.geojson", "t")
    register(db, "t", 0.55)
    make_table(db, "control", points(links[:110, 2:]), 2100)
    before = geoms(db, "t")
    checks = links[110:][cKDTree(dumped(db, "t")[:, :2]).query(links[110:, :2])[0] < 0.002]
    make_table(db, "checks", points(checks[:, :2]), 2100, 0.55)
    run = sheet(db, "reference => 'control', tolerance => 2.5, with_layers => '{checks}'")
    assert db.rows("SELECT kind, reason FROM geocov.conflict WHERE run_id = %s", run.run_id) == []
    moved = dumped(db, "checks")[:, :2]
    assert len(checks) > 500 and rms(moved - checks[:, 2:]) <= 0.46
    assert cKDTree(dumped(db, "t")[:, :2]).query(moved)[0].max() < 0.005
    assert harm(before, geoms(db, "t"), 0.55, 2.5) == []


@pytest.mark.slow
def test_the_shift_of_danish_buildings_goes(db, shared_data):
    for name, sd in ("a", 0.1), ("b", 1):
        db.load_geojson(shared_data / f"layers/dk_buildings/{name}.geojson", name)
        register(db, name, sd)
    query = """SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY
        ST_Y(ST_Centroid(b.geom)) - ST_Y(ST_Centroid(a.geom))) FROM a JOIN b ON a.geom && b.geom"""
    before = db.value(query)
    sheet(db, "reference => 'a', tolerance => 3", "b")
    assert before > 0.5 and abs(db.value(query)) < 0.05


@pytest.mark.parametrize("count", [3, 6, 30])
def test_exact_links_give_their_affine_map_however_far_it_goes(db, count):
    xy, rings = lots(np.random.default_rng(2), 5)
    true = xy @ [[1.01, 0.2], [-0.1, 0.98]] + (3000, -4000)
    linked = np.random.default_rng(3).permutation(len(xy))[:count]
    make_table(db, "t", polygons(xy, rings), sd=0.5)
    make_table(db, "links", lines(xy[linked], true[linked]))
    assert sheet(db, "'links'").conflicts == 0
    assert dumped(db, "t").reshape(-1, 5, 5)[:, :4, :2] == pytest.approx(true[rings], abs=1e-6)
    assert sheet(db, "'links'").features_changed == 0


def test_one_of_seven_links_is_a_blunder(db):
    old = OldMap(db)
    db.run("DELETE FROM links WHERE id > 7")
    db.run("UPDATE links SET geom = ST_SetPoint(geom, 1, ST_Point(0, 0, 25832)) WHERE id = 2")
    assert conflict_kinds(db, sheet(db, "'links'")) == ["blunder"]
    assert rms(old.corners(db)[:, :2] - old.truth) < 1.5


def test_a_copy_that_was_not_moved_adds_nothing_of_its_own(db):
    old = OldMap(db, own=0.3)
    free = np.setdiff1d(np.arange(169), old.linked)
    make_table(db, "copy", points(old.drawn[free]), 25832, 2)
    sheet(db, "'links'")
    before = old.corners(db)
    db.run("SELECT geocov.snap_layer('t', 6, '{copy}', scope => 'between_layers')")
    assert rms(old.corners(db)[:, :2] - old.truth) < 1.05 * rms(before[:, :2] - old.truth)
