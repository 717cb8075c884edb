"""The GNSS positions of an RW5 file, as weighted points.

A GPS record holds the antenna's latitude and longitude. The comments beneath it hold the mark's
coordinates in the job's own system (GS), which the sights share, and their errors (HRMS, VRMS).
"""

import math
import re

from geocov.client.importer.fieldwork import FieldBook
from geocov.client.importer.records import Place, Point, shown

_ERRORS = re.compile(r"\b([HV])(?:RMS|SDV)(?: Avg)?: *(\d{0,9}\.?\d{1,12})")
# These comments say how latitudes and longitudes become the job's coordinates.
_FRAME = re.compile(
    r"--(User Defined|Localization File|Geoid Separation File|Grid Adjustment File|GPS Scale):(.*)"
)
_HINT = "Delete its records, and give the point with its sd in a table."


class GnssPositions:
    def __init__(self, book: FieldBook) -> None:
        self.book = book
        self.frame: dict[str, str] = {}
        self.moved: Place | None = None  # where the frame changed under earlier positions
        self.pending: Point | None = None
        self.errors: dict[str, float] = {}  # of the pending position
        self.stored: set[str] = set()

    def begin(self, name: str, place: Place) -> None:
        self.close()
        if self.moved:
            raise self.moved.error(
                "the job's coordinate system changes between its GNSS positions",
                "Delete the positions that are in the other system, or split the file here.",
            )
        self.pending, self.errors = Point(place, name), {}

    def locate(self, point: Point) -> None:
        if self.pending and self.pending.name == point.name:
            point.place, self.pending = self.pending.place, point

    def comment(self, line: str, place: Place, unit: str) -> None:
        if found := _FRAME.match(line):
            setting = found[2].strip(" ,")
            if self.stored and self.frame.get(found[1], setting) != setting:
                self.moved = self.moved or place
            self.frame[found[1]] = setting
        elif self.pending and self.pending.xy and line.startswith(("--H", "--V")):
            for axis, text in _ERRORS.findall(line):
                self.errors[axis] = self.book.length(float(text), unit, place)
            level, up = self.errors.get("H"), self.errors.get("V")
            if level and up:
                self._store(self.pending, level / math.sqrt(2), up)

    def _store(self, point: Point, sd: float, height_sd: float) -> None:
        point.role, point.cov, point.provisional = "weighted", (sd * sd, 0.0, sd * sd), True
        if point.height is not None:
            point.height_role, point.height_sd = "weighted", height_sd
        file, survey = point.place.file, self.book.survey
        if point.name in self.book.points:
            survey.note(file, "took the last of several positions for", shown(point.name))
        survey.note(file, "GNSS positions are weighted by the errors that the receiver states")
        self.book.points[point.name], self.pending = point, None
        self.stored.add(point.name)

    def close(self) -> None:
        if point := self.pending:
            lacks = "errors (HRMS and VRMS)" if point.xy else "coordinates (GS)"
            raise point.place.error(f"the GNSS position {shown(point.name)} has no {lacks}", _HINT)
