"""The commands that run long operations, and show their progress."""

import json
from argparse import ArgumentParser, Namespace
from typing import Any

import psycopg

from geocov.client.connection import URL_HELP, Connection, connect, execute_cancellably
from geocov.client.maps import run_text
from geocov.client.terminal import progress_bar, say, show_notice


def execute_long(connection: Connection, query: str, values: dict[str, Any]) -> psycopg.Cursor[Any]:
    """Its progress goes to standard error, and Ctrl-C cancels it."""
    connection.add_notice_handler(show_notice)
    try:
        with progress_bar("working"):
            return execute_cancellably(connection, query, values)
    finally:
        connection.remove_notice_handler(show_notice)


def call(connection: Connection, query: str, values: dict[str, Any]) -> dict[str, Any]:
    """The one row of a long query."""
    return next(execute_long(connection, f"SELECT to_json(r) FROM ({query}) r", values))[0]


def _call(arguments: Namespace, query: str) -> None:
    with connect(arguments.url, autocommit=True, application_name="geocov") as connection:
        result = call(connection, query, vars(arguments))
        if arguments.json:
            print(json.dumps(result))
        else:
            say(run_text.fields(result))


def _command(parser: ArgumentParser, query: str) -> None:
    parser.add_argument("url", help=URL_HELP)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.set_defaults(run=lambda arguments: _call(arguments, query))


def undo(parser: ArgumentParser) -> None:
    """Take a layer run back."""
    _command(parser, "SELECT geocov.undo(%(run_id)s) AS features_restored")
    parser.add_argument("run_id", type=int, help="its id in geocov.run")


def prune(parser: ArgumentParser) -> None:
    """Delete old run history. Those runs can then no longer be undone."""
    _command(parser, "SELECT geocov.prune_runs(%(older_than)s, %(layer)s) AS runs_deleted")
    parser.add_argument("older_than", help="an interval, such as '90 days'")
    parser.add_argument("--layer", help="only the runs that changed this table")
