"""joint_covariance and measure_feature."""

import numpy as np

from geocov.engine.origins.measure import OriginErrors
from geocov.engine.origins.recall import are_unrelated, with_interpolation
from geocov.engine.propagate import measures
from geocov.engine.propagate.interpolation import Interpolation
from geocov.engine.propagate.proximity import Uncertain
from geocov.engine.space import Space
from geocov.server import origins
from geocov.server.database import query
from geocov.server.measures import read_feature, size_sd
from geocov.server.small_origins import Answers, quick_sds

_answers = Answers()


def _known(source: str | None, layer: int | None) -> tuple[bool, bool]:
    """Whether any origins are on record, and the source correlates. Refuses unknown names."""
    (row,) = query(
        "SELECT geocov._source_cov($1) IS NULL, CASE WHEN $2 IS NOT NULL"
        " AND $2 NOT IN (SELECT layer FROM geocov.layer) THEN geocov._layer_sql($2) IS NULL END,"
        " geocov._has_origins(NULL) AS on_record, EXISTS (SELECT FROM geocov.source"
        "  WHERE name = $1 AND correlation_length > 0 AND shared_share > 0) AS correlated",
        ("text", source),
        ("oid", layer),
    )
    return row["on_record"], row["correlated"]


def _find(feature: Uncertain, layer: int | None, space: Space) -> origins.Found:
    own, layers = np.full(len(feature.cov), int(layer or -1)), [int(layer)] if layer else None
    return origins.find(feature.shapes.xy, feature.cov, own, layers, feature.shapes.srid, space)


def _errors(
    feature: Uncertain, found: origins.Found, source: str | None, space: Space, for_sizes: bool
) -> tuple[OriginErrors, Interpolation]:
    """How the feature's distinct vertices err, and its outline."""
    shapes, cov = feature.shapes, feature.cov
    recalled = origins.recalled_from(found, shapes, cov, space, [source] * len(shapes))
    (table, ids, _), outline = with_interpolation(recalled, shapes, cov, space, for_sizes)
    return OriginErrors(table, ids[outline.nodes.best]), outline


def covariance(
    geom: bytes, cov: bytes, source: str | None, layer: int | None, geographic: bool
) -> list[list[float]]:
    feature = read_feature(geom, cov, geographic)
    _known(source, layer)
    if not len(feature.cov):
        return []
    space = Space(geographic)
    errors, outline = _errors(feature, _find(feature, layer, space), source, space, False)
    rows = (2 * outline.nodes.of_vertex[:, None] + (0, 1)).ravel()
    return list(errors.matrix()[np.ix_(rows, rows)].tolist())


def size_sds(
    wanted: list[str],
    geom: bytes,
    cov: bytes,
    source: str | None,
    layer: int | None,
    geographic: bool,
) -> list[float]:
    """The sd of the "length", the "area" or both."""
    _answers.renew()
    on_record, correlated = _answers.ask(_known, source, layer)
    if on_record or correlated:
        given = wanted, geom, cov, source if correlated else None, layer and int(layer)
        if not geographic and (sds := quick_sds(_answers, *given)) is not None:
            return sds
        feature, space = read_feature(geom, cov, geographic), Space(geographic)
        found = _find(feature, layer, space)
        xy = feature.shapes.xy
        if len(xy) and (correlated or not are_unrelated(xy, found.records, found.matches)):
            errors, outline = _errors(feature, found, source, space, True)
            return [measures.size_sd(each, feature.shapes, outline, errors) for each in wanted]
    return [size_sd(each, geom, cov, 0.0, geographic) for each in wanted]
