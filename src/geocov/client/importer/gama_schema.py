"""What the input of gama-local may hold, and its banded covariance matrices."""

import numpy as np

from geocov.client.importer.correlations import check_size
from geocov.client.importer.records import Survey, shown, unknown_record
from geocov.client.importer.values import plain_number
from geocov.client.importer.xml_elements import XmlElement
from geocov.engine.cov import Floats

KINDS = {kind: kind for kind in ("direction", "distance", "angle", "azimuth")}
KINDS |= {"s-distance": "slope_distance", "z-angle": "zenith", "dh": "height_difference"}
DEFAULT_SD = {tag: f"{tag}-stdev" for tag in KINDS}
DEFAULT_SD |= {"s-distance": "distance-stdev", "z-angle": "zenith-angle-stdev"}

_ROOTS = ("gama-local", "gama-xml")
_CHILDREN = {
    **dict.fromkeys(_ROOTS, ("network",)),
    "network": ("description", "parameters", "points-observations"),
    "points-observations": ("point", "obs", "coordinates", "height-differences", "vectors"),
    "obs": (*KINDS, "cov-mat"),
    "coordinates": ("point", "cov-mat"),
    "height-differences": ("dh", "cov-mat"),
    "vectors": ("vec", "cov-mat"),
}
_ENDS = {"from", "to", "from_dh", "to_dh"}
_ATTRIBUTES = {
    "network": {"axes-xy", "angles", "epoch"},
    "parameters": {"sigma-apr", "sigma-act", "conf-pr", "tol-abs", "algorithm", "cov-band"}
    | {"update-constrained-coordinates", "language", "encoding", "angular", "angles"}
    | {"latitude", "ellipsoid"},
    "points-observations": set(DEFAULT_SD.values()),
    "point": {"id", "x", "y", "z", "fix", "adj"},
    "obs": {"from", "orientation", "from_dh"},
    **dict.fromkeys(KINDS, _ENDS | {"val", "stdev"}),
    "angle": _ENDS | {"val", "stdev", "bs", "fs", "rs", "bs_dh", "fs_dh"},
    "dh": {"from", "to", "val", "stdev", "dist"},
    "vec": _ENDS | {"dx", "dy", "dz"},
    "cov-mat": {"dim", "band"},
}


def check_document(root: XmlElement, survey: Survey) -> None:
    if root.tag not in _ROOTS:
        raise root.place.error(
            f"the root element is {shown(root.tag)}, not gama-local",
            "Give gama-local's input file, or CSV.",
        )
    if len(root.children) > 1 and root.children[1].tag == "network":
        raise root.children[1].place.error(
            "a second <network>", "Put each network in a file of its own."
        )
    _check_children(root, survey)


def _check_children(parent: XmlElement, survey: Survey) -> None:
    if parent.tag != "cov-mat" and "".join(parent.text).strip():
        survey.note_line(parent.place, "left out text between the elements in")
    for element in parent.children:
        if element.tag not in _CHILDREN.get(parent.tag, ()):
            raise unknown_record(
                f"the element {shown(element.tag)} in <{parent.tag}>", element.place
            )
        for name in element.attributes.keys() - _ATTRIBUTES.get(element.tag, ()) - {"extern"}:
            if not name.startswith("xml"):
                raise unknown_record(
                    f"the attribute {shown(name)} of <{element.tag}>", element.place
                )
        if element.tag != "description":
            _check_children(element, survey)


def band_blocks(matrix: XmlElement, size: int) -> list[tuple[int, Floats]]:
    """The independent blocks of a <cov-mat>, each with its first row.

    The text holds the upper band, each row from its diagonal on.
    """
    place = matrix.place
    dim, band = (plain_number(matrix.get(key), key, place) for key in ("dim", "band"))
    words = "".join(matrix.text).split()
    widths = [min(int(band) + 1, size - i) for i in range(size)]
    if dim != size or band < 0 or sum(widths) != len(words):
        raise place.error(
            f"<cov-mat> (dim {dim:g}, band {band:g}, {len(words)} numbers) is for {size} rows",
            "Give one row for each observation or coordinate.",
        )
    numbers = (plain_number(word, "covariance", place) for word in words)
    rows = [[next(numbers) for _ in range(width)] for width in widths]
    if any(row[0] <= 0 for row in rows):
        raise place.error("<cov-mat> has a variance that is not positive", "Correct it.")
    blocks, start, reach = [], 0, 0
    for i, row in enumerate(rows):
        while not row[-1]:
            row.pop()
        reach = max(reach, i + len(row))
        if reach == i + 1:
            check_size(reach - start, place)
            upper = np.zeros((reach - start,) * 2)
            for j, each in enumerate(rows[start:reach]):
                upper[j, j : j + len(each)] = each
            blocks.append((start, upper + np.triu(upper, 1).T))
            start = reach
    return blocks
