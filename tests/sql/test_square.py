"""square_layer."""

import numpy as np
import pytest
import shapely

from tests.calibrate import inside_ellipse
from tests.support.harm import harm
from tests.support.layers import conflict_kinds, contents, make_layer, vertices
from tests.support.sheets import (
    all_turns,
    dumped,
    geoms,
    houses,
    make_table,
    polygons,
    register,
    rings_of,
    rms,
    turns,
)

SKEW = "POLYGON((0 0, 10.1 0.2, 9.9 8.1, 0.2 7.9, 0 0))"


def square(db, options=""):
    return db.row(f"SELECT * FROM geocov.square_layer('t' {options})")


def test_a_rectangle_keeps_five_eighths_of_its_variance_once(db):
    make_layer(db, "t", [(SKEW, 0.2)])
    before = contents(db, "t")
    assert square(db, ", dry_run => true").features_changed == 1 and contents(db, "t") == before
    run = square(db)
    (ring,) = vertices(db, "t")
    assert turns(ring) == pytest.approx(90, abs=1e-6)
    assert np.square(ring[:4, 2:]).mean() == pytest.approx(0.04 * 5 / 8)
    assert square(db).features_changed == 0
    db.run("SELECT geocov.undo(%s)", run.run_id)
    assert contents(db, "t") == before


@pytest.mark.parametrize(("askew", "most"), [(0, 0.8), (0.15, 1.1)])
def test_errors_are_as_stated_even_of_houses_built_askew(db, askew, most):
    rng = np.random.default_rng(1)
    truth, rings = houses(rng, 150)
    truth += np.random.default_rng(2).normal(0, askew, truth.shape)
    drawn = rng.normal(truth, 0.15)
    make_table(db, "t", polygons(drawn, rings), sd=0.15)
    square(db)
    found = np.array([each[:-1] for each in dumped(db, "t").reshape(len(rings), -1, 5)])
    error = (found[..., :2] - truth[rings]).reshape(-1, 2)
    assert rms(error) < most * rms(drawn - truth)
    assert 0.92 < inside_ellipse(error, found[..., 2:].reshape(-1, 3)).mean() < 0.98


def test_an_error_that_the_corners_share_stays(db):
    make_table(db, "t", [SKEW], sd=1)
    db.run("UPDATE geocov.source SET correlation_length = 'infinity', shared_share = 0.96")
    square(db)
    assert np.square(vertices(db, "t")[0][:4, 2:]).mean() == pytest.approx(0.96 + 0.04 * 5 / 8)


def test_walls_stay_shared_and_what_is_meant_to_be_askew_stays_so(db):
    annex = "POLYGON((10.1 0.2, 16 0.1, 16.1 8, 9.9 8.1, 10.1 0.2))"
    porch = "POLYGON((2.14 7.94, 5.05 8, 5 11, 2 11.1, 2.14 7.94))"  # on the north wall
    askew = "POLYGON((50 0, 80 0, 83 20, 53 20, 50 0))"
    make_layer(db, "t", [(each, 0.15) for each in (SKEW, annex, porch, askew)])
    make_layer(db, "marks", [("POINT(0 0)", 0)])
    before = geoms(db, "t")
    run = square(db, ", '{marks}'")
    assert run.features_changed == 3 and conflict_kinds(db, run) == []
    *squared, _ = vertices(db, "t")
    angles = np.sort(np.concatenate([turns(ring) for ring in squared]))
    assert angles == pytest.approx([0] * 2 + [90] * 12, abs=1e-6)
    assert squared[0][0, :2].tolist() == [0, 0]
    assert harm(before, geoms(db, "t"), 0.15, 0.6) == []


def test_walls_that_meet_in_no_corner_become_parallel(db):
    make_layer(db, "t", [("POLYGON((0 0, 20 0.2, 25 10.1, 5.3 9.8, 0 0))", 0.2)])
    square(db)
    (ring,) = vertices(db, "t")
    assert ring[0, :2] + ring[2, :2] == pytest.approx(ring[1, :2] + ring[3, :2], abs=1e-6)
    # A parallelogram has six free parameters for eight coordinates.
    assert np.square(ring[:4, 2:]).mean() == pytest.approx(0.04 * 6 / 8)
    assert square(db).features_changed == 0


def test_a_rectangle_that_was_only_rounded_claims_nothing_more(db):
    xy = (np.array([0, 12, 12 + 7j, 7j]) * np.exp(0.4j)).view(float).reshape(4, 2).round(2)
    make_table(db, "t", polygons(xy, [range(4)]), sd=0.5)
    assert square(db).features_changed == 1
    assert np.square(vertices(db, "t")[0][:4, 2:]).mean() == pytest.approx(0.25)


def test_walls_that_meet_in_tiny_arcs_become_square(db):
    make_layer(db, "t", [(shapely.from_wkt(SKEW).buffer(0.01, 16).wkt, 0.2)])
    square(db)
    step = np.diff(vertices(db, "t")[0][:, :2], axis=0) @ [1, 1j]
    walls = step[np.abs(step) > 1]
    assert np.abs(np.angle(walls / np.roll(walls, 1), deg=True)) == pytest.approx([90] * 4)
    assert square(db).features_changed == 0


def test_a_house_is_not_squared_into_one_outside_the_area(db):
    make_layer(db, "t", [(SKEW, 0.2), ("POLYGON((9.93 8, 15 7, 15 9, 9.93 8))", 0.2)])
    run = square(db, f", area => ST_Buffer('{SKEW}'::geometry, 0.01)")
    assert run.features_changed == 0 and conflict_kinds(db, run) == ["withheld"]


def test_an_apse_stays_round(db):
    arc = 5 * np.exp(1j * np.linspace(0, np.pi, 31))
    xy = np.vstack([np.column_stack([arc.real, arc.imag]), [(-5.1, -12), (5, -12.2)]])
    make_table(db, "t", polygons(xy, [range(len(xy))]), sd=0.2)
    assert square(db).features_changed == 1
    assert vertices(db, "t")[0][2:29, :2] == pytest.approx(xy[2:29])


def test_only_the_area_is_squared_and_lines_are_not(db):
    far = "POLYGON((50 0, 60.1 0.2, 59.9 8.1, 50.2 7.9, 50 0))"
    make_layer(db, "t", [(SKEW, 0.2), (far, 0.2), ("LINESTRING(0 20, 9 20.1, 9 29)", 0.2)])
    assert square(db, ", area => ST_MakeEnvelope(-5, -5, 55, 40)").features_changed == 1
    db.run("DELETE FROM t WHERE id < 3")
    assert square(db).features_changed == 0


def test_angles_are_right_on_the_ground_in_degrees(db):
    wkt = "POLYGON((10 60, 10.0002 60.00005, 10.000101 60.00015, 9.9999 60.000101, 10 60))"
    make_layer(db, "t", [(wkt, 0.2)], 4326)
    square(db)
    ring = shapely.from_wkb(db.value("SELECT ST_AsBinary(ST_Transform(geom, 25832)) FROM t"))
    assert turns(shapely.get_coordinates(ring)) == pytest.approx(90, abs=1e-3)


def promised(ring, sd):
    """Which corners are to become square."""
    step = np.diff(ring, axis=0) @ [1, 1j]
    b = step[step != 0]
    a, skew = np.roll(b, 1), np.abs(turns(ring) - 90)
    angle_sd = sd * np.sqrt(np.abs(a) ** 2 + np.abs(b) ** 2 + np.abs(a + b) ** 2) / np.abs(a * b)
    return (skew < np.minimum(5, 2.576 * np.degrees(angle_sd))) & (np.abs([a, b]).min(axis=0) > sd)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a", "b"])
def test_real_buildings_get_squarer_without_harm(db, shared_data, name):
    db.load_geojson(shared_data / f"layers/eu_buildings/{name}.geojson", "t")
    db.run("DELETE FROM t WHERE fid % 4 <> 1")
    register(db, "t", 0.3)
    before, run = geoms(db, "t"), square(db)
    after = geoms(db, "t")
    due = np.concatenate([promised(ring, 0.3) for ring in rings_of(before)])
    assert run.conflicts < 0.05 * len(before)
    # A block's test at 99 % may cost 1 % of them, and the blocks that are listed 5 %.
    assert np.mean(np.abs(all_turns(after)[due] - 90) < 1e-3) > 0.94
    assert harm(before, after, 0.3, 1.2) == []
