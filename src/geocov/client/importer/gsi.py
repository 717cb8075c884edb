"""Reads Leica's GSI-8 and GSI-16, from total stations and digital levels.

A line is a block of words. A word has an index, a unit in its sixth place, a sign, and 8 or 16
characters of data.
"""

import math
import re
from pathlib import PurePath
from statistics import fmean

from geocov.client.importer.fieldwork import FieldBook
from geocov.client.importer.records import (
    Observation,
    Place,
    Point,
    ReadOptions,
    Survey,
    shown,
    unknown_record,
)
from geocov.client.importer.text import check_name, clean, lines
from geocov.client.importer.values import in_degrees, same_length

_START = re.compile(r"^[ \t]*\*?[14]1[\d.]{4}[+-]\S{8}", re.MULTILINE)
_WORDS = {size: re.compile(rf"\s*(\d\d[\d.]{{4}})([+-])(.{{{size}}})(?=\s|$)") for size in (8, 16)}
_LENGTH_UNITS = {"0": ("m", 3), "1": ("ft", 3), "6": ("m", 4), "7": ("ft", 4), "8": ("m", 5)}
_ANGLE_UNITS = {"2": "gon", "3": "deg", "4": "dms"}
_MIL = 360 / 6400
_BACK, _FORE, _SIDE = (331, 335), (332, 336), (333, 334)
_READ = {11, 16, 21, 22, 31, 32, 33, 41, *range(81, 89), *_BACK, *_FORE, *_SIDE}
# Dates, remarks, versions, statistics, and corrections that the values already include.
_REMARKS = {12, 13, 17, 18, 19, 25, 35, *range(42, 50), 51, 52, 53, 58, 59, *range(71, 80), 95}
_REMARKS |= {330, 374, 390, 391, 392, 531, 532, 538, 560, 561, 562, *range(571, 575), 913, 914}
_REMARKS |= {*range(590, 600)}


def is_gsi(head: str) -> bool:
    return bool(_START.search(head))


def read_gsi(file: str, text: str, options: ReadOptions, survey: Survey) -> None:
    book = FieldBook(file, options, survey)
    reader = _GsiReader(book, options.station_code)
    for place, line in lines(file, text):
        reader.read(_Block(line.strip(), place, book))
    reader.level()
    book.close()


class _Block:
    def __init__(self, line: str, place: Place, book: FieldBook) -> None:
        self.place = place
        self.book = book
        self.words: dict[int, tuple[str, str, str]] = {}
        line = line.removeprefix("*")
        pattern = _WORDS[8 if _WORDS[8].match(line) else 16]
        at = 0
        while at < len(line):
            if not (found := pattern.match(line, at)):
                raise place.error(
                    f"{shown(line[at:].strip())} is not a GSI word",
                    "Correct the line, or delete it.",
                )
            head, at = found[1], found.end()
            # The first word of a block has the block's number where others have a third digit.
            index = int(head[:2] if head[:2] in ("11", "41") else head[:3].rstrip("."))
            if index in self.words or not (index in _READ or index in _REMARKS):
                raise unknown_record(f"the word {index}", place)
            if found[3].strip("-0 ") or "-" not in found[3]:  # dashes stand for "not measured"
                self.words[index] = head, found[2], found[3]

    def text(self, index: int, what: str) -> str:
        data = clean(self.words[index][2], self.place) if index in self.words else ""
        return check_name(data.lstrip("0") or data[-1:], what, self.place)

    def _integer(self, index: int) -> int:
        _, sign, data = self.words[index]
        if not (data.isascii() and data.strip().isdigit()):
            raise self.place.error(
                f"the word {index} holds {shown(data)}, not a number", "Correct the line."
            )
        return int(sign + data.strip())

    def length(self, index: int) -> float | None:
        if index not in self.words:
            return None
        code = self.words[index][0][5]
        if code not in _LENGTH_UNITS and code != ".":
            raise unknown_record(f"the unit {code} for the length in word {index}", self.place)
        unit, decimals = _LENGTH_UNITS.get(code, ("", 3))  # no unit: that of the job
        if unit and index in (81, 82, 84, 85):
            self.book.survey.coordinate_units.setdefault(unit, self.place)
        value = self._integer(index) / 10**decimals
        return self.book.length(value, unit, self.place) if unit else value

    def angle(self, index: int) -> float | None:
        if index not in self.words:
            return None
        code = self.words[index][0][5]
        if code == "5":
            return self._integer(index) / 1e4 * _MIL % 360
        if code not in _ANGLE_UNITS:
            raise unknown_record(f"the unit {code} for the angle in word {index}", self.place)
        return in_degrees(self._integer(index) / 1e5, _ANGLE_UNITS[code], "angle", self.place) % 360

    def point(self, name: str, east: int) -> Point:
        """The easting, northing and height in three words from `east` on."""
        x, y, height = (self.length(east + i) for i in range(3))
        if (x is None) != (y is None):
            raise self.place.error("the block has only one coordinate", "Correct the line.")
        return Point(self.place, name, None if x is None or y is None else (x, y), height=height)


class _GsiReader:
    def __init__(self, book: FieldBook, station_code: str | None) -> None:
        self.book = book
        self.station_code = station_code
        self.unnamed = 0
        self.station_xy: tuple[float, float] | None = None  # where the instrument thinks it is
        # The staff readings from one place of a level: index, point, reading, length, line.
        self.staffs: list[tuple[int, str, float, float, Place]] = []

    def read(self, block: _Block) -> None:
        book, words = self.book, block.words
        if 41 in words:
            self._code(block)
            return
        if (height := block.length(88)) is not None:
            remounted = (
                height != book.instrument_height and book.setups and book.setups[-1].readings
            )
            if remounted and 21 in words and words.keys().isdisjoint((16, 81, 84)):
                raise block.place.error(
                    "the instrument's height changes, but no block names a new station",
                    "Add a station block, or split the file here.",
                )
            book.instrument_height = height
        if (height := block.length(87)) is not None:
            book.target_height = height
        sighted = not words.keys().isdisjoint((21, 22, 31))
        if not words.keys().isdisjoint((*_BACK, *_FORE, *_SIDE)):
            self._staff(block)
        elif 16 in words or (not sighted and not words.keys().isdisjoint((84, 85, 86, 88))):
            self._station(block, block.text(16 if 16 in words else 11, "station"), sighted)
        elif sighted and 84 in words:  # every shot repeats the coordinates of its station
            xy = block.point("", 84).xy
            named = (point.name for point in book.points.values() if point.xy == xy)
            self._station(block, next(named, f"{xy[0]:.3f} {xy[1]:.3f}" if xy else ""), sighted)
        elif not sighted and not words.keys().isdisjoint((81, 82, 83)):
            self._point(block)
        if sighted:
            self._shot(block)

    def _code(self, block: _Block) -> None:
        """Offices give code blocks their own meanings, and one of them often starts a set-up."""
        code = block.text(41, "code")
        if code == (self.station_code or "").lstrip("0"):
            self.book.occupy(block.text(42, "station (word 42)"), block.place).orientation = 0.0
            self.book.instrument_height, self.station_xy = block.length(43) or 0.0, None
        elif self.station_code is None and block.words.keys() & range(42, 50):
            raise block.place.error(
                f"the code block {shown(code)} has values, and may start a set-up",
                "Name the code whose words 42 and 43 give a station and its height, like "
                "--station-code 2; or say that there is none: --station-code none.",
            )

    def _station(self, block: _Block, name: str, sighted: bool) -> None:
        book = self.book
        if sighted and book.setups and book.setups[-1].station == name:
            return
        point = block.point(name, 84)
        self.station_xy = point.xy
        if point.xy or point.height is not None:
            computed = block.words[84 if point.xy else 86][0][4] == "4"  # by a resection
            book.store(point, entered=not computed)
        book.occupy(name, block.place).orientation = 0.0

    def _point(self, block: _Block) -> None:
        point = block.point(block.text(11, "point's name"), 81)
        # A level follows each set-up with the height that it has carried forward.
        if point.xy or not (self.staffs or point.name in self.book.measured):
            self.book.store(point, entered=True)

    def _shot(self, block: _Block) -> None:
        book, place = self.book, block.place
        direction, zenith = block.angle(21), block.angle(22)
        slope, flat = block.length(31) or None, block.length(32) or None
        rise = None
        if slope and zenith is not None:
            level = slope * abs(math.sin(math.radians(zenith)))
            if flat and not same_length(level, flat, book.unit):
                raise place.error(
                    f"words 22 and 31 give a horizontal distance of {level:.3f}, not {flat:.3f}",
                    "Export the job with its vertical angles counted from the zenith.",
                )
            flat = None
        elif flat and zenith is None and (rise := block.length(33)) is not None:
            slope = None
            if book.instrument_height != book.target_height:
                raise unknown_record("word 33 in place of a zenith angle", place)
        self._follow_station(block, direction, zenith, slope)
        values = {"zenith": zenith, "slope_distance": slope, "distance": flat}
        target = block.text(11, "point's name")
        book.shoot(target, place, None, direction=direction, **values, height_difference=rise)

    def _follow_station(
        self, block: _Block, direction: float | None, zenith: float | None, slope: float | None
    ) -> None:
        """A set-up need not be recorded. The coordinates of a shot then show where it was."""
        book, file = self.book, block.place.file
        point, target, moved = Point(block.place, ""), block.point("", 81), False
        if target.xy and direction is not None and zenith is not None and slope:
            a, z = math.radians(direction), math.radians(zenith)
            level = slope * math.sin(z)
            point.xy = target.xy[0] - level * math.sin(a), target.xy[1] - level * math.cos(a)
            if target.height is not None:
                rise = slope * math.cos(z) + book.instrument_height - book.target_height
                point.height = target.height - rise
            self.station_xy = self.station_xy or point.xy
            moved = not same_length(slope, slope + math.dist(point.xy, self.station_xy), book.unit)
        if book.setups and not moved:
            return
        self.unnamed, self.station_xy = self.unnamed + 1, point.xy
        stem = PurePath(file).stem.encode("utf-8", "replace").decode()[:100]
        point.name = check_name(f"{stem} station {self.unnamed}", "station", block.place)
        book.store(point, entered=False)
        book.occupy(point.name, block.place).orientation = 0.0
        item = f"{shown(point.name)} on line {block.place.line}"
        book.survey.note(file, "set-ups that have no station block were named", item)

    def _staff(self, block: _Block) -> None:
        index = min(block.words.keys() & (*_BACK, *_FORE, *_SIDE))
        if index not in _SIDE and any(index == staff[0] for staff in self.staffs):
            self.level()
        name = block.text(11, "point's name")
        self.staffs.append(
            (index, name, block.length(index) or 0.0, block.length(32) or 0.0, block.place)
        )

    def level(self) -> None:
        """End a set-up of a level: each staff's height is the backsight's reading less its own."""
        staffs, self.staffs = self.staffs, []
        back = [staff for staff in staffs if staff[0] in _BACK]
        fore = [staff for staff in staffs if staff[0] in _FORE]
        if staffs and (len({s[1] for s in back}) != 1 or len({s[1] for s in fore}) > 1):
            raise staffs[0][4].error(
                "this set-up of the level has not one backsight point and one foresight point",
                "Delete the readings that were repeated or abandoned.",
            )
        for group in filter(None, [fore, *([staff] for staff in staffs if staff[0] in _SIDE)]):
            (_, start, *_), (_, end, _, _, place) = back[0], group[0]
            rise = fmean(s[2] for s in back) - fmean(s[2] for s in group)
            section = Observation(place, "height_difference", start, end, value=rise)
            self.book.weigher.weigh_levelled(section, back[0][3] + group[0][3])
            self.book.survey.observations.append(section)
            self.book.measured.add(end)
