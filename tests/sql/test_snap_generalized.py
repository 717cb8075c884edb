import itertools

import numpy as np
import pytest
from scipy import linalg, stats

from geocov.engine.cov import from_matrix
from geocov.engine.snap.group import snap_points
from geocov.engine.space import Space

FIELDS = "ST_X(geom) x, ST_Y(geom) y, (cov).*, chi2, dof, p_value"
EQUAL = [[763289.41, 2959325.32], [763284.27, 2959334.56], [763295.65, 2959318.27]]
UNEQUAL = [[768570.6, 2935308.4], [768515.8, 2935367.9], [768664.5, 2935230.48]]


def points(xy, srid=0):
    return [f"SRID={srid};POINT({float(x)!r} {float(y)!r})" for x, y in xy]


def independent(db, xy, matrices, method="weighted", srid=0):
    covs = [str(tuple(row)) for row in from_matrix(np.array(matrices, float)).tolist()]
    call = "geocov.snap_generalized(%s::text[]::geometry[], %s::geocov.cov[], %s)"
    return db.row(f"SELECT {FIELDS} FROM {call}", points(xy, srid), covs, method)


def correlated(db, xy, joint, method="weighted"):
    call = "geocov.snap_generalized(%s::text[]::geometry[], %s::float8[], %s)"
    return db.row(f"SELECT {FIELDS} FROM {call}", points(xy), joint.tolist(), method)


def circles(*sds):
    return [np.eye(2) * sd**2 for sd in sds]


@pytest.fixture(params=["independent", "joint"])
def snap(request, db):
    """Both forms, given the same independent points."""
    if request.param == "independent":
        return lambda *arguments: independent(db, *arguments)
    return lambda xy, covs, *method: correlated(db, xy, linalg.block_diag(*covs), *method)


def test_paper_table_5(snap):
    node = snap(EQUAL, circles(10, 10, 10))
    assert (node.x, node.y, node.xx**0.5) == pytest.approx((763289.78, 2959326.05, 5.77), abs=0.005)


def test_paper_table_6(snap):
    covs = circles(20, 40, 100)
    node, mean, move = (snap(UNEQUAL, covs, m) for m in ("weighted", "mean", "move"))
    # The paper prints y = ...317.5149 as .52, so it holds to one unit of its last digit.
    assert (node.x, node.y, node.yy**0.5) == pytest.approx((768562.89, 2935317.52, 17.61), abs=0.01)
    assert (mean.x, mean.y, mean.xx) == pytest.approx((768583.63, 2935302.26, 12000 / 9), abs=0.005)
    assert tuple(move)[:5] == (*UNEQUAL[0], 400, 0, 400)
    assert mean.chi2 == move.chi2 == pytest.approx(node.chi2)


def test_equations_4_5_9_10_independent_points(snap):
    covs = [sd**2 * np.array([[1, r], [r, 1]]) for sd, r in [(20, 0.9), (40, -0.5), (100, 0)]]
    weights = np.linalg.inv(covs)
    cov = np.linalg.inv(weights.sum(axis=0))
    xy = cov @ np.einsum("nij,nj->i", weights, UNEQUAL)
    chi2 = np.einsum("ni,nij,nj", UNEQUAL - xy, weights, UNEQUAL - xy)
    expected = (*xy, *from_matrix(cov), chi2, 4, stats.chi2.sf(chi2, 4))
    assert tuple(snap(UNEQUAL, covs)) == pytest.approx(expected, 1e-10)


@pytest.mark.parametrize("cov", [[[9, 2], [2, 4]], [[9, 0], [0, 9]]], ids=["eq 6, 7", "eq 14"])
def test_equal_covariances_give_the_mean(snap, cov):
    expected = (*np.mean(EQUAL, axis=0), *from_matrix(np.array(cov) / 3))
    assert tuple(snap(EQUAL, [cov] * 3))[:5] == pytest.approx(expected, 1e-12)


@pytest.mark.parametrize("rho", [0.6, 0], ids=["eq 11, 12", "eq 13"])
def test_equal_correlations_give_the_weighted_mean(snap, rho):
    weights = 1 / np.array([20, 40, 100]) ** 2
    node = snap(UNEQUAL, [np.array([[1, rho], [rho, 1]]) / w for w in weights])
    expected = (*np.average(UNEQUAL, 0, weights), *(np.array([1, rho, 1]) / weights.sum()))
    assert tuple(node)[:5] == pytest.approx(expected, 1e-12)


def test_equations_2_3_correlated_points(db):
    root = np.random.default_rng(2).normal(0, 5, (6, 6))
    joint, design = root @ root.T, np.tile(np.eye(2), (3, 1))
    cov = np.linalg.inv(design.T @ np.linalg.solve(joint, design))
    xy = cov @ design.T @ np.linalg.solve(joint, np.ravel(EQUAL))
    assert tuple(correlated(db, EQUAL, joint))[:5] == pytest.approx((*xy, *from_matrix(cov)), 1e-9)


@pytest.mark.parametrize("method", ["weighted", "mean", "move"])
def test_an_exact_point_never_moves(snap, method):
    assert tuple(snap(UNEQUAL, circles(20, 0, 100), method))[:5] == (*UNEQUAL[1], 0, 0, 0)


def test_points_known_across_lines_meet_at_their_crossing(snap):
    node = snap([[0, 1], [2, 0]], [np.diag([4, 0]), np.diag([0, 4])])
    assert tuple(node)[:7] == pytest.approx((2, 1, 0, 0, 0, 1.25, 2))


def test_a_copy_adds_nothing(db):
    node = correlated(db, [[1, 2], [1, 2]], np.tile(np.eye(2), (2, 2)))
    assert tuple(node) == (1, 2, 1, 0, 1, 0, 0, None)


@pytest.mark.parametrize("srid, centre, unit", [(0, 6e6, 1), (4326, 60, 1e-5)])
def test_order_and_path_do_not_matter(db, srid, centre, unit):
    """The fast path in SQL against the engine."""
    rng = np.random.default_rng(3)
    xy, roots = rng.normal(centre, unit, (4, 2)), rng.normal(0, 1, (4, 2, 2))
    covs = roots @ roots.transpose(0, 2, 1)
    node = snap_points(xy, np.zeros((4, 2)), from_matrix(covs), "weighted", Space(srid == 4326))
    for order in map(list, itertools.permutations(range(4))):
        found = independent(db, xy[order], covs[order], srid=srid)
        assert tuple(found)[:2] == pytest.approx(node.xy, abs=1e-8 * unit)
        assert tuple(found)[2:] == pytest.approx((*node.cov, *node[3:]), 1e-9)


@pytest.mark.parametrize("srid, centre, unit", [(25832, 6e6, 1), (4326, 60, 1e-3)])
@pytest.mark.parametrize("method", ["weighted", "mean", "move"])
def test_heights_and_methods_in_sql_are_the_engine_s(db, srid, centre, unit, method):
    rng = np.random.default_rng(5)
    roots = rng.normal(0, 30 if srid == 4326 else 1, (3, 2, 2))
    covs = [str(tuple(row)) for row in from_matrix(roots @ roots.transpose(0, 2, 1)).tolist()]
    fields = "ST_SRID(geom), ST_Zmflag(geom), ST_Z(ST_Force4D(geom)), ST_M(ST_Force4D(geom))"
    given = "%s::text[]::geometry[], %s::geocov.cov[], %s"
    for kind, cov in itertools.product(["", "Z", "M", "ZM"], [covs, covs[:1]]):
        rows = np.hstack([rng.normal(centre, unit, (3, 2)), rng.normal(9, 3, (3, len(kind)))])
        geom = [f"SRID={srid};POINT {kind}({' '.join(map(repr, row))})" for row in rows.tolist()]
        quick, engine = (
            db.row(f"SELECT {fields}, {FIELDS} FROM (SELECT ({call}).*) node", geom, cov, method)
            for call in (
                f"geocov._snap_from_plane({given})",
                f"(geocov._snap_independent({given}, {srid == 4326})).value",
            )
        )
        assert (quick.x, quick.y) == pytest.approx((engine.x, engine.y), rel=0, abs=1e-8 * unit)
        assert tuple(quick) == pytest.approx(tuple(engine), 1e-8)


@pytest.mark.parametrize("srid", [4326, 4269])
def test_metres_across_the_antimeridian(db, srid):
    node = independent(db, [[179.99999, 0], [-179.99997, 0]], circles(1, 1), srid=srid)
    assert (node.x, node.chi2) == pytest.approx((-179.99999, (4 * 1.113195) ** 2 / 2), 1e-6)


def test_z_m_and_srid_survive(db):
    query = (
        "SELECT ST_AsEWKT((geocov.snap_generalized(%s::text[]::geometry[], %s::geocov.cov[])).geom)"
    )
    given = ["SRID=2154;POINT(0 0 10 1)", "SRID=2154;POINT(2 0 20 3)"]
    assert db.value(query, given, ["(1,0,1)"]) == "SRID=2154;POINT(1 0 15 2)"


def test_ellipses_hold_the_truth_with_correlated_elongated_errors(db):
    rng = np.random.default_rng(4)
    root = rng.normal(0, 1, (6, 6)) * [1, 0.1, 3, 0.3, 0.5, 2]
    errors = rng.normal(size=(6000, 6)) @ root.T
    rows = db.rows(
        f"SELECT {FIELDS} FROM unnest(%s::text[]) g,"
        " geocov.snap_generalized(string_to_array(g, '|')::geometry[], %s::float8[])",
        ["|".join(points(each.reshape(3, 2))) for each in errors],
        (root @ root.T).tolist(),
    )
    x, y, xx, xy, yy, _, _, p_value = np.array(rows).T
    held = (yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy) <= 2.4477**2
    assert 0.94 <= held.mean() <= 0.96
    assert stats.kstest(p_value, "uniform").pvalue > 0.01


TWO = "ARRAY['POINT(0 0)', 'POINT(1 0)']::geometry[]"
ONE_COV = "ARRAY[geocov.cov_from_sd(1)]"
IMPOSSIBLE = np.kron([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], np.eye(2)).tolist()


@pytest.mark.parametrize(
    "arguments, says",
    [
        (f"{TWO}, ARRAY[geocov.cov_from_sd(0)]", "differ"),
        (f"{TWO}, {ONE_COV}, 'median'", "median"),
        (f"{TWO}, array_fill(geocov.cov_from_sd(1), '{{3}}')", "3 entries for 2"),
        (f"{TWO}, ARRAY[geocov.cov_from_sd(1), NULL]", "cov[2]"),
        (f"{TWO}, ARRAY[(1, 2, 1)::geocov.cov]", "cov[1]"),
        (f"{TWO}, ARRAY[('NaN', 0, 1)::geocov.cov]", "cov[1]"),
        (f"{TWO}, ARRAY[1.0, 2.0]::float8[]", "4 x 4"),
        (f"{TWO} || ST_Point(2, 2), ARRAY{IMPOSSIBLE}::float8[]", "positive semi-definite"),
        (f"{TWO} || NULL::geometry, {ONE_COV}", "geom[3]"),
        (f"{TWO} || ST_Point(0, 0, 3857), {ONE_COV}", "SRID"),
        (f"{TWO} || ST_Point('NaN', 0), {ONE_COV}", "vertex 3"),
        (f"{TWO} || 'POINT EMPTY'::geometry, {ONE_COV}", "points only"),
        (f"{TWO} || 'LINESTRING(0 0, 1 1)'::geometry, {ONE_COV}", "points only"),
    ],
)
def test_bad_input_is_named(db, arguments, says):
    for method in [""] if says == "median" else ["", ", 'mean'"]:
        assert says in db.error(f"SELECT geocov.snap_generalized({arguments}{method})")


def test_null_gives_null(db):
    assert db.value(f"SELECT geocov.snap_generalized(NULL, {ONE_COV})") is None
