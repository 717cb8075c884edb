"""A quick way to measure_feature for everyday features. Whatever is unusual takes the general."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from geocov.engine.origins import small
from geocov.engine.origins.lookup import REACH_SD, SAME_COV
from geocov.engine.origins.measurements import Group, place_key
from geocov.engine.origins.small import IndexedBlock, UsableBlock
from geocov.engine.propagate.small import may_be_derived
from geocov.engine.shapes import LINE, POLYGON
from geocov.engine.space import Space
from geocov.server import origin_store, origins
from geocov.server.codec import MAX_COORDINATE
from geocov.server.database import query
from geocov.server.measures import size_sd
from geocov.server.small_feature import MAX_BIAS, MAX_BYTES, columns_of, paths_of

# An indexed block takes about 60 kB.
CACHED_BLOCKS = 512
# Beyond this many vertices, a matrix of them all is no quick way.
MAX_VERTICES = 100

Answer = TypeVar("Answer")


class Answers:
    """What the database has told a statement, kept for as long as nothing can have changed."""

    def __init__(self) -> None:
        self._state: str | None = None
        self._known: dict[Hashable, Any] = {}

    def renew(self) -> None:
        """Any commit shows in the snapshot; a transaction that writes has no lasting state."""
        (row,) = query(
            "SELECT CASE WHEN pg_current_xact_id_if_assigned() IS NULL THEN concat_ws(' ',"
            " statement_timestamp(), pg_current_snapshot(), current_user) END AS state"
        )
        if row["state"] is None or row["state"] != self._state:
            self._state, self._known = row["state"], {}

    def ask(self, question: Callable[..., Answer], *arguments: Hashable) -> Answer:
        if (key := (question, *arguments)) not in self._known:
            self._known[key] = question(*arguments)
        answer: Answer = self._known[key]
        return answer


@lru_cache(maxsize=CACHED_BLOCKS)  # a block's records never change
def _indexed(block_id: str) -> IndexedBlock:
    return IndexedBlock(origin_store.block(block_id))


def _rights(layer_id: int, author: str, layer: int | None) -> dict[str, Any]:
    return origin_store.rights([(layer_id, author)], [layer] if layer else None)[0]


def _blocks(answers: Answers, srid: int, box: list[float], layer: int | None) -> list[UsableBlock]:
    blocks = []
    for row in origin_store.headers_within(srid, box):
        may = answers.ask(_rights, row["layer_id"], row["author"], layer)
        if may["usable"]:
            foreign, opened = may["layer"] != layer, may["open"] and not row["undone"]
            blocks.append(UsableBlock(_indexed(row["id"]), foreign, opened, may["second_hand"]))
    return blocks


def _is_stretched(srid: int) -> bool:
    return bool(query("SELECT geocov._srid_is_stretched($1) AS yes", ("integer", srid))[0]["yes"])


def _groups_at(names: frozenset[str], place: complex, srid: int) -> dict[str, Group]:
    return origins.groups_named(names, np.array([[place.real, place.imag]]), srid, Space(False))


def quick_sds(
    answers: Answers,
    wanted: list[str],
    geom: bytes,
    cov: bytes,
    source: str | None,
    layer: int | None,
) -> list[float] | None:
    """On a grid, for a source that correlates or None. Returns None if this way does not apply."""
    paths = paths_of(geom, (LINE, POLYGON))
    x, y = ([value for path in paths for value in path[axis::2]] for axis in (0, 1))
    columns = (
        columns_of(cov, len(x)) if 0 < len(x) <= MAX_VERTICES and len(cov) < 4 * MAX_BYTES else None
    )
    if columns is None or not sum(map(abs, x + y)) < MAX_COORDINATE:
        return None
    xx, xy, yy, alike = columns
    places, entries = list(map(complex, x, y)), list(zip(xx, xy, yy, strict=True))
    vertices = dict(zip(places, entries, strict=True))
    # Vertices so close that one may be the other, rounded, need the general way.
    cells = {(round(each.real * 100), round(each.imag * 100)) for each in vertices}
    if len(cells) < len(vertices) or list(map(vertices.get, places)) != entries:
        return None

    srid = int.from_bytes(geom[5:9], "little") if geom[4] else 0
    reach = REACH_SD * (max(xx) + max(yy)) ** 0.5
    box = [min(x) - reach, min(y) - reach, max(x) + reach, max(y) + reach]
    blocks, group = _blocks(answers, srid, box, layer), source and origins.SOURCE + source
    points = np.array(list(vertices)).view(np.float64).reshape(-1, 2)
    terms, recorded = [], []
    for (place, entry), key in zip(vertices.items(), place_key(points).tolist(), strict=True):
        if (found := small.terms_of(place, key, entry, group, blocks)) is None:
            return None
        terms.append(found[0])
        recorded.append(found[1])
    keys = [term.key for each in terms for term in each]
    names = frozenset(term.group for each in terms for term in each if term.group)
    if not names and len(set(keys)) == len(keys):
        return [size_sd(each, geom, cov, 0.0, False) for each in wanted]

    closed = places[0] == places[-1]
    if len(paths) > 1 or len(vertices) != len(places) - closed or len(vertices) < 2 + closed:
        return None
    if not alike and not all(recorded[i] for i in may_be_derived(x, y, xx, xy, yy)):
        return None
    stretched = answers.ask(_is_stretched, srid) if names else False
    if stretched:
        groups = _groups_at(names, complex(box[0] + box[2], box[1] + box[3]) / 2, srid)
    else:
        groups = answers.ask(_groups_at, names, 0j, srid)
    joint = small.joint_matrix(terms, groups)
    # Terms add up to another covariance once their source has been given another correlation.
    stated, own = np.add(xx, yy)[: len(terms)], joint.diagonal().reshape(-1, 2).sum(axis=1)
    if (np.abs(own - stated) > 10 * SAME_COV * stated).any():
        return None
    area, length, bias = small.size_errors(points, closed, joint)
    sds = {"area": max(area, 0.0) ** 0.5, "length": max(length, 0.0) ** 0.5}
    if not paths_of(geom, (POLYGON,)):
        sds["area"] = 0.0
    if "length" in wanted and bias > MAX_BIAS * sds["length"]:
        return None
    return [sds[each] for each in wanted]
