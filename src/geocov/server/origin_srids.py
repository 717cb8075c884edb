"""Records of origins in another SRID than their own."""

import numpy as np
import plpy

from geocov.engine.cov import Floats, is_exact
from geocov.engine.origins import lookup
from geocov.engine.origins.lookup import Standing
from geocov.engine.origins.records import Records, as_block, unpack
from geocov.engine.shapes import LINE, Shapes
from geocov.engine.space import Space
from geocov.engine.tables import appended, taken
from geocov.server import codec, origin_store, wkb
from geocov.server.database import query

# So many of a run's vertices show whether another SRID has records in its region.
PROBES = 1000


def space_of(srid: int) -> Space:
    (row,) = query("SELECT geocov._srid_is_geographic($1) AS yes", ("integer", srid))
    return Space(row["yes"])


def _in_srid(xy: Floats, cov: Floats, old: int, new: int) -> tuple[Floats, Floats]:
    """Vertices and their covariances, to the last bit as transform_layer leaves them."""
    (literal,), _ = codec.write_cov_arrays(cov, np.array([0, len(cov)]))
    (row,) = query(
        "SELECT ST_AsEWKB(geom, 'NDR') AS geom, array_send(cov) AS cov"
        " FROM geocov._in_srid(ST_Points(ST_GeomFromEWKB($1)), $2::geocov.cov[], $3)",
        ("bytea", wkb.encode(Shapes.of_path(LINE, xy, old))[0]),
        ("text", literal),
        ("integer", new),
    )
    return wkb.decode(row["geom"], "geom").xy, codec.read_covs(row["cov"], len(xy))


def transformed(records: Records, old: int, new: int) -> Records:
    xy, cov, spaces = (
        records.xy,
        records.cov(np.arange(len(records))),
        (space_of(old), space_of(new)),
    )
    if old == 0:  # the coordinates only gain a meaning
        spaces = spaces[1], spaces[1]
    steps = [spaces[0].move(xy, np.zeros_like(xy) + step) for step in np.eye(2)]
    moved, covs = _in_srid(np.vstack([xy, *steps]), np.tile(cov, (3, 1)), old, new)
    there, east, north = np.split(moved, 3)
    jacobian = np.stack([spaces[1].offset(there, east), spaces[1].offset(there, north)], axis=-1)
    return records.moved(there, jacobian, covs[: len(xy)])


def _places_in(xy: Floats, old: int, new: int) -> Floats:
    """None of them if the other system cannot show them all."""
    try:
        (row,) = query(
            "SELECT ST_AsEWKB(ST_Transform(ST_Points(ST_GeomFromEWKB($1)), $2), 'NDR') AS geom",
            ("bytea", wkb.encode(Shapes.of_path(LINE, np.vstack([xy, xy[:1]]), old))[0]),
            ("integer", new),
        )
    except plpy.spiexceptions.InternalError:
        return xy[:0]
    there = wkb.decode(row["geom"], "geom").xy
    return there if (np.abs(there) < codec.MAX_COORDINATE).all() else xy[:0]


def _from_srid(
    xy: Floats, layers: list[int], srid: int, other: int
) -> tuple[Records, Standing] | None:
    """The records in another SRID that some vertices may be reprojected copies of."""
    space, rows = space_of(other), []
    for some in xy[:: len(xy) // PROBES + 1], xy:
        if not len(there := _places_in(some, srid, other)):
            return None
        margin = 1 / space.scale(there[:1])[0]
        box = np.hstack([there.min(axis=0) - margin, there.max(axis=0) + margin])
        if not (rows := origin_store.blocks_within(other, box[None])):
            return None
    records, standing = origin_store.usable(rows, layers)
    if not len(records):
        return None
    from geocov.engine.origins.upkeep import Needs  # imports scipy

    needs = Needs(records, space)
    needs.add(there)
    if not len(chosen := np.flatnonzero(needs.found & standing.open)):
        return None
    return transformed(records.take(chosen), other, srid), taken(standing, chosen)


def with_other_srids(
    records: Records,
    standing: Standing,
    matches: lookup.Matches,
    xy: Floats,
    cov: Floats,
    layers: list[int],
    srid: int,
) -> tuple[Records, Standing]:
    """Followed by the records from other SRIDs for those vertices that have none in their own."""
    others = [each for each in origin_store.srids_of_layers() if srid and each not in (0, srid)]
    for other in others:
        unknown = xy[(matches.record == lookup.NONE) & ~is_exact(cov)]
        if len(unknown) and (more := _from_srid(unknown, layers, srid, other)):
            records = unpack([as_block(records), as_block(more[0])])[0]
            standing = appended(standing, *more[1])
    return records, standing
