"""Start values for points that only slope distances reach: the crossing of their spheres.

k spheres have (k, 3) centres and (k,) radii. See docs/methods/survey.md.
"""

from collections import defaultdict

import numpy as np

from geocov.engine.cov import Bools, Floats
from geocov.engine.survey.network import SLOPE_DISTANCE, Network

# The mirror image must fit this many times worse, since the centres are start values themselves.
_CLEARLY_WORSE = 25.0
_STEPS = 20


def trilaterate(network: Network, places: Floats, lost: Bools) -> dict[int, Floats]:
    """The places of the `lost` points that their slope distances to the others decide."""
    station, target = network.station, network.target
    rows = np.flatnonzero((network.kind == SLOPE_DISTANCE) & (lost[station] != lost[target]))
    at_station = lost[station[rows]]
    centres = places[np.where(at_station, target[rows], station[rows])]
    centres[:, 2] += np.where(at_station, 1, -1) * (network.mount[rows] @ (-1, 1))
    spheres = defaultdict(list)
    for i, point in enumerate(np.where(at_station, station[rows], target[rows]).tolist()):
        spheres[point].append(i)
    crossings = {
        point: _crossing(centres[own], network.value[rows[own]], network.sd[rows[own]])
        for point, own in spheres.items()
        if len(own) > 3
    }
    return {point: place for point, place in crossings.items() if place is not None}


def _crossing(centres: Floats, radii: Floats, sd: Floats) -> Floats | None:
    """Spheres cross on either side of their centres' plane. None if the two fit alike.

    About the centres' mean, |p − c|² = r² less its mean is linear: 2 c·p = Δ(|c|² − r²).
    """
    middle = centres.mean(axis=0)
    centres = centres - middle
    axes = np.linalg.svd(centres, full_matrices=False)[2]
    power = (centres**2).sum(axis=1) - radii**2
    foot = np.linalg.lstsq(2 * centres @ axes[:2].T, power - power.mean(), rcond=1e-9)[0] @ axes[:2]
    off_plane = np.sqrt(abs(power.mean() + foot @ foot))
    fits = []
    for side in (1, -1):
        place = foot + side * off_plane * axes[2]
        for _ in range(_STEPS):
            lengths = np.linalg.norm(place - centres, axis=1).clip(1e-9)
            slopes = (place - centres) / lengths[:, None]
            place = place + np.linalg.lstsq(slopes, radii - lengths, rcond=1e-9)[0]
        fits.append((np.linalg.norm(np.linalg.norm(place - centres, axis=1) - radii), place))
    (misfit, place), (other_misfit, other) = sorted(fits, key=lambda fit: fit[0])
    noise = max(misfit, sd.max(), 1e-9 * radii.max())
    # Both searches may end at one place, which is the answer unless the centres lie in a plane.
    alone = np.linalg.norm(place - other) < noise < np.abs(centres @ axes[2]).max() / _CLEARLY_WORSE
    return middle + place if alone or other_misfit**2 > _CLEARLY_WORSE * noise**2 else None
