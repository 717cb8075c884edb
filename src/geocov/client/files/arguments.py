"""The flags by which commands take files, and what is known of their accuracy."""

import math
import os
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from geocov.client.connection import URL_HELP, UserError

PLACE_HELP = f"a file, or {URL_HELP}"


@dataclass(frozen=True)
class StatedAccuracy:
    """For features that bring no covariance: that of their column, or else the layer's."""

    sd: float | None = None
    column: str | None = None
    source: str | None = None
    flag: str = "--sd"  # by which the user states it
    required: bool = False
    correlation_length: float | None = None
    shared_share: float | None = None

    def is_given(self) -> bool:
        return self.sd is not None or bool(self.column or self.source)


def names_database(text: str) -> bool:
    """Whether libpq could take it for a connection string, which is never just a word."""
    return not text.strip() or "://" in text or ("=" in text and not os.path.exists(text))


def _sd(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(value := float(text)) and value >= 0:
            return value
    raise ArgumentTypeError(f"{text} is no standard deviation in metres, such as 0.3")


def _length(text: str) -> float:
    with suppress(ValueError):
        if (value := float(text)) >= 0:
            return value
    raise ArgumentTypeError(f"{text} is no distance in metres, such as 200 or infinity")


def _share(text: str) -> float:
    with suppress(ValueError):
        if 0 <= (value := float(text)) <= 1:
            return value
    raise ArgumentTypeError(f"{text} is no share between 0 and 1")


# The flags that state a file's accuracy, each with its type, its value's name and its help.
_ACCURACY_FLAGS: dict[str, tuple[Callable[[str], Any], str, str]] = {
    "sd": (_sd, "SD", "each coordinate's standard deviation, in metres"),
    "sd-column": (str, "COLUMN", "the column with each feature's own"),
    "correlation-length": (_length, "METRES", "the distance over which vertices err alike"),
    "shared-share": (
        _share,
        "SHARE",
        "the share of the variance that they do so with (default: 1)",
    ),
}


def add_optional(parser: ArgumentParser, name: str, **options: Any) -> None:
    """A positional that may be left out. With nargs="?", argparse would miss it after a flag."""
    parser.add_argument(name, metavar=f"[{name}]", **options).required = False


def add_place(parser: ArgumentParser, layer_help: str) -> None:
    parser.add_argument("url", metavar="URL|FILE", help=PLACE_HELP)
    add_optional(parser, "layer", help=layer_help)


def first_layer(arguments: Namespace) -> str:
    """Of `add_place`: a table's name, or a file's with its layer."""
    if not names_database(arguments.url):
        return f"{arguments.url}:{arguments.layer}" if arguments.layer else arguments.url
    if arguments.layer is None:
        raise UserError("name a table after the database's URL")
    return arguments.layer


def add_input_flags(parser: ArgumentParser, *roles: str) -> Any:
    """Each role, such as "hold", gets --hold-sd and so on. Returns the group."""
    group = parser.add_argument_group("files")
    for flag, (kind, value, text) in _ACCURACY_FLAGS.items():
        group.add_argument(f"--{flag}", type=kind, metavar=value, help=text)
    for role in roles:
        for flag, (kind, value, _) in _ACCURACY_FLAGS.items():
            repeated: dict[str, Any] = {"action": "append", "default": [], "metavar": value}
            text = f"--{flag} for each --{role} file"
            group.add_argument(f"--{role}-{flag}", type=kind, help=text, **repeated)
    group.add_argument("--srid", type=int, help="the EPSG code of a file that has no CRS")
    group.add_argument("--encoding", help="the code page of a Shapefile, such as cp1252")
    return group


def add_output_flags(group: Any, what: str) -> None:
    group.add_argument(
        "--output", type=Path, metavar="FILE", help=f"{what}: .gpkg, .geojson or .shp"
    )
    group.add_argument("--report", type=Path, metavar="PAGE", help="an HTML page with a map")
    group.add_argument("--overwrite", action="store_true", help="replace outputs that exist")


def _accuracy(prefix: str, source: str | None, required: bool, *values: Any) -> StatedAccuracy:
    """From the values of _ACCURACY_FLAGS."""
    sd, column, length, share = values
    if share is not None and length is None:
        raise UserError(f"{prefix}shared-share needs {prefix}correlation-length")
    if length is not None and sd is None and not column:
        raise UserError(f"{prefix}correlation-length needs {prefix}sd or {prefix}sd-column")
    return StatedAccuracy(sd, column, source, f"{prefix}sd", required, length, share)


def stated(
    arguments: Namespace, required: bool = True, source: str | None = None
) -> StatedAccuracy:
    values = (getattr(arguments, flag.replace("-", "_")) for flag in _ACCURACY_FLAGS)
    return _accuracy("--", source, required, *values)


def stated_for(arguments: Namespace, role: str, count: int, required: bool) -> list[StatedAccuracy]:
    """For each file of a role. A flag is given once for all of them, or once for each."""
    found = []
    for flag in (f"{role}-{each}" for each in _ACCURACY_FLAGS):
        values = getattr(arguments, flag.replace("-", "_"), [])
        if len(values) not in (0, count) and not (len(values) == 1 and count):
            raise UserError(f"there are {len(values)} --{flag} for {count} --{role}")
        found.append(values if len(values) == count else [next(iter(values), None)] * count)
    return [_accuracy(f"--{role}-", None, required, *each) for each in zip(*found, strict=True)]


def refuse_input_flags(arguments: Namespace) -> None:
    for name, value in vars(arguments).items():
        for_files = name.replace("_", "-").endswith((*_ACCURACY_FLAGS, "srid", "encoding"))
        if for_files and value not in (None, []):
            raise UserError(
                f"--{name.replace('_', '-')} is for files. A table has the accuracy that it was "
                "registered with."
            )
