"""reconcile_layer gives in tiles what it gives in one piece, to the bit."""

from collections import Counter

import numpy as np
import pytest
import shapely

from geocov.engine.origins.records import Block, unpack
from tests.support.coverages import bricks, load, perturbed, reconcile, store, voronoi
from tests.support.layers import conflict_kinds, contents, vertices
from tests.support.tiling import county, measured

ONE_PIECE = 10**9


def origins(db, run):
    """Each record with its terms, however they are packed into blocks."""
    found = Counter()
    query = f"SELECT layer_id, {', '.join(Block._fields)} FROM geocov._origin WHERE run_id = %s"
    for layer, *block in db.rows(query, run.run_id):
        records = unpack([Block(*block)])[0]
        names = np.array([*records.groups, "signed", "none"])[records.terms["group"]]
        loads, members = map(bytes, records.terms["load"]), map(bytes, records.members)
        terms = zip(records.terms["key"].tolist(), loads, names.tolist(), members, strict=True)
        for vertex in records.vertices:
            own = frozenset(next(terms) for _ in range(vertex["terms"]))
            found[layer, vertex.tobytes(), own] += 1
    return found


def outcome(db, most, tolerance, options="", layers=("t",)):
    """All that a run leaves behind, which is then taken back."""
    with db.connection.transaction(force_rollback=True):
        db.run("SELECT set_config('geocov.tile_vertices', %s, true)", str(most))
        run = reconcile(db, layers[0], tolerance, options)
        changes, conflicts = (
            db.rows(f"SELECT ({columns})::text FROM {table} WHERE run_id = %s ORDER BY 1", run[0])
            for table, columns in [
                ("geocov.change", "layer, row_key, shift, outline_shift, new_geom, new_cov"),
                ("geocov.conflict", "layer, row_key, kind, reason, geom"),
            ]
        )
        return {
            "result": run[1:],
            "rows": [contents(db, name) for name in layers],
            "changes": changes,
            "conflicts": conflicts,
            "origins": origins(db, run),
        }


def same_in_tiles(db, most, *arguments):
    whole, tiled = outcome(db, ONE_PIECE, *arguments), outcome(db, most, *arguments)
    for name, value in whole.items():
        assert tiled[name] == value, name
    return whole


def dirty(rng, truth):
    sds = rng.choice([0.02, 0.1, 0.3], len(truth))
    return measured(rng, truth, sds), sds


def test_a_dirty_coverage_with_its_conflicts_and_origins(db):
    rng = np.random.default_rng(1)
    truth = bricks(rng, 30)[:120]
    store(db, "t", *dirty(rng, truth[rng.random(len(truth)) > 0.08]))
    whole = same_in_tiles(db, 300, 1.2)
    assert len(whole["changes"]) > 100 and whole["conflicts"] and len(whole["origins"]) > 300


def test_a_run_in_tiles_is_previewed_and_undone(db):
    rng = np.random.default_rng(2)
    store(db, "t", perturbed(rng, voronoi(rng, 4), [0.1] * 16), 0.1)
    before = contents(db, "t")
    db.run("SET geocov.tile_vertices = 60")
    preview = reconcile(db, "t", 1, ", dry_run => true")
    assert contents(db, "t") == before and not origins(db, preview)
    run = reconcile(db, "t", 1)
    assert run[1:] == preview[1:] and run.features_changed == 16
    assert db.value("SELECT geocov.undo(%s)", run.run_id) == 16
    assert contents(db, "t") == before


@pytest.mark.parametrize("given", ["0", "-5", "many", "1e5", "9" * 30])
def test_a_tile_size_that_is_no_count_is_refused(db, given):
    store(db, "t", [shapely.box(0, 0, 1, 1)], 0.1)
    db.run("SELECT set_config('geocov.tile_vertices', %s, false)", given)
    error = db.error("SELECT geocov.reconcile_layer('t', 1)")
    assert "geocov.tile_vertices" in str(error)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tolerance", "options"),
    [
        (1.2, ", hold => '{h}', node_held => true"),
        (None, ", with_layers => '{h}'"),
        (1.2, ", hold => '{h}', scope => 'between_layers', suspects => 'skip', dry_run => true"),
        (1.2, ", area => ST_Buffer(ST_Point(100, 100), 70)"),
    ],
)
def test_options(db, tolerance, options):
    rng = np.random.default_rng(3)
    geoms, sds = dirty(rng, county(rng, 18))
    other = rng.random(len(geoms)) < 0.2
    store(db, "t", geoms[~other], sds[~other])
    store(db, "h", geoms[other], sds[other])
    assert same_in_tiles(db, 900, tolerance, options, ("t", "h"))["changes"]


@pytest.mark.slow
def test_keep_shape_leaves_what_hangs_together_in_one_tile(db):
    rng = np.random.default_rng(5)
    block = perturbed(rng, bricks(rng, 3), [0.1] * 9)
    blocks = [shapely.transform(block, lambda xy, k=k: xy + 50 * k) for k in range(3)]
    store(db, "t", np.concatenate(blocks), 0.1)
    results = []
    for most in ONE_PIECE, 20:
        db.run("SELECT set_config('geocov.tile_vertices', %s, true)", str(most))
        run = reconcile(db, "t", 1, ", keep_shape => true")
        results.append((np.vstack(vertices(db, "t")), conflict_kinds(db, run)))
        assert db.value("SELECT geocov.undo(%s)", run.run_id) == 27
    assert results[1][0] == pytest.approx(results[0][0], abs=1e-9)
    assert results[1][1] == results[0][1]


@pytest.mark.slow
@pytest.mark.parametrize(("srid", "west"), [(4326, 11), (4326, 179.998), (3857, 11)])
def test_longitude_and_latitude_with_correlated_errors_and_a_second_run(db, srid, west):
    rng = np.random.default_rng(4)
    geoms, sds = dirty(rng, county(rng, 18))
    geoms = shapely.transform(geoms, lambda xy: xy / (55800, 111400) + (west, 60))
    geoms = shapely.transform(geoms, lambda xy: xy - (xy > 180) * 360)
    if srid == 3857:
        x, y = np.radians(shapely.get_coordinates(geoms)).T
        geoms = shapely.set_coordinates(
            geoms, 6378137 * np.column_stack([x, np.arcsinh(np.tan(y))])
        )
    store(db, "t", geoms, sds, srid)
    db.run("UPDATE geocov.source SET correlation_length = 50, shared_share = 0.5")
    assert reconcile(db, "t", 0.3).features_changed
    assert same_in_tiles(db, 900, 1.2)["changes"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "sd", "tolerance", "tiles"),
    [
        ("paris18_parcels/a", 0.1, 0.3, 12),
        ("za_farms/a", 1, 5, 4),
        ("nc_counties/mosaic", 500, 3000, 3),
    ],
)
def test_real_layers(db, shared_data, file, sd, tolerance, tiles):
    count = shapely.get_num_coordinates(load(db, shared_data, file, "t", sd)).sum()
    assert same_in_tiles(db, count // tiles + 1, tolerance)["changes"]
