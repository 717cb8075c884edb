"""square_layer."""

import numpy as np

from geocov.engine.cov import major_variance
from geocov.engine.draft import Draft
from geocov.engine.harm import OWN_SDS
from geocov.engine.square.layer import square
from geocov.server.runs import LayerRun
from geocov.server.surroundings import read_around


def propose(run_id: int) -> int:
    run = LayerRun(run_id)
    features = run.read()
    inside = run.inside(features.shapes.xy)
    if not inside.any():
        return run_id
    if run.area is not None:
        xy, sd = features.shapes.xy[inside], np.sqrt(major_variance(features.cov[inside]))
        reach = OWN_SDS * sd[:, None] / features.space.scale(xy)
        features = read_around(run, features, inside, np.vstack([xy - reach, xy + reach]))
        inside = run.inside(features.shapes.xy)
    base = Draft.of(features.shapes, features.cov, features.space, features.origins)
    draft, conflicts = square(base, features.layer, inside, run.find_faults, run.poll)
    run.propose_draft(features, draft)
    run.report(features, conflicts)
    return run_id
