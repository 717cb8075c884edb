"""Fitting an alignment, and chaining a road's lines for that."""

from typing import Any

import numpy as np

from geocov.engine.assess.copies import rounding_step
from geocov.engine.errors import InputError
from geocov.engine.progress import no_poll
from geocov.engine.road import routes as chaining
from geocov.engine.road.chain import to_points
from geocov.engine.road.fit import fit_alignment
from geocov.engine.road.layout import parse
from geocov.engine.shapes import LINE, POINT, Shapes
from geocov.engine.space import RADIUS, Plane, Space
from geocov.server import codec, road_codec
from geocov.server.database import poller
from geocov.server.road_codec import Road, RoadPlane

# Beyond this, stations would lose their millimetres.
MAX_STATION = 1e9


def fit(
    geom: codec.Geometry,
    cov: codec.CovArray | None,
    elements: str | None,
    correlation_length: float | None,
    min_radius: float | None,
    generalization: float | None,
    start_station: float | None,
    geographic: bool,
    metres_per_unit: float,
    reports: bool,
) -> tuple[tuple[Any, ...], float, str | None]:
    """The alignment, its distance from the line, and why it is only the drawn edges."""
    shapes = codec.read_shapes(geom)
    kinds = set(shapes.path_kind.tolist())
    if kinds not in ({POINT}, {LINE}):
        raise InputError(
            "geom must be a line, ordered points or several lines" if kinds else "geom is empty",
            "Pass the centreline as a LINESTRING, a MULTIPOINT or a MULTILINESTRING.",
        )
    start_station = start_station or 0.0
    if not abs(start_station) < MAX_STATION:
        raise InputError(f"start_station is {start_station:g}", "Give the first point's station.")
    Space(geographic).check(shapes.xy, "geom")
    frame = RoadPlane(Plane(shapes.xy, geographic).origin, geographic, shapes.srid)
    stated = np.zeros((len(shapes.xy), 3)) if cov is None else codec.read_covs(cov, len(shapes.xy))
    found = fit_alignment(
        *frame.into(shapes.xy, stated),
        shapes.vertex_path if kinds == {LINE} else None,
        None if elements is None else parse(elements),
        correlation_length,
        poller("fit_road_curve") if reports else no_poll,  # a layer reports its own progress
        min_radius,
        generalization,
        1 / metres_per_unit if shapes.srid else None,
        rounding_step(shapes.xy) * np.radians(RADIUS) if geographic else None,
    )
    order = np.argsort(found.station)
    z = shapes.zm[found.rows[order], 0]
    known = np.isfinite(z)
    heights = (found.station[order][known], z[known]) if known.any() else None
    road = Road(found.alignment, frame, heights, start_station, 1 / metres_per_unit)
    alignment = (
        *road.feature(road.vertex_stations),
        road_codec.write_elements(road, [found.station_sd, found.length_sd, found.radius_sd]),
        found.sigma0 if found.dof > 0 else None,
        found.dof,
        road_codec.write_covariance(found.alignment),
        found.correlation_length,
        (found.blunders + 1).tolist(),
        codec.write_point(frame.origin, shapes.srid) if geographic else None,
    )
    return alignment, found.max_offset, found.kept


def routes(
    geoms: list[codec.Geometry],
    covs: list[bytes | None],
    max_gap: float | None,
    metre: float,
    stretched: bool,
    geographic: bool,
) -> list[tuple[str, Any]]:
    """A feature for each route. It has covariances only if all the lines do."""
    shapes = codec.read_shapes(geoms)
    Space(geographic).check(shapes.xy, "geom")
    cov = None
    if None not in covs:
        counts = np.diff(shapes.vertex_start).tolist()
        cov = np.vstack([codec.read_covs(*each) for each in zip(covs, counts, strict=True)])
    gap = chaining.MAX_GAP * metre if max_gap is None else max_gap * (metre if stretched else 1)
    points = to_points(Plane(shapes.xy, geographic).forward(shapes.xy))
    lines = np.split(np.arange(len(points)), shapes.path_start[1:-1])
    features = []
    for rows in chaining.routes(points, lines, gap):
        z = shapes.zm[rows, 0]
        line = Shapes.of_path(
            LINE, shapes.xy[rows], shapes.srid, z if np.isfinite(z).any() else None
        )
        features.append(
            (codec.write_shapes(line)[0], cov if cov is None else codec.write_covs(cov[rows]))
        )
    return features
