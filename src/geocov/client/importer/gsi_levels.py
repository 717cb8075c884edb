"""The staff readings of a digital level in GSI, as height differences."""

from statistics import fmean
from typing import NamedTuple

from geocov.client.importer.fieldwork import FieldBook
from geocov.client.importer.gsi_words import BACK, FORE, SIDE, GsiBlock
from geocov.client.importer.records import Observation, Place


class _Staff(NamedTuple):
    word: int
    point: str
    reading: float
    length: float
    place: Place


class GsiLevel:
    def __init__(self, book: FieldBook) -> None:
        self.book = book
        self.staffs: list[_Staff] = []  # read from one place of the level

    def read(self, block: GsiBlock) -> None:
        word = min(block.words.keys() & (*BACK, *FORE, *SIDE))
        if word not in SIDE and any(word == staff.word for staff in self.staffs):
            self.close()
        reading, length = block.length(word) or 0.0, block.length(32) or 0.0
        name = block.text(11, "point's name")
        self.staffs.append(_Staff(word, name, reading, length, block.place))

    def close(self) -> None:
        """End a set-up: each staff's height is the backsight's reading less its own."""
        staffs, self.staffs = self.staffs, []
        back, fore, sides = ([s for s in staffs if s.word in kind] for kind in (BACK, FORE, SIDE))
        if staffs and (len({s.point for s in back}) != 1 or len({s.point for s in fore}) > 1):
            raise staffs[0].place.error(
                "this set-up of the level has not one backsight point and one foresight point",
                "Delete the readings that were repeated or abandoned.",
            )
        for group in filter(None, [fore, *([staff] for staff in sides)]):
            start, end = back[0], group[0]
            rise = fmean(s.reading for s in back) - fmean(s.reading for s in group)
            row = Observation(end.place, "height_difference", start.point, end.point, value=rise)
            self.book.weigher.weigh_levelled(row, start.length + end.length)
            self.book.survey.observations.append(row)
            self.book.measured.add(end.point)
