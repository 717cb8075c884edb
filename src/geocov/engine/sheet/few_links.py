"""What a few links leave in doubt: their model, the places that none shows, and their blunders.

Places and misses are complex, and (n,). See docs/methods/rubbersheet.md.
"""

import numpy as np

from geocov.engine.chi2 import CHI2_99, approximate_limit, point_limit
from geocov.engine.cov import Bools, Floats
from geocov.engine.sheet.collocation import (
    Collocation,
    Complexes,
    ErrorModel,
    PlaneLinks,
    possible_trends,
    squared,
)
from geocov.engine.tables import taken

# Fewer links than these say too little of their scatter, of a signal, and of a local scale.
LEAST_FOR_SCATTER, LEAST_FOR_SIGNAL, LEAST_FOR_LOCAL = 5, 12, 50
# Real errors have long tails, so a blunder is one in a million of a normal distribution.
BLUNDER_CHI2 = point_limit(1e-6)
# The links choose the trend; and to have a signal, its order, its length and its share.
TREND_PARAMETERS, SIGNAL_PARAMETERS = 1, 4
# A model suits the links that chose it, as if this many more of the worst were set aside.
SUITED = 0.5
# A link that is set aside casts doubt on places up to this many times as far from it as from a
# sound one.
DOUBT_REACH = 2
# A link is borne out by one of so many nearest, if their misses are within this angle and factor.
NEIGHBOURS, SAME_WAY, SAME_SIZE = 3, np.radians(45), 4
# No map is bent by more than this share of the distance to the nearest sound link.
MAX_STRAIN = 0.03


def stated_model(links: PlaneLinks, stated: float) -> tuple[ErrorModel, bool]:
    """The simplest trend that leaves no more than the stated error, and whether a link checks it.

    Links that scatter more than is stated raise the error; so few cannot lower it.
    """
    for terms in possible_trends(links.start, 0):
        model = ErrorModel(terms, False, 1.0, 0.0, stated)
        miss = links.shift - Collocation(links, model).predict(links.start)[0]
        chi2, dof = (squared(miss) / (stated + links.variance)).sum(), 2 * (len(miss) - terms)
        if not dof:
            return model, False
        if checked := bool(chi2 <= approximate_limit(np.array(float(dof)))):
            break
    return model._replace(own=stated * max(chi2 / dof, 1)), checked


def unseen_turn(collocation: Collocation, z: Complexes) -> Floats:
    """The variance that a shift lacks at some places, if the map is turned or scaled as well.

    The stated error covers that, unless the map is off by more: then it may be by as much again.
    """
    links, model = collocation.links, collocation.model
    if model.terms > 1 or possible_trends(links.start, 0) == [1]:
        return np.zeros(len(z))
    shift, variance = collocation.predict(z)
    turned, wider = Collocation(links, model._replace(terms=2)).predict(z)
    beyond = (squared(shift) - CHI2_99 * model.own) / 2
    return np.minimum(wider - variance + squared(turned - shift) / 2, beyond).clip(0)


def odd_one(links: PlaneLinks, stated: float) -> Bools:
    """Of three or four links that disagree, the only one without which the others agree.

    Any three make an affine map, so of three it must also bend the map more than one is bent.
    """
    count = len(links.start)
    odd = np.zeros(count, bool)
    if count < 3 or stated_model(links, stated)[1]:
        return odd
    for k in range(count):
        others = taken(links, np.arange(count) != k)
        model, odd[k] = stated_model(others, stated)
        miss = links.shift[k] - Collocation(others, model).predict(links.start[[k]])[0][0]
        odd[k] &= count > 3 or abs(miss) > MAX_STRAIN * np.abs(others.start - links.start[k]).min()
    return odd & bool(odd.sum() == 1)


def tail_share(links: int, aside: float) -> float:
    """Of the places that are missed more than any used link, the share that may lie outside.

    With k of n links set aside, such places are (1 + k) / (n + 1) of all.
    """
    return min(0.05 * (links + 1) / (1 + aside), 1)


def doubtful_blunders(start: Complexes, miss: Complexes, used: Bools, stated: float) -> PlaneLinks:
    """The links set aside that the stated error can explain, with the variance that each adds.

    Such a link is right at even odds, and the map is then out by its miss.
    """
    explained = squared(miss) <= BLUNDER_CHI2 / tail_share(len(used), 1 + SUITED) * 2 * stated
    k = ~used & explained & (len(used) < LEAST_FOR_LOCAL)
    return PlaneLinks(start[k], miss[k], squared(miss[k]) / 4)


def doubt(
    model: ErrorModel, factor: float, used: Bools, stated: float, doubtful: PlaneLinks
) -> float:
    """By how much variances must grow beyond the factor that the links' own misses give.

    p parameters that were chosen to suit N residuals make it (N + p) / (N - p), which is Akaike's
    final prediction error. Places that are worse than every link may be as bad as the map is
    stated to be, or its doubtful blunders show; their logarithms are taken as even up to that.
    """
    if used.sum() < LEAST_FOR_SCATTER or len(used) >= LEAST_FOR_LOCAL:
        return 1.0
    residuals = 2 * (int(used.sum()) - model.terms)
    chosen = TREND_PARAMETERS + SIGNAL_PARAMETERS * bool(model.shared)
    fitted = (residuals + chosen) / (residuals - chosen)
    worst = stated + squared(doubtful.shift).sum() / (2 * len(used))
    short = max(worst / (fitted * factor * (model.own + model.shared)), 1)
    return float(fitted * short ** (1 - tail_share(len(used), len(doubtful.start))))


def variance_around(doubtful: PlaneLinks, z: Complexes, to_sound: Floats) -> Floats:
    """What doubtful blunders add at places that are some distance from the nearest sound link."""
    variance, reach = np.zeros(len(z)), DOUBT_REACH * to_sound + 1e-30
    for start, most in zip(doubtful.start, doubtful.variance, strict=True):
        variance = np.maximum(variance, most * (1 - np.abs(z - start) / reach))
    return variance


def bear_each_other_out(start: Complexes, miss: Complexes, suspect: Bools) -> Bools:
    """Suspects that are missed as one beside them is: a part of the map that is bent otherwise."""
    distance = np.abs(start[:, None] - start)
    suspect = suspect & (np.abs(miss) < MAX_STRAIN * distance[:, ~suspect].min(1, initial=np.inf))
    near = distance.argsort(axis=1, kind="stable")[:, 1 : NEIGHBOURS + 1]
    ratio = miss[near] / np.where(suspect, miss, 1)[:, None]
    alike = (np.abs(np.angle(ratio)) < SAME_WAY) & suspect[near]
    alike &= (np.abs(ratio) < SAME_SIZE) & (np.abs(ratio) > 1 / SAME_SIZE)
    borne: Bools = suspect & alike.any(axis=1)
    return borne
