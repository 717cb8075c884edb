from dataclasses import replace

import numpy as np
import pytest
import shapely
from scipy.optimize import least_squares

from geocov.engine.errors import InputError
from geocov.engine.road.chain import to_points
from geocov.engine.road.fit import fit_alignment
from geocov.engine.road.settle import Settler
from tests.support.road_designs import (
    PAPER,
    PAPER_SD,
    PAPER_STATIONS,
    Design,
    Score,
    country_road,
    random_design,
    read_design,
)
from tests.support.road_fits import ROAD, assert_recovers, fit_pieces

PAPER_COV = np.array([[PAPER_SD[0] ** 2, 0, PAPER_SD[1] ** 2]])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_adjustment_equals_a_general_solver_with_an_unknown_for_each_point(rng):
    xy = PAPER.at(PAPER_STATIONS) + rng.normal(size=(26, 2)) * PAPER_SD

    def residuals(p):
        x, y, heading, line, spiral, radius, *stations = p
        elements = [(line, 0, 0), (spiral, 0, 1 / radius), (70, 1 / radius, 1 / radius)]
        return ((Design(elements, (x, y), heading).at([0, *stations]) - xy) / PAPER_SD).ravel()

    peer = least_squares(residuals, [*PAPER.start, 0.915, 60, 60, 100, *PAPER_STATIONS[1:]])
    peer_sd = np.sqrt(np.linalg.inv(peer.jac.T @ peer.jac).diagonal())
    fit = fit_alignment(xy, PAPER_COV, kinds="LSA", correlation_length=0)
    found = [fit.alignment.chain.length[1], fit.alignment.radius[2]]
    assert (np.abs(found - peer.x[4:6]) < 0.02 * peer_sd[4:6]).all()
    assert [fit.length_sd[1], fit.radius_sd[2]] == pytest.approx(peer_sd[4:6], rel=0.01)
    assert fit.dof * fit.sigma0**2 == pytest.approx(2 * peer.cost, rel=1e-3)


K = 1 / 120
SHAPES = {
    "s curve": [(60, 0, K), (80, K, K), (70, K, 0), (25, 0, -K), (90, -K, -K), (50, -K, 0)],
    "compound": [(90, K, K), (120, K / 2, K / 2)],
    "reverse": [(90, K, K), (70, -K, -K)],
    "egg": [(50, 0, K), (80, K, K), (70, K, K / 3), (150, K / 3, K / 3)],
    "vertex": [(120, 0, K), (90, K, 0)],
    "loop": [(40, 0, 0.025), (180, 0.025, 0.025), (40, 0.025, 0)],
}


@pytest.mark.parametrize("shape", SHAPES)
def test_millimetre_rounding_hides_no_element(shape, rng):
    design = Design([(83, 0, 0), *SHAPES[shape], (77, 0, 0)], (2e7, 7e6), len(shape))
    fit = fit_alignment(design.sample(rng, 0).round(3))
    assert_recovers(fit, design)
    assert fit.alignment.chain.knots == pytest.approx(design.knots, abs=0.5)


def test_exact_points_give_the_exact_design(rng):
    chain = fit_alignment(ROAD.sample(rng, 0)).alignment.chain
    assert chain.knots == pytest.approx(ROAD.knots, abs=1e-3)


@pytest.mark.parametrize("heading", [0, np.pi / 2, np.pi, 1e-4])
def test_a_straight_is_one_line(heading, rng):
    xy = Design([(500, 0, 0)], heading=heading).sample(rng, 0, 2).round(2)
    assert fit_alignment(xy).alignment.kinds == "L"


def test_direction_heading_and_size_do_not_matter(rng):
    xy = ROAD.sample(rng, 0.05)
    fit = fit_alignment(xy)
    length = fit.alignment.chain.length
    back = fit_alignment(xy[::-1])
    assert back.alignment.chain.length[::-1] == pytest.approx(length, abs=1e-6)
    assert back.radius_sd[::-1] == pytest.approx(fit.radius_sd, rel=1e-3, nan_ok=True)
    assert back.alignment.chain.k1[::-1] == pytest.approx(-fit.alignment.chain.k0)
    for factor in (1j, 1000 * np.exp(4j), 1e-3):
        z = to_points(xy - ROAD.start) * factor
        moved = fit_alignment(np.column_stack([z.real, z.imag])).alignment.chain
        assert moved.length / abs(factor) == pytest.approx(length, abs=0.1)


@pytest.mark.parametrize("kinds", ["A", "LAL", "LSASLSASL"])
def test_a_given_sequence_is_kept_even_if_wrong(kinds, rng):
    fit = fit_alignment(ROAD.sample(rng, 0.02), kinds=kinds)
    assert fit.alignment.kinds == kinds
    assert (fit.alignment.chain.length > 0).all()
    assert (fit.sigma0 < 0.03) == (kinds == "LSASLSASL")


def distance(fit, xy):
    """Between the fit and its line without the blunders, by shapely."""
    line = fit.alignment.points(fit.alignment.vertex_stations())[0]
    given = np.delete(xy, fit.blunders, axis=0)
    return shapely.hausdorff_distance(shapely.LineString(line), shapely.LineString(given), 0.02)


def scribble(rng):
    """Steps of any length and turns of any size, with some vertices visited twice."""
    count = rng.integers(2, 25)
    steps = np.exp(rng.uniform(-1, 5) + rng.normal(0, rng.uniform(0, 1.5), count))
    turns = rng.standard_cauchy(count) * rng.choice([0.02, 0.2, 1])
    z = np.append(0, np.cumsum(steps * np.exp(1j * np.cumsum(turns))))
    z = np.append(z, rng.choice(z, rng.integers(0, 3)))
    return np.column_stack([z.real, z.imag]).round(rng.choice([1, 9]))


@pytest.mark.parametrize("count", [30, pytest.param(600, marks=pytest.mark.slow)])
def test_every_line_gets_an_alignment_near_it(count, rng):
    for _ in range(count):
        xy = scribble(rng)
        fit = fit_alignment(xy, metre=1)
        assert np.isfinite(fit.alignment.covariance).all()
        assert not (fit.alignment.radius < 5).any()
        assert distance(fit, xy) < min(5, fit.max_offset) + 0.5


@pytest.mark.parametrize("seed", range(6))
def test_scribbled_pieces_give_an_answer_or_a_plain_error(seed):
    rng = np.random.default_rng(seed)
    xy = rng.integers(0, 10, (rng.integers(3, 30), 2)).astype(float)
    try:
        fit = fit_pieces(np.array_split(xy, 1 + seed % 3))
    except InputError as error:
        assert error.hint
    else:
        assert np.isfinite(fit.alignment.covariance).all()


@pytest.mark.parametrize("sense", [1, -1])
def test_a_fit_that_strays_gives_way_to_the_drawn_edges(sense, monkeypatch):
    settle = Settler.settle

    def astray(self):
        model, noise = settle(self)
        return replace(model, chain=replace(model.chain, start=model.chain.start + 7j)), noise

    monkeypatch.setattr(Settler, "settle", astray)
    xy = ROAD.at([0, 100, 150, 200, 250, 330, 430, 500, 580, 680])[::sense]
    fit = fit_alignment(xy)
    assert fit.kept == "no fit stays near the line"
    assert fit.alignment.kinds == "L" + "CL" * 8
    assert fit.alignment.points(fit.station)[0] == pytest.approx(xy, abs=1e-6)
    assert fit.max_offset < 0.01


def test_a_drawn_line_does_not_depend_on_direction_or_collinear_vertices(rng):
    xy = rng.normal(ROAD.thinned(0.5)[0], 0.2)
    length = fit_alignment(xy).alignment.chain.length
    assert fit_alignment(xy[::-1]).alignment.chain.length[::-1] == pytest.approx(length)
    dense = shapely.get_coordinates(shapely.segmentize(shapely.LineString(xy), 7))
    assert fit_alignment(dense).alignment.chain.length == pytest.approx(length)


@pytest.mark.parametrize("radius", [8, 15, 30])
def test_a_drawn_hairpin_and_a_ring_are_arcs(radius):
    hairpin = Design([(90, 0, 0), (np.pi * radius, 1 / radius, 1 / radius), (120, 0, 0)])
    ring = Design([(2 * np.pi * radius, 1 / radius, 1 / radius)])
    for design in hairpin, ring:
        fit = fit_alignment(design.thinned(0.3)[0].round(2))
        assert fit.alignment.kinds == design.kinds
        assert np.nanmin(fit.alignment.radius) == pytest.approx(radius, rel=0.02)


def score(designs, sd, rng):
    total = Score()
    for design in designs:
        total.add_fit(design, fit_alignment(design.sample(rng, sd)))
    print(f"{sd} m: {total}")
    return total


def assert_targets(designs, sd, rng):
    total = score(designs, sd, rng)
    found, error = {0.02: (0.95, 0.0015), 0.5: (0.8, 0.04)}[sd]
    assert total.found >= found
    assert total.median_error <= error
    assert total.invented <= 0.05
    assert total.within_2_sd >= 0.9


@pytest.mark.parametrize(
    ("sd", "count"),
    [(0.02, 8), *(pytest.param(sd, 100, marks=pytest.mark.slow) for sd in (0.02, 0.5))],
)
def test_random_designs(sd, count, rng):
    assert_targets([random_design(rng) for _ in range(count)], sd, rng)


@pytest.fixture
def published(shared_data):
    return [read_design(path) for path in sorted(shared_data.glob("alignments/*.json"))]


def test_published_designs_once(published, rng):
    """Thirty arcs are too few to judge a share of 90 % by; the slow test does that."""
    total = score(published, 0.02, rng)
    assert total.found >= 0.95
    assert total.median_error <= 0.0015
    assert total.invented <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize("sd", [0.02, 0.5])
def test_published_designs(sd, published, rng):
    assert_targets(published * 10, sd, rng)


def test_thinned_designs(published):
    total = Score()
    for design in published:
        xy, stations = design.thinned(0.5)
        total.add_fit(design, fit_alignment(xy.round(2)), stations)
    print(total)
    assert total.found >= 0.85
    assert total.within_2_sd >= 0.9


SAMPLINGS = {
    "two-vertex straights": lambda design, rng: design.sample_curves(rng, 0.05),
    "few rough vertices": lambda design, rng: design.sample_curves(rng, 0.3, 20),
    "correlated": lambda design, rng: design.sample(rng, 0.3, correlation_length=25),
}


@pytest.mark.slow
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_radii_lie_within_their_errors(sampling, published, rng):
    assert_within_errors(published * 5, sampling, rng)


@pytest.mark.slow
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_radii_of_country_roads_lie_within_their_errors(sampling, rng):
    assert_within_errors([country_road(rng) for _ in range(30)], sampling, rng)


def assert_within_errors(designs, sampling, rng):
    total = Score()
    for design in designs:
        total.add_fit(design, fit_alignment(SAMPLINGS[sampling](design, rng)))
    print(total)
    assert total.found >= 0.85
    assert total.within_2_sd >= 0.9


@pytest.mark.parametrize(
    ("name", "most_elements", "most_offset"),
    [
        ("gps_comma2k19_ublox", 3, 0.6),
        ("osm_ramp", 5, 0.5),
        ("osm_rail_st_poelten", 16, 0.5),
        ("osm_a70_motorway", 30, 1),
    ],
)
def test_real_traces(name, most_elements, most_offset, shared_data):
    xy = np.loadtxt(shared_data / "traces" / f"{name}.csv", delimiter=",", skiprows=1)
    fit = fit_alignment(xy)
    assert len(fit.alignment.kinds) <= most_elements
    assert len(fit.blunders) <= 2
    offset = fit.alignment.chain.at(fit.station).frame(to_points(xy[fit.rows])).imag
    assert np.abs(offset).max() < most_offset
