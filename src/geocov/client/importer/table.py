"""Finds the tables in a CSV file: its delimiter, its headers and the rows under them."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

from geocov.client.importer.headers import Header, recognise, stated_columns, with_units
from geocov.client.importer.records import Place, Survey, listing, shown
from geocov.client.importer.text import clean
from geocov.client.importer.values import (
    METRES_IN,
    Notation,
    metres_in,
    normal,
    split_unit,
    unit_named,
)
from geocov.engine.errors import InputError

MAX_COLUMNS = 16_384  # a spreadsheet's own limit
_DELIMITERS = ",;\t| "
_HEAD_ROWS = 100
_NUMERIC = re.compile(r"[+-]?[.,]?\d")
_REMARK = re.compile(r"# |(grand )?totals?:?$", re.IGNORECASE)
_LONE_REMARK = re.compile(r"^#|^\W+$|: | \S+ ")  # unlike a point that has only its name
_TITLE_UNIT = re.compile(
    r"\b((us|us survey|survey|international) )?(feet|foot|ft)\b"
    r"|\b(usft|met(re|er)s|gons?|grads|dms)\b"
)
_STATES_UNITS = re.compile(
    rf"\b(units?|distances|lengths|coordinates|angles)( are)?( in)?[ :=]+({_TITLE_UNIT.pattern})"
)
_NO_VALUE = {"", "null", "none", "na", "n/a", "#n/a", "-", "–", "—", "\\n"}
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "on", "x", "wahr", "vrai"), True)
_FLAGS |= dict.fromkeys(("false", "f", "no", "n", "0", "off", "falsch", "faux"), False)
_COLUMNS_HINT = (
    "Add a header such as name,easting,northing,role or kind,station,target,backsight,value,sd; "
    "or list the columns in their order, like --columns name,northing,easting."
)


@dataclass(slots=True)
class Row:
    place: Place
    header: Header
    cells: list[str]

    def cell(self, name: str) -> str:
        """The cell of a field, as it stands; empty if the table has no such column."""
        column = self.header.columns.get(name)
        return self.cells[column.position] if column and column.position < len(self.cells) else ""

    def text(self, name: str) -> str:
        if not (text := self.cell(name)):
            return ""
        text = clean(text, self.place)
        # Spreadsheets keep the zeros of 007 by writing ="007".
        return text[2:-1] if text.startswith('="') and text.endswith('"') else text

    def value(self, name: str) -> str:
        """Like `text`, but the usual ways to write "nothing" are empty too."""
        if name not in self.header.columns:
            return ""
        text = self.text(name)
        return "" if text.lower() in _NO_VALUE else text

    def has_number(self, name: str) -> bool:
        """A height may be given as "unknown" or "?"."""
        return any(map(str.isdigit, self.cell(name)))

    def unit(self, name: str) -> str | None:
        column = self.header.columns.get(name)
        return column.unit if column else None

    def stated_unit(self, name: str) -> str | None:
        """The unit that the row gives in a column such as "unit"."""
        text = self.value(name)
        return unit_named(normal(text)) if text else None

    def flag(self, name: str, default: bool) -> bool:
        text = self.value(name)
        if text and text.lower() not in _FLAGS:
            raise self.place.error(f"{shown(text)} is neither yes nor no", "Write true or false.")
        return _FLAGS.get(text.lower(), default)

    def length(self, name: str, notation: Notation, scale: float, unit: str | None = None) -> float:
        """A length in units of `scale` metres. A unit in the cell wins over that of the column."""
        text, own = split_unit(normal(self.value(name)))
        unit = own or unit or self.unit(name)
        value = notation.number(text, name, self.place)
        if unit is None:
            return value
        if unit not in METRES_IN:
            raise self.place.error(
                f"the {name} is in {shown(unit)}, which is no unit of length",
                f"Use one of {listing(list(METRES_IN))}.",
            )
        return value * (metres_in(unit, scale) / scale)


@dataclass
class Table:
    header: Header
    delimiter: str
    rows: list[Row] = field(default_factory=list)
    angles: str | None = None  # the unit that a title above the table gives

    def notation(self, names: tuple[str, ...], decimal: str | None) -> Notation:
        """How the columns of these fields write their numbers."""
        if decimal:
            return Notation.stated("," if decimal == "comma" else ".")
        present = [name for name in names if name in self.header.columns]
        cells = {row.text(name) for row in self.rows for name in present}
        return Notation.inferred(cells, self.delimiter)


def has_header(file: str, text: str) -> bool:
    return any(_has_header(file, text, delimiter, ()) for delimiter in _DELIMITERS)


def read_tables(
    file: str, text: str, columns: Iterator[str], ignored: Collection[str], survey: Survey
) -> list[Table]:
    """Each header starts a table. A file without one takes the next list from `columns`."""
    tables = []
    delimiter = next((d for d in _DELIMITERS if _has_header(file, text, d, ignored)), None)
    if delimiter is None:
        tables.append(_stated_table(file, text, next(columns, None), ignored))
        delimiter = tables[0].delimiter
    stated, angles = bool(tables), None
    for place, cells in _rows(file, text, delimiter):
        if header := _as_header(cells, place, ignored):
            tables.append(Table(header, delimiter))
        elif tables and not tables[-1].rows and (header := with_units(tables[-1].header, cells)):
            tables[-1].header = header
        elif tables and _is_data(cells, tables[-1], stated):
            tables[-1].rows.append(_row(place, cells, tables[-1]))
        elif not cells[0].lower().startswith("sep="):
            angles = _title_units(" ".join(cells), place, survey) or angles
            survey.note_line(place, "skipped as titles, totals or comments")
    for table in tables:
        table.angles = angles
    if not any(table.rows for table in tables):
        raise InputError(f"{file}: there are no rows under the header", "Check that it was saved.")
    return tables


def _rows(file: str, text: str, delimiter: str) -> Iterator[tuple[Place, list[str]]]:
    """The rows that are not blank, each with the line that it starts on."""
    line, ended = 1, False

    def lines() -> Iterator[str]:
        nonlocal ended
        for one in io.StringIO(text):
            yield one.replace("\t", " ").strip() + "\n" if delimiter == " " else one
        ended = True

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if ended:  # the reader ran off the end of the file inside a cell
                raise csv.Error("a quotation mark is not closed")
            if len(cells) > MAX_COLUMNS:
                raise csv.Error(f"more than {MAX_COLUMNS} columns")
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield Place(file, line), cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise Place(file, line).error(str(error), "Check the line's quotation marks.") from None


def _head(file: str, text: str, delimiter: str) -> list[tuple[Place, list[str]]]:
    """The first rows, as far as this delimiter can read them."""
    rows = []
    with suppress(InputError):  # reported when the file is read with the chosen delimiter
        for row in islice(_rows(file, text[: 2**20], delimiter), _HEAD_ROWS):
            rows.append(row)
    return rows


def _has_header(file: str, text: str, delimiter: str, ignored: Collection[str]) -> bool:
    return any(_as_header(cells, place, ignored) for place, cells in _head(file, text, delimiter))


def _title_units(title: str, place: Place, survey: Survey) -> str | None:
    """Apply a title such as "Units: feet" or "Angles in gon"; returns its unit of angles."""
    angles = None
    text = normal(title[:300])
    for found in _TITLE_UNIT.finditer(text) if _STATES_UNITS.search(text) else ():
        unit = unit_named(found[0])
        if unit in METRES_IN:
            survey.coordinate_units.setdefault(unit, place)
        else:
            angles = unit
    return angles


def _as_header(cells: list[str], place: Place, ignored: Collection[str]) -> Header | None:
    numbers = len(list(filter(_NUMERIC.match, cells)))
    return recognise(cells, place, ignored) if numbers * 5 < len(cells) else None


def _stated_table(file: str, text: str, columns: str | None, ignored: Collection[str]) -> Table:
    if columns is None:
        first = text.lstrip().partition("\n")[0]
        place = Place(file, text.count("\n", 0, text.index(first)) + 1)
        raise place.error(
            f"no header names the columns; the file starts {shown(first)}", _COLUMNS_HINT
        )
    titles = stated_columns(columns)
    header = recognise(titles, Place(file, 1), ignored)
    if header is None:
        raise InputError(f"--columns {columns} makes no points and no observations", _COLUMNS_HINT)

    def fit(delimiter: str) -> tuple[int, int]:
        widths = [len(cells) for _, cells in _head(file, text, delimiter)]
        return widths.count(len(titles)), sum(width > 1 for width in widths)

    # Among equals the comma comes last, because it may be a decimal mark.
    return Table(header, max(";\t|, ", key=fit))


def _is_data(cells: list[str], table: Table, stated: bool) -> bool:
    if _REMARK.match(cells[0]) or (not any(cells[1:]) and _LONE_REMARK.search(cells[0])):
        return False
    if not any(cell.strip("-=_") for cell in cells):  # a rule, or a row of "no unit"
        return False
    if stated and not table.rows:  # a title, or a header in words that are not known
        return any(_NUMERIC.match(cell) for cell in cells[1:])
    return True


def _row(place: Place, cells: list[str], table: Table) -> Row:
    header = table.header
    if any(cells[header.width :]):
        raise place.error(
            f"{len(cells)} cells, but only {header.width} columns are named",
            "Put quotation marks around a cell that holds the delimiter, or name every column.",
        )
    return Row(place, header, cells)
