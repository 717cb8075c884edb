"""The `geocov` command."""

import argparse
import os
import sys
from collections.abc import Callable, Sequence

import psycopg
import sqlalchemy.exc

from geocov import __version__
from geocov.client import (
    adjust_command,
    compare_command,
    import_command,
    install_commands,
    layer_commands,
    private_server,
    report_command,
    roads_command,
    run_commands,
    styles,
)
from geocov.client.connection import UserError, explain
from geocov.client.files import commands as file_commands
from geocov.client.maps.serve import serve

# Each adds its arguments to its parser, and sets `run` to a function of the parsed arguments.
COMMANDS: dict[str, Callable[[argparse.ArgumentParser], None]] = {
    "install": install_commands.install,
    "uninstall": install_commands.uninstall,
    "doctor": install_commands.doctor,
    "extension": install_commands.extension,
    "db": private_server.db,
    "load": file_commands.load,
    "export": file_commands.export,
    "snap": layer_commands.snap,
    "reconcile": layer_commands.reconcile,
    "rubbersheet": layer_commands.rubbersheet,
    "square": layer_commands.square,
    "compare": compare_command.compare,
    "roads": roads_command.roads,
    "import-survey": import_command.import_survey,
    "adjust": adjust_command.adjust,
    "report": report_command.report,
    "serve": serve,
    "styles": styles.styles,
    "undo": run_commands.undo,
    "prune": run_commands.prune,
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="geocov", description="Per-vertex accuracy for PostGIS.")
    parser.add_argument("--version", action="version", version=f"geocov {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, describe in COMMANDS.items():
        describe(commands.add_parser(name, help=describe.__doc__, description=describe.__doc__))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    try:
        arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`; Python would flush once more as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (UserError, psycopg.Error) as error:
        print(f"geocov: {explain(error)}", file=sys.stderr)
        return 1
    except sqlalchemy.exc.DBAPIError as error:
        print(f"geocov: {explain(error.orig)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:  # the query has been cancelled by now
        print("geocov: cancelled", file=sys.stderr)
        return 130
    return 0
