"""The reconcile engine in tiles and in one piece, with results that can be compared bit for bit."""

from collections import Counter
from dataclasses import replace

import numpy as np
import shapely

from geocov.engine.options import Options
from geocov.engine.progress import no_poll
from geocov.engine.reconcile.layer import reconcile_layers
from geocov.engine.reconcile.rules import JoinRules
from geocov.engine.tiles.packed import PackedFeatures
from geocov.engine.tiles.tiling import Tiling
from geocov.server import wkb
from tests.support.coverages import bricks, voronoi
from tests.support.reconciling import find_faults


def _listed(conflicts):
    return [(*each[:3], tuple(map(tuple, np.vstack(each.rings).tolist()))) for each in conflicts]


def _facts(outcomes):
    facts = Counter()
    for changed, new, _, conflicts in outcomes:
        values = np.split(np.column_stack([new.cov, new.shifts]), new.shapes.vertex_start[1:-1])
        rows = zip(changed.tolist(), wkb.encode(new.shapes), values, strict=False)
        facts.update(("changed", k, geom, numbers.tobytes()) for k, geom, numbers in rows)
        facts.update(_listed(conflicts))
    return facts


def in_one_piece(features, tolerance, **options):
    """Each changed feature and each conflict, with how often it is given."""
    return _facts(reconcile_layers(features, JoinRules(tolerance, Options(**options)), find_faults))


def in_tiles(features, tolerance, most, **options):
    """The same, and the tiling."""

    def load(window):
        part = features.take(window)
        origins = part.origins.take(part.origin_id)
        return replace(part, origins=origins, origin_id=np.arange(len(part.cov)))

    shapes, rules = features.shapes, JoinRules(tolerance, Options(**options))
    packed = PackedFeatures(
        shapes, features.cov, shapes.vertex_start, features.generalization, features.space
    )
    tiling = Tiling(packed, load, rules, most, find_faults, no_poll)
    facts = {tile: _facts(outcomes) for tile, outcomes in tiling.results()}
    return sum(facts.values(), Counter(_listed(tiling.gaps()))), tiling


def county(rng, side):
    """Parcels round a lake with an island, cut by a winding river and a straight road.

    Returns the true polygons, of which the last two are the river and the road.
    """
    width = 10.0 * side
    x = np.linspace(-5, width + 5, 2 * side)
    course = np.column_stack([x, 0.2 * width + 0.1 * x + 8 * np.sin(x / 25)])
    land = shapely.box(0, 0, width, width)
    river = shapely.intersection(shapely.LineString(course).buffer(4, join_style="mitre"), land)
    road = shapely.LineString([(0.75 * width, -9), (0.95 * width, width + 9)]).buffer(3, 1)
    road = shapely.difference(shapely.intersection(road, land), river)
    centre = shapely.Point(0.4 * width, 0.65 * width)
    lake = shapely.difference(centre.buffer(0.25 * width, 2), centre.buffer(0.06 * width, 2))
    cells = (voronoi, bricks)[rng.integers(2)](rng, side)
    parcels = shapely.get_parts(shapely.difference(cells, shapely.union_all([river, road, lake])))
    parcels = parcels[(shapely.area(parcels) > 12) & (rng.random(len(parcels)) > 0.02)]
    return np.append(parcels, [river, road])


def measured(rng, polygons, sds):
    """Each vertex of each polygon measured on its own. A few may come out invalid."""
    xy, owner = shapely.get_coordinates(polygons, return_index=True)
    distinct, number = np.unique(np.column_stack([owner, xy]), axis=0, return_inverse=True)
    error = rng.normal(size=(len(distinct), 2))[number.ravel()] * sds[owner, None]
    return shapely.set_coordinates(polygons.copy(), xy + error)
