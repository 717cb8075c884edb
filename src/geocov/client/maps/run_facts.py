"""What the history knows of one run, for the terminal and for the page."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from psycopg.rows import namedtuple_row

from geocov.client.connection import Connection, UserError, execute_cancellably, scalar
from geocov.client.maps.units import Grid
from geocov.client.terminal import progress_bar

_RUN = """
SELECT r.*, layers::text[] AS layer_names, hold::text[] AS hold_names
FROM geocov.run r WHERE id = %s::numeric
"""
_CONFLICTS = (
    "SELECT kind, count(*) FROM geocov.conflict WHERE run_id = %s GROUP BY 1 ORDER BY 2 DESC, 1"
)
_SRID = "SELECT srid FROM geocov._features_sql(%s::regclass, NULL)"
LARGEST_FIRST = "coalesce(outline_shift, shift) DESC, shift DESC"


class Comparison(NamedTuple):
    measure: str
    before: float | None
    after: float | None
    unit: str  # empty for a count


@dataclass(frozen=True)
class RunFacts:
    row: Any  # of geocov.run, with layer_names and hold_names
    grid: Grid
    conflicts: dict[str, int]  # how many of each kind, the most frequent first
    distortion: Any  # the row of geocov.distortion, if the run made a rubber sheet

    @property
    def unit(self) -> str:
        return self.grid.unit


def rows(connection: Connection, query: str, values: Any = None) -> list[Any]:
    return connection.cursor(row_factory=namedtuple_row).execute(query, values).fetchall()


def read_run(connection: Connection, run_id: int) -> RunFacts:
    found = rows(connection, _RUN, [run_id])
    if not found:
        latest = scalar(connection, "SELECT max(id) FROM geocov.run")
        hint = f"The latest is {latest}." if latest else "Runs are listed in geocov.run."
        raise UserError(f"there is no run {run_id} for you to see. {hint}")
    (run,) = found
    srids = (rows(connection, _SRID, [layer])[0].srid for layer in run.layer_names + run.hold_names)
    distortion = rows(connection, "SELECT * FROM geocov.distortion WHERE run_id = %s", [run.id])
    return RunFacts(
        run,
        Grid.read(connection, next((srid for srid in srids if srid is not None), 0)),
        dict(rows(connection, _CONFLICTS, [run.id])),
        distortion[0] if distortion else None,
    )


def read_summary(connection: Connection, run: RunFacts) -> list[Comparison]:
    """The rows of run_summary that are not zero on both sides, and a rubber sheet's misfit."""
    query = "SELECT measure, before, after, unit FROM geocov.run_summary(%(id)s)"
    with progress_bar("measuring the layers before and after"):
        found = execute_cancellably(connection, query, {"id": run.row.id}).fetchall()
    summary = [
        Comparison(measure, before, after, "" if unit == "count" else unit.replace("2", "²"))
        for measure, before, after, unit in found
        if before or after
    ]
    if sheet := run.distortion:
        summary.append(Comparison("RMS at links", sheet.rmse_before, sheet.rmse_after, run.unit))
    return summary
