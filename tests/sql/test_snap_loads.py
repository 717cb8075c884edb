"""Snap on edit reads only the surroundings of a load, and still gives what snap_layer gives."""

import numpy as np
import pytest
import shapely

from tests.support.layers import snap, vertices

# 30 houses in a row, each drawn 2 cm off its neighbours.
HOUSES = [shapely.box(10 * i, 0.02 * (i % 2), 10 * i + 9.98, 10) for i in range(30)]
# A fence that ends at a house, with a post on it far away.
FENCE = [shapely.LineString([(0.05, 10.05), (0.05, 510.05)]), shapely.Point(0.05, 400)]
# A fix so vague that it reaches a corner from beyond the houses' own reach.
FIX = shapely.Point(303, -3)
TREES = shapely.points(np.mgrid[5:300:5, 30:90:5].reshape(2, -1).T)


def insert(db, table, geoms, sd, srid):
    db.run(
        f"""INSERT INTO {table} (geom, cov)
            SELECT ST_Transform(ST_Translate(ST_GeomFromWKB(unnest(%s), 25832), 5e5, 6e6), %s::int),
                ARRAY[geocov.cov_from_sd(%s)]""",
        shapely.to_wkb(geoms).tolist(),
        srid,
        sd,
    )


@pytest.mark.parametrize(
    "tolerance, srid, far_house", [(0.5, 25832, False), (None, 4326, False), (None, 25832, True)]
)
def test_a_load_among_other_rows(db, tolerance, srid, far_house):
    """With a far house, one box around the load would hold all the trees."""
    houses = HOUSES + [shapely.box(9, 99, 19, 109)] * far_house
    db.run("SELECT geocov.add_source('s', geocov.cov_from_sd(1))")
    for table in "t", "edited":
        db.run(f"CREATE TABLE {table} (id serial PRIMARY KEY, geom geometry(Geometry, {srid}))")
        db.run(f"CREATE INDEX ON {table} USING gist (geom)")
        db.run("SELECT geocov.register_layer(%s, 's')", table)
        for geoms, sd in (FENCE, 0.1), ([FIX], 2), (TREES, 0.02):
            insert(db, table, geoms, sd, srid)
    register = (
        "SELECT geocov.register_layer('edited', 's', snap_on_edit => true, snap_tolerance => %s)"
    )
    db.run(register, tolerance)
    before = vertices(db, "t")
    for table in "t", "edited":
        insert(db, table, houses, 0.02, srid)
    db.run("SET CONSTRAINTS ALL IMMEDIATE")
    assert snap(db, tolerance).features_changed >= 31

    whole, edited = vertices(db, "t"), vertices(db, "edited")
    assert np.vstack(edited) == pytest.approx(np.vstack(whole), rel=0, abs=1e-9)
    assert (edited[1][0, :2] != before[1][0, :2]).any(), "the post follows the fence"
    assert (edited[2] != before[2]).any() == (tolerance is None), "the fix comes to the corner"
