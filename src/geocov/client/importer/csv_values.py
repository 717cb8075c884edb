"""The values and sds in a table of observations, from whatever units the table gives them in."""

import re
from statistics import median

from geocov.client.importer import values
from geocov.client.importer.records import ReadOptions, Survey, shown
from geocov.client.importer.table import Row, Table
from geocov.client.importer.values import METRES_IN, in_degrees, normal, split_unit
from geocov.client.importer.vocabulary import MEASURED

_NUMBERS = ("value", "sd", "instrument_height", "target_height", *MEASURED)
_PRECISE = re.compile(r"[.,]\d\d")
_FRACTION = re.compile(r"\d+[.,](\d\d)(\d\d)\d*")
# No instrument measures an angle to 0.05", and few angles given to the second are as bad as 0.05°.
_FINEST_SECONDS = 0.05
# Decimal degrees pass for packed minutes and seconds with a chance of 0.36 each: 0.36¹⁰ < 0.0001.
_PACKED_EVIDENCE = 10


class CellReader:
    def __init__(self, table: Table, options: ReadOptions, survey: Survey) -> None:
        self.options = options
        self.survey = survey
        self.angles = options.angles or table.angles
        self.notation = table.notation((*_NUMBERS, *(f"{n}_sd" for n in MEASURED)), options.decimal)
        self.guessed: list[tuple[Row, str, float]] = []  # no unit: row, text, zenith or -1

    def angle(self, row: Row, name: str, kind: str) -> tuple[float, str]:
        """Degrees, and the unit that they were written in."""
        text, place = normal(row.value(name)), row.place
        stated = row.stated_unit("angle_unit") or row.stated_unit("unit") or row.unit(name)
        plain_bearing = values.is_plain_bearing(text)
        # In a field book, or beside degrees and minutes, that is the lengths' unit.
        if stated in METRES_IN and (name != "value" or values.sexagesimal(text, place) is not None):
            stated = row.unit(name) if name != "value" else None
        degrees = values.sexagesimal(text, place, stated or self.angles)
        if degrees is not None and not plain_bearing:
            if stated not in (None, "deg", "dms"):
                raise place.error(
                    f"the {kind} {shown(text)} is not in {stated}", "Write it as a plain number."
                )
            return degrees, "dms"
        text, unit = (text, None) if plain_bearing else split_unit(text)
        unit = unit or stated or self.angles
        if degrees is None:
            value = self.notation.number(text, name, place)
            degrees = in_degrees(value, unit or "deg", name, place)
        if unit is None:
            if 360 < degrees <= 400:
                raise place.error(
                    f"the angle {text} is beyond 360, so the file may be in gon",
                    "Give the unit: --angles gon, or --angles deg.",
                )
            self.guessed.append((row, text, degrees if kind == "zenith" else -1))
            self.survey.note(place.file, "angles were read as decimal degrees (see --angles)")
        return degrees, "dms" if plain_bearing and unit != "gon" else unit or "deg"

    def check_guesses(self) -> None:
        """Angles with no unit are decimal degrees, unless the table as a whole says otherwise."""
        parts = {
            (found[1], found[2])
            for _, text, _ in self.guessed
            if (found := _FRACTION.search(text)) and found[2] != "00"
        }
        zeniths = [value for _, _, value in self.guessed if 0 <= value < 200]
        if len(parts) >= _PACKED_EVIDENCE and all(max(part) < "60" for part in parts):
            sign, flag = "no angle has more than 59 in the place of minutes or seconds", "dms"
        elif zeniths and 97 < median(zeniths) < 103:
            sign, flag = "the zenith angles lie around 100", "gon"
        else:
            return
        raise self.guessed[0][0].place.error(
            f"{sign}, so the file may be in {flag}",
            f"Give the unit: --angles {flag}, or --angles deg.",
        )

    def length(self, row: Row, name: str) -> float:
        unit = self._length_unit(row, name)
        self.survey.length_units.setdefault(unit or "", row.place)
        return row.length(name, self.notation, self.options.unit, unit)

    def small_length(self, row: Row, name: str) -> float:
        """A height above a mark, or a centring error: its unit does not tell that of the job."""
        if not row.has_number(name):
            return 0.0
        unit = row.unit(name) or row.stated_unit("length_unit") or row.stated_unit("unit")
        unit = unit if unit in METRES_IN else row.unit(name)
        return row.length(name, self.notation, self.options.unit, unit)

    def _length_unit(self, row: Row, name: str) -> str | None:
        own, stated = split_unit(normal(row.value(name)))[1], row.stated_unit("unit")
        if name != "value" and stated in (*values.DEGREES_IN, "dms"):  # the angles' unit
            stated = None
        return own or row.stated_unit("length_unit") or stated or row.unit(name)

    def _sd_unit(self, row: Row, name: str, flag: str | None) -> str | None:
        own = split_unit(normal(row.value(name)))[1]
        return own or row.stated_unit("sd_unit") or row.unit(name) or flag

    def angle_sd(self, row: Row, name: str, value_name: str, value_unit: str) -> float:
        text, place = normal(row.value(name)), row.place
        if (degrees := values.sexagesimal(text, place)) is not None:
            return degrees
        sd = self.notation.number(split_unit(text)[0], name, place)
        unit = self._sd_unit(row, name, self.options.angle_sd_unit)
        if (
            unit is None
            and name == "sd"
            and value_name != "value"
            and sd > 10
            and _PRECISE.search(text)
        ):
            raise place.error(
                f"the sd {shown(text)} looks like a slope distance",
                "Name that column slope_distance; or give the sd's unit with --angle-sd-unit.",
            )
        if unit is None and value_unit == "dms":
            unit = "arcsec" if sd >= _FINEST_SECONDS else "deg"
            if sd:
                remark = f"an sd beside a DMS angle was read as {unit} (see --angle-sd-unit)"
                self.survey.note_line(place, remark)
        elif unit is None:
            unit = value_unit
            _check_plausible(row, sd, value_name, f"--angle-sd-unit arcsec, cc, mgon or {unit}")
        return in_degrees(sd, unit, name, place)

    def length_sd(self, row: Row, name: str, value_name: str) -> float:
        scale = self.options.unit
        if unit := self._sd_unit(row, name, self.options.distance_sd_unit):
            return row.length(name, self.notation, scale, unit)
        sd = row.length(name, self.notation, scale, self._length_unit(row, value_name))
        _check_plausible(row, sd, value_name, "--distance-sd-unit mm, m or ft")
        return sd


def _check_plausible(row: Row, sd: float, value_name: str, flag: str) -> None:
    """An sd of 5 beside 845.777 is more likely millimetres than metres: ask."""
    if sd >= 1 and _PRECISE.search(row.value(value_name)):
        raise row.place.error(
            f"an sd of {sd:g} is very large if it has the unit of {row.value(value_name)}",
            f"Give its unit: {flag}.",
        )
