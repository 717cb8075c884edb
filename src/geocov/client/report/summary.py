"""The head of a survey report: what is wrong, and how the network was adjusted."""

import math
from collections.abc import Iterator
from html import escape

from geocov.client.importer.records import listing
from geocov.client.report.cells import fixed, table, unit_name
from geocov.client.report.results import Results, Row

_VERDICTS = {
    "fails": "fails at 95 % {}: the residuals are larger than the stated sd allow",
    "pessimistic": "pessimistic {}: the stated sd are larger than the residuals need",
    "passes": "passes at 95 % {}",
}
_UNITS = {1: "metres", 0.3048: "international feet", round(1200 / 3937, 10): "US survey feet"}


def warnings(results: Results) -> Iterator[str]:
    head = results.summary
    if head.global_test == "fails":
        yield (
            f'<p class="warning failed"><strong>The global test fails.</strong> The residuals are '
            f"{head.sigma0:.3g} times what the stated sd allow. Do not use these coordinates or "
            "their errors before you have checked the blunders and the variance factors.</p>"
        )
    if head.stale:
        yield (
            '<p class="warning">These results are stale: the network has changed since it was '
            "adjusted. Adjust it again.</p>"
        )
    for what, names in (
        ("Left out as undetermined", head.undetermined_points),
        ("No height is determined for", head.undetermined_heights),
    ):
        if names:
            yield f'<p class="warning">{what}: {escape(listing(names, 200))}.</p>'


def summary(results: Results) -> str:
    head = results.summary
    held = sum(point.role == "fixed" or point.height_sd == 0 for point in results.points)
    blunders = sum(bool(each.outlier_rank) for each in results.observations)
    scaled = "scaled by σ₀ (a posteriori)" if head.scale == "aposteriori" else "a priori"
    suspects = listing(head.suspect_points)
    rows = [
        ("Global test", _global_test(head), head.global_test == "fails"),
        ("Adjusted", f"{head.adjusted_at:%Y-%m-%d %H:%M %z}", False),
        *((name, text, False) for name, text in _frame(results)),
        ("Points", f"{len(results.points):,}, of which {held:,} fixed", False),
        ("Observations", f"{len(results.observations):,}", False),
        ("Datum defect", head.datum_defect, False),
        ("Degrees of freedom", head.dof, False),
        ("Iterations", f"{head.iterations}{', robust' * head.robust}", False),
        ("σ₀", fixed(head.sigma0, 4) or "not determined", False),
        ("Blunders", blunders or "none found", bool(blunders)),
        *([("Suspect control", suspects, True)] if suspects else []),
        ("Covariances", scaled, False),
    ]
    cells = [((name, value), bad) for name, value, bad in rows]
    return f'<div class="summary">{table(("", ""), cells)}</div>'


def _global_test(head: Row) -> str:
    if head.p_value is None:
        return "not possible: no observation is redundant"
    shown = f"(p = {head.p_value:.3f})".replace("= 0.000", "< 0.001").replace("= 1.000", "> 0.999")
    return _VERDICTS[head.global_test].format(shown)


def _frame(results: Results) -> Iterator[tuple[str, str]]:
    """The coordinate system, and what took the observations into it."""
    head, kinds = results.summary, {each.kind for each in results.observations}
    system = (
        ", ".join(filter(None, [f"SRID {head.srid}", head.crs])) if head.srid else "local plane"
    )
    unit = _UNITS.get(round(head.unit, 10), f"units of {head.unit:g} m")
    yield "Coordinates", f"{system}; lengths in {unit}"

    factors = {"grid": head.grid_factor, "elevation": head.elevation_factor}
    if known := {name: factor for name, factor in factors.items() if factor not in (None, 1)}:
        product = " × ".join(f"{name} {factor:.8f}" for name, factor in known.items())
        combined = f" = {math.prod(known.values()):.8f}" * (len(known) > 1)
        yield "Scale factor", product + combined + ", in the middle of the job" * bool(head.srid)
    if "distance" in kinds and head.srid and not head.geographic:
        how = "reduced from the ground" if head.ground_distances else "taken as grid distances"
        yield "Horizontal distances", how
    if head.srid and head.elevation_factor:
        geoid = f"{head.geoid_separation:g} {unit_name(head.unit)} above the ellipsoid"
        north, east = 3600 * head.deflection_north, 3600 * head.deflection_east
        tilt = f"; the vertical is deflected {north:.2f}″ north and {east:.2f}″ east"
        yield "Geoid", geoid + tilt * bool(north or east)
    if "zenith" in kinds:
        curved = f"corrected for curvature, and refraction with k = {head.refraction:g}"
        flat = (
            "referred to the plumb line in the middle" if head.plumb_radius else "on a flat Earth"
        )
        yield "Zenith angles", curved if head.curvature else flat
