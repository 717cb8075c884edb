"""Squaring houses, and keeping them square while other runs move some of their corners."""

import numpy as np

from geocov.engine.sheet.collocation import as_complex, as_xy
from tests.calibrate import Result, inside_ellipse
from tests.support import chains
from tests.support.database import Database
from tests.support.sheets import (
    distortion,
    dumped,
    houses,
    lines,
    make_table,
    points,
    polygons,
    rms,
    sheet,
)

HOUSES, SD, MARK_SD = 500, 0.15, 0.03
TO_MARKS = "SELECT geocov.snap_layer('t', 2, hold => '{marks}', keep_shape => true)"


def corners(db, count):
    return dumped(db, "t").reshape(count, -1, 5)[:, :-1].reshape(-1, 5)


def squared(db, rng, truth, rings, drawn):
    make_table(db, "t", polygons(drawn, rings), sd=SD)
    db.run("SELECT geocov.square_layer('t')")


def parallelograms(db, rng, truth, rings, drawn):
    squared(db, rng, truth, rings, drawn)


def built_askew(db, rng, truth, rings, drawn):
    off = rng.normal(0, SD, truth.shape)
    truth += off
    drawn += off
    squared(db, rng, truth, rings, drawn)


def snapped(db, rng, truth, rings, drawn, sd=SD, source=""):
    """One or two corners of each house have a mark."""
    marked = np.append(rings[:, 0], rings[::2, 2])
    make_table(db, "t", polygons(drawn, rings), sd=sd)
    make_table(db, "marks", points(rng.normal(truth[marked], MARK_SD)), sd=MARK_SD)
    db.run(f"UPDATE geocov.source SET name = name {source} WHERE name = 't'")
    db.run(TO_MARKS)
    return marked


def drawn_square(db, rng, truth, rings, drawn):
    """Other software has squared them, and the source states the error that they have."""
    with db.connection.transaction(force_rollback=True):
        squared(db, rng, truth, rings, drawn)
        drawn[:] = corners(db, len(rings))[:, :2].round(3)
    return snapped(db, rng, truth, rings, drawn, rms(drawn - truth) / np.sqrt(2))


def shifted(db, rng, truth, rings, drawn):
    """Nine tenths of the variance are shared, and fall off over 150 m."""
    z = as_complex(truth)
    factor = np.linalg.cholesky(np.exp(-np.abs(z[:, None] - z) / 150))
    drawn += 3 * SD * factor @ rng.normal(size=truth.shape)
    source = ", correlation_length = 150, shared_share = 0.9"
    return snapped(db, rng, truth, rings, drawn, SD * np.sqrt(10), source)


def reconciled(db, rng, truth, rings, drawn):
    """Each house has its first wall on the edge of a yard."""
    a, b = as_complex(truth[rings[:, :2]]).T[..., None]
    yards = as_xy(a + (b - a) * np.array([-0.5, -0.5 - 0.5j, 1.5 - 0.5j, 1.5])).reshape(-1, 2)
    make_table(db, "t", polygons(drawn, rings), sd=SD)
    yards = polygons(rng.normal(yards, MARK_SD), np.arange(len(yards)).reshape(-1, 4))
    make_table(db, "yards", yards, sd=MARK_SD)
    db.run("SELECT geocov.reconcile_layer('t', 1, hold => '{yards}', keep_shape => true)")


def surveyed(db, rng, truth, rings, drawn):
    chains.add_source(db, "map", SD)
    chains.add_layer(db, "t", "map", chains.polygons(drawn[rings]))
    given = [(f"P{i}", xy, MARK_SD) for i, xy in enumerate(rng.normal(truth[::6], MARK_SD))]
    given += [(f"Q{i}", xy, None) for i, xy in enumerate(truth[1::6])]
    steps = enumerate(truth[1::6] - truth[::6])
    shots = [o for i, step in steps for o in chains.sight(rng, f"P{i}", f"Q{i}", step, "azimuth")]
    chains.add_network(db, "n", given, shots)
    db.run("SELECT geocov.apply_network('n', 't', 1, keep_shape => true)")
    return rings[:, :2]


def on_a_sheet(db, rng, truth, rings, drawn):
    drawn += distortion(rng, 0.7, 300)(truth)
    linked = rings[::2, 0]
    make_table(db, "t", polygons(drawn, rings), sd=1)
    make_table(db, "links", lines(drawn[linked], rng.normal(truth[linked], MARK_SD)), sd=MARK_SD)
    sheet(db, "'links', keep_shape => true")
    return linked


CASES = {
    "square_layer": squared,
    "square_layer, parallelograms": parallelograms,
    "square_layer, built askew": built_askew,
    "keep_shape, snap_layer": snapped,
    "keep_shape, snap_layer, drawn square": drawn_square,
    "keep_shape, snap_layer, correlated": shifted,
    "keep_shape, reconcile_layer": reconciled,
    "keep_shape, apply_network": surveyed,
    "keep_shape, rubbersheet_layer": on_a_sheet,
}


def run(url):
    """Each case moves table t, and names the corners that had a match, which are not counted."""
    with Database.connect(url) as db:
        for name, case in CASES.items():
            rng = np.random.default_rng(2)
            outline = [0, 20, 26 + 12j, 6 + 12j] if case is parallelograms else None
            truth, rings = houses(rng, HOUSES, outline)
            row = np.arange(HOUSES)[:, None, None] // 25
            truth[rings] += chains.CORNER + row * (-1250, 60)
            drawn = rng.normal(truth, SD)
            with db.connection.transaction(force_rollback=True):
                matched = case(db, rng, truth, rings, drawn)
                found = corners(db, HOUSES)
            rest = np.setdiff1d(rings, [] if matched is None else matched)
            error = (found[:, :2] - truth)[rest]
            held = inside_ellipse(error, found[rest, 2:]).mean()
            yield Result(name, held, len(rest), rms(error), "as drawn", rms((drawn - truth)[rest]))
