"""Collocation against textbook kriging, simulations, and the real errors of three maps."""

import numpy as np
import pytest

from geocov.engine.errors import InputError
from geocov.engine.progress import no_poll
from geocov.engine.sheet.collocation import (
    Collocation,
    ErrorModel,
    PlaneLinks,
    as_complex,
    as_xy,
    squared,
)
from geocov.engine.sheet.fit import fit_sheet
from geocov.engine.sheet.linking import find_links
from geocov.engine.tables import taken
from tests.calibrate import CHI2_95
from tests.support.sheets import as_links, distortion, read_links


def simulated(seed, count, own=0.1, sd=0.5):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 1000, (count, 2))
    shift = distortion(rng, sd, 150)(xy) + rng.normal(0, own, xy.shape) + (3, -2) + xy * 1e-3
    return PlaneLinks(as_complex(xy), as_complex(shift), np.zeros(count))


def checked(start, shift, count, stated=0.3):
    """The squared errors at the checks, their variances, and an affine fit's RMS error."""
    order = np.argsort(start[:count])
    sheet = fit_sheet(PlaneLinks(start[order], shift[order], np.zeros(count)), stated).sheet
    predicted, shared, own = sheet.predict(start[count:])
    design = np.column_stack([np.ones(len(start)), as_xy(start)])
    affine = design[count:] @ np.linalg.lstsq(design[:count], shift[:count], rcond=None)[0]
    return (
        squared(predicted - shift[count:]),
        shared + own,
        squared(affine - shift[count:]).mean() ** 0.5,
    )


def splits(shared_data, name, count, seeds, stated=0.3):
    start, shift = as_links(read_links(shared_data, name))
    orders = (np.random.default_rng(seed).permutation(len(start)) for seed in range(seeds))
    return [checked(start[order], shift[order], count, stated) for order in orders]


def test_collocation_is_universal_kriging():
    links, model = simulated(1, 30), ErrorModel(3, False, 200, 0.25, 0.01)
    xy, at = as_xy(links.start), np.array([[10.0, 20], [500, 480], [1500, 0]])

    def cov(a, b):
        return 0.25 * np.exp(-np.linalg.norm(a[:, None] - b, axis=2) / 200)

    design, wanted = (np.column_stack([np.ones(len(each)), each]) for each in (xy, at))
    bordered = np.block([[cov(xy, xy) + 0.01 * np.eye(30), design], [design.T, np.zeros((3, 3))]])
    right = np.vstack([cov(xy, at), wanted.T])
    weights = np.linalg.solve(bordered, right)
    joint = cov(at, at) - right.T @ weights

    collocation, z = Collocation(links, model), as_complex(at)
    shift, variance = collocation.predict(z)
    assert shift == pytest.approx(weights[:30].T @ links.shift)
    assert variance == pytest.approx(np.diag(joint))
    assert collocation.joint(z) == pytest.approx(joint)
    assert collocation.pairs(z[:1], z[1:2])[0] == pytest.approx(joint[:2, :2])


@pytest.mark.parametrize("shared", [0, 0.25])
def test_leaving_a_link_out_equals_fitting_without_it(shared):
    links, model = simulated(2, 25), ErrorModel(2, True, 200, shared, 0.01)
    miss, variance, around = Collocation(links, model).left_out(np.array([7]), 1)
    others = taken(links, np.arange(25) != 7)
    without = Collocation(others, model)
    shift, spread = without.predict(links.start[[7]])
    assert miss == pytest.approx(links.shift[7] - shift) and variance == pytest.approx(
        spread + 0.01
    )
    miss, variance, _ = without.left_out(without.nearest(links.start[[7]], 1)[1][0])
    assert around[0] == pytest.approx(squared(miss) / variance)


def test_patches_blend_without_a_tear():
    collocation = Collocation(simulated(3, 600), ErrorModel(3, True, 200, 0.25, 0.01))
    shift = collocation.predict(np.linspace(400, 600, 20_001) + 500j)[0]
    assert np.abs(np.diff(shift)).max() < 0.03 * 0.01  # the field's own slope is 0.5 / 150


def test_blunders_are_set_aside_and_no_sound_link_is():
    links = simulated(4, 80)
    links.shift[[3, 40, 41, 77]] += [500, 4j, -30, 3]
    assert np.flatnonzero(~fit_sheet(links, 1).used).tolist() == [3, 40, 41, 77]


def test_of_few_links_two_neighbours_with_one_typing_error_are_both_set_aside():
    links = simulated(4, 20)
    pair = np.sort(np.abs(links.start - links.start[0]).argsort()[:2])
    links.shift[pair] += 100
    assert np.flatnonzero(~fit_sheet(links, 1).used).tolist() == pair.tolist()


def test_twenty_links_allow_for_the_model_that_they_chose():
    found = [checked(*simulated(seed, 220)[:2], 20) for seed in range(40)]
    assert 0.93 <= np.mean([errors <= CHI2_95 * variance for errors, variance, _ in found]) <= 0.97


def test_twenty_links_keep_a_region_that_is_bent_otherwise(shared_data):
    """Northern Finland departs by metres from the affine fit of the south."""
    found = splits(shared_data, "finland", 20, 60)
    assert all(errors.mean() ** 0.5 < affine for errors, _, affine in found)
    assert 0.93 <= np.mean([errors <= CHI2_95 * variance for errors, variance, _ in found]) <= 0.97


def held(found):
    return np.mean([np.mean(errors <= CHI2_95 * variance) for errors, variance, _ in found])


@pytest.mark.parametrize("count", [2, 3, 5, 8])
@pytest.mark.parametrize(("own", "sd"), [(0.5, 0), (0.1, 0.5)])
def test_ellipses_from_few_links_hold(count, own, sd):
    maps = (simulated(seed, 100, own, sd)[:2] for seed in range(30))
    assert held(checked(*each, count, own**2 + sd**2) for each in maps) >= 0.93


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3, 5, 8, 20])
@pytest.mark.parametrize(("name", "sd"), [("kastoria", 0.55), ("finland", 0.78), ("norway", 0.72)])
def test_ellipses_from_few_links_hold_real_checks(shared_data, name, sd, count):
    """The stated sd is what an affine fit leaves, or in Kastoria the map's whole error."""
    rate = held(splits(shared_data, name, count, 200, sd**2))
    print(f"{name}, {count} links: {rate:.1%}")
    assert rate >= 0.93


def test_a_lone_link_that_may_be_right_casts_doubt_around_it_and_a_typing_error_does_not():
    links = simulated(6, 30, sd=0)
    sds = []
    for error in 0, 3, 300:
        fit = fit_sheet(links._replace(shift=links.shift + error * (np.arange(30) == 4)), 1)
        assert fit.used[4] == (not error)
        sds.append(np.add(*fit.sheet.predict(links.start[4:6] + 5)[1:]) ** 0.5)
    sound, (near, far), mistyped = sds
    assert near > 3 / CHI2_95**0.5 > 4 * far and mistyped == pytest.approx(sound, rel=0.3)


def test_two_links_side_by_side_do_not_vouch_for_the_turn_of_a_map_that_is_far_off():
    start = np.array([0, 10, 5000j])
    errors, variance, _ = checked(start, 200 + start * 0.004j, 2)
    assert errors > 20**2 / 2 and errors < CHI2_95 * variance


@pytest.mark.parametrize("count", [3, 4])
def test_a_typing_error_among_three_or_four_links_is_set_aside(count):
    start = np.array([0, 300j, 200, 250 + 280j])[:count]
    shift = np.array([1.1, 1 + 90j, 0.9, 1 + 0.1j])[:count]
    fit = fit_sheet(PlaneLinks(start, shift, np.zeros(count)), 0.1)
    assert np.flatnonzero(~fit.used).tolist() == [1]


def test_one_poor_link_adds_its_own_error():
    sheet = fit_sheet(
        PlaneLinks(np.zeros(1, complex), np.ones(1, complex), np.full(1, 4.0)), 1
    ).sheet
    assert np.add(*sheet.predict(np.array([50j]))[1:]) == pytest.approx(5)


def test_links_that_cross_do_not_fold_the_sheet():
    links = simulated(5, 60, own=0, sd=5)
    start, shift = links.start[0] + np.array([0.05, 0.1]), links.shift[0] - np.array([0.2, 0.4])
    links = PlaneLinks(np.append(links.start, start), np.append(links.shift, shift), np.zeros(62))
    line = links.start[0] + np.linspace(-1, 1, 401)
    assert (np.diff((line + fit_sheet(links, 1).sheet.predict(line)[0]).real) > 0).all()


def test_links_are_found_across_a_shift_as_large_as_the_spacing():
    rng = np.random.default_rng(6)
    corners = np.sort(as_complex(rng.uniform(0, 300, (900, 2))))  # 10 apart
    partner = rng.permutation(900)[:60]
    true = corners[partner] * (1 + 0.01j) + (8 - 6j) + as_complex(rng.normal(0, 0.2, (60, 2)))
    control = np.append(true, as_complex(rng.uniform(0, 300, (30, 2))))
    found = find_links(corners, PlaneLinks(control, control * 0, np.zeros(90)), 15, 1, no_poll)
    right = np.append(partner, np.full(30, -1))[found.control] == found.corner
    assert right.sum() >= 55 and (~right).sum() <= 2

    strangers = as_complex(rng.uniform(0, 300, (90, 2)))
    assert not len(
        find_links(corners, PlaneLinks(strangers, control * 0, np.zeros(90)), 15, 1, no_poll)[0]
    )


@pytest.mark.parametrize("seed", range(4))
def test_on_a_regular_grid_no_cell_is_taken_for_another(seed):
    rng = np.random.default_rng(seed)
    grid = (10 * np.arange(12)[:, None] + 10j * np.arange(12)).ravel()
    corners = grid + as_complex(rng.normal(0, 0.1, (144, 2)))
    inner = np.flatnonzero(np.abs(as_xy(grid - grid.mean())).max(axis=1) < 40)[::2]

    def are_right(point, shift):
        control = PlaneLinks(grid[point] + shift, grid[point] * 0, np.zeros(len(point)))
        found = find_links(corners, control, 15, 0.5, no_poll)
        return len(found.corner) > 20 and (point[found.control] == found.corner).all()

    assert are_right(inner, 1 + 0.5j)  # as the stated error says
    assert are_right(np.arange(0, 144, 5), 9 + 3j)  # as the edges say
    with pytest.raises(InputError, match="more than one place"):
        are_right(inner, 6 + 4j)


@pytest.mark.parametrize(
    ("name", "count", "most"),
    [
        ("kastoria", 110, 0.44),
        ("finland", 380, 0.21),
        pytest.param("norway", 12_000, 0.55, marks=pytest.mark.slow),
    ],
)
def test_real_maps_improve(shared_data, name, count, most):
    errors, _, _ = checked(*as_links(read_links(shared_data, name)), count)
    assert errors.mean() ** 0.5 <= most


def test_twenty_links_are_not_overfitted(shared_data):
    found = splits(shared_data, "kastoria", 20, 20)
    ours, affine = np.mean([(errors.mean() ** 0.5, affine) for errors, _, affine in found], axis=0)
    assert ours < 1.03 * affine


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "count", "seeds"), [("kastoria", 110, 20), ("finland", 380, 20), ("norway", 12_000, 2)]
)
def test_ellipses_hold_real_checks(shared_data, name, count, seeds):
    found = splits(shared_data, name, count, seeds)
    held = np.mean([errors <= CHI2_95 * variance for errors, variance, _ in found])
    assert 0.93 <= held <= 0.97
