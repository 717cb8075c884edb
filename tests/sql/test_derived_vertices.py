"""Measures of geometry that PostGIS has computed, and of geometry that noise biases."""

import numpy as np
import pytest
from pytest import approx

from tests.support.features import covs, straight
from tests.support.layers import make_layer

ROUND = covs([0.09, 0, 0.09])
LOT = "POLYGON((0 0, 40 0, 40 30, 0 30, 0 0))"
# Its corners differ in accuracy, and one is exact.
FIELD = "POLYGON((0 0, 60 5, 55 40, 30 25, -5 45, 0 0))"
FIELD_COV = covs(
    [1, 0.3, 0.5], [0.01, 0, 0.02], [0, 0, 0], [0.2, -0.1, 0.3], [2, 0, 2], [1, 0.3, 0.5]
)

ANSWERS = """SELECT ARRAY[(geocov.measure_area(g, c)).sd, (geocov.measure_area(g, c, 30)).sd,
    (geocov.measure_length(g, c)).sd, (geocov.measure_distance(g, c, p, e)).sd,
    geocov.prob_within(p, e, g, c), geocov.prob_dwithin(p, e, g, c, 0.3)]"""


def carried(db, feature, operation, tolerance=0):
    query = f"""SELECT r::text, geocov.carry_cov(r, ARRAY[g], c, {tolerance})::text
        FROM (SELECT %s::geometry g, %s::geocov.cov[] c) given, LATERAL (SELECT {operation} r) s"""
    return tuple(db.row(query, *feature))


def placed(db, feature, srid):
    query = """SELECT geom::text, cov::text FROM geocov.transform_feature(
        ST_SetSRID(ST_Translate(%s::geometry, 5e5, 6e6), 25832), %s, %s)"""
    return tuple(db.row(query, *feature, srid))


def answers(db, feature, point):
    given = "(SELECT %s::geometry g, %s::geocov.cov[] c, %s::geometry p, %s::geocov.cov[] e) given"
    return db.value(f"{ANSWERS} FROM {given}", *feature, *point)


def sd_of(db, measure, feature):
    return db.value(f"SELECT (geocov.measure_{measure}(%s, %s::geocov.cov[])).sd", *feature)


@pytest.mark.parametrize(
    ("srid", "operations"),
    [
        (25832, ["ST_Segmentize(g, 20)"]),
        (25832, ["ST_Segmentize(g, 7)", "ST_Reverse(ST_Segmentize(g, 0.3))"]),
        (
            25832,
            [
                "ST_Segmentize(g, 9)",
                "ST_MakePolygon(ST_Scroll(ST_Boundary(g), ST_PointN(ST_Boundary(g), 3)))",
            ],
        ),
        (4326, ["ST_Segmentize(g, 3e-5)"]),
        (4326, ["ST_Segmentize(g::geography, 3)::geometry"]),
    ],
)
def test_interpolated_vertices_change_no_answer(db, srid, operations):
    feature, point = (placed(db, f, srid) for f in ((FIELD, FIELD_COV), ("POINT(20 1)", ROUND)))
    expected = answers(db, feature, point)
    for operation in operations:
        feature = carried(db, feature, operation)
    assert answers(db, feature, point) == approx(expected, rel=2e-3)


def test_interpolated_vertices_are_known_after_rounding_and_reprojection(db):
    dense = carried(db, (FIELD, FIELD_COV), "ST_Segmentize(g, 2)")
    rounded = db.value("SELECT ST_SnapToGrid(%s::geometry, 0.001)::text", dense[0]), dense[1]
    expected = sd_of(db, "area", (FIELD, FIELD_COV))
    assert sd_of(db, "area", rounded) == approx(expected, rel=0.01)
    assert sd_of(db, "area", placed(db, dense, 4326)) == approx(expected, rel=0.01)


def test_densifying_a_layer_keeps_its_area_sd(db):
    make_layer(db, "lot", [(LOT, 0.3)])
    db.run("UPDATE lot SET geom = ST_Segmentize(geom, 1)")
    assert db.value("SELECT (geocov.measure_area(geom, cov)).sd FROM lot") == approx(15)


def test_a_measured_vertex_counts_though_it_is_in_line(db):
    """By hand: each vertex weighs half the chord between its neighbours."""
    ring = "POLYGON((0 0, 20 0, 40 0, 40 30, 0 30, 0 0))"
    for middle in (0.09, 0.0004, 0.2):
        cov = covs(*([v, 0, v] for v in (0.09, middle, 0.09, 0.09, 0.09, 0.09)))
        expected = (0.09 * (2 * 325 + 2 * 625) + middle * 400) ** 0.5
        assert sd_of(db, "area", (ring, cov)) == approx(expected)
        dense = carried(db, (ring, cov), "ST_Segmentize(g, 3)")
        assert sd_of(db, "area", dense) == approx(expected)


def test_the_quick_way_misses_no_computed_vertex(db, shared_data):
    """Z takes the general way. Real parcels have many measured vertices nearly in line."""
    db.load_geojson(shared_data / "layers/kastoria_parcels/a.geojson", "parcel")
    rows = db.rows("""SELECT (geocov.measure_area(g, c)).sd AS quick,
            (geocov.measure_area(ST_Force3D(g), c)).sd AS general
        FROM parcel, LATERAL (SELECT array_agg(geocov.cov_from_sd(0.1 + ST_X(v.geom)::numeric % .1))
            AS cov FROM ST_DumpPoints(geom) v) own,
            LATERAL (VALUES (geom), (ST_Segmentize(geom, 9)),
                (ST_Intersection(geom, ST_Translate(geom, 1, 2)))) made (g),
            geocov.carry_cov(g, ARRAY[geom, ST_Translate(geom, 1, 2)], cov || cov) c
        WHERE fid <= 40""")
    assert [row.quick for row in rows] == approx([row.general for row in rows])


def test_simulation_and_band_ignore_interpolated_vertices(db):
    query = """SELECT ST_Area(geocov.error_band(g, c)),
            (SELECT stddev(ST_Area(s)) FROM geocov.simulate(g, c, 200) s)
        FROM (SELECT %s::geometry g, %s::geocov.cov[] c) given"""
    dense = carried(db, (FIELD, FIELD_COV), "ST_Segmentize(g, 5)")
    assert db.row(query, *dense) == approx(db.row(query, FIELD, FIELD_COV), rel=0.005)


def test_densified_lines_keep_their_probability(db):
    found = []
    for step in (100, 5, 1):
        a, b = (
            carried(db, (straight(1, 100, y), ROUND), f"ST_Segmentize(g, {step})") for y in (0, 1)
        )
        found.append(db.value("SELECT geocov.prob_dwithin(%s, %s, %s, %s, 0.5)", *a, *b))
    # Either pair of ends may come near enough: 1 - Φ(0.5 / (0.3 √2))².
    assert found == approx([0.2244] * 3, abs=0.005)


def cut_from_lot(db, zone, zone_variance):
    """The intersection as a feature, and the scatter of its area and perimeter."""
    count = db.value("SELECT ST_NPoints(%s::geometry)", zone)
    given = LOT, zone, covs(*[[0.09, 0, 0.09]] * 5, *[[zone_variance, 0, zone_variance]] * count)
    overlay = """(SELECT ST_Collect(%s::geometry, %s::geometry) pair, %s::geocov.cov[] c) given,
        {} s, ST_GeometryN(s, 1) a, LATERAL (SELECT ST_Collect(geom) b FROM ST_Dump(s)
            WHERE path[1] > 1) zone, ST_Intersection(a, b) g"""
    drawn, stated = (
        overlay.format("geocov.simulate(pair, c, 1500)"),
        overlay.format("ST_Multi(pair)"),
    )
    scatter = db.row(f"SELECT stddev(ST_Area(g)) a, stddev(ST_Perimeter(g)) b FROM {drawn}", *given)
    query = f"SELECT g::text, geocov.carry_cov(g, ARRAY[a, b], c)::text FROM {stated}"
    return tuple(db.row(query, *given)), list(scatter)


def size_sds(db, feature):
    return [sd_of(db, measure, feature) for measure in ("area", "length")]


STRIP = "POLYGON((15 -20, 25 -20, 25 50, 15 50, 15 -20))"
TEETH = ", ".join(f"(({x} -9, {x + 5} -9, {x + 5} 39, {x} 39, {x} -9))" for x in range(3, 32, 7))


@pytest.mark.parametrize(
    ("zone", "zone_variance"),
    [
        ("POLYGON((20 15, 60 15, 60 45, 20 45, 20 15))", 0.09),
        ("POLYGON((25 8, 70 8, 70 22, 25 22, 25 8))", 0.09),
        ("POLYGON((25 2, 60 22, 45 48, 10 28, 25 2))", 0.3),
        ("POLYGON((20 15, 60 15, 60 45, 20 45, 20 15))", 0),
        ("POLYGON((32 24, 72 24, 72 54, 32 54, 32 24))", 0.09),  # a fifth of each edge
        ("POLYGON((8 6, 48 6, 48 36, 8 36, 8 6))", 0.09),  # four fifths
        (STRIP, 0.09),  # square crossings alone
        (STRIP, 0),
        (f"MULTIPOLYGON({TEETH})", 0),  # many pieces of one edge
    ],
)
def test_sizes_of_an_intersection(db, zone, zone_variance):
    piece, scatter = cut_from_lot(db, zone, zone_variance)
    assert size_sds(db, piece) == approx(scatter, rel=0.06)


def test_an_intersection_keeps_its_sds(db):
    piece, _ = cut_from_lot(db, STRIP, 0)
    wanted = approx(size_sds(db, piece), rel=2e-3)
    for step in (2, 6):
        assert size_sds(db, carried(db, piece, f"ST_Segmentize(g, {step})")) == wanted
    assert size_sds(db, placed(db, piece, 4326)) == wanted
    db.run("SELECT geocov.add_source('tiny', geocov.cov_from_sd(1), 1e-6)")
    query = "SELECT area_sd, length_sd FROM geocov.measure_feature(%s, %s, 'tiny')"
    assert list(db.row(query, *piece)) == wanted
    scaled = """SELECT array_agg(geocov._noted_like((9 * xx, 0, 9 * yy), c))::text
        FROM unnest(%s::geocov.cov[]) c"""
    assert np.divide(size_sds(db, (piece[0], db.value(scaled, piece[1]))), 3) == wanted


def test_a_row_that_is_clipped_keeps_the_error_of_its_edges(db):
    """By hand: 50 m are left of each long edge, around the fraction 0.225."""
    make_layer(db, "lot", [("POLYGON((0 0, 200 0, 200 10, 0 10, 0 0))", 0.3)])
    wanted = approx(0.3 * 50 * (2 * (0.225**2 + 0.775**2)) ** 0.5, rel=0.02)
    for edit in (
        "ST_Intersection(geom, ST_MakeEnvelope(20, -5, 70, 30, ST_SRID(geom)))",
        "ST_Rotate(geom, 1)",
    ):
        db.run(f"UPDATE lot SET geom = {edit}")
        assert db.value("SELECT (geocov.measure_area(geom, cov)).sd FROM lot") == wanted


def test_a_part_of_an_intersection_errs_large(db):
    whole, _ = cut_from_lot(db, f"MULTIPOLYGON({TEETH})", 0)
    part = carried(db, whole, "ST_GeometryN(g, 1)")
    _, scatter = cut_from_lot(db, db.value("SELECT ST_Expand(%s::geometry, 0, 9)", part[0]), 0)
    assert sd_of(db, "area", part) >= scatter[0]


def test_a_piece_of_a_densified_line_keeps_the_error_of_the_whole(db):
    dense = carried(db, (straight(1, 100), ROUND), "ST_Segmentize(g, 1)")
    piece = carried(db, dense, "ST_LineSubstring(g, 0.105, 0.455)")
    query = "SELECT geocov.prob_dwithin(%s, %s, %s, %s, 0.7)"
    fence = "LINESTRING(10.5 1, 45.5 1)", covs([0, 0, 0])
    ends = np.random.default_rng(0).normal(0, 0.3, (100_000, 2)) @ [[0.895, 0.545], [0.105, 0.455]]
    assert db.value(query, *piece, *fence) == approx(np.mean(ends.max(axis=1) > 0.3), abs=0.01)


def test_a_shared_vertex_is_one_point(db):
    query = """SELECT geocov.prob_dwithin(a, c, b, d, 0), (geocov.measure_distance(a, c, b, d)).sd
        FROM (SELECT %s::geometry a, %s::geocov.cov[] c, %s::geometry b, %s::geocov.cov[] d) s"""
    main = carried(db, (straight(1, 10), ROUND), "ST_Segmentize(g, 5)")
    for branch in ("LINESTRING(10 0, 20 0)", "LINESTRING(5 0, 5 9)", "POINT(0 0)"):
        assert db.row(query, *main, branch, covs([1, 0, 1])) == (1, 0)
    assert db.value("SELECT geocov.prob_within('POINT(0 0)', %s, %s, %s)", ROUND, LOT, ROUND) == 0


def test_an_exact_point_is_not_the_measurement_in_its_place(db):
    query = "SELECT geocov.prob_dwithin('POINT(0 0)', %s, 'POINT(0 0)', %s, 0.3)"
    assert db.value(query, ROUND, covs([0, 0, 0])) == approx(1 - np.exp(-0.5), abs=0.003)


@pytest.mark.parametrize("step", [9, pytest.param(0.5, marks=pytest.mark.slow)])
def test_the_sd_of_a_long_track_covers_its_lengthening(db, step):
    held = db.value(
        """SELECT avg((abs(m.value - %s) <= 1.96 * m.sd)::int)::float8
        FROM geocov.simulate(%s, %s, 300) s, geocov.measure_length(s, %s::geocov.cov[]) m""",
        *(200 * step, straight(200, step), ROUND, ROUND),
    )
    assert 0.93 <= held <= 0.99


@pytest.mark.parametrize("trials", [5, pytest.param(400, marks=pytest.mark.slow)])
def test_the_sd_of_a_clearance_covers_its_shortening(db, trials):
    lines = f"GEOMETRYCOLLECTION({straight(10, 10)}, {straight(10, 10, 5)})"
    drawn = "geocov.simulate(%s, %s, {}) s, ST_GeometryN(s, 1) a, ST_GeometryN(s, 2) b"
    errors = db.column(f"SELECT 5 - ST_Distance(a, b) FROM {drawn.format(2000)}", lines, ROUND)
    query = f"SELECT (geocov.measure_distance(a, %s, b, %s)).sd FROM {drawn.format(trials)}"
    sd = np.array(db.column(query, ROUND, ROUND, lines, ROUND))
    assert 0.93 <= np.mean(np.abs(errors) <= 1.96 * sd[:, None]) <= 0.99


def test_no_arc_is_read_as_something_else(db):
    """The bytes of an arc's coordinates must never be taken for the headers of parts."""
    rng = np.random.default_rng(0)
    for x, y in (rng.uniform(0, 1000, (300, 2)) + np.array([5e5, 5.5e6])).round(3):
        arc = f"SRID=25832;CIRCULARSTRING({x} {y}, {x + 10} {y + 5}, {x + 20} {y})"
        assert "straight" in db.error(
            "SELECT geocov.measure_length(%s, %s::geocov.cov[])", arc, ROUND
        )


@pytest.mark.parametrize(
    "wkt",
    [
        "CURVEPOLYGON(CIRCULARSTRING(0 0, 2 0, 0 0))",
        "POLYHEDRALSURFACE(((0 0, 1 1, 2 0, 0 0)))",
        "SRID=4326;GEOMETRYCOLLECTION(POINT(1 1), TIN(((0 0, 1 1, 2 0, 0 0))))",
    ],
)
def test_curves_and_surfaces_are_refused_clearly(db, wkt):
    query = "SELECT geocov.prob_dwithin(g, %s, g, %s, 1) FROM (SELECT %s::geometry g) given"
    assert "straight" in db.error(query, ROUND, ROUND, wkt)


def test_size_is_checked_before_validity(db):
    query = """SELECT geocov.prob_within('POINT(0 0)', %s,
        ST_Segmentize('POLYGON((0 0, 9 9, 9 0, 0 9, 0 0))'::geometry, 4e-5), %s)"""
    assert "above the limit" in db.error(query, ROUND, ROUND)


def test_a_crowd_of_vertices_is_refused_unless_the_answer_is_certain(db):
    query = """SELECT geocov.prob_dwithin('POINT(0 0)', %s,
        (SELECT ST_MakeLine(ST_Point(cosd(i * 0.0045), sind(i * 0.0045)) ORDER BY i)
         FROM generate_series(0, 80000) i), %s, %s)"""
    assert "about 80,000 vertices" in db.error(query, ROUND, ROUND, 0.5)
    assert db.value(query, ROUND, ROUND, 9) == 1
