"""A network made ready for the solver, which gives every point all of its unknowns.

A coordinate that nothing observes is held where it does no harm. Heights with no datum borrow one,
so that slope distances can still place their points. Neither is reported. See
docs/methods/survey.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from geocov.engine.cov import Bools
from geocov.engine.survey.datum import Loose, loose_parts, unheld_heights
from geocov.engine.survey.earth import Ground
from geocov.engine.survey.equations import misfit
from geocov.engine.survey.naming import undetermined
from geocov.engine.survey.network import DATUM, FIXED, POSITION, UP, WEIGHTED, Network
from geocov.engine.survey.plan import vectors_of
from geocov.engine.survey.reduction import mean_height, reduce, reduce_roughly
from geocov.engine.survey.solver import Solution, solve
from geocov.engine.survey.system import System
from geocov.engine.tables import flagged

# The reduction depends, weakly, on the points that it moves. It is repeated until it changes no
# residual by this share of its sd.
SETTLED, MAX_REDUCTIONS = 1e-4, 12


@dataclass(frozen=True)
class ReadyNetwork:
    network: Network
    ground: Ground | None
    loose: list[Loose]
    located: Bools  # the points that get a position,
    levelled: Bools  # those that get a height,
    floating: Bools  # and those whose heights are known only against each other

    @property
    def idle(self) -> Bools:
        return ~(self.located | self.levelled | self.floating)


def prepare(network: Network, ground: Ground | None) -> ReadyNetwork:
    network = _with_observed_places(network, ground)
    sighted, raised = network.sighted, network.raised
    located = sighted | (network.anchor & network.given)
    height, role = network.height.copy(), network.height_role.copy()
    levelled = raised | (role == FIXED) | ((role == WEIGHTED) & ~np.isnan(network.height_sd))
    floating = np.zeros(len(height), dtype=bool)
    for points in unheld_heights(network):
        given = points[~np.isnan(height[points])]
        if (role[given] == DATUM).any():
            continue
        if not sighted[points].any():
            raise undetermined(
                network,
                flagged(len(height), points),
                "Tie them to a point that has a height, and the height_role fixed, weighted or "
                "datum.",
                UP,
            )
        if not len(given):
            given = points[[np.bincount(network.station, minlength=len(height))[points].argmax()]]
            height[given] = mean_height(network.height)
        role[given], floating[points] = DATUM, True
    role[~levelled] = FIXED
    network = replace(
        network,
        xy=np.where(located[:, None], network.xy, network.centre),
        role=np.where(located, network.role, FIXED),
        height=height,
        height_role=role,
    )
    return ReadyNetwork(
        network, ground, loose_parts(network), located, levelled & ~floating, floating
    )


def settle(prepared: ReadyNetwork, solution: Solution, rough: bool = False) -> Solution:
    """The solution that is reduced where it lies. A `rough` one is always solved again."""
    network, iterations = prepared.network, solution.iterations
    if not prepared.ground and not network.centring.any():
        return solution
    rejected = np.flatnonzero(~solution.at.kept).tolist()
    for _ in range(MAX_REDUCTIONS):
        places, before = solution.at.places, solution.system
        reduced = reduce(network, places, prepared.ground, prepared.loose)
        if not rough:
            change = np.abs(misfit(reduced, places)[0] - misfit(before.network, places)[0])
            if (
                np.maximum(change, np.abs(reduced.sd - before.network.sd)) < SETTLED * before.sd
            ).all():
                break
        solution = solve(System(reduced, places, prepared.loose, before.poll), places, rejected)
        iterations, rough = iterations + solution.iterations, False
    return replace(solution, iterations=iterations)


def _with_observed_places(network: Network, ground: Ground | None) -> Network:
    """Observed coordinates serve as start values."""
    if not network.absolute.any():
        return network
    observed = vectors_of(reduce_roughly(network.only(network.absolute), ground))
    places = np.full((len(network.xy), 3), np.nan)
    places[observed.station] = observed.step
    places[np.isnan(places[:, POSITION]).any(axis=1), POSITION] = np.nan
    places = np.where(np.isnan(network.places), places, network.places)
    return replace(network, xy=places[:, POSITION], height=places[:, 2])
