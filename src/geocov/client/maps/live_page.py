"""The page of `geocov serve`, and the features and details that its map asks for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from psycopg import sql

from geocov.client.connection import Connection
from geocov.client.maps.features import plain_value, read_rows
from geocov.client.maps.legend import Rule
from geocov.client.maps.page import Hyperlink, MapPage
from geocov.client.maps.run_facts import rows
from geocov.client.maps.units import Grid
from geocov.client.maps.views import GRADED, PREVIEW, View, read_breaks, rules_for

NAMES = {
    "accuracy": "CE95 of the outline",
    "ellipses": "95 % ellipses",
    "shifts": "Shifts",
    "links": "Links",
    "residuals": "Observations",
    "points": "CE95 of survey points",
    "conflicts": "Conflicts",
}
# What is smaller than a pixel or two is not sent.
VISIBLE = {"ellipses": "major > 2 * {length}", "shifts": "shift > 1.5 * {length}"}
METRES_PER_DEGREE = 111_200
SHARE = 0.3  # of a report's limits for each answer, which is asked for at every move
LISTED_RUNS = 30
_EXTENT = """
SELECT ST_XMin(box), ST_YMin(box), ST_XMax(box), ST_YMax(box)
FROM (SELECT ST_Extent(geom) FROM {} WHERE geom && ST_MakeEnvelope(-1e10, -1e10, 1e10, 1e10, {})
) whole (box) WHERE box IS NOT NULL
"""
_IN_VIEW = """
SELECT {columns}, ST_Simplify(geom, {pixel} / 2, true) AS geom FROM {view}
WHERE geom && ST_MakeEnvelope({box}, {srid}) AND {condition} {order}
"""
_RUNS = f"""
SELECT id, replace(operation, '_layer', '') || CASE WHEN dry_run THEN ', preview'
        WHEN undone_at IS NOT NULL THEN ', undone' ELSE '' END AS operation,
    layers[1]::text AS layer, features_changed, conflicts
FROM geocov.run ORDER BY id DESC LIMIT {LISTED_RUNS}
"""


@dataclass(frozen=True)
class LiveLayer:
    """A layer whose features the browser asks for as it moves."""

    view: View
    name: str
    rules: tuple[Rule, ...]
    condition: str = "true"

    def features(self, connection: Connection, box: Sequence[float], pixel: float) -> Any:
        view = self.view
        length = pixel * (METRES_PER_DEGREE if view.geographic else 1)
        visible = VISIBLE.get(view.kind, "true").format(length=length)
        query = _IN_VIEW.format(
            columns=", ".join(
                dict.fromkeys(filter(None, ["fid", *(r.column for r in self.rules)]))
            ),
            view=view.sql,
            pixel=pixel,
            box=", ".join(map(repr, box)),
            srid=view.srid,
            condition=f"{self.condition} AND {visible}",
            # Observations share their sights, and the first is drawn on top.
            order="ORDER BY abs(w) DESC NULLS LAST" * (view.kind == "residuals"),
        )
        grid = Grid(view.srid, view.geographic, view.metres)
        return read_rows(connection, query, grid, share=SHARE).for_script()

    def details(self, connection: Connection, fid: int) -> Any:
        query = sql.SQL("SELECT * FROM {} WHERE fid = {}").format(sql.SQL(self.view.sql), fid)
        cursor = connection.execute(query)
        names = [column.name for column in cursor.description or ()]
        found = zip(names, cursor.fetchone() or (), strict=False)
        return [(name, plain_value(value)) for name, value in found if name != "geom"]


def _layers(connection: Connection, views: Sequence[View]) -> list[LiveLayer]:
    """From the top down. The legend has only those kinds of conflict that occur."""
    breaks = read_breaks(connection, views)
    occurring = {
        PREVIEW.value if dry_run else kind
        for view in views
        if view.kind == "conflicts"
        for kind, dry_run in connection.execute(
            f"SELECT DISTINCT kind, dry_run FROM {view.sql} WHERE {view.drawn}"
        )
    }
    layers, previews = [], []
    for view in reversed(views):
        rules = rules_for(view, breaks.get(view.kind, ()))
        if view.kind == "conflicts":
            unknown = occurring - {rule.value for rule in rules}
            rules = [rule for rule in rules if (rule.value in occurring if rule.value else unknown)]
            kinds = tuple(rule for rule in rules if rule != PREVIEW)
            if kinds:
                layers.append(LiveLayer(view, NAMES[view.kind], kinds, "NOT dry_run"))
            if PREVIEW in rules:
                ring, current = (replace(PREVIEW, label=""),), f"dry_run AND {view.drawn}"
                previews.append(LiveLayer(view, "Conflicts of a preview", ring, current))
            continue
        if view.kind == "accuracy":  # so that overlaps show
            rules = [replace(rule, opacity=0.75) for rule in rules]
        elif len(rules) == 1:
            rules = [replace(rules[0], label="")]
        layers.append(LiveLayer(view, NAMES[view.kind], tuple(rules)))
    real = sum(layer.view.kind == "conflicts" for layer in layers)
    return [*layers[:real], *previews, *layers[real:]]


def fill_page(
    page: MapPage, views: Sequence[View], known: dict[str, LiveLayer], panes: Mapping[str, str]
) -> None:
    """Adds the views that are in the page's system, and enters them in `known` by their address.

    `panes` may keep the views of a layer to the map before or to the map after.
    """
    connection, srid = page.connection, page.grid.srid
    for layer in _layers(connection, [view for view in views if view.srid == srid]):
        view, address = layer.view, f"{hash(layer) % 2**64:x}"
        known[address] = layer
        is_bounding = view.kind in (*GRADED, "links")
        extent = is_bounding and connection.execute(_EXTENT.format(view.sql, srid)).fetchone()
        settings = {
            "source": f"/features/{address}",
            "details": f"/details/{address}",
            "extent": extent or None,
            "group": view.subject,
            "pane": panes.get(view.subject),
            "linear": view.shapes == ["line"],
            "marked": view.kind in ("conflicts", "links", "points"),
        }
        page.add_source(layer.name, layer.rules, settings)
    page.add_text(
        "CE95 is the radius that holds the true place 95 times in 100. Ellipses and shifts are to"
        " scale, and appear as you zoom in. A click on anything shows its figures."
    )
    if others := sorted({(view.srid, view.subject) for view in views if view.srid != srid}):
        page.add_heading("In other coordinate systems")
        links = [(Hyperlink(name, f"/?srid={other}"), f"SRID {other}") for other, name in others]
        page.add_table(["", ""], links)
    if runs := rows(connection, _RUNS):
        page.add_heading("Reports on the latest runs")
        page.add_table(
            ["run", "operation", "layer", "changed", "conflicts"],
            [(Hyperlink(str(run.id), f"/run?id={run.id}"), *run[1:]) for run in runs],
        )
