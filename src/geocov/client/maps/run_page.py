"""The report on a layer run: what changed, what that mended, and what is left to look at."""

from collections.abc import Sequence
from dataclasses import replace

import psycopg

from geocov.client.connection import Connection, explain
from geocov.client.maps import legend
from geocov.client.maps.page import MapPage, PageLayer
from geocov.client.maps.run_facts import LARGEST_FIRST, Comparison, RunFacts, read_run, read_summary
from geocov.client.maps.units import figure
from geocov.client.maps.views import LINK_RULES
from geocov.client.scripts import PIN_SEARCH_PATH

LISTED_CHANGES, LISTED_CONFLICTS, LISTED_LINKS = 50, 200, 50
_LAYER = "(SELECT relname::text FROM pg_class WHERE oid = layer) AS layer, row_key AS row"
_CONFLICTS = f"""
SELECT kind, {_LAYER}, reason, geom FROM geocov.conflict WHERE run_id = %s AND kind = %s
ORDER BY ST_Area(geom) DESC, ST_Length(geom) DESC, id
"""
# Runs from before outlines were measured have only the shift of their vertices.
_CHANGES = f"""
SELECT {_LAYER}, coalesce(outline_shift, shift) AS "outline moved ({{unit}})",
    shift AS "vertex moved ({{unit}})",
    round(area_change::numeric, 6) AS "area change ({{unit}}²)", new_geom AS geom, old_geom
FROM geocov.change WHERE run_id = %s ORDER BY {LARGEST_FIRST}, id
"""
_UNCHANGED = f"""
SELECT {_LAYER}, geom
FROM geocov._features_at((SELECT r FROM geocov.run r WHERE id = %(id)s), 'old') f
WHERE held = %(held)s AND NOT EXISTS (
    SELECT FROM geocov.change c WHERE (c.run_id, c.layer, c.row_key) = (%(id)s, f.layer, f.row_key))
"""
_LINKS = """
SELECT row_key AS row, residual AS "residual ({unit})", w, used, geom FROM geocov.link
WHERE run_id = %s ORDER BY used, w DESC NULLS LAST, id
"""


def run_page(
    connection: Connection,
    run_id: int,
    *,
    title: str | None = None,
    summary: Sequence[Comparison] | None = None,
) -> str:
    """The page as text. `summary` saves measuring the layers again; an empty one leaves that out.

    The connection is left as it was, whether or not it is in a transaction.
    """
    with connection.transaction(force_rollback=True):
        run = read_run(connection, run_id)
        connection.execute(PIN_SEARCH_PATH + "SET LOCAL jit = off")
        row = run.row
        names = [name for name in row.layer_names if name not in row.hold_names]
        title = title or f"Run {row.id}: {row.operation} on {', '.join(names)}"
        page = MapPage(connection, title, run.grid.srid, row.tolerance or row.max_shift or 1.0)
        rare_on_top = reversed(run.conflicts)
        conflicts = {kind: _draw_conflicts(page, run, kind) for kind in rare_on_top}
        links = _draw_links(page, run) if run.distortion else None
        changes = _draw_features(page, run)

        _describe(page, run)
        _compare(page, run, summary)
        page.add_heading("Largest changes")
        if changes.listed:
            page.add_text("A click on a row shows the place where its outline moved most.")
            page.add_places(changes, hide=_needless(changes))
        else:
            page.add_text("Nothing changed.")
        _list_conflicts(page, run, conflicts)
        if links:
            _list_links(page, run, links)
        return page.html()


def _needless(layer: PageLayer) -> list[str]:
    """The columns that say nothing in this table."""
    found = layer.found
    empty = [name for name in found.columns if not any(found.values(name))]
    return ["kind", *empty, *["layer"] * (len(set(found.values("layer"))) < 2)]


def _draw_conflicts(page: MapPage, run: RunFacts, kind: str) -> PageLayer:
    rule = replace(legend.conflict_rule(kind), label="", opacity=0.45)
    name = f"{kind} ({run.conflicts[kind]:,})"
    return page.add_layer(
        name,
        _CONFLICTS,
        [run.row.id, kind],
        rules=[rule],
        listed=LISTED_CONFLICTS,
        marked=True,
        pane="After",
    )


def _draw_links(page: MapPage, run: RunFacts) -> PageLayer:
    query = _LINKS.format(unit=run.unit)
    return page.add_layer(
        "Links", query, [run.row.id], rules=LINK_RULES, listed=LISTED_LINKS, marked=True
    )


def _draw_features(page: MapPage, run: RunFacts) -> PageLayer:
    moved = f"outline moved ({run.unit})"
    query = _CHANGES.format(unit=run.unit)
    changes = page.add_layer(
        moved.capitalize(), query, [run.row.id], colour_by=moved, listed=LISTED_CHANGES
    )
    if run.row.hold_names:
        held = [legend.plain("", "#a8843c")]
        page.add_layer("Held", _UNCHANGED, {"id": run.row.id, "held": True}, rules=held)
    page.add_layer("Unchanged", _UNCHANGED, {"id": run.row.id, "held": False})
    return changes


def _describe(page: MapPage, run: RunFacts) -> None:
    row = run.row
    if row.dry_run:
        page.add_text("This was a preview. “After” is what it would do; no layer changed.", True)
    elif row.undone_at:
        page.add_text(f"This run was undone on {row.undone_at:%Y-%m-%d %H:%M %z}.", True)
    options = [
        *(name for name, value in row._asdict().items() if value is True and name != "dry_run"),
        *[f"scope {row.scope}"] * (row.scope != "all"),
        *[f"suspects {row.suspects}"] * (row.suspects != "join"),
        *[f"z_tolerance {row.z_tolerance}"] * (row.z_tolerance is not None),
        *["within an area"] * (row.area is not None),
    ]
    facts = {
        "Started": f"{row.started_at:%Y-%m-%d %H:%M %z} by {row.owner}",
        "Coordinates": f"SRID {run.grid.srid}" if run.grid.srid else "local plane",
        "Tolerance": "" if row.tolerance is None else f"{row.tolerance:g} {run.unit}",
        "Held": ", ".join(row.hold_names),
        "Options": ", ".join(options),
        "Features changed": f"{row.features_changed:,}",
        "Vertices moved": f"{row.vertices_moved:,}, by up to {figure(row.max_shift)} {run.unit}",
        "Conflicts": f"{sum(run.conflicts.values()):,}",
    }
    page.add_table(["", ""], [fact for fact in facts.items() if fact[1]])


def _compare(page: MapPage, run: RunFacts, summary: Sequence[Comparison] | None) -> None:
    if summary is None:
        try:
            with page.connection.transaction():
                summary = read_summary(page.connection, run)
        except (psycopg.DataError, psycopg.InternalError) as error:
            page.add_text(f"The layers could not be measured: {explain(error)}", True)
    if summary:
        page.add_heading("Before and after")
        page.add_table(["", "before", "after", ""], summary)
        page.add_text("The typical error is the RMS standard deviation of the vertices.")


def _list_conflicts(page: MapPage, run: RunFacts, conflicts: dict[str, PageLayer]) -> None:
    page.add_heading("Conflicts")
    page.add_text("What the run left undone, or finds suspect." if conflicts else "None.")
    for kind, layer in conflicts.items():
        count = run.conflicts[kind]
        some = f", of which {layer.listed} are listed" if layer.listed < count else ""
        page.add_places(layer, f"{kind}: {count:,}{some}", _needless(layer))


def _list_links(page: MapPage, run: RunFacts, links: PageLayer) -> None:
    sheet, unit = run.distortion, run.unit
    shared = (
        f"Neighbours share an error of {figure(sheet.shared_sd)} {unit} over"
        f" {figure(sheet.correlation_length)} {unit}. "
    )
    page.add_heading("Links")
    page.add_text(
        f"Trend: {sheet.trend}. {shared if sheet.shared_sd else ''}Each vertex has"
        f" {figure(sheet.own_sd)} {unit} of its own. A residual is by how much the other links miss"
        f" this one, and w is that in sd. The worst {links.listed} are listed."
    )
    page.add_places(links)
