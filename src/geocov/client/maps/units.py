"""What a coordinate system's lengths are called, and figures as a person reads them."""

import math
from typing import NamedTuple

from geocov.client.connection import Connection

NAMES = {1.0: "m", 0.3048: "ft", 1000.0: "km"}
SIGNIFICANT_DIGITS = 3


class Grid(NamedTuple):
    """On longitude/latitude, lengths are metres."""

    srid: int
    geographic: bool
    metres: float  # in one unit of length

    @classmethod
    def read(cls, connection: Connection, srid: int) -> "Grid":
        query = (
            "SELECT s, geocov._srid_is_geographic(s), geocov._metres_per_unit(s)"
            " FROM CAST(%s AS integer) s"
        )
        return cls(*next(connection.execute(query, [srid])))

    @property
    def unit(self) -> str:
        return NAMES.get(round(self.metres, 4), "units")


def figure(value: float | None) -> str:
    """Three significant digits, but every whole one; never an exponent."""
    if value is None or not math.isfinite(value):
        return "" if value is None else str(value)
    if abs(value) < 5e-8:  # rounding
        return "0"
    exponent = int(f"{value:.{SIGNIFICANT_DIGITS - 1}e}".partition("e")[2])
    decimals = min(SIGNIFICANT_DIGITS - 1 - exponent, 9)
    return f"{value:,.{0 if value == round(value) else max(decimals, 0)}f}"
