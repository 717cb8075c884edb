"""What an adjustment's residuals say of the noise, within what is plausible.

Restricted maximum likelihood on the (n,) offsets of the vertices. See docs/methods/roads.md.
"""

import numpy as np

from geocov.engine.cov import Floats
from geocov.engine.progress import Poll
from geocov.engine.road.equations import Equations, Model, Normals
from geocov.engine.road.layout import unknowns
from geocov.engine.road.noise import Noise, Plausible, with_excess
from geocov.engine.road.profile import Profile
from geocov.engine.road.track import Track

# The gain in -2 log likelihood that shows a correlation (χ² at 99 %), and a wrong stated level.
CORRELATED, UNDERSTATED = 6.6, 10.0
# A correlation is sought with at least so many degrees of freedom, if neighbouring residuals are
# alike by so many sd, among so many lengths.
LEAST_DOF, ALIKE_SD, TRIED_LENGTHS = 10, 1.5, 9
# Levels that are tried for a drawn line, between its resolution and the ceiling.
TRIED_LEVELS = np.linspace(0, 1, 400)


def freedom(model: Model, track: Track) -> int:
    return len(track.vertices) - unknowns(model.kinds)


def unrolled(model: Model, track: Track, noise: Noise, least_sd: float) -> Profile:
    """The points' profile, from their offsets from an alignment."""
    chain, station = model.chain, model.station
    place = chain.at(station, model.element)
    height = chain.developed(station, model.element) + place.frame(track.points).imag
    order = np.argsort(station, kind="stable")
    weights = noise.weights(track, place.heading, least_sd).take(order)
    return Profile(station[order], height[order], weights)


def _level(squares: float, dof: int, track: Track, plausible: Plausible) -> float:
    """The scale of the noise, from a sum of squares in units of the given covariances."""
    unit, most = track.typical_sd, plausible.ceiling / track.typical_sd
    if plausible.stated:
        # The stated level stands unless the residuals are clearly larger.
        ratio = max(squares / dof, 1) if dof > 0 else 1
        return min(ratio**0.5, most) if dof * (ratio - 1 - np.log(ratio)) > UNDERSTATED else 1.0
    if not plausible.drawn_sd:
        return float(min((squares / max(dof, 1)) ** 0.5, most))
    high = max(
        min(plausible.ceiling, plausible.drawn_sd + squares**0.5 * unit), plausible.resolution
    )
    sd = plausible.resolution * (high / plausible.resolution) ** TRIED_LEVELS
    deviance = 2 * max(dof, 0) * np.log(sd) + squares * (unit / sd) ** 2 + plausible.surprise(sd)
    return float(sd[deviance.argmin()]) / unit


def estimate(
    equations: Equations, now: Noise, plausible: Plausible, poll: Poll
) -> tuple[Noise, float]:
    """The noise, and sigma0 under its correlation; NaN if no vertex is redundant."""
    track = equations.track
    dof = freedom(equations.model, track)
    offset = equations.offset[track.vertices]

    def fitted(length: float) -> tuple[Floats, float]:
        poll("estimating noise", 0)
        white, volume = Normals(equations, Noise(now.scale, length)).likelihood()
        return white * now.scale, volume

    length = plausible.length or 0.0
    if length:
        white = fitted(length)[0]
    else:
        white = offset / np.sqrt(track.variance_across(equations.heading)[track.vertices])
    visible = np.sqrt(np.mean(offset**2)) > plausible.resolution
    if plausible.length is None and dof >= LEAST_DOF and visible:
        white, volume = fitted(0)
        # Fitting alone makes neighbouring residuals differ, by about the share of unknowns.
        lag = white[1:] @ white[:-1] / (white @ white) + 1 - dof / len(white)
        if lag > ALIKE_SD / np.sqrt(len(white)):
            longest = max(equations.model.chain.knots[-1] / 2, track.spacing)
            lengths = np.geomspace(track.spacing / 2, longest, TRIED_LENGTHS)
            tried = [fitted(each) for each in lengths]
            squares = np.array([each @ each for each, _ in tried])
            volumes = np.array([each for _, each in tried])
            variance = np.minimum(squares / dof, (plausible.ceiling / track.typical_sd) ** 2)
            best, least = _lowest(lengths, dof * np.log(variance) + squares / variance + volumes)
            if least < dof * (np.log(white @ white / dof) + 1) + volume - CORRELATED:
                as_stated, cost = _lowest(lengths, squares + volumes)
                length = as_stated if plausible.stated and cost < least + CORRELATED else best
                white = fitted(length)[0]
    total = float(white @ white)
    noise = Noise(_level(total, dof, track, plausible), length)
    if length and visible:
        noise = with_excess(noise, white)
    return noise, (total / dof) ** 0.5 if dof > 0 else np.nan


def _lowest(lengths: Floats, values: Floats) -> tuple[float, float]:
    """The minimum of a smooth function of log length, by a parabola through its least values."""
    i = int(np.argmin(values))
    if i in (0, len(values) - 1):
        return float(lengths[i]), float(values[i])
    a, b, c = values[i - 1 : i + 2]
    shift = (a - c) / (2 * (a - 2 * b + c))
    return float(lengths[i] * (lengths[1] / lengths[0]) ** shift), float(b - (a - c) * shift / 4)
