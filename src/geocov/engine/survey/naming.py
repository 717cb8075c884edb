"""How messages name the observations and points of a network. See docs/methods/survey.md."""

import numpy as np

from geocov.engine.cov import Bools
from geocov.engine.errors import InputError
from geocov.engine.survey.network import KINDS, POSITION, UP, Network

_NAMES_SHOWN = 12


class UndeterminedError(InputError):
    """The observations do not say where some points are, in position or else in height."""

    def __init__(self, message: str, hint: str, points: Bools, axes: slice = POSITION) -> None:
        super().__init__(message, hint)
        self.points, self.axes = points, axes


def name_observation(network: Network, i: int) -> str:
    station, target = network.names[network.station[i]], network.names[network.target[i]]
    ends = f'of "{station}"' if network.absolute[i] else f'from "{station}" to "{target}"'
    return f"observation {network.ids[i]} ({KINDS[network.kind[i]]} {ends})"


def name_points(network: Network, which: Bools) -> str:
    points = np.flatnonzero(which)
    shown = ", ".join(f'"{network.names[i]}"' for i in points[:_NAMES_SHOWN])
    more = f" and {len(points) - _NAMES_SHOWN} more" if len(points) > _NAMES_SHOWN else ""
    return f"point{'s' if len(points) > 1 else ''} {shown}{more}"


def undetermined(
    network: Network, which: Bools, hint: str = "", axes: slice = POSITION
) -> UndeterminedError:
    what = "the height of " * (axes == UP) + name_points(network, which)
    hint = hint or (
        "Observe each point in two independent ways, or fix it, or leave it out with "
        "skip_undetermined."
    )
    return UndeterminedError(f"the observations do not determine {what}", hint, which, axes)
