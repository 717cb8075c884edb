"""The rows of a query as a page's map takes them: attributes, and geometry as TWKB."""

import base64
import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from psycopg import sql
from psycopg.rows import tuple_row

from geocov.client.connection import Connection
from geocov.client.maps.units import Grid

# What a browser loads in a few seconds, and redraws in about one.
MAX_FEATURES, MAX_VERTICES = 100_000, 1_000_000
GEOMETRY_COLUMNS = ("geom", "old_geom")
SPACINGS_AROUND = 4  # how far round a listed place the neighbours are kept first

# Coordinates become whole steps. Anything that would overflow them is left out.
_TWKB = """CASE WHEN used - ST_NPoints(geom) < {vertices} THEN
    ST_AsTWKB(ST_Scale(ST_Force2D(ST_CurveToLine({column})), {steps}, {steps}), 0) END"""
_DRAWABLE = """SELECT * FROM ({query}) given WHERE NOT ST_IsEmpty(geom)
    AND abs(ST_XMin(geom)) + abs(ST_XMax(geom)) + abs(ST_YMin(geom)) + abs(ST_YMax(geom)) < 1e11"""
_READ = """
SELECT {columns}, CASE WHEN place <= {listed} THEN ST_SetSRID(ST_Envelope(geom), 0)::text END
FROM (SELECT *, row_number() OVER w AS place, sum(ST_NPoints(geom)) OVER w AS used
    FROM ({query} LIMIT {features} + 1) limited WINDOW w AS (ROWS UNBOUNDED PRECEDING)
) counted ({names}, place, used)
"""
_NEAREST_FIRST = """
WITH found AS MATERIALIZED (SELECT q, row_number() OVER () AS place FROM ({query}) q),
spacing AS MATERIALIZED (
    SELECT (ST_XMax(box) - ST_XMin(box) + ST_YMax(box) - ST_YMin(box)) / 2 / sqrt(n) AS size
    FROM (SELECT ST_Extent((q).geom), count(*) FROM found) whole (box, n))
SELECT (q).* FROM found
ORDER BY least(place, {listed} + 1), ST_Intersects(
    (SELECT ST_Union(ST_Expand(p, {around} * size)) FROM spacing, unnest({places}::geometry[]) p),
    ST_SetSRID(ST_Envelope((q).geom), 0)) DESC, place
"""


def steps_per_unit(grid: Grid) -> float:
    """A step is about a hundredth of a millimetre."""
    return 1e10 if grid.geographic else 1e5


@dataclass(frozen=True)
class DrawnRows:
    columns: list[str]
    rows: list[list[Any]]
    shapes: dict[str, str]  # for each geometry column, all rows' TWKB in base 64
    complete: bool
    places: list[str]  # the boxes of the listed rows

    def values(self, column: str) -> list[Any]:
        i = self.columns.index(column)
        return [row[i] for row in self.rows]

    def for_script(self) -> dict[str, Any]:
        return {"columns": self.columns, "rows": self.rows, "complete": self.complete} | self.shapes


def plain_value(value: Any, digits: int = 15) -> Any:
    """What JSON, and then JavaScript, can hold without change."""
    if isinstance(value, float | Decimal):
        return float(f"{value:.{digits}g}") if math.isfinite(value) else None
    if value is None or (isinstance(value, int) and abs(value) < 2**53):
        return value
    return str(value)


def read_rows(
    connection: Connection,
    query: str,
    grid: Grid,
    listed: int = 0,
    near: Sequence[str] = (),
    share: float = 1.0,
) -> DrawnRows:
    """The query has a column `geom`, and perhaps `old_geom`; the others are attributes.

    If its rows exceed their `share` of the limits, those are kept that are among the first
    `listed`, then those round them or round the boxes `near`, and then the earliest.
    """
    drawable = sql.SQL(_DRAWABLE).format(query=sql.SQL(query))
    found = _read(connection, drawable, grid, listed, share)
    if found.complete or not (places := [*near, *found.places]):
        return found
    ordered = sql.SQL(_NEAREST_FIRST).format(
        query=drawable, listed=listed, around=SPACINGS_AROUND, places="{" + ":".join(places) + "}"
    )
    return _read(connection, ordered, grid, listed, share)


def _read(
    connection: Connection, query: sql.Composable, grid: Grid, listed: int, share: float
) -> DrawnRows:
    cursor = connection.cursor(row_factory=tuple_row)
    names = [each.name for each in cursor.execute(query + sql.SQL(" LIMIT 0")).description or ()]
    geometries = [name for name in GEOMETRY_COLUMNS if name in names]
    # Attributes go by number, since they may have any name.
    aliases = [name if name in geometries else f"a{i}" for i, name in enumerate(names)]
    most, vertices = int(MAX_FEATURES * share), int(MAX_VERTICES * share)
    columns = [alias for alias in aliases if alias not in geometries] + [
        _TWKB.format(column=name, vertices=vertices, steps=steps_per_unit(grid))
        for name in geometries
    ]
    found = cursor.execute(
        sql.SQL(_READ).format(
            query=query,
            names=sql.SQL(", ".join(aliases)),
            columns=sql.SQL(", ".join(columns)),
            listed=listed,
            features=most,
        )
    ).fetchall()
    first = len(names) - len(geometries)
    kept = [row for row in found[:most] if row[first] is not None]
    return DrawnRows(
        [name for name in names if name not in geometries],
        [[plain_value(value, 7) for value in row[:first]] for row in kept],
        {
            name: base64.b64encode(b"".join(row[i] or row[first] for row in kept)).decode()
            for i, name in enumerate(geometries, first)
        },
        len(kept) == len(found),
        [row[-1] for row in kept[:listed]],
    )
