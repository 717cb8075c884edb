"""From what is measured on the ground to what holds in the plane of the adjustment.

Places (n, d) give a scale, a turn and a centring error for each of m observations. See
docs/methods/survey.md.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geocov.engine.cov import Floats, Ints
from geocov.engine.errors import InputError
from geocov.engine.survey import network as survey
from geocov.engine.survey.centring import centred
from geocov.engine.survey.datum import Loose
from geocov.engine.survey.earth import MEAN_RADIUS, Ground, GroundLines
from geocov.engine.survey.equations import misfit
from geocov.engine.survey.naming import name_observation
from geocov.engine.survey.network import AZIMUTH, DIRECTION, POSITION, Network
from geocov.engine.tables import components

# Before its points are known, a geocentric vector is in doubt by this share of its length.
_ROUGH_SHARE = 1e-3


def reduce(
    network: Network, places: Floats, ground: Ground | None, loose: Sequence[Loose] = ()
) -> Network:
    """The network in the plane, as its points lie at these places."""
    if ground:
        network = _sights(network, places, ground)
        if network.geocentric.any():
            network = _geocentric(network, places, ground, loose)
    if network.centring.any():
        network = centred(network, misfit(network, places)[1])
    return network


def reduce_roughly(network: Network, ground: Ground | None) -> Network:
    """The network as if it were small and flat, before its points are known."""
    if network.geocentric.any() and not (ground and ground.lonlat):
        raise InputError(
            f"{name_observation(network, int(network.geocentric.argmax()))} needs a "
            "coordinate system",
            "Set the network's srid, or give the vector along the local axes, as east_difference, "
            "north_difference and height_difference.",
        )
    lengths = network.value[np.isin(network.kind, (survey.DISTANCE, survey.SLOPE_DISTANCE))]
    if network.centring.any():
        lever = np.where(network.angular, np.median(lengths) if len(lengths) else np.inf, 1)
        added = np.linalg.norm(network.centring, axis=1) / lever
        network = replace(network, sd=np.hypot(network.sd, added * (network.sd > 0)))
    if not ground:
        return network
    height = mean_height(network.height)
    scale = np.full(len(network.kind), np.prod(ground.factors(network.centre, height)))
    network = _scaled(network, ground, scale, scale * 0 + ground.metres / MEAN_RADIUS)
    return _flat_geocentric(network, ground, height) if network.geocentric.any() else network


def mean_height(height: Floats) -> float:
    known = height[~np.isnan(height)]
    return float(known.mean()) if len(known) else 0.0


def _sights(network: Network, places: Floats, ground: Ground) -> Network:
    lines = GroundLines(ground, places[:, POSITION])
    scale, turn, azimuth, curvature = lines.between(network.station, network.target)
    if network.has_backsight.any():
        base_scale, base_turn, _, _ = lines.between(network.station, network.backsight)
        scale = np.where(network.along_line, base_scale, scale)
        from_north = (network.kind == DIRECTION) | (network.kind == AZIMUTH)
        turn = np.where(from_north, turn, turn - base_turn)
    if ground.lonlat:
        scale = scale / (
            1 + curvature * (_sight_heights(network, places) + ground.geoid_separation)
        )
        arc = curvature * network.sight_lengths(places)
        scale = np.where(network.kind > survey.ON_LINE, scale * (1 + arc**2 / 24), scale)
    # On a grid an azimuth is a bearing already. Beside GNSS, the bow of a long sight shows.
    turns = ground.true_north | (network.spatial & ground.curvature & (network.kind != AZIMUTH))
    network = _scaled(network, ground, scale, curvature)
    value = network.value + turn * (turns & (network.kind <= survey.RIGHT_ANGLE))
    if network.spatial and any(ground.deflection):
        back = lines.between(network.station, network.backsight).azimuth
        value += _from_plumb_line(network, places, np.array(ground.deflection), azimuth, back)
    if network.spatial and ground.plumb_radius:
        value += _from_converging_plumb_lines(network, places, ground.plumb_radius / ground.metres)
    return replace(network, value=value)


def _from_converging_plumb_lines(network: Network, places: Floats, radius: float) -> Floats:
    """What refers angles to the vertical in the middle of the job. Levelling stays, as in Gama."""
    xy = places[:, POSITION]
    located = network.sighted | network.anchor
    lean = (xy - xy[located].mean(axis=0)) / (radius + places[:, 2:])
    ahead, back = (
        np.arctan2(*(xy[end] - xy[network.station]).T)
        for end in (network.target, network.backsight)
    )
    return network.angular * _from_plumb_line(network, places, lean[network.station].T, ahead, back)


def _from_plumb_line(
    network: Network, places: Floats, deflection: Floats, ahead: Floats, back: Floats
) -> Floats:
    """What takes a deflection, (2,) or (2, m), out of observations, from their sights' azimuths."""
    (east, north), kind = deflection, network.kind

    def turn(end: Ints, azimuth: Floats) -> Floats:
        step = places[end] - places[network.station]
        slope = (step[:, 2] + network.mount @ (-1, 1)) / np.hypot(*step.T[POSITION]).clip(1e-9)
        across: Floats = (east * np.cos(azimuth) - north * np.sin(azimuth)) * slope
        return np.where(network.raised[end] & network.raised[network.station], across, 0.0)

    along, to_target = east * np.sin(ahead) + north * np.cos(ahead), turn(network.target, ahead)
    corrections = {
        survey.ZENITH: along,
        survey.HEIGHT_DIFFERENCE: -along * network.sight_lengths(places),
        DIRECTION: to_target,
        survey.ANGLE: to_target - turn(network.backsight, back),
    }
    return np.select([kind == each for each in corrections], list(corrections.values()))


def _sight_heights(network: Network, places: Floats) -> Floats:
    """The height of each sight's middle. An end with none takes the other's, or the job's."""
    height = network.height
    if network.spatial:
        height = np.where(network.raised, places[:, 2], height)
    ends = height[np.column_stack([network.station, network.target])]
    ends = np.nan_to_num(np.where(np.isnan(ends), ends[:, ::-1], ends), nan=mean_height(height))
    middle: Floats = (ends + network.mount).mean(axis=1)
    return middle


def _scaled(network: Network, ground: Ground, scale: Floats, curvature: Floats) -> Network:
    """Horizontal lengths are scaled here, and slope distances in their equation."""
    horizontal = (network.kind >= survey.DISTANCE) & (network.kind <= survey.ON_LINE)
    factor = np.where(horizontal & ground.ground_distances, scale, 1.0)
    return replace(
        network,
        value=network.value * factor,
        sd=network.sd * factor,
        factor=factor,
        scale=scale if ground.ground_distances or ground.curvature else network.scale,
        bend=curvature * ground.curvature * (1 - ground.refraction) / 2,
    )


def _geocentric(
    network: Network, places: Floats, ground: Ground, loose: Sequence[Loose]
) -> Network:
    """X, Y and Z as linear functions of the places, which is exact at these places."""
    rows = network.geocentric
    points = np.flatnonzero(network.touched(rows))
    space, frames = np.zeros((len(places), 3)), np.zeros((len(places), 3, 3))
    space[points], frames[points] = ground.linearise(places[points])
    up = frames[:, :, 2].copy()
    if loose:
        # A loose part shifts along the plane's axes. With one frame, that changes no baseline.
        label = components(len(places), network.station[rows], network.target[rows])
        for root in np.unique(label[np.intersect1d(points, np.hstack([p.points for p in loose]))]):
            frames[label == root] = frames[label == root].mean(axis=0)
    return _linear(network, places, space, frames, up)


def _flat_geocentric(network: Network, ground: Ground, height: float) -> Network:
    """One frame for all, and sds that cover what the Earth's curvature then hides."""
    centre, rows = np.append(network.centre, height), network.geocentric
    here, frame = ground.linearise(centre[None])
    places, space, frames = (a.repeat(len(network.xy), axis=0) for a in (centre[None], here, frame))
    flat = _linear(network, places, space, frames, frames[:, :, 2])
    reach = np.abs(network.value - network.absolute * here[0, network.axis])[rows].max()
    extent = np.abs(network.xy[network.given] - network.centre).max(initial=reach)
    doubt = reach * (_ROUGH_SHARE + extent * ground.metres / MEAN_RADIUS)
    sd = np.where(rows, np.hypot(network.sd, doubt), network.sd)
    return replace(flat, sd=sd, correlations=survey.Correlations())


def _linear(network: Network, places: Floats, space: Floats, frames: Floats, up: Floats) -> Network:
    """The network whose geocentric rows are space + frames (p - places), at each end."""
    rows = np.flatnonzero(network.geocentric)
    ends = np.column_stack([network.station[rows], network.target[rows]])
    axis, signs = network.axis[rows, None], network.signs[rows]
    frame, value = network.frame.copy(), network.value.copy()
    frame[rows] = signs[:, :, None] * frames[ends, axis]
    antennas = places[ends] + network.mount[rows, :, None] * (0, 0, 1)
    exact = (signs * (space[ends, axis] + network.mount[rows] * up[ends, axis])).sum(axis=1)
    value[rows] += (frame[rows] * antennas).sum(axis=(1, 2)) - exact
    return replace(network, value=value, frame=frame)
