"""Awkward samplings of one road, each over many seeds.

Noise alone buys an element too many in a few fits of a hundred, so each test asks for a rate.
"""

import functools
import inspect

import numpy as np
import pytest

from geocov.engine.road.fit import fit_alignment
from tests.support.road_designs import Design, Score
from tests.support.road_fits import ROAD, assert_recovers, fit_pieces


def usually(scenario):
    """Makes a test of a scenario that takes `rng`. Only its assertions may fail, and rarely."""

    @functools.wraps(scenario)
    def test(seeds, least, **arguments):
        failures = {}
        for seed in range(seeds):
            try:
                scenario(rng=np.random.default_rng(seed), **arguments)
            except AssertionError as error:
                failures[seed] = str(error)[:80]
        print(f"{seeds - len(failures)} of {seeds}", failures)
        assert seeds - len(failures) >= least, failures

    names = [*inspect.signature(scenario).parameters.keys() - {"rng"}, "seeds", "least"]
    test.__signature__ = inspect.Signature(
        [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
    )
    sizes = [(3, 2), pytest.param(40, 35, marks=pytest.mark.slow)]
    return pytest.mark.parametrize(("seeds", "least"), sizes)(test)


@usually
def test_repeats_count_once_and_a_standstill_does_no_harm(rng):
    xy = ROAD.sample(rng, 0.02)
    once, repeated = fit_alignment(xy), fit_alignment(xy.repeat(rng.integers(1, 4, len(xy)), 0))
    assert repeated.dof == once.dof
    assert repeated.length_sd == pytest.approx(once.length_sd)
    assert_recovers(fit_alignment(np.insert(xy, 40, rng.normal(xy[40], 0.02, (50, 2)), axis=0)))


@pytest.mark.parametrize(("sd", "count"), [(0.02, 140), (0.02, 40), (0.3, 3000)])
@usually
def test_uneven_sparse_and_dense_points(sd, count, rng):
    stations = np.sort(rng.uniform(0, ROAD.knots[-1], count))
    fit = fit_alignment(rng.normal(ROAD.at(stations), sd))
    assert_recovers(fit)
    assert fit.sigma0 == pytest.approx(sd, rel=0.3)


@pytest.mark.parametrize("size", [0.3, 5, 300])
@usually
def test_blunders_are_left_out(size, rng):
    xy, wrong = ROAD.sample(rng, 0.02), [0, 20, 45, 46, 90, 133]
    along = np.gradient(xy, axis=0)[wrong] / 5
    xy[wrong] += size * along[:, ::-1] * [-1, 1]
    fit = fit_alignment(xy)
    assert_recovers(fit)
    assert fit.blunders.tolist() == wrong


@usually
def test_weights_count_and_an_exact_vertex_stays(rng):
    xy = ROAD.sample(rng, 0)
    sd = np.where(np.arange(len(xy)) % 2, 0.5, 0.01)
    sd[40] = 0
    xy = rng.normal(xy, sd[:, None])
    fit = fit_alignment(xy, np.outer(sd**2, [1, 0, 1]))
    assert_recovers(fit)
    assert fit.sigma0 == pytest.approx(1, abs=0.2)
    assert abs(fit.alignment.locate(complex(*xy[40]), np.zeros(3))[2]) < 1e-6


@usually
def test_an_understated_covariance_invents_nothing(rng):
    fit = fit_alignment(ROAD.sample(rng, 0.05), np.array([[1e-4, 0, 1e-4]]))
    assert_recovers(fit)
    assert fit.sigma0 == pytest.approx(5, rel=0.2)


@pytest.mark.parametrize("overlap", [-25, 0, 40, 200])
@usually
def test_pieces_in_any_order_and_direction(overlap, rng):
    cuts = np.linspace(0, 680, 5)
    bounds = np.clip([cuts[:-1] - overlap / 2, cuts[1:] + overlap / 2], 0, 680).T
    pieces = [rng.normal(ROAD.at(np.arange(a, b, 4.1)), 0.02) for a, b in bounds]
    fit = fit_pieces(pieces)
    assert_recovers(fit)
    assert fit.dof == sum(map(len, pieces)) - 10
    mixed = fit_pieces([pieces[2], pieces[0][::-1], pieces[3][::-1], pieces[1]], kinds=ROAD.kinds)
    assert mixed.alignment.chain.length == pytest.approx(fit.alignment.chain.length, abs=0.05)


@usually
def test_pieces_of_a_loop_that_crosses_itself(rng):
    design = Design([(120, 0, 0), (190, 0.025, 0.025), (120, 0, 0)])
    xy = design.sample(rng, 0.02, 3)
    fit = fit_pieces([xy[105:], xy[:38], xy[70:106], xy[37:72]])
    assert_recovers(fit, design)
    assert fit.dof == len(xy) - 5


@usually
def test_correlated_noise_is_estimated_and_invents_no_curve(rng):
    fit = fit_alignment(Design([(3000, 0, 0)]).sample(rng, 1, 2, correlation_length=40))
    assert fit.alignment.kinds == "L"
    assert 25 < fit.correlation_length < 65
    assert fit.sigma0 == pytest.approx(1, abs=0.25)


@usually
def test_correlated_noise_hides_no_arc(rng):
    total = Score()
    total.add_fit(ROAD, fit_alignment(ROAD.sample(rng, 0.05, 2, correlation_length=30)))
    assert total.found == 1
    assert max(total.z) < 3
