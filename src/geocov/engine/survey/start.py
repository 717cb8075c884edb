"""Start values, and the choice between the minima that different start values lead to.

Each start is (points, d), and minima are compared by vᵀPv. See docs/methods/survey.md.
"""

import heapq
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from geocov.engine.cov import Bools, Floats
from geocov.engine.errors import InputError
from geocov.engine.progress import Poll
from geocov.engine.survey.datum import Loose
from geocov.engine.survey.naming import UndeterminedError, name_points
from geocov.engine.survey.network import DISTANCE, Network
from geocov.engine.survey.placement import DECISIVE, GivenUpError, Placement
from geocov.engine.survey.plan import plan_of, with_heights
from geocov.engine.survey.sights import Sights
from geocov.engine.survey.singularity import require_determined
from geocov.engine.survey.solver import NoSolutionError, Solution, solve
from geocov.engine.survey.system import System
from geocov.engine.tables import flagged

# Two minima tie if their vᵀPv differ by less than this: one is not 20 times as likely.
TIE = 6.0
# The search among choices ends after about this many placements, or two passes.
SEARCH_STEPS = 20_000
# At most so many starts are solved, and fewer as their points add up to more than this.
MAX_STARTS = 24
MAX_START_POINTS = 3000
# A residual of so many sd may be the mark of a wrong minimum.
SUSPICIOUS = 5.0
SMALL_NETWORK = 300


@dataclass(frozen=True)
class Start:
    xy: Floats
    chi2: float = 0.0
    guessed: tuple[int, ...] = ()


def best_solution(
    network: Network, loose: Sequence[Loose], poll: Poll, rejected: Sequence[int] = ()
) -> Solution:
    """The best minimum that can be found. Given start values decide between equal ones."""
    found: list[tuple[Solution, Start]] = []
    failures: list[NoSolutionError] = []
    trusted = network.only(~np.isin(np.arange(len(network.kind)), rejected))

    def attempt(starts: list[Start]) -> None:
        for start in starts:
            places = with_heights(network, start.xy, rejected)
            system = System(network, places, loose, poll)
            try:
                solution = solve(system, places, rejected)
            except NoSolutionError as failure:
                if not (failures or found):
                    require_determined(system, places)
                failures.append(failure)
                continue
            if not any(_same(solution, other).all() for other, _ in found):
                found.append((solution, start))

    attempt(_find_starts(trusted, network.given, loose, poll))
    # A wrong minimum shows as a misfit. Place the points around it anew, or else all points.
    is_large = len(network.xy) > SMALL_NETWORK
    if is_large and found and (misfitting := _misfitting(found[0][0])).any():
        xy = np.where(network.anchor[:, None], network.xy, found[0][0].at.xy)
        attempt(_find_starts(replace(trusted, xy=xy), ~misfitting, loose, poll))
    has_approximate = (network.given & ~network.anchor).any()
    if has_approximate and not any(_is_convincing(solution) for solution, _ in found):
        attempt(_find_starts(trusted, network.anchor, loose, poll))
    if not found:
        raise failures[0]
    solution, start = _decide(network, found)
    if start.guessed and _unit_variance(solution) > DECISIVE:
        guessed = np.isin(np.arange(len(network.xy)), start.guessed)
        raise InputError(
            f"no start values that fit the observations were found for "
            f"{name_points(network, guessed)}",
            "Give a rough position in geom.",
        )
    return solution


def _same(a: Solution, b: Solution) -> Bools:
    same: Bools = np.linalg.norm(a.at.places - b.at.places, axis=1) <= a.system.typical_sd
    return same


def _unit_variance(solution: Solution) -> float:
    system = solution.system
    free = system.first_multiplier - system.anchored.sum() - len(system.pins)
    return solution.at.cost / max(1, len(system.network.kind) - int(free))


def _is_convincing(solution: Solution) -> bool:
    """Whether no other minimum can be decisively better, or, in a large network, seems to be."""
    if solution.system.points <= SMALL_NETWORK:
        return solution.at.cost < TIE
    return _unit_variance(solution) < DECISIVE


def _misfitting(solution: Solution) -> Bools:
    """The movable points of the observations whose residuals stand far above the rest."""
    system = solution.system
    size = np.abs(solution.at.residual * solution.at.kept)[: len(system.ends)]
    large = size > max(SUSPICIOUS, 10 * np.median(size), size.max() / 10)
    return flagged(system.points, system.ends[large]) & ~system.network.anchor


def _decide(network: Network, found: list[tuple[Solution, Start]]) -> tuple[Solution, Start]:
    best = min((solution for solution, _ in found), key=lambda solution: solution.at.cost)
    limit = best.at.cost + TIE * max(1.0, _unit_variance(best))

    def from_given(option: tuple[Solution, Start]) -> float:
        return float(np.linalg.norm((option[0].at.xy - network.xy)[network.given]))

    winner, *rivals = sorted((f for f in found if f[0].at.cost <= limit), key=from_given)
    undecided = np.zeros(len(network.xy), dtype=bool)
    for rival, _ in rivals:
        differs = ~_same(winner[0], rival)
        apart = np.hypot(*(winner[0].at.xy - rival.at.xy).T)
        # A rough position decides only if the two solutions put its point clearly apart.
        if not (network.given & ~network.anchor & differs & (apart > 1e-3 * apart.max())).any():
            undecided |= differs & ~network.anchor
    if undecided.any():
        raise UndeterminedError(
            "mirror solutions fit the observations equally well for "
            + name_points(network, undecided),
            "Give a rough position in geom to choose between them, or add an observation.",
            undecided,
        )
    return winner


def _find_starts(network: Network, known: Bools, loose: Sequence[Loose], poll: Poll) -> list[Start]:
    """Coordinates for the points that are not known: each set that fits, the best first."""
    if known.all():
        return [Start(network.xy)]
    plan = plan_of(network)
    sights = Sights(plan, poll)
    given = dict(enumerate((network.xy @ (1j, 1)).tolist()))
    held = {p: given[p] for p in np.flatnonzero(known).tolist()}
    approximate_xy = {p: given[p] for p in np.flatnonzero(network.given & ~known).tolist()}
    sd, reach = _typical(plan)

    starts: list[Start] = []
    bound, steps, passes = math.inf, 0, 0
    # Choices made while all still fitted come first, and of those the latest, as in backtracking.
    pending: list[tuple[int, int, float, tuple[int, ...], int, int]] = [(0, 0, 0.0, (), 0, 0)]
    while pending and (steps < SEARCH_STEPS or passes < 2):
        _, _, chi2, earlier, turn, option = heapq.heappop(pending)
        if chi2 > bound:
            continue
        choices = (*earlier, *[0] * (turn - len(earlier)), option) if option else ()
        run = Placement(sights, held, approximate_xy, sd, reach, choices, bound)
        with suppress(GivenUpError):
            placed = run.run()
            z = np.array([placed[p] for p in range(len(placed))])
            xy = np.column_stack([z.imag, z.real])
            if run.guessed and not starts:
                places = with_heights(network, xy)
                require_determined(System(network, places, loose, poll), places)
            starts.append(Start(xy, run.chi2, tuple(run.guessed)))
            if not run.guessed:  # the χ² of a guess says little of the minimum near it
                bound = min(bound, DECISIVE * (run.chi2 + 1))
        steps, passes = steps + run.steps + len(held), passes + 1
        for turn, (options, chi2) in enumerate(run.forks[len(choices) :], len(choices)):
            level = int(math.log(1 + chi2 / (DECISIVE * (turn + 1)), DECISIVE) + 0.9)
            for option in range(1, options):
                heapq.heappush(pending, (level, -turn, chi2, choices, turn, option))
    return _distinct([start for start in starts if start.chi2 <= bound], sd)


def _distinct(starts: list[Start], sd: float) -> list[Start]:
    limit = min(MAX_STARTS, max(2, MAX_START_POINTS // len(starts[0].xy)))
    distinct: list[Start] = []
    for start in sorted(starts, key=lambda start: int(math.log2(1 + start.chi2))):
        if len(distinct) < limit and all(np.abs(start.xy - s.xy).max() > sd for s in distinct):
            distinct.append(start)
    return distinct


def _typical(network: Network) -> tuple[float, float]:
    """The sd of a typical observation, as a length, and the length of a typical sight."""
    distances = network.value[network.kind == DISTANCE]
    extent = float(np.ptp(network.xy[network.given], axis=0).max())
    reach = float(np.median(distances)) if len(distances) else extent / 2 or 1.0
    return network.typical_sd(reach), reach
