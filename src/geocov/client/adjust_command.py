"""The command that adjusts a survey network."""

import json
from argparse import ArgumentParser, Namespace

from geocov.client.connection import URL_HELP, connect
from geocov.client.maps import run_text
from geocov.client.run_commands import call
from geocov.client.terminal import say

_ADJUST = """
    SELECT geocov._global_test(p_value) AS global_test, *
    FROM geocov.adjust_network(%(network)s, %(scale)s, %(robust)s, %(skip_undetermined)s)
"""
_LEFT_OUT = """
    SELECT undetermined_points, undetermined_heights
    FROM geocov.adjustment WHERE network = %(network)s
"""


def adjust(parser: ArgumentParser) -> None:
    """Adjust a survey network by least squares."""
    add = parser.add_argument
    add("url", help=URL_HELP)
    add("network", help="its name in geocov.network")
    add("--json", action="store_true", help="print the result as JSON")
    text = "aposteriori scales the covariances by the variance that the residuals show"
    add("--scale", choices=["apriori", "aposteriori"], default="apriori", help=text)
    add("--robust", action="store_true", help="leave blunders out")
    text = "leave out the points that the observations do not determine, and name them"
    add("--skip-undetermined", action="store_true", help=text)
    parser.set_defaults(run=_adjust)


def _adjust(arguments: Namespace) -> None:
    with connect(arguments.url, autocommit=True, application_name="geocov") as connection:
        result = call(connection, _ADJUST, vars(arguments))
        result |= call(connection, _LEFT_OUT, vars(arguments))
    say(json.dumps(result) if arguments.json else run_text.fields(result))
