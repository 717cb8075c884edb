"""A whole adjustment: from a network to its points, residuals and tests.

n points get (n, 2) and (n, 3); m observations get (m,) statistics. See docs/methods/survey.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import chdtrc

from geocov.engine.cov import Bools, Floats, Ints
from geocov.engine.progress import Poll, no_poll
from geocov.engine.survey import blunders
from geocov.engine.survey.checks import check
from geocov.engine.survey.earth import Ground
from geocov.engine.survey.naming import UndeterminedError, undetermined
from geocov.engine.survey.network import (
    BASELINE_X,
    FIXED,
    KINDS,
    Network,
)
from geocov.engine.survey.plan import with_heights
from geocov.engine.survey.precision import Precision
from geocov.engine.survey.prepare import ReadyNetwork, prepare, settle
from geocov.engine.survey.reduction import mean_height, reduce, reduce_roughly
from geocov.engine.survey.solver import NoConvergenceError, Solution
from geocov.engine.survey.start import best_solution
from geocov.engine.survey.system import System

# Variance factors are for these. "coordinate" is for observed ones, and those of weighted points.
FACTOR_KINDS = (*KINDS[:BASELINE_X], "baseline", "coordinate")
# A robust adjustment sets aside so many observations, one by one, in order to converge at all.
MAX_WILD = 5


@dataclass(frozen=True)
class Adjustment:
    """Covariances are a priori. Residuals are adjusted minus observed, in the observed unit."""

    xy: Floats  # NaN for a point that has no position
    cov: Floats
    height: Floats  # NaN for one that has no height
    height_sd: Floats
    undetermined: Bools  # points whose positions were left out, or which nothing observes
    undetermined_heights: Bools
    pairs: Ints  # points that a sight joins
    pair_cov: Floats  # of their difference

    used: Bools  # the observations that the rest is about
    sd: Floats  # with centring
    residual: Floats
    w: Floats  # NaN where nothing checks the observation
    redundancy: Floats
    mdb: Floats
    outliers: list[int]  # observations, worst first
    suspect_points: list[int]  # weighted points whose given coordinates fail the same test
    kept: Bools  # the rows of the system that a robust adjustment kept

    dof: int
    sigma0: float | None
    p_value: float | None
    iterations: int
    datum_defect: int
    scale_factors: tuple[float, float] | None  # of the grid and of the elevation, in the middle
    variance_factors: dict[str, tuple[int, float, float | None]]  # count, redundancy, factor


def adjust(
    network: Network,
    robust: bool = False,
    ground: Ground | None = None,
    poll: Poll = no_poll,
    skip_undetermined: bool = False,
) -> Adjustment:
    """Adjust a network. If `robust`, the blunders that it names are left out of the result."""
    check(network)
    used, first = np.ones(len(network.kind), dtype=bool), None
    while True:
        try:
            prepared = prepare(network.only(used), ground)
            if prepared.idle.any() and not skip_undetermined:
                raise undetermined(network, prepared.idle)
            return _results(network, used, prepared, robust, poll)
        except UndeterminedError as error:
            first, free = first or error, error.points
            ends = free[network.station] | free[network.target] | free[network.backsight]
            spoilt = used & ends & network.sees(error.axes)
            used &= ~spoilt
            if not (skip_undetermined and spoilt.any() and used.any()):
                raise first from None


def _results(
    whole: Network, used: Bools, prepared: ReadyNetwork, robust: bool, poll: Poll
) -> Adjustment:
    solution = _first_solution(prepared, robust, poll)
    precision, iterations = Precision(solution), solution.iterations
    outliers, solution, precision = blunders.find_blunders(
        solution,
        precision,
        round(blunders.redundancy(precision).sum()),
        robust,
        partial(settle, prepared),
    )

    network, system, at, m = prepared.network, solution.system, solution.at, int(used.sum())
    share, testable = blunders.redundancy(precision), blunders.testability(precision)[:m]
    dof = round(share.sum())  # unlike a count of rows, this sees conditions that repeat others
    sd = system.sd / system.network.factor
    checked = np.where(testable > blunders.UNCHECKED, testable, np.nan)
    suspects = (int(system.priors[0][row - m]) for row in outliers if row >= m)
    height, height_sd = _heights(prepared, precision)
    meant = whole.raised & ~prepared.levelled
    return Adjustment(
        np.where(prepared.located[:, None], at.xy, np.nan),
        precision.points(),
        height,
        height_sd,
        (whole.sighted & ~prepared.located) | prepared.idle,
        meant & ~prepared.idle,
        *precision.sights(),
        used=used,
        sd=np.where(network.sd == 0, 0.0, sd),
        residual=np.where(network.sd == 0, 0.0, at.correlated[:m] * sd),
        w=blunders.standardised(precision)[:m],
        redundancy=share[:m],
        mdb=blunders.detectable(len(share)) * sd / np.sqrt(checked),
        outliers=[row for row in outliers if row < m],
        suspect_points=list(dict.fromkeys(suspects)),
        kept=at.kept,
        dof=dof,
        sigma0=float(np.sqrt(at.cost / dof)) if dof else None,
        p_value=float(chdtrc(dof, at.cost)) if dof else None,
        iterations=iterations,
        datum_defect=len(system.pins),
        scale_factors=_scale_factors(prepared, at.xy, height),
        variance_factors=_variance_factors(solution, share),
    )


def precision_at(
    network: Network,
    xy: Floats,
    rejected: Sequence[int],
    ground: Ground | None = None,
    poll: Poll = no_poll,
    height: Floats | None = None,
) -> Precision:
    """The a priori covariances of a network that was adjusted to xy and height."""
    prepared = prepare(network, ground)
    network, xy = prepared.network, np.where(prepared.located[:, None], xy, prepared.network.xy)
    places = with_heights(reduce_roughly(network, prepared.ground), xy, rejected)
    if network.spatial and height is not None:
        places[:, 2] = np.where(prepared.levelled, height, places[:, 2])
    reduced = reduce(network, places, prepared.ground, prepared.loose)
    system = System(reduced, places, prepared.loose, poll)
    at = system.linearise_at(places, rejected)
    factor = system.factor(at.kept_design, exact=True)
    return Precision(Solution(system, at, factor, 0))


def _first_solution(prepared: ReadyNetwork, robust: bool, poll: Poll) -> Solution:
    # The search for start values needs lengths that fit the control, so reduce roughly first.
    rough = reduce_roughly(prepared.network, prepared.ground)
    rejected: list[int] = []
    while True:
        try:
            return settle(prepared, best_solution(rough, prepared.loose, poll, rejected), True)
        except NoConvergenceError as error:
            if not robust or len(rejected) == MAX_WILD or not rough.sd[error.worst]:
                raise
            rejected.append(error.worst)


def _heights(prepared: ReadyNetwork, precision: Precision) -> tuple[Floats, Floats]:
    network = prepared.network
    if network.spatial:
        height, sd = precision.at.places[:, 2], np.sqrt(precision.height_variances())
    else:
        height, sd = network.height, np.where(network.height_role == FIXED, 0, network.height_sd)
    return np.where(prepared.levelled, height, np.nan), np.where(prepared.levelled, sd, np.nan)


def _scale_factors(
    prepared: ReadyNetwork, xy: Floats, height: Floats
) -> tuple[float, float] | None:
    if not prepared.ground or not prepared.located.any():
        return None
    height = np.where(np.isnan(height), prepared.network.height, height)
    return prepared.ground.factors(xy[prepared.located].mean(axis=0), mean_height(height))


def _variance_factors(
    solution: Solution, share: Floats
) -> dict[str, tuple[int, float, float | None]]:
    """Förstner's estimate for each kind: its part of vᵀPv over its part of the redundancy."""
    network, at = solution.system.network, solution.at
    kind = np.full(len(share), BASELINE_X + 1)
    kind[: len(network.kind)] = np.minimum(network.kind, BASELINE_X) + network.absolute
    squares = at.correlated * solution.system.clusters.weigh(at.residual, at.kept)
    counted = at.kept.copy()
    counted[solution.system.conditions] = False
    factors = {}
    for code in np.unique(kind[counted]):
        rows = counted & (kind == code)
        part = float(share[rows].sum())
        factor = max(float(squares[rows].sum()), 0.0) / part if part > 0.01 else None
        factors[FACTOR_KINDS[code]] = (int(rows.sum()), part, factor)
    return factors
