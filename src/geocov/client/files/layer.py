"""A layer of a file, in memory. Its attributes stay in GDAL's own Arrow arrays, untouched."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from arro3.core import ChunkedArray, Field

Column = tuple[Field, ChunkedArray]

# The columns that an export adds. A Shapefile has room for the last alone.
COV, COV_CHECK, COV_SOURCE, ACCURACY = OWN_COLUMNS = "cov", "cov_check", "cov_source", "ce95_m"
# After the sum in cov_check: some vertex of the feature has origins.
DERIVED = " derived"
_KINDS = (
    *("Unknown", "Point", "LineString", "Polygon"),
    *("MultiPoint", "MultiLineString", "MultiPolygon", "GeometryCollection"),
)


@dataclass
class FileLayer:
    name: str
    crs: str | None  # as "EPSG:25832", or WKT
    geometries: list[bytes | None]  # ISO WKB
    columns: list[Column]
    ids: list[int] | None = None  # where the file stores them, as a GeoPackage does
    id_name: str = "fid"
    geometry_name: str = "geom"
    beside: bytes | None = None  # a Shapefile's covariance, as CSV
    origins: bytes | None = None  # as the server packs them

    def names(self) -> list[str]:
        return [field.name for field, _ in self.columns]

    def find(self, name: str) -> Column | None:
        """By its exact name, or else in any case."""
        found = [column for column in self.columns if column[0].name.lower() == name.lower()]
        return min(found, key=lambda column: column[0].name != name, default=None)

    def own_columns(self) -> dict[str, str]:
        """Those that an export added, each with its name here: a user's `cov` keeps its name."""
        if self.beside is not None:
            return {ACCURACY: found[0].name} if (found := self.find(ACCURACY)) else {}
        for field, values in self.columns:
            if field.name.lower().partition("_")[0] == COV and _holds_cov(values):
                others = {name: self.find(name) for name in (*OWN_COLUMNS[1:], "cov_stamp")}
                return {COV: field.name} | {k: v[0].name for k, v in others.items() if v}
        return {}

    def attributes(self) -> list[Column]:
        own = self.own_columns().values()
        return [column for column in self.columns if column[0].name not in own]

    def wkb_types(self) -> set[int]:
        """ISO codes: the kind, plus 1000 with Z, 2000 with M and 3000 with both."""
        headers = {wkb[:5] for wkb in self.geometries if wkb}
        return {int.from_bytes(each[1:], "little" if each[0] else "big") for each in headers}

    def kind(self) -> str:
        """As "Polygon", if all features agree and are not curved; else "Unknown"."""
        kinds = {code % 1000 for code in self.wkb_types()}
        return _KINDS[min(kinds)] if len(kinds) == 1 and min(kinds) < len(_KINDS) else _KINDS[0]

    def is_curved(self) -> bool:
        return any(code % 1000 >= len(_KINDS) for code in self.wkb_types())

    def dimensions(self) -> set[str]:
        return {("", "Z", "M", "ZM")[code // 1000] for code in self.wkb_types()}


def _holds_cov(values: ChunkedArray) -> bool:
    first = next(filter(None, values.to_pylist()), None)
    return isinstance(first, str) and first.startswith('{"(')


def beside_path(shapefile: Path) -> Path:
    return shapefile.with_suffix(".cov.csv")


def free_name(wanted: str, taken: Iterable[str]) -> str:
    """The name, or it with a number, such that none of `taken` differs only in case."""
    used, name, number = {each.lower() for each in taken}, wanted, 0
    while name.lower() in used:
        name = f"{wanted}_{(number := number + 1)}"
    return name
