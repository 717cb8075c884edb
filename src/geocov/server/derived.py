"""Geometry and covariance that are derived from a feature."""

import numpy as np

from geocov.engine.errors import InputError
from geocov.engine.propagate import band, carry, reproject
from geocov.engine.propagate.correlation import check_length
from geocov.engine.propagate.simulate import simulate
from geocov.engine.shapes import LINE, POLYGON, Shapes
from geocov.server import codec
from geocov.server.codec import Geometry
from geocov.server.measures import read_bounded, read_feature


def carry_cov(
    result: Geometry,
    from_geom: list[Geometry | None],
    from_cov: bytes,
    geographic: bool,
    tolerance: float,
    required: bool,
) -> list[tuple[float, ...] | None]:
    """Unless `required`, a vertex that comes from no input gets NULL."""
    derived = read_bounded(result, geographic, "result")
    inputs = read_bounded(from_geom, geographic, "from_geom")
    if len(inputs):
        codec.common_srid(result=derived, from_geom=inputs)
    given = codec.read_covs(from_cov, len(inputs.xy), "from_cov")
    cov = carry.carry(derived, inputs, given, geographic, tolerance)
    missing = np.isnan(cov[:, 0])
    if required and missing.any():
        vertex = int(missing.argmax())
        x, y = derived.xy[vertex]
        raise InputError(
            f"vertex {vertex + 1} of result, ({x:.15g} {y:.15g}), lies on nothing in from_geom",
            "List every input of the operation. If it rounded coordinates, give a tolerance.",
        )
    entries = codec.write_covs(np.nan_to_num(cov))
    return [None if lost else entry for entry, lost in zip(entries, missing.tolist(), strict=True)]


def draws(geom: bytes, cov: bytes, n: int, seed: int, length: float, geographic: bool) -> list[str]:
    shapes, covs = read_feature(geom, cov, geographic)
    xy = simulate(shapes, covs, n, seed, check_length(length), geographic)
    copies, _ = shapes.take(np.zeros(n, np.int64))
    return codec.write_shapes(copies.with_xy(xy.reshape(-1, 2)))


def band_strips(geom: bytes, cov: bytes, factor: float, geographic: bool) -> list[str]:
    shapes, covs = read_feature(geom, cov, geographic)
    rings = band.strips(shapes, covs, factor, geographic)
    one = Shapes.of_path(POLYGON, np.zeros(rings.shape[1:]), shapes.srid)
    strips, _ = one.take(np.zeros(len(rings), np.int64))
    return codec.write_shapes(strips.with_xy(rings.reshape(-1, 2)))


def probes(geom: bytes, cov: bytes, geographic: bool) -> str:
    """Points around each vertex, as one line for ST_Transform."""
    shapes, _ = read_feature(geom, cov, geographic)
    around = reproject.probes(shapes.xy, geographic).reshape(-1, 2)
    return codec.write_shapes(Shapes.of_path(LINE, around, shapes.srid))[0]


def reprojected_cov(
    geom: bytes, cov: bytes, probed: bytes, geographic: bool
) -> list[tuple[float, ...]]:
    """`geom` and `probed` are already in the new system, and `cov` is not."""
    shapes, covs = read_feature(geom, cov, geographic)
    around = codec.read_shapes(probed, "the transformed geom").xy.reshape(-1, 4, 2)
    return codec.write_covs(reproject.reproject(covs, shapes.xy, around, geographic))
