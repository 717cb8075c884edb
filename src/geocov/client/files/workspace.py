"""Where a command works: in the user's database, or on their files in a scratch one."""

import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from psycopg.sql import SQL, Identifier, Literal

from geocov.client.connection import Connection, UserError, connect, scalar
from geocov.client.files.arguments import StatedAccuracy, names_database, refuse_input_flags
from geocov.client.files.export import export_layer
from geocov.client.files.layer import FileLayer, free_name
from geocov.client.files.load import LoadedTable, load_layer, table_name
from geocov.client.files.read import read_layer, split_name
from geocov.client.files.write import (
    SHAPEFILE,
    driver_of,
    paths_for,
    require_writable,
    write_layers,
)
from geocov.client.private_server import scratch_database
from geocov.client.terminal import progress_bar


class LayerInput(NamedTuple):
    name: str  # as the user gave it: a table, FILE or FILE:LAYER
    accuracy: StatedAccuracy
    written: bool = False  # whether it goes to --output


@dataclass
class Workspace:
    connection: Connection
    arguments: Namespace
    inputs: Sequence[LayerInput]
    tables: list[str]  # for each input, as in SQL
    files: list[FileLayer]  # for each input; none in the user's database
    loaded: list[LoadedTable]

    def geometry_of(self, table: str) -> Identifier:
        query = """SELECT geocov._geometry_column(t, geom_column)
            FROM CAST(%s AS regclass) t LEFT JOIN geocov.layer ON layer = t"""
        return Identifier(scalar(self.connection, query, table))

    def srid(self) -> int:
        """That of the first layer."""
        query = SQL("SELECT ST_SRID({0}) FROM {1} WHERE {0} IS NOT NULL LIMIT 1")
        found = self.connection.execute(
            query.format(self.geometry_of(self.tables[0]), SQL(self.tables[0]))
        )
        return next(found, [0])[0]

    def write_inputs(self) -> None:
        """Write the layers that have changed to --output, with their own attributes."""
        beside = driver_of(self.arguments.output) == SHAPEFILE
        self.write(
            [
                export_layer(self.connection, table, beside, self.files[i] if self.files else None)
                for i, table in enumerate(self.tables)
                if self.inputs[i].written
            ]
        )

    def write(self, layers: Sequence[FileLayer]) -> None:
        paths = [split_name(each.name)[0] for each in self.inputs] if self.files else []
        for path in _write(layers, self.arguments, paths):
            print(f"Wrote {path}", file=sys.stderr)

    def write_report(self, page: str) -> None:
        try:
            self.arguments.report.write_text(page, encoding="utf-8")
        except OSError as error:
            raise UserError(f"cannot write {self.arguments.report}: {error.strerror}") from error
        print(f"Wrote {self.arguments.report}; open it in a browser", file=sys.stderr)


def _write(
    layers: Sequence[FileLayer], arguments: Namespace, inputs: Sequence[Path], trial: bool = False
) -> list[Path]:
    named: list[FileLayer] = []
    for layer in layers:
        named.append(replace(layer, name=free_name(layer.name, (each.name for each in named))))
    outputs = paths_for(arguments.output, [layer.name for layer in named])
    require_writable(outputs, inputs, arguments.overwrite)
    return write_layers(named, arguments.output, trial)


def _require_outputs(arguments: Namespace, paths: Sequence[Path]) -> None:
    outputs = [path for path in (arguments.output, arguments.report) if path]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise UserError("--output and --report name one file")
    require_writable(outputs, paths, arguments.overwrite)


def _into_srid(connection: Connection, loaded: LoadedTable, first: LoadedTable) -> None:
    if 0 in (loaded.srid, first.srid):
        without, other = sorted((loaded, first), key=lambda each: each.srid)
        raise UserError(
            f"{without.name} has no coordinate system, and {other.name} has one. "
            f"If it is the same, give --srid {other.srid}."
        )
    statement = (
        "SELECT geocov.transform_layer({name}, {srid})"
        if loaded.registered
        else "ALTER TABLE {table} ALTER geom TYPE geometry USING ST_Transform(geom, {srid})"
    )
    names = {"name": Literal(loaded.name), "table": SQL(loaded.name), "srid": Literal(first.srid)}
    connection.execute(SQL(statement).format(**names))
    print(f"{loaded.name} is reprojected to the system of {first.name}.", file=sys.stderr)


@contextmanager
def open_workspace(arguments: Namespace, inputs: Sequence[LayerInput]) -> Iterator[Workspace]:
    """Files are read, and outputs checked, before a server is started. All take the first's CRS."""
    in_database = names_database(arguments.url)
    if in_database:
        refuse_input_flags(arguments)
    names = [] if in_database else [each.name for each in inputs]
    _require_outputs(arguments, paths := [split_name(name)[0] for name in names])
    files = [read_layer(name, arguments.encoding) for name in names]
    places = [(path.resolve(), layer.name) for path, layer in zip(paths, files, strict=True)]
    if twice := [
        name for name, place in zip(names, places, strict=True) if places.count(place) > 1
    ]:
        raise UserError(f"{twice[0]} is given twice")
    if arguments.output and files and any(each.written for each in inputs):
        written = [
            replace(layer, columns=layer.attributes(), origins=None)
            for layer, given in zip(files, inputs, strict=False)
            if given.written
        ]
        _write(written, arguments, paths, trial=True)

    with ExitStack() as stack:
        with progress_bar("starting a private server"):
            url = arguments.url if in_database else stack.enter_context(scratch_database())
        connection = stack.enter_context(connect(url, autocommit=True, application_name="geocov"))
        loaded: list[LoadedTable] = []
        for layer, given in zip(files, inputs, strict=False):
            taken = "spatial_ref_sys", *(each.name for each in loaded)
            table = free_name(table_name(layer.name), taken)
            loaded.append(load_layer(connection, layer, table, given.accuracy, arguments.srid))
            if loaded[-1].srid != loaded[0].srid:
                _into_srid(connection, loaded[-1], loaded[0])
        tables = [each.name for each in loaded or inputs]
        yield Workspace(connection, arguments, inputs, tables, files, loaded)
