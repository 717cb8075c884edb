"""The reconcile engine gives in tiles what it gives in one piece, to the bit."""

import numpy as np
import pytest
import shapely

from geocov.engine.progress import Gauge, begin_part, part_of
from geocov.engine.tiles import tiling
from geocov.engine.tiles.plan import divided
from tests.support.coverages import bricks, voronoi
from tests.support.reconciling import features_of
from tests.support.tiling import county, in_one_piece, in_tiles, measured


def compared(features, tolerance, most):
    """What both give, and the tiling."""
    whole = in_one_piece(features, tolerance)
    tiled, done = in_tiles(features, tolerance, most)
    assert tiled == whole
    return whole, done


def dirty(seed, make):
    rng = np.random.default_rng(seed)
    truth = make(rng)
    sds = rng.choice([0.02, 0.1, 0.3], len(truth))
    return features_of(measured(rng, truth, sds), sds)


def squares(columns, rows):
    x, y = 10 * np.mgrid[:columns, :rows].reshape(2, -1)
    return shapely.box(x, y, x + 10, y + 10), x // 10, y // 10


def gap_rings(facts):
    return [len(each[3]) for each in facts.elements() if each[0] == "gap"]


def test_tiles_are_compact_and_of_equal_weight():
    xy = np.mgrid[:12, :6].reshape(2, -1).T.astype(float)
    tile = divided(np.hstack([xy, xy]), np.full(72, 5), 90)
    assert np.bincount(tile).tolist() == [18] * 4
    assert all(np.prod(np.ptp(xy[tile == k], axis=0) + 1) == 18 for k in range(4))


def test_progress_within_a_tile_stays_within_its_share():
    gauge = Gauge(5)
    poll = part_of(gauge.update, 0.25)
    for share in 0.5, 1:
        begin_part(poll, share)
    begin_part(gauge.update, 1)
    assert gauge.done == pytest.approx(0.25)


def test_a_lake_that_no_tile_surrounds_is_listed_once_with_its_island():
    cells, x, y = squares(40, 6)
    water = (x > 0) & (x < 39) & (y > 0) & (y < 5) & ~((abs(x - 20.5) < 1) & (y == 2))
    cells[water] = None
    cells[20 * 6 + 2] = shapely.box(200, 22, 210, 30)
    cells[21 * 6 + 2] = shapely.box(210, 22, 220, 30)
    whole, done = compared(features_of(cells[~water], 0.1), 0.5, 160)
    assert gap_rings(whole) == [2 * (38 + 4) + 1 + 7]
    assert all(len(tile.window) < 60 for tile in done.tiles if len(tile.own))


def test_a_long_road_brings_no_more_than_its_verges_into_a_tile():
    cells, _, y = squares(60, 16)
    road = shapely.segmentize(shapely.box(0, -8, 600, -0.2), 25)
    whole, done = compared(features_of([*cells, road], [*[0.02] * len(cells), 0.3]), 0.5, 1700)
    assert any(each[:2] == ("changed", len(cells)) for each in whole)
    assert done.near.is_long[-1]
    assert max(len(tile.window) for tile in done.tiles) < 0.7 * len(y)


def test_tiles_that_disagree_are_widened(monkeypatch):
    monkeypatch.setattr(tiling, "RINGS", 1)
    _, done = compared(dirty(0, lambda rng: bricks(rng, 12)[:48]), 1.2, 130)
    assert any(tile.widenings for tile in done.tiles)


def test_tiles_that_go_on_disagreeing_become_one(monkeypatch):
    monkeypatch.setattr(tiling, "RINGS", 1)
    monkeypatch.setattr(tiling, "MAX_WIDENINGS", 0)
    _, done = compared(dirty(0, lambda rng: bricks(rng, 12)[:48]), 1.2, 130)
    assert [len(tile.own) for tile in done.tiles] == [0, 0, 48]


def test_a_polygon_that_borders_everything_is_worked_once():
    cells = shapely.buffer(squares(12, 12)[0], -1, join_style="mitre")
    streets = shapely.difference(shapely.box(0, 0, 120, 120), shapely.union_all(cells))
    _, done = compared(features_of([*cells, streets], 0.1), 0.5, 100)
    assert [len(tile.window) for tile in done.tiles if len(tile.window)] == [145]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_counties(seed):
    compared(dirty(seed, lambda rng: county(rng, 24)), (1.2, None)[seed % 2], 1800)


@pytest.mark.slow
def test_lines_and_a_district_that_holds_the_parcels():
    def make(rng):
        cells = voronoi(rng, 20)
        fences = shapely.boundary(cells[rng.random(len(cells)) < 0.1])
        return np.array([*cells, *fences, shapely.box(0, 0, 200, 200)])

    compared(dirty(7, make), 1.2, 1000)
