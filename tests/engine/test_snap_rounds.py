"""That later rounds of a snap, which work on a part of the shapes, miss nothing."""

import numpy as np
import pytest
import shapely

from geocov.engine.draft import Draft
from geocov.engine.snap import layer
from geocov.engine.snap.rules import Rules
from geocov.engine.space import Space
from tests.support import scenes
from tests.support.reconciling import find_faults, to_geoms, to_shapes


def snapped(geoms, sds, number, tolerance):
    shapes = to_shapes(geoms)
    cov = np.outer(sds[shapes.vertex_shape] ** 2, [1.0, 0, 1])
    rules = Rules(tolerance, number < 0, abs(number), np.zeros(len(geoms)))
    draft, conflicts = layer.snap(Draft.of(shapes, cov, Space()), rules, find_faults)
    return to_geoms(draft.shapes), sorted({(int(each.shape), each.kind) for each in conflicts})


@pytest.mark.parametrize("kind", scenes.SCENES)
def test_a_part_gives_what_the_whole_gives(kind, monkeypatch):
    scene = scenes.SCENES[kind](np.random.default_rng(2), 5)
    count = 3 * len(scene.geoms)  # of idle points, beside which the scene is a small part
    geoms = np.append(shapely.points(100.0 * np.arange(count), np.zeros(count)), scene.geoms)
    given = geoms, np.append(np.ones(count), scene.sds), np.pad(scene.layer, (count, 0))
    whole, listed = snapped(*given, scene.tolerance)
    monkeypatch.setattr(layer, "FEW_VERTICES", 0)
    in_parts, listed_in_parts = snapped(*given, scene.tolerance)
    assert not shapely.equals_exact(whole, geoms).all()
    assert shapely.equals_exact(whole, in_parts).all()
    assert listed == listed_in_parts


def test_further_rounds_elsewhere_leave_a_finished_place_alone(shared_data):
    """A terrace that one round settles, and beside it houses that take two."""
    drawn, surveyed = (
        shapely.from_geojson((shared_data / f"layers/eu_buildings/{name}.geojson").read_text())
        for name in "ca"
    )
    drawn, surveyed = shapely.get_parts(drawn), shapely.get_parts(surveyed)
    results = []
    for chosen in [507, 537, 553], [507, 537, 553, 584, 596]:
        near = surveyed[shapely.dwithin(surveyed, shapely.union_all(drawn[chosen]), 4)]
        number = np.repeat([0, -1], [len(chosen), len(near)])
        sds = np.where(number < 0, 0.02, 1.5)
        results.append(snapped(np.append(drawn[chosen], near), sds, number, 4)[0][:3])
    assert not shapely.equals_exact(results[0], drawn[[507, 537, 553]]).any()
    assert shapely.equals_exact(*results).all()
