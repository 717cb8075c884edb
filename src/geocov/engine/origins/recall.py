"""The origins of stored vertices, from their records and from what their places show.

See docs/methods/origins.md.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geocov.engine.cov import Bools, Floats, Ints
from geocov.engine.linework import distinct_vertices
from geocov.engine.origins.lookup import NONE, Matches, rounded_from
from geocov.engine.origins.measure import OriginErrors
from geocov.engine.origins.measurements import NO_GROUP, Group, Measurements, place_key
from geocov.engine.origins.records import Records
from geocov.engine.origins.terms import Origins
from geocov.engine.propagate.cut_edges import CutEdges
from geocov.engine.propagate.interpolation import Interpolation, find_interpolation
from geocov.engine.shapes import Shapes
from geocov.engine.space import Space
from geocov.engine.tables import flagged


class Recalled(NamedTuple):
    origins: Origins
    ids: Ints  # of each vertex; that of a plain measurement is its own number
    recorded: Bools  # which vertices have terms on record


def recall(
    xy: Floats,
    cov: Floats,
    source: Ints,
    sources: Sequence[Group],
    records: Records,
    matches: Matches,
    groups: Mapping[str, Group],
    space: Space,
) -> Recalled:
    """A vertex without terms on record is a measurement of its source, or a rounded copy of one.

    `source` is each vertex's place among `sources`, or NO_GROUP; `groups` are those that the
    records name.
    """
    found = np.flatnonzero(matches.record != NONE)
    has_terms = records.counts[matches.record[found]] > 0
    key, measured, derived = place_key(xy), found[~has_terms], found[has_terms]
    key[measured] = records.vertices["key"][matches.record[measured]]

    unknown = np.flatnonzero(matches.record == NONE)
    copy, original = rounded_from(xy[unknown], cov[unknown], xy, cov, space)
    for _ in range(2):  # the original may itself have been rounded, more finely
        key[unknown[copy]] = key[original]

    recorded = flagged(len(xy), derived)
    group = np.where(recorded, NO_GROUP, source)
    measurements = Measurements(key, group, np.zeros(len(xy), np.int64), xy)
    origins, ids = Origins.of_measurements(cov, measurements, sources), np.arange(len(xy))
    if len(derived):
        used, row = np.unique(matches.record[derived], return_inverse=True)
        origins = origins.joined(records.take(used).origins(groups, space))
        ids[derived] = origins.fitted(len(xy) + row, cov[derived], ~matches.same_cov[derived])
    return Recalled(origins, ids, recorded)


def are_unrelated(xy: Floats, records: Records, matches: Matches) -> bool:
    """Whether the records show that distinct vertices have no measurement or group in common."""
    key, first = np.unique(place_key(xy), return_index=True)
    record = matches.record[first]
    found = records.take(record[record != NONE])
    measured = found.vertices["key"][found.counts == 0]
    keys = np.concatenate([key[record == NONE], measured, found.terms["key"]])
    return bool((found.terms["group"] == NO_GROUP).all()) and len(np.unique(keys)) == len(keys)


def with_interpolation(
    recalled: Recalled, shapes: Shapes, cov: Floats, space: Space, for_sizes: bool = False
) -> tuple[Recalled, Interpolation]:
    """Lets vertices that an edit put on an edge err with its ends, unless they are on record.

    Also returns the shapes' outline for a measure, in which nothing is left to interpolate.
    """
    origins, ids, recorded = recalled
    nodes = distinct_vertices(shapes.xy, cov)
    found = find_interpolation(shapes, nodes, space.geographic)
    found = found.for_sizes() if for_sizes else found
    new = found.derived[~recorded[nodes.best[found.derived]]]
    if len(new):
        row, measured, weight = found.terms(new, OriginErrors(origins, ids[nodes.best]))
        of_node = np.full(len(nodes.xy), NONE)
        of_node[new] = origins.sums(row, ids[nodes.best[measured]], weight)
        ids = np.where((of_node[nodes.of_vertex] == NONE) | recorded, ids, of_node[nodes.of_vertex])
    own = np.arange(len(nodes.xy))
    found = replace(
        found, ends=np.column_stack([own, own]), t=np.zeros(len(own)), cut=CutEdges.none()
    )
    return Recalled(origins, ids, recorded), found
