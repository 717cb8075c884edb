"""The words that tables use for their columns, without case, spaces or punctuation."""

import re

from geocov.client.importer import records

_SD = "sd sigma σ stdev stddev std standarddeviation"
_EAST = "e east easting eastings rechtswert"
_NORTH = "n north northing northings hochwert"
_HEIGHT = "z h height elevation elev el ht rl reducedlevel alt altitude orthometricheight höhe"
# A field book has a column for each of these. See `headers._settle` for the less certain ones.
_MEASURES = {
    "direction": "direction dir hz reading ha hzangle hcr horizontalcircle horizontaldirection",
    "angle": "angle horizontalangle angleright ar",
    "azimuth": "azimuth az azi bearing",
    "distance": "distance dist length",  # on the slope, if a zenith angle stands beside it
    "horizontal_distance": "hd horizontaldistance hdist hordist horizdist horizontaldist",
    "slope_distance": "slopedistance slopedist sdist sdistance sldist",
    "zenith": "zenith zenithangle zenithdistance zangle za ze zd zen",
    "vertical": "v va vz vangle verticalangle vertangle vcr",  # from the zenith, if it looks so
    "inclination": "inclination elevationangle altitudeangle",
    "height_difference": "heightdifference heightdiff dh deltah δh hdiff elevdiff "
    "elevationdifference leveldifference",
    "vertical_distance": "vd verticaldistance vdist",  # from the instrument to the prism
    **{f"baseline_{axis}": f"baseline{axis} d{axis} delta{axis} δ{axis}" for axis in "xyz"},
}
MEASURED = tuple(_MEASURES)
KIND_OF = {"horizontal_distance": "distance", "vertical_distance": "height_difference"}
KIND_OF |= {"vertical": "zenith", "inclination": "zenith"}
COVARIANCES = ("xx", "yy", "zz", "xy", "xz", "yz")
CENTRINGS = ("instrument_centring", "target_centring", "vertical_centring")
_ROW_KINDS = ("offset", "chainage", *records.CONDITIONS, *records.DIFFERENCES, *records.POSITIONS)


def _sd_of(names: str) -> str:
    return " ".join(f"{sd}{name} {name}{sd}" for sd in _SD.split() for name in names.split())


def _lookup(fields: dict[str, str]) -> dict[str, str]:
    return {spelling: name for name, spellings in fields.items() for spelling in spellings.split()}


def _covariances(parts: tuple[str, ...]) -> dict[str, str]:
    return {part: f"{part} cov{part} c{part}" for part in parts}


POINT_FIELDS = _lookup(
    {
        "network": "network",
        "name": "name point pointname pointid pointno pointnumber pt ptid ptno pnt p",
        "alias": "id no nr number station stn label",  # the name, if there is no better column
        "x": "x xcoord xcoordinate",
        "y": "y ycoord ycoordinate",
        "east": _EAST,
        "north": _NORTH,
        "longitude": "lon long lng longitude",
        "latitude": "lat latitude",
        "height": _HEIGHT,
        "ellipsoidal_height": "ellipsoidalheight ellipsoidheight ellipsoidalh ellheight ellh hae "
        "ellipsoidalelevation ellipsoidelevation",
        "geom": "geom geometry wkt",
        "srid": "srid epsg",
        "unit": "unit units",
        "role": "role",
        "height_role": "heightrole",
        "status": "status type",  # a role, or a remark of the user's own
        "fixed": "fixed fix isfixed control",
        "description": "description",
        "sd": _SD,
        "sd_x": f"sx {_sd_of('x')}",
        "sd_y": f"sy {_sd_of('y')}",
        "sd_east": f"se {_sd_of(_EAST)}",
        "sd_north": f"sn {_sd_of(_NORTH)}",
        "height_sd": f"sz {_sd_of('z height elevation elev u up')}",
        "rho": "rho correlation",
        "cov": "cov covariance",
        **_covariances(("xx", "xy", "yy")),
    }
)
OBSERVATION_FIELDS = _lookup(
    {
        "network": "network",
        "id": "id",
        "kind": "kind type obstype observationtype",
        "station": "station from at stn standpoint occupied frompoint fromid",
        "target": "target to foresight fs topoint toid",
        "alias": "point pt pointid pointno ptid",  # the target, if there is no better column
        "backsight": "backsight bs back",
        "set_name": "setname set setid setno round",
        "setup": "setup setupid setupno occupation",
        "face": "face",
        "value": "value val observed measured measurement",
        "sd": _SD,
        "unit": "unit units",
        "angle_unit": "angleunit angleunits angularunit angularunits",
        "length_unit": "distanceunit distanceunits lengthunit lengthunits linearunit linearunits",
        "sd_unit": _sd_of("unit"),
        "enabled": "enabled use used active",
        "held": "held hold fixed",
        "instrument_height": "instrumentheight heightofinstrument instheight hi ih fromdh",
        "target_height": "targetheight heightoftarget prismheight reflectorheight rodheight "
        "ht th hr rh todh",
        **{name: f"{name[:-9]}centring {name[:-9]}centering" for name in CENTRINGS},
        **_MEASURES,
        **{f"{kind}_sd": _sd_of(names) for kind, names in _MEASURES.items()},
        **_covariances(COVARIANCES),
    }
)
CORRELATION_FIELDS = {name: name for name in ("network", "a", "b", "correlation")}
KINDS = _lookup({kind: kind.replace("_", "") for kind in _ROW_KINDS} | _MEASURES)
FACES = _lookup({"1": "1 i f1 face1 l fl left d direct", "2": "2 ii f2 face2 r fr right reverse"})

# A title with one of these words says how other numbers are to be read.
QUALIFIER = re.compile(
    r"\b(units?|feet|foot|ft|usft|inch\w*|yards?|chains?|links|gons?|grads?|mils?|slope|slant"
    r"|grid|ground|magnetic|declination|west|south|ellips\w*|geoid\w*|antenna|scale|factor|ppm"
    r"|offsets?|eccentric\w*|prism\w*|const|constant|corr|correction"
    r"|face|lage|left|reverse|deflection"
    r"|ccw|\w*clockwise|weights?|variance|confidence|accuracy|sd|sigma|stdev|std)\b"
)
# Such a column changes nothing, though it may hold fractions or any word.
REMARK = re.compile(
    r"\b(dates?|datum|fecha|data|day|time\w*|(uhr)?zeit|heure|hora|epoch|duration|surveyed"
    r"|codes?|feature|layer|desc\w*|notes?|remarks?|remarques?|comment\w*|bemerkung\w*|notiz"
    r"|operator|observer|surveyor|initials|by|crew|job|project|file|book|page|photo|source|cost"
    r"|country|state|class|order|version|firmware|serial|fid|depth|chainage"
    r"|weather|temp|temperature?|pressure|humidity|wind"
    r"|quality|[hv]?rms|[phvg]dop|residuals?|redundancy|adjusted)\b"
    r"|^(w|mdb|instrument|line)$"
)
# With one of these words as well, a qualifier only names equipment or a place.
LABEL = re.compile(r"\b(type|model|name|class|cover|ref|square)\b")
HEIGHT_WORD = re.compile(r"\b(heights?|ht|h|z|elev\w*|level|alt\w*|geoid\w*)\b")
