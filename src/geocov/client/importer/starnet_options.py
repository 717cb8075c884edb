"""The mode under which Star*Net's records are read, and the inline options that change it."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from geocov.client.importer.instrument import Instrument
from geocov.client.importer.records import Place, Survey, shown, unknown_record
from geocov.client.importer.values import METRES_IN, plain_number, unit_named

# These shape the listing and the plot only.
_OUTPUT = ("COPYINPUT", "DESCRIPTOR", "ECHO", "ELLIPSE", "PTOLERANCE", "RELATIVE", "AUTOSIDESHOT")
# Options that are read only with the setting that changes nothing.
_NEUTRAL = {"CURVE": "ON", "EDM": "ADD", "MAPMODE": "OFF", "NORMALIZE": "ON", "PRISM": "OFF"}
# What these options set. With no value, they bring back the project's.
_SETS = {
    "INSTRUMENT": ("instrument",),
    "LONGITUDE": ("west_positive",),
    "MULTIPLIER": ("multiplier",),
    "ORDER": ("north_first", "station_first"),
    "REFRACTION": ("refraction",),
    "SCALE": ("scale_factor",),
    "SEPARATOR": ("separator",),
    "UNITS": ("unit", "angles"),
}
_APPLIED = (*_SETS, "2D", "3D", "ALIAS", "DATA", "DELTA", "GPS", "INCLUDE")


def _spelled_out(word: str, names: Iterable[str]) -> str:
    """The only name that starts so; Star*Net lets any word be cut as far as that."""
    found = [name for name in names if name.startswith(word.upper())]
    return found[0] if word and len(found) == 1 else ""


def option_name(word: str) -> str:
    return _spelled_out(word[1:], (*_APPLIED, *_NEUTRAL)) or _spelled_out(word[1:], _OUTPUT)


@dataclass
class StarnetMode:
    """Each data file starts with the project's mode, and its inline options change a copy."""

    spatial: bool | None = None
    guessed: bool = False  # nothing has said 2D or 3D
    plane_project: bool = False
    project_elevation: float | None = None
    unit: str = ""
    angles: str | None = None  # dms or gon
    multiplier: float = 1.0
    scale_factor: float | None = None
    refraction: float | None = None
    north_first: bool = True
    station_first: bool = True
    delta: bool = False  # horizontal distances and height differences, not slope and zenith
    west_positive: bool = True
    separator: str = "-"
    reading: bool = True
    gps_factors: tuple[float, float, float] = (1.0, 1.0, 1.0)
    gps_covariance: bool = True
    instrument: Instrument | None = None
    library: dict[str, Instrument] = field(default_factory=dict)

    def change(
        self, words: list[str], place: Place, project: "StarnetMode", survey: Survey
    ) -> None:
        """Apply an inline option."""
        name, given = option_name(words[0]), [each.upper() for each in words[1:]]
        first = given[0] if given else "ON"
        unknown = unknown_record(f"the option {shown(' '.join(words))}", place)
        if name == "DATA" and first in ("ON", "OFF"):
            self.reading = first == "ON"
        elif not self.reading or name in _OUTPUT or first.startswith(_NEUTRAL.get(name, " ")):
            pass
        elif name in _SETS and not given:
            for setting in _SETS[name]:
                setattr(self, setting, getattr(project, setting))
        elif name in ("2D", "3D"):
            self.spatial, self.guessed = name == "3D", False
        elif name == "DELTA" and first in ("ON", "OFF"):
            self.delta = first == "ON"
        elif name in ("UNITS", "ORDER"):
            if not all(map(self.set_unit if name == "UNITS" else self.set_order, given)):
                raise unknown
        elif name == "SEPARATOR" and len(first) == 1:
            self.separator = words[1]
        elif name == "LONGITUDE" and _spelled_out(first, ("POSITIVEWEST", "NEGATIVEWEST")):
            self.west_positive = first[0] == "P"
        elif name in ("SCALE", "MULTIPLIER", "REFRACTION") and len(given) == 1:
            value = plain_number(first, name.lower(), place)
            # Star*Net's coefficient of refraction is half the usual k.
            setattr(self, _SETS[name][0], 2 * value if name == "REFRACTION" else value)
        elif name == "ALIAS" and first == "NAME" and len(words) > 3:
            survey.aliases |= dict.fromkeys(words[3:], words[2])
        elif name == "INSTRUMENT":
            self._instrument(first, place, survey)
        elif name == "INCLUDE":
            raise place.error(
                "a file cannot include another",
                "Delete the line, name both files in the command, and give each its own options.",
            )
        elif not (name == "GPS" and self._gps(given, place)):
            raise unknown

    def set_unit(self, word: str) -> bool:
        unit = unit_named((_spelled_out(word, ("METERS", "GONS", "DMS")) or word).lower())
        if unit in METRES_IN:
            self.unit = unit
        elif unit in ("dms", "gon"):
            self.angles = unit
        return unit in (*METRES_IN, "dms", "gon")

    def set_order(self, word: str) -> bool:
        word = _spelled_out(word.replace("-", ""), ("NE", "EN", "XY", "YX", "ATFROMTO", "FROMATTO"))
        if len(word) == 2:
            self.north_first = word in ("NE", "YX")
        elif word:
            self.station_first = word == "ATFROMTO"
        return bool(word)

    def _instrument(self, name: str, place: Place, survey: Survey) -> None:
        if name in self.library:
            self.instrument = self.library[name]
        elif self.library:
            raise place.error(
                f"the project has no instrument {shown(name)}", "Add it to the project's library."
            )
        else:
            text = "without the project file (.snproj), these instruments are weighted alike"
            survey.note(place.file, text, shown(name))

    def _gps(self, words: list[str], place: Place) -> bool:
        what = [word[:3] for word in words]
        if what in (["WEI", "COV"], ["WEI", "STD"]):
            self.gps_covariance = what[1] == "COV"
        elif what == ["FAC", "OFF"]:
            self.gps_factors = 1.0, 1.0, 1.0
        elif what[:1] == ["FAC"] and (len(what) == 2 or (len(what) == 4 and what[2] == "VER")):
            level, up = (plain_number(words[i], "factor", place) for i in (1, -1))
            self.set_gps_factors(level, up, place)
        else:
            return False
        return True

    def set_gps_factors(self, level: float, up: float, place: Place) -> None:
        if not 1e-6 < min(level, up) <= max(level, up) < 1e6:
            raise place.error("the GPS factor is out of range", "Give a positive number.")
        self.gps_factors = level, level, up
