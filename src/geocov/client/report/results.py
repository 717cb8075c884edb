"""Reads an adjusted network from the database."""

from dataclasses import dataclass
from typing import Any

from psycopg.rows import namedtuple_row

from geocov.client.connection import Connection
from geocov.client.importer.records import listing, shown
from geocov.engine.errors import InputError

Row = Any  # a named tuple with the columns of its query
Rows = list[Row]

_SUMMARY = """
    SELECT n.name, n.srid, n.ground_distances, a.adjusted_at, a.stale, a.scale, a.robust, a.dof,
           a.sigma0, a.p_value, a.iterations, a.datum_defect, a.suspect_points,
           geocov._global_test(a.p_value) AS global_test, a.undetermined_points,
           a.undetermined_heights, a.grid_factor, a.elevation_factor, n.curvature, n.refraction,
           n.geoid_separation, n.deflection_north, n.deflection_east, n.plumb_radius,
           coalesce(n.metres_per_unit, geocov._metres_per_unit(n.srid)) AS unit,
           geocov._srid_is_geographic(n.srid) AS geographic,
           (SELECT split_part(srtext, '"', 2) FROM spatial_ref_sys s WHERE s.srid = n.srid) AS crs
    FROM geocov.network n LEFT JOIN geocov.adjustment a ON a.network = n.name
    WHERE n.name = %s
"""
_POINTS = """
    SELECT p.name, p.role, ST_X(p.geom) AS x, ST_Y(p.geom) AS y,
           sqrt((p.cov).xx) AS sd_x, sqrt((p.cov).yy) AS sd_y, e.major, e.minor, e.azimuth,
           p.height, p.height_sd, s.description
    FROM geocov.adjusted_point p LEFT JOIN geocov.survey_point s USING (network, name)
    LEFT JOIN geocov.ellipse_axes(p.cov, 0.95) e ON true
    WHERE p.network = %s
    ORDER BY p.fid
"""
# A stale result may have lost its observation, so that side of the join is optional.
_OBSERVATIONS = """
    SELECT r.id, o.kind, o.station, o.target, o.backsight, o.set_name,
           coalesce(r.total_sd, o.sd) AS sd, o.instrument_height, o.target_height,
           r.adjusted - r.residual AS value, r.residual, r.w, r.redundancy, r.mdb,
           r.outlier_rank, r.weight
    FROM geocov.adjusted_observation r LEFT JOIN geocov.observation o USING (network, id)
    WHERE r.network = %s
    ORDER BY r.id
"""
_UNUSED = """
    SELECT id, kind, station, target, backsight, set_name, value, sd, instrument_height,
           target_height, enabled
    FROM geocov.observation o JOIN geocov.adjustment a USING (network)
    WHERE network = %s AND (NOT enabled OR (NOT a.stale
        AND NOT EXISTS (SELECT FROM geocov.adjusted_observation r
            WHERE (r.network, r.id) = (o.network, o.id))))
    ORDER BY id
"""
_FACTORS = """
    SELECT kind, observations, redundancy, factor
    FROM geocov.variance_factor WHERE network = %s ORDER BY kind
"""
_PAIRS = """
    SELECT a, b, distance, major, allowed, passes
    FROM geocov.alta_check WHERE network = %s ORDER BY major / allowed DESC, a, b
"""
_LINES = """
    SELECT l.a, l.b, l.distance, (l.cov).xx, (l.cov).xy, (l.cov).yy, b.height - a.height AS rise,
           CASE WHEN geocov._srid_is_geographic(ST_SRID(a.geom))
               THEN ST_Azimuth(a.geom::geography, b.geom::geography)
               ELSE ST_Azimuth(a.geom, b.geom) END AS bearing
    FROM geocov.adjusted_pair l
    JOIN geocov.adjusted_point a ON (a.network, a.name) = (l.network, l.a)
    JOIN geocov.adjusted_point b ON (b.network, b.name) = (l.network, l.b)
    WHERE l.network = %s ORDER BY a.fid, b.fid
"""


@dataclass(frozen=True)
class Results:
    summary: Row
    points: Rows
    observations: Rows
    unused: Rows
    factors: Rows
    pairs: Rows
    lines: Rows


def read_results(connection: Connection, network: str) -> Results:
    cursor = connection.cursor(row_factory=namedtuple_row)
    summary: Row = cursor.execute(_SUMMARY, (network,)).fetchone()
    if summary is None:
        names = [shown(row[0]) for row in cursor.execute("SELECT name FROM geocov.network")]
        raise InputError(
            f"there is no network {shown(network)}",
            f"Choose one of {listing(sorted(names))}." if names else "Run `geocov import-survey`.",
        )
    if summary.adjusted_at is None:
        raise InputError(
            f"network {shown(network)} has not been adjusted",
            "Run `geocov adjust URL NETWORK`, or call geocov.adjust_network.",
        )
    queries = _POINTS, _OBSERVATIONS, _UNUSED, _FACTORS, _PAIRS, _LINES
    return Results(summary, *(cursor.execute(query, (network,)).fetchall() for query in queries))
