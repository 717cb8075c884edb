"""The radius of the Earth that Gama's parameters `latitude` and `ellipsoid` stand for."""

import math

from geocov.client.importer.records import listing, shown
from geocov.client.importer.values import DEGREES_IN, normal, plain_number, sexagesimal
from geocov.client.importer.xml_elements import XmlElement

# The semi-major axis and the inverse flattening, as closely as a radius to the metre needs them.
_ELLIPSOIDS = {
    "airy": (6_377_563, 299.32),
    "airy_mod": (6_377_340, 299.32),
    "apl1965": (6_378_137, 298.25),
    "andrae1876": (6_377_104, 300.0),
    "australian": (6_378_160, 298.25),
    "bessel": (6_377_397, 299.15),
    "bessel_nam": (6_377_484, 299.15),
    "clarke1858a": (6_378_361, 294.26),
    "clarke1858b": (6_378_558, 280.4),
    "clarke1866": (6_378_206, 294.98),
    "clarke1880": (6_378_316, 293.47),
    "clarke1880m": (6_378_249, 293.47),
    "cpm1799": (6_375_739, 334.29),
    "delambre": (6_376_428, 311.5),
    "engelis": (6_378_136, 298.26),
    "everest1830": (6_377_276, 300.8),
    "everest1848": (6_377_304, 300.8),
    "everest1856": (6_377_301, 300.8),
    "everest1869": (6_377_296, 300.8),
    "everest_ss": (6_377_299, 300.8),
    "fisher1960": (6_378_166, 298.3),
    "fisher1960m": (6_378_155, 298.3),
    "fischer1968": (6_378_150, 298.3),
    "grs67": (6_378_160, 298.25),
    "grs80": (6_378_137, 298.26),
    "hayford": (6_378_388, 297.0),
    "helmert": (6_378_200, 298.3),
    "hough": (6_378_270, 297.0),
    "iau76": (6_378_140, 298.26),
    "international": (6_378_388, 297.0),
    "kaula": (6_378_163, 298.24),
    "krassovski": (6_378_245, 298.3),
    "lerch": (6_378_139, 298.26),
    "mprts": (6_397_300, 191.0),
    "mercury": (6_378_166, 298.3),
    "merit": (6_378_137, 298.26),
    "new_intl": (6_378_158, 298.25),
    "nwl1965": (6_378_145, 298.25),
    "plessis": (6_376_523, 308.64),
    "se_asia": (6_378_155, 298.3),
    "sgs85": (6_378_136, 298.26),
    "schott": (6_378_157, 304.5),
    "sa1969": (6_378_160, 298.25),
    "walbeck": (6_376_896, 302.78),
    "wgs60": (6_378_165, 298.3),
    "wgs66": (6_378_145, 298.25),
    "wgs72": (6_378_135, 298.26),
    "wgs84": (6_378_137, 298.26),
}


def mean_radius(parameters: XmlElement) -> float:
    """Gauss's √(MN). The defaults are Gama's: WGS 84, at 50 gon."""
    place, name = parameters.place, parameters.get("ellipsoid").lower() or "wgs84"
    if name not in _ELLIPSOIDS:
        raise place.error(
            f"unknown ellipsoid {shown(name)}", f"Use one of {listing(list(_ELLIPSOIDS), 50)}."
        )
    text = parameters.get("latitude") or "50"
    degrees = sexagesimal(normal(text), place)
    if degrees is None:
        degrees = plain_number(text, "latitude", place) * DEGREES_IN["gon"]
    if abs(degrees) > 90:
        raise place.error(f"{shown(text)} is no latitude", "Give it in gon, or like 49-30-00.")
    axis, inverse_flattening = _ELLIPSOIDS[name]
    e2 = (2 - 1 / inverse_flattening) / inverse_flattening
    return axis * math.sqrt(1 - e2) / (1 - e2 * math.sin(math.radians(degrees)) ** 2)
