"""`geocov load` and `geocov export`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from geocov.client.connection import URL_HELP, connect
from geocov.client.files.arguments import add_input_flags, add_optional, stated
from geocov.client.files.export import export_layer
from geocov.client.files.load import load_layer, table_name
from geocov.client.files.read import read_layer
from geocov.client.files.write import SHAPEFILE, driver_of, require_writable, write_layers


def _load(arguments: Namespace) -> None:
    name = f"{arguments.file}:{arguments.layer}" if arguments.layer else arguments.file
    layer = read_layer(name, arguments.encoding)
    accuracy = stated(arguments, False, arguments.source)
    with connect(arguments.url, autocommit=True) as connection:
        table = arguments.table or table_name(layer.name)
        loaded = load_layer(connection, layer, table, accuracy, arguments.srid)
    print(f"Loaded {len(layer.geometries):,} features into {loaded.name}, SRID {loaded.srid}.")
    for old, new in loaded.columns.items():
        if old != new:
            print(f'Its column "{old}" is called "{new}" there.')
    if not loaded.registered:
        print("No accuracy was given, as by --sd, so it is a plain table and not a layer.")


def load(parser: ArgumentParser) -> None:
    """Load a file into a new table, and register it with its accuracy."""
    parser.add_argument("url", help=URL_HELP)
    parser.add_argument("file", help="a GeoPackage, Shapefile or other file that GDAL reads")
    add_optional(parser, "layer", help="which layer, if the file has several")
    parser.add_argument("--table", help="named as in SQL (default: after the layer)")
    parser.add_argument("--source", help="a name in geocov.source; with --sd, that of a new one")
    add_input_flags(parser)
    parser.set_defaults(run=_load)


def _export(arguments: Namespace) -> None:
    beside = driver_of(arguments.file) == SHAPEFILE
    require_writable([arguments.file], [], arguments.overwrite)
    with connect(arguments.url, autocommit=True) as connection:
        layer = export_layer(connection, arguments.layer, beside)
    write_layers([layer], arguments.file)
    print(f"Wrote {len(layer.geometries):,} features to {arguments.file}.")


def export(parser: ArgumentParser) -> None:
    """Write a layer to a file, with its covariance and a plain accuracy column."""
    parser.add_argument("url", help=URL_HELP)
    parser.add_argument("layer", help="a table or view, named as in SQL")
    parser.add_argument("file", type=Path, help="a .gpkg, .geojson or .shp")
    parser.add_argument("--overwrite", action="store_true", help="replace the file if it exists")
    parser.set_defaults(run=_export)
