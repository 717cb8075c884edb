"""A field book with no height of any point, instrument or target is a plane job.

Its zenith angles z serve only to reduce the slope distances S to the mean height of each line:
D = S sin(z − (1 − k) S sin z / 2R).
"""

import math
from collections import defaultdict
from collections.abc import Collection

from geocov.client.importer import records
from geocov.client.importer.records import Observation, Place, Survey
from geocov.engine.space import RADIUS

_REFRACTION = 0.13  # k; its whole effect is 1 mm on a sight that rises 100 m in 1 km


def reduce_to_horizontal(survey: Survey, tables: Collection[str], unit: float) -> None:
    sights: dict[Place, dict[str, Observation]] = defaultdict(dict)
    for each in survey.observations:
        if each.kind in records.NEED_HEIGHTS:
            if each.place.file not in tables or each.instrument_height or each.target_height:
                return
            sights[each.place][each.kind] = each
    paired = [sight for sight in sights.values() if len(sight) == 2]
    if not paired or any(s.keys() - {"slope_distance"} != {"zenith"} for s in sights.values()):
        return
    for sight in paired:
        slope = sight["slope_distance"]
        level_out(slope, sight["zenith"], unit)
        survey.note(slope.place.file, "with no heights, slope distances were reduced to horizontal")
    survey.leave_out([sight["zenith"] for sight in sights.values()])
    survey.made_horizontal = True


def level_out(slope: Observation, zenith: Observation, unit: float) -> None:
    """Make a slope distance the horizontal one."""
    length, z = slope.reading, math.radians(180 - abs(180 - zenith.reading))
    z -= (1 - _REFRACTION) * length * unit * math.sin(z) / (2 * RADIUS)
    tilt = length * math.cos(z) * math.radians(zenith.sd or 0.0)
    slope.kind, slope.value = "distance", length * math.sin(z)
    slope.sd = slope.sd and math.hypot(slope.sd * math.sin(z), tilt)
