"""MapServer mapfiles and QGIS styles for the published views of a database."""

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from psycopg.conninfo import make_conninfo

from geocov.client.connection import URL_HELP, UserError
from geocov.client.maps.legend import CE95_COLOURS, RED, Rule
from geocov.client.maps.mapfile import mapfile
from geocov.client.maps.views import GRADED, PREVIEW, View, read_breaks, read_views, rules_for
from geocov.client.server_checks import transaction

# Not the password, which belongs in ~/.pgpass, nor what MapServer's own libpq may be too old for.
CONNECTION_KEYS = ("host", "port", "dbname", "user", "sslmode", "sslrootcert", "sslcert", "sslkey")
TITLES = {"accuracy": "outline CE95 ", "points": "point CE95 ", "links": "link "}


def _filter(view: View, rule: Rule) -> str:
    """QGIS draws every rule that a row meets, and ELSE only for a row that meets none."""
    if rule.value is None:
        return rule.bounds(f'"{rule.column}"')
    value = rule.value if rule.value in ("true", "false") else f"'{rule.value}'"
    test = f'"{rule.column}" = {value}'
    if view.kind != "conflicts":
        return test
    return f"{test} AND {view.drawn if rule == PREVIEW else 'NOT dry_run'}"


def _qgis_colour(colour: str, opacity: float = 1.0) -> str:
    return ",".join(map(str, [*bytes.fromhex(colour[1:]), round(opacity * 255)]))


def qgis_style(view: View, rules: Sequence[Rule], shape: str) -> str:
    root = Element("qgis", version="3.22", styleCategories="Symbology")
    renderer = SubElement(root, "renderer-v2", type="RuleRenderer", symbollevels="1")
    listed, symbols = SubElement(renderer, "rules", key="all"), SubElement(renderer, "symbols")
    for i, rule in enumerate(rules):
        test = _filter(view, rule) or ("ELSE" if i else "")
        if view.kind == "conflicts" and not rule.column:  # ELSE would take outdated previews
            known = ", ".join(f"'{each.value}'" for each in rules if each.column == "kind")
            test = f"kind NOT IN ({known}) AND NOT dry_run"
        SubElement(listed, "rule", key=f"rule{i}", symbol=str(i), label=rule.label, filter=test)
        colour = _qgis_colour(rule.colour, rule.opacity)
        filled = {"color": colour, "outline_color": _qgis_colour(rule.outline)}
        kind, painter, options = {
            "polygon": ("fill", "SimpleFill", filled | {"outline_width": "0.16"}),
            "line": ("line", "SimpleLine", {"line_color": colour, "line_width": "0.5"}),
            "point": ("marker", "SimpleMarker", filled | {"name": rule.marker, "size": "2.6"}),
        }[shape]
        symbol = SubElement(symbols, "symbol", name=str(i), type=kind)
        level = 0 if rule == PREVIEW else 2 if rule.colour == RED else 1  # warnings go on top
        drawn = {"class": painter, "pass": str(level)}
        table = SubElement(SubElement(symbol, "layer", drawn), "Option", type="Map")
        for name, value in options.items():
            SubElement(table, "Option", name=name, value=value, type="QString")
    indent(root)
    return tostring(root, "unicode") + "\n"


def write_styles(url: str, folder: Path, breaks: Sequence[float] = ()) -> list[Path]:
    """Write geocov.map, picture.map and a .qml for each view that the URL's role can read."""
    if not all(low < high for low, high in pairwise([0, *breaks, math.inf])):
        raise UserError("the breaks must be positive, and each larger than the one before.")
    with transaction(url) as db:
        views = read_views(db)
        classes = {kind: [*breaks] for kind in GRADED} if breaks else read_breaks(db, views)
        shown = (v for v in views if v.srid == views[0].srid and v.kind in GRADED)
        rows = " UNION ALL ".join(f"SELECT geom FROM {view.sql}" for view in [views[0], *shown])
        extent = next(
            db.execute(f"""
                SELECT ST_XMin(box), ST_YMin(box), ST_XMax(box), ST_YMax(box)
                FROM (SELECT coalesce(ST_Extent(geom), 'BOX(0 0, 1 1)') FROM ({rows}) r) e (tight),
                    ST_Expand(tight, 0.03 * (ST_XMax(tight) - ST_XMin(tight)) + 1e-3) box""")
        )
        given = db.info.get_parameters()
        connection = make_conninfo(**{key: given[key] for key in CONNECTION_KEYS if key in given})
    styled = {
        view: [
            replace(rule, label=TITLES.get(view.kind, "") + rule.label)
            for rule in rules_for(view, classes.get(view.kind, ()))
        ]
        for view in views
    }
    files = {
        "geocov.map": mapfile(styled, connection, extent, picture=False),
        "picture.map": mapfile(styled, connection, extent, picture=True),
    }
    for view, rules in styled.items():
        for shape in view.shapes:
            ending = f"_{shape}" if len(view.shapes) > 1 else ""
            files[f"{view.stem}{ending}.qml"] = qgis_style(view, rules, shape)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (folder / name).write_text(text, "utf-8")
    except OSError as error:
        raise UserError(f"cannot write {error.filename}: {error.strerror}.") from error
    return [folder / name for name in files]


def styles(parser: ArgumentParser) -> None:
    """Write MapServer mapfiles and QGIS styles for the published views."""

    def run(arguments: Namespace) -> None:
        print(*write_styles(arguments.url, arguments.folder, arguments.breaks), sep="\n")

    parser.add_argument("url", help=URL_HELP)
    parser.add_argument("folder", type=Path, help="where to write the mapfiles and the .qml files")
    text = "where the colour of CE95 changes (default: round numbers that span the data)"
    parser.add_argument(
        "--breaks", nargs=len(CE95_COLOURS) - 1, type=float, default=(), metavar="METRES", help=text
    )
    parser.set_defaults(run=run)
