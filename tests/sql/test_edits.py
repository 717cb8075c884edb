"""Statements as clients send them."""

import pytest

from tests.support.database import Database, ogr2ogr
from tests.support.editing import (
    PHONE,
    SQUARE,
    by_vertex,
    covs,
    faults,
    insert,
    make_layer,
    on_edge,
    reshape,
    variances,
)

P = PHONE
LEFT = "POLYGON((0 0, 4 0, 4 10, 0 10, 0 0))"
RIGHT = "POLYGON((4 0, 10 0, 10 10, 4 10, 4 0))"
# Where the cut between them meets the square's edges.
LOW, HIGH = on_edge(1, 2, 0.4), on_edge(4, 3, 0.4)
# QGIS cannot read cov and copies the rest; a script may know cov and nothing else.
COPIES = pytest.mark.parametrize(
    "copied", ["cov, cov_source, cov_stamp", "cov_source, cov_stamp", "cov, cov_source"]
)


@pytest.fixture
def square(db):
    make_layer(db)
    insert(db, 1, SQUARE, 1, 2, 3, 4, 1)
    db.run("CREATE TABLE clipboard AS TABLE t")
    yield
    assert faults(db) == []


def paste(db, id, wkt, copied):
    db.run(f"INSERT INTO t (id, geom, {copied}) SELECT %s, %s, {copied} FROM clipboard", id, wkt)


@pytest.mark.usefixtures("square")
class TestUpdate:
    @pytest.mark.parametrize(
        ("wkt", "expected"),
        [
            ("POLYGON((0 0, 0 10, 10 10, 10 0, 0 0))", [1, 4, 3, 2, 1]),
            ("POLYGON((10 10, 0 10, 0 0, 10 0, 10 10))", [3, 4, 1, 2, 3]),
            ("MULTIPOLYGON(((0 0, 10 0, 10 10, 0 10, 0 0)))", [1, 2, 3, 4, 1]),
            ("POLYGON Z ((0 0 7, 10 0 7, 10 10 7, 0 10 7, 0 0 7))", [1, 2, 3, 4, 1]),
            ("POLYGON((-0 -0, 10 -0, 10 10, 0 10, -0 -0))", [1, 2, 3, 4, 1]),
            ("POLYGON((0 0, 5 0, 10 0, 10 10, 0 10, 0 0))", [1, on_edge(1, 2, 0.5), 2, 3, 4, 1]),
            ("POLYGON((0 0, 10 10, 0 10, 0 0))", [1, 3, 4, 1]),
            ("POLYGON((-1 0, 10 0, 10 10, 0 10, -1 0))", [P, 2, 3, 4, P]),
            ("POLYGON((0 0, 10 10, 5 15, 0 10, 0 0))", [1, 3, P, 4, 1]),
            ("POLYGON((0 0, 20 20, 20 0, 0 10, 0 0))", [1, P, P, 4, 1]),
            ("LINESTRING(0 0, NaN 1, 10 10, 20 20)", [1, P, 3, P]),
            ("POLYGON((1 0, 11 0, 11 10, 1 10, 1 0))", [1, 2, 3, 4, 1]),
            ("LINESTRING(0 0, 1e999 0)", [1, P]),
            ("CIRCULARSTRING(0 0, 5 0, 10 10)", [1, P, 3]),
            ("POLYGON EMPTY", []),
            (None, []),
        ],
    )
    @pytest.mark.parametrize("cov", ["cov", "NULL"])
    def test_vertices_are_matched_by_coordinates(self, db, wkt, expected, cov):
        db.run(f"UPDATE t SET geom = %s, cov = {cov}", wkt)
        assert variances(db, 1) == expected

    def test_a_supplied_array_is_kept(self, db):
        db.run("UPDATE t SET geom = %s, cov = %s", LEFT, covs(5, 6, 7, 8, 5))
        db.run("UPDATE t SET cov[2] = (9, 0, 9), note = 'resurveyed'")
        assert variances(db, 1) == [5, 9, 7, 8, 5]

    def test_null_starts_again_from_the_source(self, db):
        db.run("UPDATE t SET cov = NULL")
        assert variances(db, 1) == [P] * 5

    def test_a_one_entry_array_stays_until_a_vertex_differs(self, db):
        db.run("UPDATE t SET cov = %s", covs(7))
        db.run("UPDATE t SET geom = ST_Reverse(geom)")
        assert variances(db, 1) == [7]
        reshape(db, 1, LEFT)
        assert variances(db, 1) == [7, on_edge(7, 7, 0.4), on_edge(7, 7, 0.4), 7, 7]

    def test_a_new_source_applies_to_what_moved_with_it(self, db):
        reshape(db, 1, "LINESTRING(0 0, 4 1)")
        db.run("UPDATE t SET geom = 'LINESTRING(0 0, 4 1, 9 9)', cov_source = 'survey'")
        assert variances(db, 1) == [1, P, 0.25]

    def test_a_corrected_source_restates_only_what_came_from_the_old_one(self, db):
        reshape(db, 1, "POLYGON((0 0, 4 1, 4 9, 0 10, 0 0))")
        db.run("UPDATE t SET cov_source = 'survey'")
        assert variances(db, 1) == [1, 0.25, 0.25, 4, 1]

    def test_a_client_writes_back_the_row_that_it_first_read(self, db):
        save = "UPDATE t SET geom = %s, cov = c.cov, cov_stamp = c.cov_stamp FROM clipboard c"
        db.run(save, "POLYGON((0 0, 10 0, 11 11, 0 10, 0 0))")
        db.run(save, "POLYGON((0 0, 10 0, 11 11, 0 11, 0 0))")
        db.run(save, "POLYGON((0 0, 10 0, 11 11, 0 11, 0 0))")
        assert variances(db, 1) == [1, 2, P, P, 1]

    @pytest.mark.parametrize(
        "also", ["", ", cov = excluded.cov", ", cov = excluded.cov, cov_stamp = excluded.cov_stamp"]
    )
    def test_upsert(self, db, also):
        upsert = f"""INSERT INTO t (id, geom, cov) VALUES (1, %s, %s)
                     ON CONFLICT (id) DO UPDATE SET geom = excluded.geom {also}"""
        db.run(upsert, SQUARE, None)
        db.run(upsert, LEFT, None)
        assert variances(db, 1) == [1, LOW, HIGH, 4, 1]
        db.run(upsert, LEFT, covs(9))
        assert variances(db, 1) == ([9] if also else [1, LOW, HIGH, 4, 1])

    @pytest.mark.parametrize(
        ("assignment", "message"),
        [
            (f"cov = '{covs(P, P)}'", "2 entries for 5 vertices"),
            ("cov = '{}'", "0 entries"),
            ("cov[3] = NULL", "cov[3]"),
            ("cov[2] = (1, 2, 1)", "cov[2]"),
            ("cov[2] = ('NaN', 0, 1)", "cov[2]"),
            ("cov = ARRAY[cov]", "dimension"),
            ("cov_source = 'drone'", "does not exist"),
        ],
    )
    def test_bad_values(self, db, assignment, message):
        assert message in db.error(f"UPDATE t SET {assignment}")

    def test_sees_what_the_tables_own_trigger_did(self, db):
        db.run("""
            CREATE FUNCTION turn() RETURNS trigger LANGUAGE plpgsql AS
                $$ BEGIN NEW.geom := ST_Reverse(NEW.geom); RETURN NEW; END $$;
            CREATE TRIGGER turn BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION turn();
            UPDATE t SET note = 'x'""")
        assert variances(db, 1) == [1, 4, 3, 2, 1]


@pytest.mark.usefixtures("square")
class TestSplitAndMerge:
    @COPIES
    @pytest.mark.parametrize("order", ["update first", "insert first", "delete first"])
    def test_split_with_an_equal_vertex_count(self, db, copied, order):
        if order == "update first":
            reshape(db, 1, LEFT)
        elif order == "delete first":
            db.run("DELETE FROM t")
            paste(db, 1, LEFT, copied)
        paste(db, 2, RIGHT, copied)
        reshape(db, 1, LEFT)
        assert variances(db, 1) == [1, LOW, HIGH, 4, 1]
        assert variances(db, 2) == [LOW, 2, 3, HIGH, LOW]

    @COPIES
    def test_split_that_copies_the_row_after_shrinking_it(self, db, copied):
        reshape(db, 1, LEFT)
        db.run("DROP TABLE clipboard; CREATE TABLE clipboard AS TABLE t")
        paste(db, 2, RIGHT, copied)
        assert variances(db, 2) == [LOW, 2, 3, HIGH, LOW]

    def test_split_after_a_load_that_brought_its_own_arrays(self, db):
        db.run("""INSERT INTO t (id, geom, cov)
                  SELECT i, ST_Translate(geom, 10 * i, 0), cov FROM t, generate_series(3, 150) i""")
        paste(db, 2, RIGHT, "cov")
        assert (variances(db, 2), variances(db, 150)) == ([LOW, 2, 3, HIGH, LOW], [1, 2, 3, 4, 1])

    @COPIES
    def test_split_in_one_statement(self, db, copied):
        db.run(f"""
            WITH parent AS (DELETE FROM t RETURNING *)
            INSERT INTO t (id, geom, {copied})
            SELECT 10 + piece.path[1], piece.geom, {copied}
            FROM parent, ST_Dump(ST_Split(geom, 'LINESTRING(7 -1, 11 3.3)')) piece""")
        found = by_vertex(db, 11) | by_vertex(db, 12)
        cut = [on_edge(1, 2, (7 + 4 / 4.3) / 10), on_edge(2, 3, 0.2225)]
        assert [found[xy] for xy in sorted(found)] == [1, 4, cut[0], 2, cut[1], 3]

    @COPIES
    def test_paste_in_place_reversed(self, db, copied):
        paste(db, 2, SQUARE, copied)
        paste(db, 3, "POLYGON((0 0, 0 10, 10 10, 10 0, 0 0))", copied)
        assert (variances(db, 2), variances(db, 3)) == ([1, 2, 3, 4, 1], [1, 4, 3, 2, 1])

    def test_paste_elsewhere_is_a_new_feature(self, db):
        paste(db, 2, "POLYGON((50 0, 60 0, 60 10, 50 10, 50 0))", "cov, cov_source, cov_stamp")
        assert variances(db, 2) == [P] * 5

    def test_paste_from_another_layer_as_multi(self, db):
        make_layer(db, "u")
        db.run("""INSERT INTO u (id, geom, cov, cov_stamp)
                  SELECT 1, ST_Multi(geom), cov, cov_stamp FROM t""")
        assert variances(db, 1, "u") == [1, 2, 3, 4, 1]

    @pytest.mark.parametrize("supplied", [(5, 6, 7, 8, 5), (1, 2, 7, 8, 1)])
    def test_a_piece_with_an_array_of_its_own(self, db, supplied):
        db.run("UPDATE clipboard SET cov = %s", covs(*supplied))
        paste(db, 2, RIGHT, "cov, cov_source, cov_stamp")
        assert variances(db, 2) == list(supplied)

    @pytest.mark.parametrize("shift", [0.2, 10])
    def test_a_neighbour_may_be_given_an_equal_array(self, db, shift):
        copy = "INSERT INTO t (id, geom, cov) SELECT 2, ST_Translate(geom, %s, 0), cov FROM t"
        db.run(copy, shift)
        assert variances(db, 2) == [1, 2, 3, 4, 1]

    def test_a_feature_inside_another_may_be_given_an_equal_array(self, db):
        insert(db, 2, "POLYGON((1 1, 2 1, 2 2, 1 2, 1 1))", 1, 2, 3, 4, 1)
        assert variances(db, 2) == [1, 2, 3, 4, 1]

    def test_one_accuracy_for_all_vertices_is_always_kept(self, db):
        db.run("UPDATE t SET cov = %s", covs(*[7] * 5))
        insert(db, 2, RIGHT, *[7] * 5)
        db.run("UPDATE t SET geom = %s, cov = %s WHERE id = 1", LEFT, covs(*[P] * 5))
        assert (variances(db, 1), variances(db, 2)) == ([P] * 5, [7] * 5)

    def test_a_feature_drawn_again_is_new(self, db):
        db.run("DELETE FROM t")
        insert(db, 1, SQUARE)
        assert variances(db, 1) == [P] * 5

    @COPIES
    @pytest.mark.parametrize("order", ["update first", "delete first", "replace both"])
    def test_merge(self, db, copied, order):
        insert(db, 2, "POLYGON((10 0, 20 0, 20 10, 10 10, 10 0))", 2, 6, 7, 3, 2)
        union = db.value("SELECT ST_Union(geom) FROM t")
        if order == "replace both":
            db.run("DELETE FROM t")
            paste(db, 1, union, copied)
        elif order == "delete first":
            db.run("DELETE FROM t WHERE id = 2")
        reshape(db, 1, union)
        db.run("DELETE FROM t WHERE id = 2")
        corners = {(0, 0): 1, (10, 0): 2, (10, 10): 3, (0, 10): 4, (20, 0): 6, (20, 10): 7}
        assert by_vertex(db, 1) == corners

    def test_line_split_and_merged_again(self, db):
        insert(db, 5, "LINESTRING(30 0, 33 1, 36 0)", 5, 6, 7)
        db.run("DROP TABLE clipboard; CREATE TABLE clipboard AS SELECT * FROM t WHERE id = 5")
        reshape(db, 5, "LINESTRING(30 0, 31 0.3333333333333333)")
        paste(db, 6, "LINESTRING(31 0.3333333333333333, 33 1, 36 0)", "cov")
        cut = on_edge(5, 6, 1 / 3)
        assert (variances(db, 5), variances(db, 6)) == ([5, cut], [cut, 6, 7])
        reshape(db, 5, db.value("SELECT ST_LineMerge(ST_Collect(geom)) FROM t WHERE id > 4"))
        assert variances(db, 5) == [5, cut, 6, 7]


def test_an_array_written_right_after_an_insert_is_no_upsert(db):
    make_layer(db)
    insert(db, 1, SQUARE)
    assert "2 entries" in db.error("UPDATE t SET cov = cov[:2]")
    db.run("UPDATE t SET cov[4] = (1, 0, 1)")
    assert variances(db, 1) == [P, P, P, 1, P]


def test_an_upsert_of_every_column_keeps_unmoved_vertices(db):
    make_layer(db)
    db.run("INSERT INTO t (id, geom, cov_source) VALUES (1, 'POINT(0 0)', 'survey')")
    db.run("""INSERT INTO t (id, geom) VALUES (1, 'POINT(0 0)') ON CONFLICT (id) DO UPDATE
              SET (geom, cov, cov_source, cov_stamp)
                  = (excluded.geom, excluded.cov, excluded.cov_source, excluded.cov_stamp)""")
    assert variances(db, 1) == [0.25]


def test_a_large_feature_is_matched_too(db):
    make_layer(db)
    db.run("""INSERT INTO t (id, geom, cov)
              SELECT 1, ST_MakeLine(ST_Point(i, i / 2)), array_agg((i, 0, i)::geocov.cov)
              FROM generate_series(1, 3000) i""")
    db.run("UPDATE t SET geom = ST_Reverse(ST_SetPoint(geom, 0, 'POINT(-1 -1)'))")
    assert variances(db, 1) == [*range(3000, 1, -1), P]


def test_copy(db):
    make_layer(db)
    with db.connection.cursor().copy("COPY t (id, geom, cov, cov_source) FROM STDIN") as copy:
        copy.write_row((1, "LINESTRING(0 0, 1 0)", None, None))
        copy.write_row((2, "LINESTRING(0 1, 1 1)", None, "survey"))
        copy.write_row((3, "LINESTRING(0 2, 1 2)", "[0:1]=" + covs(1, 2), ""))
    assert [variances(db, i) for i in (1, 2, 3)] == [[P, P], [0.25, 0.25], [1, 2]]
    assert db.value("SELECT (cov[1]).xx FROM t WHERE id = 3") == 1


def test_partitions(db):
    db.run("""
        SELECT geocov.add_source('phone', geocov.cov_from_sd(5));
        CREATE TABLE t (id int, zone int DEFAULT 1, geom geometry, PRIMARY KEY (id, zone))
            PARTITION BY LIST (zone);
        CREATE TABLE t1 PARTITION OF t FOR VALUES IN (1);
        INSERT INTO t VALUES (1, 1, 'POINT(0 0)');
        SELECT geocov.register_layer('t', 'phone');
        CREATE TABLE t2 PARTITION OF t FOR VALUES IN (2);
        INSERT INTO t2 VALUES (2, 2, 'POINT(1 1)');
        ALTER TABLE t RENAME geom TO shape; ALTER TABLE t RENAME shape TO geom""")
    insert(db, 3, SQUARE, 1, 2, 3, 4, 1)
    db.run("UPDATE t SET zone = 2, geom = %s WHERE id = 3", LEFT)
    assert [variances(db, i) for i in (1, 2, 3)] == [[P], [P], [1, LOW, HIGH, 4, 1]]
    assert faults(db) == []
    assert "shares rows" in db.error("SELECT geocov.register_layer('t1', 'phone')")


def test_only_the_editor_gets_a_replaced_version_back(db, square):
    db.run("""
        CREATE ROLE edits_ann; CREATE ROLE edits_bob;
        GRANT SELECT, INSERT, UPDATE ON t, clipboard TO edits_ann, edits_bob;
        SET LOCAL ROLE edits_ann""")
    reshape(db, 1, LEFT)
    db.run("SET LOCAL ROLE edits_bob")
    paste(db, 2, RIGHT, "cov_stamp")
    db.run("SET LOCAL ROLE edits_ann")
    paste(db, 3, RIGHT, "cov_stamp")
    assert (variances(db, 2), variances(db, 3)) == ([P] * 5, [LOW, 2, 3, HIGH, LOW])


def test_a_users_operators_do_not_reach_the_triggers(db, square):
    db.run("CREATE SCHEMA mine")
    for operator, kind, result in [("=", "text", "bool"), ("*", "float8", "float8")]:
        db.run(f"""
            CREATE FUNCTION mine.f({kind}, {kind}) RETURNS {result} RETURN NULL::{result};
            CREATE OPERATOR mine.{operator} (FUNCTION = mine.f, LEFTARG = {kind}, RIGHTARG = {kind})
        """)
    db.run("SET LOCAL search_path = mine, pg_catalog, public")
    reshape(db, 1, LEFT)
    db.run("DELETE FROM t; INSERT INTO t (id, geom, cov_source) VALUES (1, 'POINT(5 5)', 'survey')")
    paste(db, 2, RIGHT, "cov")
    assert (variances(db, 1), variances(db, 2)) == ([0.25], [LOW, 2, 3, HIGH, LOW])


def test_a_role_that_may_only_insert(db, square):
    db.run("CREATE ROLE edits_app; GRANT INSERT ON t TO edits_app; SET LOCAL ROLE edits_app")
    insert(db, 2, RIGHT, 5, 6, 7, 8, 5)
    db.run("RESET ROLE")
    assert variances(db, 2) == [5, 6, 7, 8, 5]


def test_a_role_that_may_only_delete_cannot_read_what_it_deleted(db, square):
    db.run("CREATE ROLE edits_bin; GRANT DELETE ON t TO edits_bin")
    db.run("SET LOCAL ROLE edits_bin; DELETE FROM t")
    remembered = "SELECT count(*) FROM geocov.layer l, geocov._old_versions(l.id, 'POINT(0 0)')"
    assert db.value(remembered) == 0
    db.run("RESET ROLE; GRANT SELECT ON t TO edits_bin; SET LOCAL ROLE edits_bin")
    assert db.value(remembered) == 1


def test_old_versions_are_forgotten(db, square):
    reshape(db, 1, LEFT)
    db.run("UPDATE geocov._old_version SET replaced_at = now() - interval '1 hour'")
    db.run("DELETE FROM t")
    db.run("SELECT set_config('geocov.forgot', '', true), geocov._forget_old_versions()")
    assert db.column("SELECT geom = %s::geometry FROM geocov._old_version", LEFT) == [True]


def test_split_across_connections_then_ogr2ogr_append(url, tmp_path):
    with Database.connect(url) as db:
        make_layer(db, column="geometry(Geometry, 4326)")
        insert(db, 1, SQUARE, 1, 2, 3, 4, 1)
        db.run("CREATE TABLE clipboard AS TABLE t")
        reshape(db, 1, LEFT)
    path = tmp_path / "new.geojson"
    path.write_text("""{"type": "Feature", "id": 7, "properties": {"cov_source": "survey"},
                        "geometry": {"type": "LineString", "coordinates": [[20, 0], [21, 1]]}}""")
    ogr2ogr(url, path, "t", "-append", "-preserve_fid")
    with Database.connect(url) as db:
        paste(db, 2, RIGHT, "cov_stamp")
        assert (variances(db, 2), variances(db, 7)) == ([LOW, 2, 3, HIGH, LOW], [0.25, 0.25])
        assert faults(db) == []


class TestCurves:
    BOW = "CURVEPOLYGON(COMPOUNDCURVE((10 10, 10 0), CIRCULARSTRING(10 0, 15 5, 10 10)))"

    @pytest.fixture(autouse=True)
    def worse_than_the_source(self, db):
        make_layer(db)
        insert(db, 1, self.BOW, 100)

    def test_a_vertex_on_an_arc_errs_large_and_one_beside_it_is_new(self, db):
        reshape(db, 1, self.BOW.replace("15 5", "14 5"))
        assert by_vertex(db, 1)[14, 5] == P
        db.run("UPDATE t SET geom = %s, cov = %s", self.BOW, covs(100))
        reshape(db, 1, self.BOW.replace("15 5", "13 1, 14 2, 15 5"))
        assert set(variances(db, 1)) == {100}

    @pytest.mark.parametrize("merged", ["{}", "ST_ForceCurve({})"])
    def test_merged_into_a_straight_feature(self, db, merged):
        insert(db, 2, SQUARE, 1)
        union = merged.format("(SELECT ST_Union(ST_CurveToLine(geom, 4)) FROM t)")
        db.run(f"UPDATE t SET geom = {union} WHERE id = 2")
        assert {(x > 10, v) for (x, _), v in by_vertex(db, 2).items()} == {(False, 1), (True, 100)}
