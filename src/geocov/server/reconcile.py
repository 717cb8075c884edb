"""reconcile_layer."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geocov.engine.cov import Floats, Ints
from geocov.engine.draft import ShapeConflict
from geocov.engine.errors import InputError
from geocov.engine.origins.recorder import LayerVertices
from geocov.engine.origins.records import Records
from geocov.engine.progress import begin_part
from geocov.engine.reconcile.features import Features
from geocov.engine.reconcile.layer import Outcome, reconcile_layers
from geocov.engine.reconcile.report.conflicts import BoundaryConflict
from geocov.engine.reconcile.rules import JoinRules
from geocov.engine.shapes import POINT, POLYGON, Shapes, offsets
from geocov.engine.tiles.repeats import SeamRecords
from geocov.engine.tiles.tiling import Tiling
from geocov.server import origin_store, wkb
from geocov.server.database import query
from geocov.server.run_rows import StoredRows, layer_in_lots
from geocov.server.runs import LayerRun, RunRows
from geocov.server.spool import Spool

# The engine takes up to 8 kB a vertex, so a tile with its margin stays under 1.5 GB.
TILE_VERTICES = 150_000
TILE_SETTING = "geocov.tile_vertices"


class _Proposal(NamedTuple):
    """All that is to be written for some of the features."""

    changed: Ints
    shapes: Shapes
    cov: Floats
    shifts: Floats
    records: list[tuple[int, Records]]
    conflicts: list[BoundaryConflict]


def _tile_vertices() -> int:
    (row,) = query("SELECT current_setting($1, true) AS given", ("text", TILE_SETTING))
    given = row["given"] or str(TILE_VERTICES)
    if not (given.isdecimal() and 0 < len(given.lstrip("0")) < 16):
        raise InputError(
            f"{TILE_SETTING} is {given!r}, which is not a number of vertices",
            f"SET it to a whole number from 1, or RESET it for {TILE_VERTICES}.",
        )
    return int(given)


def _places(conflicts: list[BoundaryConflict], srid: int) -> list[bytes]:
    rings = [ring for each in conflicts for ring in each.rings]
    path_start = offsets(np.array([len(ring) for ring in rings]))
    part_start = offsets(np.array([len(each.rings) for each in conflicts]))
    kind = np.where(np.diff(path_start[part_start]) == 1, POINT, POLYGON)
    xy, each, no = np.concatenate(rings), np.arange(len(kind) + 1), np.zeros(len(kind), bool)
    zm = np.full_like(xy, np.nan)
    return wkb.encode(Shapes(xy, zm, path_start, part_start, each, kind, kind, no, no, srid))


def _listed(
    run: LayerRun, rows: StoredRows, conflicts: list[BoundaryConflict]
) -> list[ShapeConflict]:
    """The conflicts that meet the run's area, each under the first movable row that it concerns."""
    listed: list[ShapeConflict] = []
    named = {k for each in conflicts for k in each.features}
    oid = {k: int(rows.layer[k]) for k in named}
    layer = {k: run.names[oid[k]] for k in named}
    # Whoever may read a conflict's row need not be allowed to know of the others.
    (found,) = query(
        "SELECT ARRAY(SELECT oid::bigint FROM pg_catalog.pg_class"
        " WHERE oid = ANY ($1::oid[]) AND relrowsecurity) AS guarded",
        ("bigint[]", list(run.names)),
    )
    guarded = found["guarded"]
    for conflict, place in zip(conflicts, _places(conflicts, rows.shapes.srid), strict=True):
        run.poll("listing conflicts", len(listed) / len(conflicts))
        first, *others = sorted(
            conflict.features, key=lambda k: (oid[k] in run.hold, layer[k], rows.keys[k])
        )
        names = [f"{layer[k]} {rows.keys[k]}" for k in others[:5] if oid[k] not in guarded]
        names += ["others"] * (len(others) > len(names))
        reason = f"{conflict.reason}; with {', '.join(names)}" if names else conflict.reason
        listed.append(ShapeConflict(first, conflict.kind, reason, place))
    if run.area is None or not listed:
        return listed
    inside = query(
        "SELECT ST_Intersects($1, ST_SetSRID(ST_GeomFromEWKB(unnest($2)), ST_SRID($1))) AS yes",
        ("geometry", run.area),
        ("bytea[]", [each.place for each in listed]),
    )
    return [each for each, row in zip(listed, inside, strict=True) if row["yes"]]


class _Reconciliation:
    def __init__(self, run: LayerRun, rows: StoredRows) -> None:
        self.run, self.rows = run, rows
        self.rules = JoinRules(run.tolerance, run.options)
        self.extent = np.array([rows.shapes.xy.min(axis=0), rows.shapes.xy.max(axis=0)])
        self.loaded: RunRows

    def _features(self, some: StoredRows) -> Features:
        run = self.run
        rows = self.loaded = run.unpacked(some, self.extent)
        return replace(
            Features.of(rows.shapes, rows.cov, rows.space.geographic, rows.origins),
            layer=np.searchsorted(sorted(run.names), rows.layer),
            held=rows.held,
            generalization=rows.generalization,
            outside=~run.inside(rows.shapes.xy),
        )

    def _proposals(self, outcomes: Iterable[Outcome]) -> Iterator[_Proposal]:
        """For outcomes of the features that were loaded last."""
        for changed, new, origins, conflicts in outcomes:
            layer = self.rows.layer[changed][new.shapes.vertex_shape]
            results = LayerVertices(layer, new.shapes.xy, new.cov, new.origin_id)
            records = [] if self.run.dry_run else self.loaded.known.records(results, origins)
            yield _Proposal(changed, replace(new.shapes), new.cov, new.shifts, records, conflicts)

    def _write(self, proposal: _Proposal) -> None:
        run, rows = self.run, self.rows
        for layer, records in proposal.records:
            origin_store.record(layer, rows.shapes.srid, records, run.id)
        run.propose(rows, proposal.changed, proposal.shapes, proposal.cov, proposal.shifts)
        self._report(proposal.conflicts)

    def _report(self, conflicts: list[BoundaryConflict]) -> None:
        if conflicts:
            self.run.report(self.rows, _listed(self.run, self.rows, conflicts))

    def in_one_piece(self) -> None:
        run, features = self.run, self._features(self.rows)
        outcomes = reconcile_layers(features, self.rules, run.find_faults, run.poll)
        for proposal in self._proposals(outcomes):
            self._write(proposal)

    def in_tiles(self, most: int) -> None:
        """Nothing is written until all tiles agree, so none sees the origins of another."""
        run, rows = self.run, self.rows
        begin_part(run.poll, 0.02)
        tiling = Tiling(
            rows.packed,
            lambda window: self._features(rows.take(window)),
            self.rules,
            most,
            run.find_faults,
            run.poll,
        )
        with closing(Spool[list[_Proposal]]()) as spool:
            for tile, outcomes in tiling.results():
                spool.put(tile, list(self._proposals(outcomes)))
            seams = SeamRecords()
            for done, proposals in enumerate(spool):
                begin_part(run.poll, 1 / (len(spool) - done))
                for each in proposals:
                    self._write(each._replace(records=seams.without_repeats(each.records)))
        self._report(tiling.gaps())


def reconcile_layer(run_id: int) -> int:
    run, most = LayerRun(run_id), _tile_vertices()
    rows = run.stored(list(run.names), run.area, layer_in_lots)
    movable = np.repeat(~np.isin(rows.layer, run.hold), np.diff(rows.shapes.shape_start))
    movable &= np.diff(rows.shapes.part_start) > 0
    if movable.any() and (rows.shapes.part_kind[movable] == POINT).all():
        raise InputError(
            f"{run.names[run.layers[0]]} holds points, which have no boundary",
            "Join points with geocov.snap_layer.",
        )
    if len(rows.shapes.xy) > most:
        _Reconciliation(run, rows).in_tiles(most)
    elif rows.keys:
        _Reconciliation(run, rows).in_one_piece()
    return run_id
