"""What a bulk statement leaves out, to be quick, never makes a vertex better than it was."""

import pytest
from pytest import approx

from tests.support.editing import PHONE, by_vertex, covs, insert, make_layer, variances

FOOT = 1200 / 3937
MAP = 100


def lots(db, count, cov="NULL", first=1, table="t", y=0):
    """A row of squares, 10 wide, with gaps as wide between them."""
    db.run(f"""INSERT INTO {table} (id, geom, cov)
               SELECT i, ST_MakeEnvelope(20 * i, {y}, 20 * i + 10, {y} + 10), {cov}
               FROM generate_series({first}, {first + count - 1}) i""")


def swell(db):
    """Makes the table too large to search without an index."""
    db.run("""DROP INDEX t_geom_idx; ALTER TABLE t ALTER note SET STORAGE PLAIN;
              INSERT INTO t (id, note) SELECT -i, repeat('x', 7000)
              FROM generate_series(1, 130) i""")


class TestAfterABulkDelete:
    MERGED = "POLYGON((6000 0, 6010 0, 6020 0, 6020 10, 6010 10, 6000 10, 6000 0))"

    @pytest.fixture(autouse=True, params=["", "PARTITION BY HASH (id)"])
    def deleted(self, db, request):
        """Row 1000 stays, beside the deleted row 300."""
        db.run(f"""SELECT geocov.add_source('phone', geocov.cov_from_sd(5));
                   CREATE TABLE t (id int PRIMARY KEY, geom geometry) {request.param}""")
        for i in range(2 if request.param else 0):
            db.run(f"CREATE TABLE t{i} PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER {i})")
        db.run("SELECT geocov.register_layer('t', 'phone')")
        lots(db, 400)
        db.run("UPDATE t SET cov = %s WHERE id = 300", covs(MAP))
        insert(db, 1000, "POLYGON((6010 0, 6020 0, 6020 10, 6010 10, 6010 0))", 1)
        insert(db, 1001, "LINESTRING(0 500, 10 500)", 1)
        db.run("CREATE TABLE copy AS TABLE t; DELETE FROM t WHERE id < 1000")
        assert db.value("SELECT count(*) FROM geocov._old_version") <= 2

    def test_a_merge(self, db):
        db.run("UPDATE t SET geom = %s WHERE id = 1000", self.MERGED)
        assert variances(db, 1000) == [MAP, 1, 1, 1, 1, MAP, MAP]

    @pytest.mark.parametrize(("copied", "row"), [("cov_stamp", 300), ("cov, cov_stamp", 299)])
    def test_a_copy_of_a_deleted_row(self, db, copied, row):
        statement = f"INSERT INTO t (id, geom, {copied}) SELECT 1, %s, {copied} FROM copy"
        db.run(f"{statement} WHERE id = {row}", self.MERGED)
        assert set(variances(db, 1)) == {MAP}

    def test_an_edit_elsewhere_takes_the_source(self, db):
        db.run("UPDATE t SET geom = ST_AddPoint(geom, 'POINT(20 510)') WHERE id = 1001")
        assert variances(db, 1001) == [1, 1, PHONE]


@pytest.mark.parametrize("count", [1, 210])
def test_the_tables_own_trigger_merges_what_was_deleted(db, count):
    make_layer(db)
    lots(db, count, f"'{covs(MAP)}'")
    insert(db, 1000, "POLYGON((30 0, 40 0, 40 10, 30 10, 30 0))", 1)
    db.run("""
        CREATE FUNCTION dissolve() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            UPDATE t SET geom = ST_Union(geom, OLD.geom) WHERE OLD.id = 1; RETURN NULL; END $$;
        CREATE TRIGGER dissolve AFTER DELETE ON t FOR EACH ROW EXECUTE FUNCTION dissolve();
        DELETE FROM t WHERE id < 1000""")
    assert by_vertex(db, 1000)[20, 0] == MAP


class TestAfterManySearchesInVain:
    @pytest.mark.parametrize("has_index", [True, False])
    def test_a_merge(self, db, has_index):
        make_layer(db)
        lots(db, 105)
        insert(db, 1000, "POLYGON((2110 0, 2115 0, 2115 10, 2110 10, 2110 0))", MAP)
        if not has_index:
            swell(db)
        db.run("""UPDATE t
                  SET geom = ST_Union(geom, ST_MakeEnvelope(20 * id + 10, 0, 20 * id + 15, 10))
                  WHERE id BETWEEN 1 AND 105""")
        assert by_vertex(db, 105)[2115, 0] == MAP
        assert by_vertex(db, 104)[2095, 0] == (PHONE if has_index else MAP)

    def test_a_piece_without_its_stamp(self, db):
        make_layer(db)
        insert(db, 1000, "POLYGON((0 0, 10 0, 10 10, 0 10, 0 0))", 1, 2, 3, 4, 1)
        db.run("""INSERT INTO t (id, geom, cov)
                  SELECT i, CASE i WHEN 105 THEN ST_Reverse(geom)
                      ELSE ST_Translate(geom, 20 * i, 0) END, cov
                  FROM t, generate_series(1, 105) i ORDER BY i""")
        assert (variances(db, 104), variances(db, 105)) == ([1, 2, 3, 4, 1], [1, 4, 3, 2, 1])

    def test_an_array_from_another_srid(self, db):
        make_layer(db, "metres", column="geometry(Point, 26918)")
        make_layer(db, column="geometry(Point, 2263)")
        insert(db, 105, "POINT(585000 4505000)", 0.09, table="metres")
        db.run(
            """INSERT INTO t (id, geom, cov)
               SELECT i, coalesce(ST_Transform(geom, 2263), ST_Point(1e6, 2e5 + i, 2263)),
                   coalesce(cov, %s)
               FROM generate_series(1, 105) i LEFT JOIN metres ON id = i ORDER BY i""",
            covs(7),
        )
        assert variances(db, 104) + variances(db, 105) == approx([7, 0.09 / FOOT**2], rel=1e-3)
