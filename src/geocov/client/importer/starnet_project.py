"""Reads a Star*Net project file: the mode that its data files start in, and its instruments."""

import math

from geocov.client.importer.instrument import Instrument
from geocov.client.importer.records import Place, Survey, shown, unknown_record
from geocov.client.importer.starnet_options import StarnetMode
from geocov.client.importer.text import lines
from geocov.client.importer.values import normal, plain_number

_PROJECT_OFF = ("geoid_modeling", "vert_defl_modeling", "gps_centering", "gps_transformations")
_ANGLE_SDS = ("direction", "angle", "azimuth", "zenith")
_CENTRINGS = ("instrument", "target", "vertical")


def is_starnet_project(head: str) -> bool:
    return head.lstrip().upper().startswith("*STAR*NET") or "\nadjustment_type" in head


class _Section:
    """The lines of a part of the project file: a key, blanks, a value. Lengths are metres."""

    def __init__(self) -> None:
        self.values: dict[str, tuple[str, Place]] = {}

    def text(self, key: str, default: str = "") -> str:
        return self.values[key][0] if key in self.values else default

    def number(self, key: str, default: float = 0.0) -> float:
        return (
            plain_number(self.values[key][0], key, self.values[key][1])
            if key in self.values
            else default
        )

    def require(self, key: str, holds: bool) -> None:
        if not holds:
            text, place = self.values[key]
            raise unknown_record(f"the setting {key} {shown(text)}", place)

    def instrument(self, unit: float) -> Instrument:
        sds = {kind: (self.number(f"{kind}_std_err") / 3600, 0.0) for kind in _ANGLE_SDS}
        sds["distance"] = self.number("distance_std_err") / unit, self.number("edm_ppm")
        rise = self.number("delta_elev_std_err") / unit, self.number("delta_elev_ppm")
        sds["height_difference"] = rise
        self.require("level_section_type", self.text("level_section_type", "LENGTH") == "LENGTH")
        sds["levelled"] = self.number("level_std_err") * math.sqrt(1000) / unit, 0.0
        a, b, c = (self.number(f"{what}_centering_error") / unit for what in _CENTRINGS)
        return Instrument({kind: sd for kind, sd in sds.items() if any(sd)}, (a, b, c))


def read_project(file: str, text: str, unit: float, survey: Survey) -> StarnetMode:
    sections: dict[str, _Section] = {}
    section = _Section()
    for place, line in lines(file, text):
        key, *value = line.split(None, 1)
        if key.startswith("["):
            section = sections.setdefault(key.strip("[]").lower(), _Section())
        elif key == "instrument_name" and value:
            section = sections["." + value[0].upper()] = _Section()
        elif value:
            section.values[key.lower()] = value[0], place
    mode = _project_mode(sections.get("adjustment", _Section()), unit, survey)
    mode.instrument = mode.library[""] = sections.get("instrument", _Section()).instrument(unit)
    for name, section in sections.items():
        if name.startswith("."):
            mode.library[name[1:]] = each = section.instrument(unit)
            each.sds = mode.instrument.sds | each.sds
    return mode


def _project_mode(project: _Section, unit: float, survey: Survey) -> StarnetMode:
    mode = StarnetMode()
    kind = project.text("adjustment_type").upper()
    mode.spatial, mode.plane_project = {"2D": False, "3D": True}.get(kind), kind == "2D"
    mode.delta = not normal(project.text("3d_input_mode", "slope")).startswith("slope")
    mode.west_positive = not project.number("longitude_convention")
    for key in ("linear_units", "angle_output_units"):
        project.require(key, key not in project.values or mode.set_unit(project.text(key)))
    for key in ("coordinate_order", "angle_station_order"):
        project.require(key, key not in project.values or mode.set_order(project.text(key)))
    for key in _PROJECT_OFF:
        project.require(key, not project.number(key))
    if project.number("gps_factor"):
        level, apart = project.number("gps_factor_horiz", 1), project.number("gps_factor_alt_vert")
        up = project.number("gps_factor_vert", 1) if apart else level
        mode.set_gps_factors(level, up, project.values["gps_factor"][1])
    if "index_of_refraction" in project.values:
        mode.refraction = 2 * project.number("index_of_refraction")  # Star*Net's is half of k
    settings = {}
    if project.number("local_or_grid_adjustment"):
        name = shown(project.text("coordinate_system_name"))
        survey.needs_srid[f"the project's {name}"] = project.values["local_or_grid_adjustment"][1]
        settings["geoid_height"] = "geoid_separation", 1 / unit
        settings |= {f"vert_defl_{a}": (f"deflection_{a}", 1 / 3600) for a in ("north", "east")}
        if mode.plane_project:
            mode.project_elevation = project.number("project_elevation") / unit
    else:
        project.require("local_default_datum", project.number("local_default_datum", 1) == 1)
        mode.scale_factor = project.number("scale_factor", 1)
    for key, (column, factor) in settings.items():
        if key in project.values:
            survey.setting(column, project.number(key) * factor, project.values[key][1])
    return mode
