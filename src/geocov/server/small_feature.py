"""A quick way to measure everyday features. Whatever is unusual or wrong takes the general one."""

from functools import lru_cache
from math import hypot
from operator import le, mul
from struct import Struct

from geocov.engine.cov import MAX_VARIANCE
from geocov.engine.propagate.interpolation import OFF_VARIANCE
from geocov.engine.propagate.small import Numbers, PathError, may_be_derived
from geocov.engine.propagate.surplus import MARK
from geocov.engine.shapes import COLLECTION, MULTIPOINT
from geocov.server.codec import MAX_COORDINATE

MAX_BYTES = 3000
# A bias of this many sd leaves the first-order sd in force.
MAX_BIAS = 0.25
_HEADER, _ENTRY = 20, 56  # of array_send(cov[])
_NOTE = _HEADER + 21  # where the first xx has its mark, if it has a noted surplus
_SRID_FLAG = 0x20


@lru_cache(maxsize=MAX_BYTES // 16)
def _coordinates(vertices: int) -> Struct:
    return Struct(f"<{2 * vertices}d")


@lru_cache(maxsize=MAX_BYTES // 16)
def _entries(count: int) -> Struct:
    return Struct(f">{_HEADER}x" + "16xd8xd8xd" * count)


def paths_of(geom: bytes, kinds: tuple[int, ...]) -> list[tuple[float, ...]]:
    """x1, y1, x2, y2 ... of each path in 2D EWKB of some kinds; none for anything else."""
    if geom[4] & ~_SRID_FLAG or len(geom) > MAX_BYTES:
        return []
    at, parts, paths = 9 if geom[4] else 5, 1, []
    multi = MULTIPOINT <= geom[1] <= COLLECTION
    if multi:
        parts, at = int.from_bytes(geom[at : at + 4], "little"), at + 4
    for _ in range(parts):
        kind, count = geom[at + 1 if multi else 1], 1
        at += 5 * multi
        if kind not in kinds:
            return []
        if kind == 3:
            count, at = geom[at], at + 4  # MAX_BYTES leaves room for one byte of each count
        for _ in range(count):
            size = geom[at]
            if size < kind:
                return []
            paths.append(_coordinates(size).unpack_from(geom, at + 4))
            at += 4 + 16 * size
    return paths


@lru_cache(maxsize=256)  # a layer from one source repeats one array for each vertex count
def columns_of(cov: bytes, vertices: int) -> tuple[Numbers, Numbers, Numbers, bool] | None:
    """xx, xy and yy for each vertex, and whether they are all much the same."""
    count = int.from_bytes(cov[12:16], "big")
    if count not in (1, vertices) or len(cov) != _HEADER + count * _ENTRY:
        return None
    if MARK in cov and any(cov.startswith(MARK, at) for at in range(_NOTE, len(cov), _ENTRY)):
        return None
    values = _entries(count).unpack_from(cov) * (vertices // count)
    xx, xy, yy = values[0::3], values[1::3], values[2::3]
    if not hypot(*values) <= MAX_VARIANCE:
        return None
    a, b, c = sorted(xx), sorted(xy), sorted(yy)  # quicker than min and max
    if a[0] < 0 or c[0] < 0:
        return None
    if max(-b[0], b[-1]) ** 2 > a[0] * c[0] and not all(
        map(le, map(mul, xy, xy), map(mul, xx, yy))
    ):
        return None
    spread = max(a[-1] - a[0], b[-1] - b[0], c[-1] - c[0])
    return xx, xy, yy, spread <= OFF_VARIANCE * max(a[0], c[0])


def quick_sd(geom: bytes, cov: bytes, kinds: tuple[int, ...], term: PathError) -> float | None:
    """The sd of a measure, from EWKB and array_send's bytes; None if this way does not apply."""
    paths = paths_of(geom, kinds)
    if not paths or len(cov) > 4 * MAX_BYTES:
        return None
    columns = columns_of(cov, sum(map(len, paths)) // 2)
    if columns is None:
        return None
    xx, xy, yy, alike = columns
    variance, bias, first, distinct = 0.0, 0.0, 0, 0
    seen: set[complex] = set()
    for path in paths:
        x, y, last = path[0::2], path[1::2], first + len(path) // 2 - 1
        closed = x[0] == x[-1] and y[0] == y[-1]
        distinct += len(x) - closed
        seen.update(map(complex, x, y))
        if len(seen) != distinct or not hypot(*path) < MAX_COORDINATE:
            return None
        if len(x) < 2 + 2 * closed:
            return None
        if closed and (xx[first] != xx[last] or xy[first] != xy[last] or yy[first] != yy[last]):
            return None
        given = x, y, xx[first:], xy[first:], yy[first:]
        if not alike and may_be_derived(*given):
            return None
        added = term(*given)
        variance, bias, first = variance + added[0], bias + added[1], last + 1
    sd: float = max(variance, 0.0) ** 0.5
    return sd if bias <= MAX_BIAS * sd else None
