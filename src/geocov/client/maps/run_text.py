"""What a command prints about its run."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from geocov.client.connection import Connection
from geocov.client.maps.run_facts import LARGEST_FIRST, Comparison, RunFacts, rows
from geocov.client.maps.units import figure

_LARGEST = f"""
SELECT layer::text, row_key, coalesce(outline_shift, shift) AS shift
FROM geocov.change WHERE run_id = %s AND greatest(shift, outline_shift) > 0
ORDER BY {LARGEST_FIRST} LIMIT 1
"""


def fields(result: Mapping[str, Any], units: Mapping[str, str] | None = None) -> str:
    """A line for each field of a result."""
    width, lines = max(map(len, result)), []
    for name, value in result.items():
        shown = f"{value:.6g}" if isinstance(value, float) else value
        lines.append(f"{name:{width}}  {shown} {(units or {}).get(name, '')}".rstrip())
    return "\n".join(lines)


def table(titles: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """A name on the left of each row, and figures to its right."""
    cells = [titles, *([name, *map(figure, rest)] for name, *rest in rows)]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in cells
    )


def before_and_after(summary: list[Comparison]) -> str:
    lines = table(["", "before", "after"], [each[:3] for each in summary]).split("\n")
    units = ["", *(each.unit for each in summary)]
    return "".join(f"\n{line} {unit}".rstrip() for line, unit in zip(lines, units, strict=True))


def places(connection: Connection, run: RunFacts) -> str:
    """The largest change, and the conflicts by kind."""
    lines = [""]
    for each in rows(connection, _LARGEST, [run.row.id]):
        key = each.row_key if each.row_key.isprintable() else ascii(each.row_key)
        lines.append(f"Largest change: {figure(each.shift)} {run.unit}, row {key} of {each.layer}.")
    counts = ", ".join(f"{count:,} {kind}" for kind, count in run.conflicts.items())
    lines.append(f"Conflicts: {counts or 'none'}.")
    if run.row.dry_run:
        lines.append("This was a preview: no layer has changed.")
    return "\n".join(lines)


def next_steps(url: str, result: Mapping[str, Any], dry_run: bool) -> str:
    """Commands to paste. A URL that may hold a password is not repeated."""
    user = url.partition("://")[2].rpartition("@")[0]
    url = "URL" if "password" in url or ":" in user else shlex.quote(url)
    lines = [f"See it on a map: geocov report {url} --run {result['run_id']}"]
    if result["features_changed"] and not dry_run:
        lines.append(f"Take it back:    geocov undo {url} {result['run_id']}")
    return "\n".join(lines)
