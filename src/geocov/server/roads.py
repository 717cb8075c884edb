"""Linear referencing along an alignment, its curves, and LandXML."""

import json

import numpy as np

from geocov.engine.errors import InputError
from geocov.engine.road.chain import to_points
from geocov.engine.road.curves import curves as curves_of
from geocov.engine.shapes import POINT, Shapes
from geocov.engine.space import Space
from geocov.server import codec
from geocov.server.road_codec import SAME_STATION, Packed, Road, read_road

# A station may pass an end by so many sd of the length and by the rounding of a printed one, but by
# no more than this share of the length.
END_SD, END_ROUNDING, END_SHARE = 3, 5e-4, 0.01
# A quarter of the way round the Earth, in metres.
MAX_OFFSET = 1e7


def locate(
    packed: Packed, point: codec.Geometry, cov: codec.Cov | None
) -> tuple[float, ...] | None:
    road = read_road(packed)
    if not len(codec.read_shapes(point, "point").xy):
        return None
    shapes = codec.read_points(point, "point")
    start = codec.read_points(packed["elements"][0]["start_point"])
    codec.common_srid(alignment=start, point=shapes)
    Space(road.frame.geographic).check(shapes.xy, "point")
    given = np.zeros(3) if cov is None else codec.read_cov(cov)
    xy, own = road.frame.into(shapes.xy, given[None])
    station, *rest = map(float, road.alignment.locate(to_points(xy)[0], own[0]))
    return road.start_station + station, *rest


def _along(road: Road, station: float, name: str) -> float:
    """From the road's start. The length is an estimate, so a station may pass the end a little."""
    first, length = road.start_station, float(road.alignment.chain.knots[-1])
    slack = SAME_STATION + min(END_SD * road.alignment.length_sd + END_ROUNDING, END_SHARE * length)
    if not -slack <= station - first <= length + slack:
        raise InputError(
            f"{name} {station:g} is off the alignment",
            f"Its stations run from {first:.10g} to {first + length:.3f}.",
        )
    return station - first


def point(packed: Packed, station: float, side_offset: float) -> tuple[str, tuple[float, ...]]:
    road = read_road(packed)
    stations = np.array([_along(road, station, "station")])
    if not abs(side_offset) < MAX_OFFSET:
        raise InputError(
            f"side_offset is {side_offset:g}", "Give a distance, positive to the left."
        )
    xy, cov = road.frame.out_of(*road.alignment.points(stations, side_offset))
    shapes = Shapes.of_path(POINT, xy, road.frame.srid, road.z(stations))
    return codec.write_shapes(shapes)[0], codec.write_cov(cov[0])


def substring(packed: Packed, start: float, end: float) -> tuple[str, list[tuple[float, ...]]]:
    road = read_road(packed)
    ends = _along(road, start, "from_station"), _along(road, end, "to_station")
    if start > end:
        raise InputError(
            f"from_station {start:g} is past to_station {end:g}", "Give the lower station first."
        )
    return road.feature(road.between(*ends))


def curves(packed: Packed) -> str:
    road = read_road(packed)
    radius_sd = np.array([element["radius_sd"] for element in packed["elements"]], float)
    rows = [
        {
            "line": road.line(road.between(curve.start, curve.end)),
            "from_station": road.start_station + curve.start,
            "to_station": road.start_station + curve.end,
            "radius": curve.radius,
            "radius_sd": curve.radius_sd if np.isfinite(curve.radius_sd) else None,
            "deflection": abs(float(np.degrees(curve.turn))),
            "side": "left" if curve.turn > 0 else "right",
            "hpms_class": curve.hpms_class(road.metre),
        }
        for curve in curves_of(road.alignment.chain, radius_sd)
    ]
    return json.dumps(rows)


def landxml(packed: Packed, name: str, epsg: int | None, date: str, time: str) -> str:
    from geocov.engine.road.landxml import to_landxml

    road = read_road(packed)
    crs = road.frame.proj_string() if road.frame.geographic else epsg
    return to_landxml(
        road.alignment.chain, name, 1 / road.metre, crs, date, time, road.start_station
    )
