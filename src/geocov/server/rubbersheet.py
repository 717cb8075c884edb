"""rubbersheet_layer, and the same sheet for later data."""

import io
from functools import lru_cache, partial
from typing import Any

import numpy as np

from geocov.engine.cov import Bools, Floats, major_variance
from geocov.engine.draft import Draft
from geocov.engine.errors import InputError
from geocov.engine.origins.measurements import Group
from geocov.engine.origins.terms import Origins
from geocov.engine.shapes import LINE
from geocov.engine.sheet.collocation import TRENDS, squared
from geocov.engine.sheet.control import Control, MapVertices, sheet_for
from geocov.engine.sheet.layer import Sheeting
from geocov.engine.sheet.placed import PlacedSheet, SheetGroup, SheetRecord
from geocov.engine.sheet.residual_error import ROUND
from geocov.engine.tables import flagged
from geocov.server import codec
from geocov.server.database import poller, query
from geocov.server.measures import read_bounded
from geocov.server.origins import stored_group
from geocov.server.runs import LayerRun, RunRows
from geocov.server.surroundings import read_around


def propose(run_id: int, table: int, has_links: bool) -> int:
    """`table` holds the links or the reference. It is among the run's held layers if registered."""
    run = LayerRun(run_id)
    features = run.read_layers(run.layers, run.area)
    if not features.keys:
        return run_id
    control, keys = _read_control(run, features, int(table), has_links)
    vertices = _vertices(features, run.inside(features.shapes.xy))
    reprojected = partial(_control_in, features.shapes.srid)
    record, free = sheet_for(vertices, control, run.tolerance, run.poll, reprojected)
    if record is None:
        return run_id

    def make_group(model: bytes) -> Group:
        return SheetGroup("sheet", model, run.poll) if run.dry_run else stored_group("sheet", model)

    placed = PlacedSheet(record, run.poll)
    if run.area is not None and free.any():
        nodes, reached = vertices.nodes, placed.move(vertices.nodes.xy[free]).xy
        features = read_around(run, features, free[nodes.of_vertex], reached)
        known, node = nodes.find(features.shapes.xy)
        vertices = _vertices(features, flagged(len(known), np.flatnonzero(known)[free[node]]))
        free = vertices.free
    sheeting = Sheeting(vertices, free, placed, control, run.poll)
    draft, conflicts = sheeting.run(
        features.layer, make_group, run.find_faults, run.options.keep_shape
    )
    run.propose_draft(features, draft)
    run.report(features, conflicts)
    _describe(run, placed, [keys[i] for i in control.shape[record.control].tolist()], features)
    return run_id


def _vertices(features: RunRows, inside: Bools) -> MapVertices:
    draft = Draft.of(features.shapes, features.cov, features.space, features.origins)
    return MapVertices(draft, inside)


def _read_control(
    run: LayerRun, features: RunRows, table: int, has_links: bool
) -> tuple[Control, list[str]]:
    """Every link counts wherever it lies, and a reference within the run's area."""
    region = None if has_links else run.area
    if table in run.hold:
        rows, name = run.read_layers([table], region), run.names[table]
        shapes, origins, keys = rows.shapes, rows.origins, rows.keys
    else:
        (row,) = query(
            "SELECT *, $1::oid::regclass::text AS name FROM geocov._read_control($1::oid, $2)",
            ("bigint", table),
            ("geometry", region),
        )
        name, keys = row["name"], row["keys"] or []
        shapes = codec.read_shapes(row["geoms"] or b"", name)
        origins = Origins.independent(shapes.xy, np.zeros((len(shapes.xy), 3)))
    if not keys:
        if region:
            hint = "Widen the area to take in some control, or give links, which count anywhere."
            raise InputError(f"{name} has no geometry in it within the area", hint)
        raise InputError(f"{name} has no geometry in it", "Load the control first.")
    codec.common_srid(**{run.names[run.layers[0]]: features.shapes, name: shapes})
    features.space.check(shapes.xy, name)

    def row_name(shape: int) -> str:
        return f"row {keys[shape]} of {name}"

    if not has_links:
        size = run.tolerance or 4 * float(np.median(major_variance(features.cov))) ** 0.5
        return Control.of_reference(shapes, origins, row_name, features.space, size), keys
    unfit = np.diff(shapes.vertex_start) != 2
    unfit[shapes.path_shape[shapes.path_kind != LINE]] = True
    if unfit.any():
        raise InputError(
            f"{row_name(int(unfit.argmax()))} is not a line of two points",
            "A link runs from the drawn place to the true one. Pass points as the reference.",
        )
    return Control.of_links(shapes, origins, row_name), keys


def _control_in(srid: int, record: SheetRecord) -> Floats:
    """A sheet's control in another SRID. One that had none may since have been given one."""
    (row,) = query(
        "SELECT ST_AsEWKB(geocov._geometry_in_srid(ST_SetSRID(ST_Collect(ST_Point(x, y)),"
        "  coalesce((SELECT max(srid) FROM geocov._sheet WHERE model = $3), $4)),"
        "  $5), 'NDR') AS geom FROM unnest($1, $2) AS u (x, y)",
        *(("float8[]", each.tolist()) for each in record.control_xy.T),
        ("bytea", record.to_bytes()),
        ("integer", int(record.srid)),
        ("integer", srid),
    )
    return codec.read_shapes(row["geom"], "control").xy


def _describe(run: LayerRun, placed: PlacedSheet, keys: list[str], features: RunRows) -> None:
    """Fill geocov.distortion and geocov.link, and keep the sheet."""
    record, sheet, model = placed.record, placed.sheet, placed.sheet.model
    checked = sheet.collocation.count > model.terms
    before, after = (
        float(np.sqrt(squared(each[record.used]).mean()))
        for each in (placed.links.shift, record.miss)
    )
    query(
        "INSERT INTO geocov.distortion (run_id, trend, correlation_length, shared_sd, own_sd,"
        " rmse_before, rmse_after) VALUES ($1, $2, $3, $4, $5, $6, $7)",
        ("bigint", run.id),
        ("text", TRENDS[model.terms]),
        ("float8", model.length if model.shared else 0.0),
        *(("float8", each) for each in (model.shared**0.5, model.own**0.5, before)),
        ("float8", after if checked else None),
    )
    residual = np.abs(record.miss)
    w = residual / np.sqrt(record.miss_variance + placed.links.variance)
    ends = np.hstack([record.start_xy, placed.end_xy])
    query(
        "INSERT INTO geocov.link (run_id, id, row_key, geom, residual, w, used)"
        " SELECT $1, id, key, ST_SetSRID(ST_MakeLine(ST_Point(x0, y0), ST_Point(x1, y1)), $2),"
        "  CASE WHEN $3 OR NOT used THEN residual END, CASE WHEN $3 OR NOT used THEN w END, used"
        " FROM unnest($4, $5, $6, $7, $8, $9, $10, $11)"
        "  WITH ORDINALITY AS u (key, used, x0, y0, x1, y1, residual, w, id)",
        ("bigint", run.id),
        ("integer", features.shapes.srid),
        ("boolean", checked),
        ("text[]", keys),
        ("boolean[]", record.used.tolist()),
        *(("float8[]", each.tolist()) for each in (*ends.T, residual, w)),
    )
    query(
        "INSERT INTO geocov._sheet (run_id, srid, model) VALUES ($1, $2, $3)",
        ("bigint", run.id),
        ("integer", features.shapes.srid),
        ("bytea", record.to_bytes()),
    )


@lru_cache(maxsize=2)
def _stored(run_id: int, started_at: str) -> PlacedSheet:
    """A run's sheet never changes; the time tells it from a run that had its number before."""
    (row,) = query("SELECT model FROM geocov._sheet WHERE run_id = $1", ("bigint", run_id))
    return PlacedSheet(SheetRecord.read(io.BytesIO(row["model"])), poller("rubbersheet"))


def move(run_id: int, geom: bytes, geographic: bool) -> tuple[Any, ...]:
    rows = query(
        "SELECT s.srid, r.started_at::text FROM geocov._sheet s "
        "JOIN geocov.run r ON r.id = s.run_id WHERE r.id = $1",
        ("bigint", run_id),
    )
    if not rows:
        raise InputError(
            f"there is no sheet of run {run_id} for you to use",
            "Runs that made one are listed in geocov.distortion.",
        )
    shapes = read_bounded(geom, geographic, "geom")
    if shapes.srid != rows[0]["srid"]:
        raise InputError(
            f"geom has SRID {shapes.srid}, but the sheet of run {run_id} has {rows[0]['srid']}",
            "Bring geom to that SRID with ST_Transform."
            if shapes.srid and rows[0]["srid"]
            else "If its coordinates are the sheet's, give geom that SRID with ST_SetSRID.",
        )
    if not len(shapes.xy):
        return geom.hex(), []
    xy, variance = _stored(run_id, rows[0]["started_at"]).later(shapes.xy)
    return codec.write_shapes(shapes.with_xy(xy))[0], codec.write_covs(variance[:, None] * ROUND)
