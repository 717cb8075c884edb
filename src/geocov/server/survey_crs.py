"""A survey network's coordinate system and settings, as the engine takes them."""

import math
from typing import Any

import numpy as np
import plpy

from geocov.engine.cov import Floats
from geocov.engine.errors import InputError
from geocov.engine.space import E2, FLATTENING, RADIUS, Plane
from geocov.engine.survey.earth import Ground
from geocov.engine.survey.network import Network
from geocov.server.database import query

_TRANSFORM = """
    SELECT array_agg(ST_X(p)) AS x, array_agg(ST_Y(p)) AS y
    FROM ST_Transform((SELECT ST_Collect(ST_Point(x, y)) FROM unnest($1, $2) u (x, y)), $3, $4) g,
        ST_Dump(g) d (path, p)
"""
_PROJ_ERROR = "XX000"


def _projection(row: dict[str, Any]) -> dict[str, Any] | None:
    found = query("SELECT * FROM geocov._projection($1)", ("integer", row["srid"]))
    return dict(found[0]) if found else None


def _transform(xy: Floats, source: str, target: str) -> Floats:
    x, y = xy.T.tolist()
    try:
        (done,) = query(
            _TRANSFORM, ("float8[]", x), ("float8[]", y), ("text", source), ("text", target)
        )
    except plpy.SPIError as error:
        if error.sqlstate != _PROJ_ERROR:
            raise
        raise InputError(
            "the network's points lie outside its coordinate system",
            "Check its srid, and which axis is which.",
        ) from None
    return np.column_stack([done["x"], done["y"]]).astype(np.float64)


def near_geocentric(row: dict[str, Any], xyz: Floats) -> Floats:
    """(1, 2): roughly where a geocentric place is in the network's coordinates."""
    x, y, z = xyz
    lonlat = np.degrees([[np.arctan2(y, x), np.arctan2(z, np.hypot(x, y) * (1 - E2))]])
    crs = None if row["geographic"] else _projection(row)
    return _transform(lonlat, crs["lonlat"], crs["grid"]) if crs else lonlat


def ground_of(row: dict[str, Any], plane: Plane, network: Network) -> Ground | None:
    """What reduces the network's observations, if anything does."""
    scaled = row["scale_factor"] != 1
    reduces = row["geographic"] or row["ground_distances"] or scaled
    deflection = tuple(math.radians(row[f"deflection_{to}"]) for to in ("east", "north"))
    round_earth = row["curvature"] or row["plumb_radius"] or any(deflection)
    if not reduces and not (network.spatial and (round_earth or network.geocentric.any())):
        return None
    settings = {
        "metres": row["metres"],
        "ground_distances": reduces,
        "scale_factor": row["scale_factor"],
        "curvature": row["curvature"],
        "refraction": row["refraction"],
        "geoid_separation": row["geoid_separation"],
        "deflection": deflection,
        "plumb_radius": None if row["curvature"] else row["plumb_radius"],
    }
    if row["geographic"]:
        return Ground(plane.inverse, true_north=True, **settings)
    if crs := _projection(row):
        return _on_grid(crs, plane, settings)
    if row["ground_distances"] and not scaled:
        raise InputError(
            f"ground_distances needs a map projection, and SRID {row['srid']} has none",
            "Set the network's srid or scale_factor, or set ground_distances to false.",
        )
    return Ground(**settings)


def grid_factor(row: dict[str, Any], plane: Plane) -> float | None:
    """The scale of the network's projection in its middle, though nothing was reduced by it."""
    crs = _projection(row) if row["srid"] else None
    if not crs:
        return None
    try:
        return _on_grid(crs, plane, {"metres": row["metres"]}).factors(np.zeros(2), 0)[0]
    except InputError:  # an adjustment on the grid alone does not care where it lies
        return None


def _on_grid(crs: dict[str, Any], plane: Plane, settings: dict[str, Any]) -> Ground:
    inverse = crs["inverse_flattening"]
    return Ground(
        lambda xy: _transform(plane.inverse(xy), crs["grid"], crs["lonlat"]),
        radius=crs["radius"] or RADIUS,
        flattening=FLATTENING if inverse is None else inverse and 1 / inverse,
        **settings,
    )
