"""Star*Net's records of control: coordinates (C), positions (P) and elevations (E)."""

from geocov.client.importer.records import Observation, Place, Point, Survey, shown
from geocov.client.importer.starnet_lines import StarnetLine
from geocov.client.importer.starnet_values import StarnetValues
from geocov.client.importer.values import normal, packed_dms, plain_number, sexagesimal

CONTROL = ("C", "P", "E", "CH", "PH", "EH")  # with H, the height is above the ellipsoid


class StarnetPoints:
    def __init__(self, survey: Survey, values: StarnetValues) -> None:
        self.survey = survey
        self.values = values
        self.points: dict[str, Point] = {}

    def read(self, line: StarnetLine) -> None:
        mode = self.values.mode
        place, ((name,), fields) = line.place, line.stations(1, mode.separator)
        sizes = (1,) if line.code[0] == "E" else (3, 2) if mode.spatial else (2,)
        size = next((n for n in sizes if len(fields) in (n, 2 * n)), None)
        if size is None:
            raise place.error(
                f"the record {line.code} has {len(fields)} values",
                f"Give {sizes[0]}, then a standard error or ! for each or for none; "
                "check .2D and .3D.",
            )
        sds = [self._sd(text, place) for text in fields[size:]] or [None] * size
        point = self.points.setdefault(name, Point(place, name, role="free"))
        point.description = line.description or point.description
        if size > 1:
            self._position(point, line, fields[:2], sds[:2])
        if size != 2:
            height = self.values.length(fields[size - 1], "elevation", place)
            sd = None if mode.plane_project else sds[-1]
            if _replaces(point.height_role, point.height != height, sd, line):
                point.height, point.height_sd = height, sd or None
                point.height_role, point.ellipsoidal = _role(sd), line.code.endswith("H")
        elif point.height is None and mode.project_elevation:
            point.height, point.height_role = mode.project_elevation, "free"

    def _sd(self, text: str, place: Place) -> float | None:
        """0 holds a value, and None leaves it free."""
        sd = None if text in "*&" else 0.0 if text == "!" else self.values.length(text, "sd", place)
        if sd and sd < 0:
            raise place.error("the sd is negative", "Correct the line.")
        return sd

    def _position(
        self, point: Point, line: StarnetLine, fields: list[str], sds: list[float | None]
    ) -> None:
        place, geographic, mode = line.place, line.code[0] == "P", self.values.mode
        if geographic:
            latitude, longitude = (_degrees(text, place) for text in fields)
            xy = -longitude if mode.west_positive else longitude, latitude
            side = "west" if mode.west_positive else "east"
            self.survey.note(place.file, f"longitudes were read as positive to the {side}")
        else:
            a, b = (self.values.coordinate(text, place) for text in fields)
            xy = (b, a) if mode.north_first else (a, b)
        east, north = sds[::-1] if geographic or mode.north_first else sds
        if _role(east) != _role(north):
            if geographic:
                raise place.error("only one of latitude and longitude is held", "Hold both.")
            for kind, value, sd in (("easting", xy[0], east), ("northing", xy[1], north)):
                if sd is not None:
                    row = Observation(place, kind, point.name, point.name, value=value)
                    row.sd, row.held = sd or None, not sd
                    self.survey.observations.append(row)
            east = north = None
        if _replaces(point.role, point.xy != xy, east, line):
            point.xy, point.role, point.geographic = xy, _role(east), geographic
            point.cov = (east * east, 0.0, north * north) if east and north else None


def _role(sd: float | None) -> str:
    return "free" if sd is None else "weighted" if sd else "fixed"


def _replaces(role: str | None, differs: bool, sd: float | None, line: StarnetLine) -> bool:
    """A start value gives way to control, but control is given once."""
    if role in (None, "free"):
        return True
    if sd is not None and (differs or role != _role(sd)):
        raise line.place.error(
            f"point {shown(line.words[1])} already has other control values", "Give them once."
        )
    return False


def _degrees(text: str, place: Place) -> float:
    """45-30-15.5, or packed as 45.30155."""
    degrees = sexagesimal(normal(text), place)
    return packed_dms(plain_number(text, "position", place), place) if degrees is None else degrees
