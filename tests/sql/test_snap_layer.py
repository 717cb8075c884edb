"""What snap_layer joins, and what it leaves."""

import itertools

import numpy as np
import pytest
import shapely

from tests.support.layers import conflict_kinds, contents, make_layer, snap, texts, vertices


@pytest.mark.parametrize("tolerance", [1, None])
@pytest.mark.parametrize(
    "first_sd, node", [(0.3, (0.3, 0.1, 0.173205)), (0.03, (0.008824, 0.002941, 0.029704))]
)
def test_row_order_does_not_decide(db, tolerance, first_sd, node):
    rows = [("POINT(0 0)", first_sd), ("POINT(0.6 0)", 0.3), ("POINT(0.3 0.3)", 0.3)]
    results = set()
    for i, order in enumerate(itertools.permutations(rows)):
        make_layer(db, f"t{i}", order)
        assert snap(db, tolerance, layer=f"t{i}")[1:3] == (3, 3)
        results |= {tuple(each[0, :3]) for each in vertices(db, f"t{i}")}
    assert list(results) == [pytest.approx(node, abs=1e-6)]


@pytest.mark.parametrize("tolerance", [0.5, None])
def test_t_junction_leaves_the_good_line_straight(db, tolerance):
    make_layer(db, "t", [("LINESTRING(0 0, 20 0)", 0.01), ("LINESTRING(7 0.2, 7 10)", 0.2)])
    snap(db, tolerance)
    main, side = vertices(db, "t")
    assert list(main[1]) == list(side[0])
    assert main[1] == pytest.approx([7, 0.0005, 0.2, 0.0074], abs=1e-4)
    assert main[[0, 2]].tolist() == [[0, 0, 0.01, 0.01], [20, 0, 0.01, 0.01]]
    assert snap(db, tolerance).features_changed == 0


def test_a_junction_gets_z_and_m_from_its_line(db):
    rows = [("LINESTRING ZM (10 0 110 10, 0 0 100 0)", 0), ("LINESTRING Z (3 0.1 7, 3 9 8)", 1)]
    make_layer(db, "t", rows)
    snap(db, 0.5)
    assert texts(db) == [
        "LINESTRING ZM (10 0 110 10,3 0 103 3,0 0 100 0)",
        "LINESTRING Z (3 0 7,3 9 8)",
    ]


def test_an_end_joins_a_vertex_that_it_may_be(db):
    rows = [("LINESTRING(0 0, 10 0, 20 0)", 0.1), ("LINESTRING(10.2 0.2, 10 9)", 0.1)]
    make_layer(db, "t", rows)
    snap(db, 0.5)
    assert texts(db) == ["LINESTRING(0 0,10.1 0.1,20 0)", "LINESTRING(10.1 0.1,10 9)"]


def test_ends_from_both_sides_make_one_crossing(db):
    rows = [("LINESTRING(7 0.4, 7 9)", 0.2), ("LINESTRING(7.1 -0.4, 7 -9)", 0.2)]
    make_layer(db, "t", [("LINESTRING(0 0, 20 0)", 0), *rows])
    snap(db, 0.5)
    main, north, south = vertices(db, "t")
    assert len(main) == 3
    assert list(main[1]) == list(north[0]) == list(south[0])


def test_neighbours_both_get_a_junction_on_their_shared_edge(db):
    rows = [("POLYGON((0 0, 9 0, 9 9, 0 0))", 0), ("POLYGON((0 0, 9 9, 0 9, 0 0))", 0)]
    make_layer(db, "t", [*rows, ("LINESTRING(4.9 5.1, 2 7)", 1)])
    snap(db, 0.5)
    assert texts(db)[:2] == ["POLYGON((0 0,9 0,9 9,5 5,0 0))", "POLYGON((0 0,5 5,9 9,0 9,0 0))"]


def test_a_short_stub_is_not_folded_onto_its_line(db):
    make_layer(db, "t", [("LINESTRING(0 0, 20 0)", 0), ("LINESTRING(7 0.1, 7.1 0.4)", 0.2)])
    snap(db, 0.5)
    assert texts(db) == ["LINESTRING(0 0,7 0,20 0)", "LINESTRING(7 0,7.1 0.4)"]


@pytest.mark.parametrize("gap", [0, 0.02])
def test_a_chain_of_short_lines_does_not_collapse(db, gap):
    ends = [(0.8 * i + gap * (i > 0), 0.8 * (i + 1) - gap * (i < 4)) for i in range(5)]
    make_layer(db, "t", [(f"LINESTRING({a} 0, {b} 0)", 0.3) for a, b in ends])
    snap(db, 1)
    assert db.column("SELECT ST_Length(geom) FROM t") == pytest.approx([0.8] * 5)


@pytest.mark.parametrize("line", ["10.3 0, 10.3 10", "10.3 -5, 10.3 15", "10.3 5, 10.3 20"])
def test_valid_in_valid_out(db, line):
    squares = "((0 0, 10 0, 10 10, 0 10, 0 0)), ((10.6 0, 20 0, 20 10, 10.6 10, 10.6 0))"
    make_layer(db, "t", [(f"MULTIPOLYGON({squares})", 0.3), (f"LINESTRING({line})", 0.3)])
    run = snap(db, 0.5)
    assert db.value("SELECT bool_and(ST_IsValid(geom)) FROM t")
    assert ("ambiguous" in conflict_kinds(db, run)) == (line == "10.3 0, 10.3 10")


@pytest.mark.parametrize(
    "shape, target",
    [
        ("POLYGON((0 0, 20 0, 20 5, 10 0.2, 0 5, 0 0))", "10 -0.2"),
        ("POLYGON((0 0, 20 0, 10 0.2, 0 0))", "10 -0.2"),
        ("LINESTRING(0 0, 20 0, 20 5, 10 0.2)", "10 -0.2"),
    ],
    ids=["crossed", "inside out", "line crosses itself"],
)
def test_only_the_spoiling_join_is_withheld(db, shape, target):
    make_layer(db, "t", [(shape, 0.3), (f"POINT({target})", 0), ("POINT(-0.1 0)", 0)])
    run = snap(db, 0.5)
    moved = vertices(db, "t")[0][:, :2].tolist()
    assert [-0.1, 0] in moved
    assert [10, 0.2] in moved
    assert conflict_kinds(db, run) == ["invalid"]


def test_a_rings_start_and_winding_do_not_matter(db):
    ring, results = ["0 0", "10 0", "10 10", "0 10"], []
    for i, (start, step) in enumerate(itertools.product(range(4), (1, -1))):
        corners = ", ".join(ring[(start + step * k) % 4] for k in range(5))
        other = "POLYGON((10.2 0, 20 0, 20 10, 10.2 10, 10.2 0))"
        make_layer(db, f"t{i}", [(f"POLYGON(({corners}))", 0.3), (other, 0.3)])
        assert snap(db, 0.5, layer=f"t{i}").vertices_moved == 4
        results.append(np.unique(vertices(db, f"t{i}")[0], axis=0))
    assert (np.array(results) == results[0]).all()
    assert results[0][2] == pytest.approx([10.1, 0, 0.3 / 2**0.5, 0.3 / 2**0.5])


def test_a_shared_corner_counts_once(db):
    make_layer(db, "t", [("POINT(0 0)", 1)] * 4 + [("POINT(1 0)", 1)])
    snap(db, 2)
    assert np.vstack(vertices(db, "t")) == pytest.approx(np.tile([0.5, 0, *[0.5**0.5] * 2], (5, 1)))


def test_degrees_are_not_taken_for_metres(db):
    places = ["10 60", "10.00001 60", "11 60", "11 60.00001", "179.999999 0", "-179.999997 0"]
    make_layer(db, "t", [(f"POINT({each})", 0.3) for each in places], 4326)
    assert snap(db, 0.8).max_shift == pytest.approx(0.279, abs=1e-3)
    x = [10.000005, 10.000005, 11, 11, -179.999999, -179.999999]
    assert np.vstack(vertices(db, "t"))[:, 0] == pytest.approx(x, abs=1e-10)


def test_lines_keep_their_side_of_the_antimeridian(db):
    lines = ["179.9 0, 179.999999 0", "-179.999997 0, -179.9 0", "179.99 1, -179.99 1"]
    lines.append("-179.995 1.000002, -179.995 1.1")
    make_layer(db, "t", [(f"LINESTRING({each})", 0.3) for each in lines], 4326)
    assert snap(db, 0.8).features_changed == 4
    west, east, across, side = vertices(db, "t")
    assert (west[1, 0], east[0, 0]) == pytest.approx((180.000001, -179.999999), abs=1e-10)
    assert (across[1, 1], side[0, 1]) == pytest.approx((1.000001, 1.000001), abs=1e-10)
    assert snap(db, 0.8).features_changed == 0


def test_hold_gives_its_position_and_covariance(db):
    make_layer(db, "t", [("POINT(0.3 0)", 0.01), ("LINESTRING(5 0.3, 5 9)", 0.01)])
    make_layer(db, "base", [("LINESTRING(0 0, 10 0)", 0.5)])
    before = contents(db, "base")
    snap(db, 0.5, ", hold => '{base}'")
    point, line = vertices(db, "t")
    assert point.tolist() == [[0, 0, 0.5, 0.5]]
    assert line[0, :2].tolist() == [5, 0]
    assert line[0, 3] == pytest.approx(0.5 / 2**0.5, 0.01)
    assert contents(db, "base") == before
    assert snap(db, 0.5, ", hold => '{base}'").features_changed == 0


def test_exact_points_stay_and_are_listed(db):
    make_layer(db, "t", [("POINT(0 0)", 0), ("POINT(0.3 0)", 0), ("POINT(0.4 0)", 0.1)])
    assert conflict_kinds(db, snap(db, 1)) == ["exact"]
    assert texts(db) == ["POINT(0 0)", "POINT(0.3 0)", "POINT(0.3 0)"]


def test_a_point_that_could_be_either_exact_one_does_not_become_exact(db):
    make_layer(db, "t", [("POINT(0 0)", 0), ("POINT(0.3 0)", 0), ("POINT(0.4 0)", 1)])
    assert conflict_kinds(db, snap(db, 1)) == ["ambiguous", "exact"]
    assert vertices(db, "t")[2].tolist() == [[0.4, 0, 1, 1]]


def test_the_tolerance_joins_what_the_test_would_not(db):
    make_layer(db, "t", [("POINT(0 0)", 0.01), ("POINT(0.5 0)", 0.01)])
    assert snap(db, None)[1:] == (0, 0, 0, 0)
    run = snap(db, 0.5)
    assert (run.features_changed, conflict_kinds(db, run)) == (2, ["suspect"])


def test_the_whole_group_is_tested(db):
    """Each join has a χ² of 8, which passes alone; together they exceed 13.28.

    Joining only two would not last: a second run, which has no history, would add the third.
    """
    make_layer(db, "t", [("POINT(-2 0)", 1), ("POINT(2 0)", 1), ("POINT(0 3.5)", 1)])
    run = snap(db, None)
    assert (run.features_changed, conflict_kinds(db, run)) == (0, ["chain"] * 3)
    assert snap(db, None).features_changed == 0


def test_only_vertices_in_the_area_move(db):
    make_layer(db, "t", [("LINESTRING(0 0, 9 0)", 1), ("LINESTRING(0 0.2, 5 5, 9 0.2)", 1)])
    snap(db, 0.5, ", area => ST_MakeEnvelope(-1, -1, 1, 1)")
    assert texts(db) == ["LINESTRING(0 0.1,9 0)", "LINESTRING(0 0.1,5 5,9 0.2)"]


@pytest.mark.parametrize(
    "seed, tolerance",
    [(0, None), (1, None), (2, None), (0, 1)]
    + [pytest.param(seed, 1, marks=pytest.mark.slow) for seed in (1, 2)],
)
def test_a_crowd_keeps_every_rule(db, tolerance, seed):
    rng = np.random.default_rng(seed)
    rows = []
    for centre in rng.uniform(0, 25, (150, 2)):
        kind = rng.integers(3)
        corners = [f"{x} {y}" for x, y in centre + rng.normal(0, 2, (3, 2))]
        text = [corners[0], ", ".join(corners), f"({', '.join([*corners, corners[0]])})"][kind]
        sd_x, sd_y = rng.choice([0, 0.02, 0.1, 0.3]) * rng.uniform(0.3, 1, 2)
        cov = f"({sd_x**2},{rng.uniform(-0.8, 0.8) * sd_x * sd_y},{sd_y**2})"
        rows.append((f"{['POINT', 'LINESTRING', 'POLYGON'][kind]}({text})", cov))
    make_layer(db, "t", rows)
    make_layer(db, "backwards", rows[::-1])
    db.run("UPDATE backwards SET geom = ST_Reverse(geom)")
    before = vertices(db, "t")
    run = snap(db, tolerance)
    assert run.features_changed > (50 if tolerance else 40)
    # Without a tolerance, over 50 change only if lines may cross anew, or if a vertex may take one
    # of two partners that are about as likely (χ² of 3.4 and 4.0, or of 0.9 and 1.5, for seed 2).
    changed_or_listed = """
        SELECT count(*) FROM t WHERE id::text IN (SELECT row_key FROM geocov.change)
            OR EXISTS (SELECT FROM geocov.conflict c WHERE c.row_key = t.id::text
                OR ST_Intersects(ST_Points(t.geom), ST_Points(c.geom)))"""
    assert db.value(changed_or_listed) > 50
    snap(db, tolerance, layer="backwards")

    assert db.value("SELECT bool_and(ST_IsValid(geom) AND ST_IsSimple(geom)) FROM t")
    assert db.rows("SELECT * FROM geocov.validate_layer('t')") == []
    mirrored = vertices(db, "backwards")[::-1]
    for old, new, other in zip(before, vertices(db, "t"), mirrored, strict=True):
        nearest = np.linalg.norm(old[:, None, :2] - new[None, :, :2], axis=2).min(axis=1)
        assert nearest.max() <= (0 if old[0, 2] == 0 else tolerance or 3)
        assert new == pytest.approx(other[::-1], abs=1e-9)
        if old[0, 2] == 0 and len(old) > 1:  # what is exact may gain vertices, and keeps its course
            assert (
                shapely.LineString(old[:, :2]).hausdorff_distance(shapely.LineString(new[:, :2]))
                < 1e-6
            )
    assert snap(db, tolerance).features_changed == 0


def test_a_tolerance_that_spans_the_layer_is_refused(db):
    make_layer(db, "t", [(f"POINT({i} {i % 7})", 1) for i in range(3000)])
    assert "tolerance" in db.error("SELECT geocov.snap_layer('t', 1e9)")
