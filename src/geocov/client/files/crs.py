"""Coordinate systems, between a file's description and an SRID."""

import re

from psycopg import errors

from geocov.client.connection import Connection, UserError, scalar

# PostGIS leaves the numbers up to 998,999 to its users.
FIRST_OWN_SRID = 990_000


def find_srid(connection: Connection, crs: str) -> int:
    """A system that has no code, such as a mine's own grid, is added to spatial_ref_sys."""
    if code := re.fullmatch(r"(\w+):(\w+)", "EPSG:4326" if crs == "OGC:CRS84" else crs):
        query = (
            "SELECT min(srid) FROM spatial_ref_sys WHERE auth_name = %s AND auth_srid::text = %s"
        )
        if (srid := scalar(connection, query, *code.groups())) is None:
            raise UserError(f"{crs} is not in this database's spatial_ref_sys. Add it there.")
        return int(srid)
    if known := scalar(connection, "SELECT min(srid) FROM spatial_ref_sys WHERE srtext = %s", crs):
        return int(known)
    try:
        return int(
            scalar(
                connection,
                "INSERT INTO spatial_ref_sys (srid, srtext, proj4text)"
                " SELECT greatest(max(srid) + 1, %s), %s, '' FROM spatial_ref_sys RETURNING srid",
                FIRST_OWN_SRID,
                crs,
            )
        )
    except errors.InsufficientPrivilege:
        raise UserError(
            "the file's coordinate system has no code, and you may not add it to spatial_ref_sys. "
            "Give its number there with --srid."
        ) from None


def describe_srid(connection: Connection, srid: int) -> str | None:
    return scalar(
        connection,
        "SELECT CASE WHEN auth_name IN ('EPSG', 'ESRI') THEN auth_name || ':' || auth_srid"
        " ELSE coalesce(nullif(srtext, ''), proj4text) END FROM spatial_ref_sys WHERE srid = %s",
        srid,
    )
