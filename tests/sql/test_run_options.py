"""What a run records of its arguments and of its changes."""

import numpy as np
import pytest
import shapely

from geocov.client import cli
from tests.support import coverages
from tests.support.database import Database
from tests.support.layers import make_layer, snap

PARCELS = [
    ("POLYGON((0 0, 20 0, 20 30, 0 30, 0 0))", 0),
    ("POLYGON((20.5 0, 40 0, 40 30, 20.5 30, 20.5 0))", 0.3),
]
CHANGES = "SELECT shift, outline_shift, area_change FROM geocov.change"


@pytest.mark.parametrize("function", ["snap_layer", "reconcile_layer"])
def test_a_change_has_its_outline_shift_and_area_change(db, function):
    make_layer(db, "t", PARCELS)
    db.run(f"SELECT geocov.{function}('t', 1)")
    assert db.row(CHANGES) == pytest.approx((0.5, 0.5, 15))
    assert db.value("SELECT max_outline_shift FROM geocov.run") == pytest.approx(0.5)


def test_on_longitude_and_latitude_they_are_metres(db):
    make_layer(db, "t", [(wkt, f"({sd**2},0,{sd**2})") for wkt, sd in PARCELS], 25832)
    moved = "ST_AsText(ST_Transform(ST_Translate(geom, 5e5, 6e6), 4326), 15)"
    texts = db.column(f"SELECT {moved} FROM t ORDER BY id")
    make_layer(db, "u", list(zip(texts, [0, 0.3], strict=True)), 4326)
    db.run("SELECT geocov.snap_layer('u', 1)")
    assert db.row(CHANGES) == pytest.approx((0.5, 0.5, 15), 2e-3)


def test_a_points_outline_is_the_point(db):
    make_layer(db, "t", [("POINT(0 0)", 0), ("POINT(0.3 0.4)", 1)])
    db.run("SELECT geocov.snap_layer('t', 1)")
    assert db.row(CHANGES) == pytest.approx((0.5, 0.5, 0))


@pytest.mark.parametrize(
    "call, says",
    [
        ("snap_layer('t', scope => 'some')", "scope"),
        ("snap_layer('t', scope => NULL)", "scope"),
        ("reconcile_layer('t', scope => 'loose_ends')", "scope"),
        ("reconcile_layer('t', scope => 'between_layers')", "second layer"),
        ("snap_layer('t', suspects => 'drop')", "suspects"),
        ("reconcile_layer('t', z_tolerance => -1)", "z_tolerance"),
        ("reconcile_layer('t', node_held => NULL)", "node_held"),
        ("snap_layer('t', node_lines => NULL)", "node_lines"),
    ],
)
def test_bad_options_are_named(db, call, says):
    make_layer(db, "t", PARCELS)
    assert says in db.error(f"SELECT geocov.{call}")


def summary(db, run_id):
    return {row[0]: row[1:] for row in db.rows("SELECT * FROM geocov.run_summary(%s)", run_id)}


def test_the_summary_agrees_with_geos_whatever_happens_later(db):
    rng = np.random.default_rng(0)
    before = coverages.perturbed(rng, coverages.voronoi(rng, 5), [0.1] * 25)
    coverages.store(db, "t", before, 0.1)
    preview = snap(db, 0.2, ", dry_run => true")
    expected = summary(db, preview.run_id)
    run = snap(db, 0.2)
    for name, find in ("gap", coverages.gaps), ("overlap", coverages.overlaps):
        found = [find(each) for each in (before, coverages.fetch(db, "t"))]
        assert expected[f"{name}s"] == (*map(len, found), "count")
        assert expected[f"{name} area"][:2] == pytest.approx([shapely.area(f).sum() for f in found])
    variance = np.vstack(coverages.covs(db, "t"))[:, ::2].mean()
    assert expected["typical error"] == (pytest.approx(0.1), pytest.approx(variance**0.5), "m")
    assert snap(db, 1).features_changed > 0
    assert summary(db, run.run_id) == {name: pytest.approx(row) for name, row in expected.items()}


def test_the_summary_counts_only_faults(db):
    court = "POLYGON((0 50, 9 50, 9 59, 0 59, 0 50), (3 53, 6 53, 6 56, 3 53))"
    rows = [court, "POLYGON((0 50, 2 50, 2 52, 0 50))", "LINESTRING(20 0, 30 0, 30 9, 25 9, 30 0)"]
    coverages.store(db, "t", [*rows, "LINESTRING(5 0.3, 5 50)"], 0.3, 2263)
    coverages.store(db, "mains", ["LINESTRING(0 0, 9 0.1)"], 0.01, 2263)
    found = summary(db, snap(db, 1, ", hold => '{mains}'").run_id)
    assert found["gap area"] == found["overlap area"] == (0, 0, "ft2")
    assert found["loose ends"] == (4, 3, "count")
    assert "no run 0" in db.error("SELECT geocov.run_summary(0)")


def test_the_summary_counts_what_is_left_of_a_half_filled_hole(db):
    court = "POLYGON((0 0, 30 0, 30 30, 0 30, 0 0), (10 10, 20 10, 20 20, 10 20, 10 10))"
    coverages.store(db, "t", [court, "POLYGON((10 10, 20 10, 20 20, 10 10))"], 0.3, 2263)
    assert summary(db, snap(db, 1).run_id)["gap area"] == (50, 50, "ft2")
    nowhere = snap(db, 1, ", area => ST_MakeEnvelope(90, 90, 99, 99)")
    assert summary(db, nowhere.run_id)["gap area"] == (0, 0, "ft2")


def test_the_command_passes_each_option(url):
    with Database.connect(url) as db:
        make_layer(db, "t", PARCELS)
        flags = "--scope loose_ends --suspects skip --z-tolerance 2 --node-held --node-lines"
        assert not cli.main(["snap", url, "t", *flags.split()])
        stored = db.row(
            "SELECT scope, suspects, z_tolerance, node_held, node_lines FROM geocov.run"
        )
        assert stored == ("loose_ends", "skip", 2, True, True)
