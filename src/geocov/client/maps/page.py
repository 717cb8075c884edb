"""One self-contained page: a map beside tables whose rows lead to their places on it.

All text is escaped here, in `_cell` and its neighbours, and the script sets only `textContent`.
"""

import base64
import hashlib
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

from psycopg import ClientCursor

from geocov.client.connection import Connection
from geocov.client.maps import legend
from geocov.client.maps.features import DrawnRows, read_rows, steps_per_unit
from geocov.client.maps.legend import Rule
from geocov.client.maps.units import Grid, figure

WEB = Path(__file__).with_name("web")
SCRIPTS = ("geometry.js", "painter.js", "view.js", "page.js")
PANES = ("Before", "After")
CATEGORY_COLOURS = [colour for colour, _ in legend.CONFLICT_LOOKS.values()]


class Hyperlink(NamedTuple):
    """A table cell that is a link."""

    text: str
    address: str


@dataclass(frozen=True)
class PageLayer:
    number: int
    found: DrawnRows
    listed: int


class MapPage:
    """Layers are drawn beneath those added before them. Text and tables follow in order.

    The connection needs PostGIS on its search_path, and all geometry has the page's SRID. `reach`
    is about the largest shift, such as a tolerance: a point is shown with some of those round it.
    """

    def __init__(self, connection: Connection, title: str, srid: int, reach: float = 1.0) -> None:
        self.connection, self.title, self.reach = connection, title, reach
        self.grid = Grid.read(connection, srid)
        self._layers: list[dict[str, Any]] = []
        self._parts: list[str] = []
        self._places: list[str] = []
        self._left_out: list[str] = []

    def add_layer(
        self,
        name: str,
        query: str,
        values: Mapping[str, Any] | Sequence[Any] | None = None,
        *,
        rules: Sequence[Rule] = (),
        colour_by: str = "",
        listed: int = 0,
        **settings: Any,
    ) -> PageLayer:
        """Puts the rows of a query on the map; a click shows the columns other than `geom`.

        With a column `old_geom` too, the page has two maps, before and after. `colour_by` names a
        column of sizes or of categories; with neither that nor `rules` the layer is grey. The first
        `listed` rows are for `add_places`. `web/page.js` lists the settings, such as `marked`.
        """
        query = ClientCursor(self.connection).mogrify(query, values)
        found = read_rows(self.connection, query, self.grid, listed, self._places)
        self._places += found.places
        if not found.complete:
            self._left_out.append(f"{len(found.rows):,} features of “{name}”")
        if colour_by:
            rules = _rules_for(colour_by, found.values(colour_by))
        rules = rules or [legend.plain("", legend.GREY)]
        self.add_source(name, rules, found.for_script() | settings)
        return PageLayer(len(self._layers) - 1, found, min(listed, len(found.rows)))

    def add_source(self, name: str, rules: Sequence[Rule], settings: Mapping[str, Any]) -> None:
        """A layer whose settings hold its features, or say where to ask for them."""
        looks = [
            {
                key: value
                for key, value in asdict(rule).items()
                if value not in (math.inf, -math.inf)
            }
            for rule in rules
        ]
        self._layers.append({"name": name, "rules": looks, **settings})

    def add_heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def add_text(self, text: str, warning: bool = False) -> None:
        self._parts.append(_paragraph(text, warning))

    def add_table(self, titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        self._parts.append(_table(titles, [("", row) for row in rows]))

    def add_places(
        self, layer: PageLayer, folded_under: str = "", hide: Sequence[str] = ()
    ) -> None:
        """A table of the layer's listed rows, in which a click shows the place."""
        shown = [i for i, name in enumerate(layer.found.columns) if name not in hide]
        rows = [
            (f' tabindex="0" data-layer="{layer.number}" data-row="{k}"', [row[i] for i in shown])
            for k, row in enumerate(layer.found.rows[: layer.listed])
        ]
        table = _table([layer.found.columns[i] for i in shown], rows)
        if folded_under:
            opened = " open" * (len(rows) <= 10)
            table = f"<details{opened}><summary>{escape(folded_under)}</summary>{table}</details>"
        self._parts.append(table)

    def html(self) -> str:
        style = (WEB / "page.css").read_text("utf-8")
        script = "\n".join((WEB / name).read_text("utf-8") for name in SCRIPTS)
        two = any("old_geom" in layer or layer.get("pane") for layer in self._layers)
        data = {
            "geographic": self.grid.geographic,
            "unit": self.grid.unit,
            "steps": steps_per_unit(self.grid),
            "reach": self.reach,
            "panes": PANES if two else [""],
            "layers": self._layers,
        }
        cut = self._left_out and _paragraph(
            f"Not everything fits on one page. The map has {' and '.join(self._left_out)}, "
            "first of all those round the places that are listed here.",
            warning=True,
        )
        return (
            (WEB / "page.html")
            .read_text("utf-8")
            .format(
                title=escape(self.title),
                policy=f"default-src 'none'; connect-src 'self'; img-src data:; "
                f"style-src {_digest(style)}; script-src {_digest(script)}",
                style=style,
                script=script,
                parts="\n".join([cut or "", *self._parts]),
                data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace(
                    "<", "\\u003c"
                ),
            )
        )


def _rules_for(column: str, values: list[Any]) -> list[Rule]:
    if any(isinstance(value, str | bool) for value in values):
        names = sorted(
            {str(value).lower() if value in (True, False) else value for value in values} - {None}
        )
        rules = [
            Rule(name, colour, column, value=name)
            for name, colour in zip(names, CATEGORY_COLOURS, strict=False)
        ]
    else:
        rules = legend.graded(column, legend.breaks_for(values), legend.SIZE_COLOURS)
    rest = [legend.plain("other", legend.GREY)] * (
        None in values or len(rules) == len(CATEGORY_COLOURS)
    )
    return [replace(rule, opacity=0.55) for rule in rules] + rest


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def _paragraph(text: str, warning: bool) -> str:
    return ('<p class="warning">' if warning else "<p>") + escape(text) + "</p>"


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _cell(value: Any) -> str:
    if isinstance(value, Hyperlink):
        return f'<a href="{escape(value.address)}">{escape(value.text)}</a>'
    if isinstance(value, bool):
        return "yes" if value else "no"
    return figure(value) if value is None or isinstance(value, float) else escape(str(value))


def _table(titles: Sequence[str], rows: Sequence[tuple[str, Sequence[Any]]]) -> str:
    """Each row is its HTML attributes and its cells."""
    numeric = [any(_is_number(row[i]) for _, row in rows) for i in range(len(titles))]

    def line(tag: str, cells: Sequence[Any]) -> str:
        starts = (f'<{tag} class="number">' if is_number else f"<{tag}>" for is_number in numeric)
        return "".join(f"{a}{_cell(b)}</{tag}>" for a, b in zip(starts, cells, strict=True))

    head = f"<thead><tr>{line('th', titles)}</tr></thead>" if any(titles) else ""
    body = "\n".join(f"<tr{attributes}>{line('td', row)}</tr>" for attributes, row in rows)
    return f'<div class="rows"><table>{head}<tbody>\n{body}\n</tbody></table></div>'
