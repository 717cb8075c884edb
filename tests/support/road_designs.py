"""Road designs with known truth: random ones, the paper's, and how to sample and score them.

Designs are integrated by Simpson's rule, apart from the code under test.
"""

import json
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import shapely
from scipy.interpolate import CubicHermiteSpline


@dataclass
class Design:
    elements: list  # (length, k0, k1)
    start: tuple = (0.0, 0.0)
    heading: float = 0.0

    @property
    def knots(self):
        return np.append(0, np.cumsum([length for length, _, _ in self.elements]))

    @property
    def names(self):
        return ["spiral" if k0 != k1 else "arc" if k0 else "line" for _, k0, k1 in self.elements]

    @property
    def kinds(self):
        return "".join(name[0].upper() for name in self.names)

    def at(self, stations):
        """(n, 2) exact positions."""
        s, z, t = [[0.0]], [[0j]], [[np.exp(1j * self.heading)]]
        heading = self.heading
        for length, k0, k1 in self.elements:
            u = np.linspace(0, length, 2 * int(4 + 40 * length * max(abs(k0), abs(k1))) + 1)
            angle = heading + k0 * u + (k1 - k0) * u * u / (2 * length)
            tangent = np.exp(1j * angle)
            turning = 1j * (k0 + (k1 - k0) * u / length) * tangent
            s.append(s[-1][-1] + u[1:])
            z.append(z[-1][-1] + CubicHermiteSpline(u, tangent, turning).antiderivative()(u[1:]))
            t.append(tangent[1:])
            heading = angle[-1]
        points = CubicHermiteSpline(*map(np.concatenate, (s, z, t)))(stations)
        return np.column_stack([points.real, points.imag]) + self.start

    def sample(self, rng, sd, spacing=5.0, correlation_length=0):
        stations = np.linspace(0, self.knots[-1], round(self.knots[-1] / spacing) + 1)
        errors = rng.normal(size=(len(stations), 2))
        if correlation_length:
            rho = np.exp(-stations[1] / correlation_length)
            for i in range(1, len(errors)):
                errors[i] = rho * errors[i - 1] + np.sqrt(1 - rho * rho) * errors[i]
        return self.at(stations) + sd * errors

    def sample_curves(self, rng, sd, spacing=10.0):
        """Points along the curves, and only the two ends of each straight."""
        stations = [
            np.linspace(a, b, 2 if kind == "L" else max(round((b - a) / spacing), 1) + 1)
            for kind, a, b in zip(self.kinds, self.knots, self.knots[1:], strict=False)
        ]
        return rng.normal(self.at(np.unique(np.concatenate(stations))), sd)

    def thinned(self, tolerance):
        """What Douglas-Peucker keeps of a point at every metre, and their stations."""
        stations = np.linspace(0, self.knots[-1], round(self.knots[-1]) + 1)
        line = shapely.LineString(np.column_stack([self.at(stations), stations]))
        kept = shapely.get_coordinates(shapely.simplify(line, tolerance), include_z=True)
        return kept[:, :2], kept[:, 2]


# Tong and Liu's example: 6, 10 and 10 points on a line, a 60 m spiral and an arc of radius 100 m.
PAPER = Design(
    [(60, 0, 0), (60, 0, 0.01), (60, 0.01, 0.01)],
    (507.267 - 60 * np.cos(0.915), 649.917 - 60 * np.sin(0.915)),
    0.915,
)
PAPER_STATIONS = np.concatenate([np.arange(0, 60, 10), np.linspace(60, 180, 20)])
PAPER_SD = np.array([0.065, 0.081])


def read_design(path):
    raw = json.loads(path.read_text())
    elements = []
    for (k0, k1), same in groupby(raw["elements"], key=lambda e: (e["k0"], e["k1"])):
        elements.append((sum(e["length"] for e in same), k0, k1))
    return Design(elements, tuple(raw["start"]), raw["heading"])


def random_design(rng, length=1500.0):
    """Straights and bends of every kind, from mountain road to railway, at least this long."""
    typical = np.exp(rng.uniform(np.log(80), np.log(1200)))
    elements = [(rng.uniform(40, 250), 0, 0)]
    while sum(e[0] for e in elements) < length:
        elements += _bend(rng, typical)
        elements.append((rng.uniform(30, 300), 0, 0))
    return Design(elements, tuple(rng.uniform(1e5, 5e6, 2)), rng.uniform(-np.pi, np.pi))


def country_road(rng):
    """Four plain arcs that turn from 2° to 80°, between straights of up to 900 m."""

    def between(low, high):
        return low * (high / low) ** rng.uniform()

    elements = [(rng.uniform(100, 900), 0, 0)]
    for _ in range(4):
        length = between(40, 350)
        k = min(np.radians(between(2, 80)) / length, 1 / 30) * rng.choice([-1, 1])
        elements += [(length, k, k), (between(25, 900), 0, 0)]
    return Design(elements, heading=rng.uniform(-np.pi, np.pi))


def _bend(rng, typical):
    def curvature():
        return 1 / (typical * np.exp(rng.uniform(-0.8, 0.8)))

    def arc(k):
        return np.clip(rng.uniform(0.15, 1.1) / abs(k), 35, 400), k, k

    def spiral(k0, k1):
        return np.clip(rng.uniform(0.11, 0.5) / max(abs(k0), abs(k1)), 25, 140), k0, k1

    sign = rng.choice([-1, 1])
    k = sign * curvature()
    other = k * rng.uniform(1.5, 2.5) ** rng.choice([-1, 1])
    back = -sign * curvature()
    tight = sign / rng.uniform(20, 60)
    shapes = {
        "plain": (5, [arc(k)]),
        "eased": (7, [spiral(0, k), arc(k), spiral(k, 0)]),
        "half eased": (1, [spiral(0, k), arc(k)]),
        "compound": (1, [arc(k), arc(other)]),
        "egg": (1, [spiral(0, k), arc(k), spiral(k, other), arc(other), spiral(other, 0)]),
        "vertex": (1, [spiral(0, k), spiral(k, 0)]),
        "reverse": (1, [arc(k), arc(back)]),
        "s": (1, [spiral(0, k), arc(k), spiral(k, 0), spiral(0, back), arc(back), spiral(back, 0)]),
        "loop": (
            1,
            [spiral(0, tight), (rng.uniform(2, 4.5) / abs(tight), tight, tight), spiral(tight, 0)],
        ),
    }
    odds = np.array([odd for odd, _ in shapes.values()])
    return list(shapes.values())[rng.choice(len(odds), p=odds / odds.sum())][1]


class Score:
    """The arcs of 30 m or more that were found, over many fits."""

    def __init__(self):
        self.arcs = self.fitted = self.on_straights = 0
        self.errors, self.z = [], []

    def add(self, design, kinds, knots, curvature, radius_sd, stations=None):
        """`knots` and the rest describe the fitted elements. An arc needs three `stations`."""
        true = design.knots
        knots = np.asarray(knots) * true[-1] / knots[-1]
        for (length, k0, k1), start in zip(design.elements, true, strict=False):
            seen = stations is None or (abs(stations - start - length / 2) <= length / 2).sum() >= 3
            if k0 == k1 != 0 and length >= 30 and seen:
                self.arcs += 1
                i = np.searchsorted(knots, start + length / 2) - 1
                if kinds[i] == "A" and curvature[i] * k0 > 0:
                    self.errors.append(abs(k0 / curvature[i] - 1))
                    self.z.append(abs(1 / k0 - 1 / curvature[i]) / radius_sd[i])
        for i, kind in enumerate(kinds):
            if kind == "A":
                self.fitted += 1
                under = np.searchsorted(true, (knots[i] + knots[i + 1]) / 2) - 1
                self.on_straights += design.kinds[under] == "L"

    def add_fit(self, design, fit, stations=None):
        found = fit.alignment
        self.add(design, found.kinds, found.chain.knots, found.chain.k0, fit.radius_sd, stations)

    @property
    def found(self):
        return len(self.errors) / self.arcs

    @property
    def median_error(self):
        return np.median(self.errors)

    @property
    def invented(self):
        return self.on_straights / self.fitted

    @property
    def within_2_sd(self):
        return np.mean(np.array(self.z) <= 2)

    def __str__(self):
        return (
            f"{self.found:.1%} of {self.arcs} arcs found, median radius error "
            f"{self.median_error:.3%}, {self.within_2_sd:.1%} within 2 sd, "
            f"{self.invented:.1%} of fitted arcs on straights"
        )
