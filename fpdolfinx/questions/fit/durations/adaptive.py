"""The curves of any passage, from the adaptive solver."""

from collections.abc import Mapping

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput, NotConverged
from fpdolfinx.questions.fit.durations.experiment import Experiment, Setting
from fpdolfinx.questions.fit.durations.time_grid import Solve, TimeGrid, cubic
from fpdolfinx.questions.fit.objective import TOLERANCES, USABLE
from fpdolfinx.questions.passage.function import passage

TIMES = 80  # At level 0, and as many more at each.
RIPPLES = 1e-4  # The share of the tolerance, times the peak, below which a flux is taken for noise.


def adaptively(
    experiment: Experiment, parameters: Mapping[str, float], setting: Setting, grid: TimeGrid, level: int
) -> Solve:
    steps = TIMES * (level + 1)
    tol = TOLERANCES[level]
    try:
        result = passage(
            experiment.model.with_parameters(**parameters),
            start=setting.start,
            spread=setting.spread,
            start_mode=experiment.start_mode,
            until=experiment.until_text,
            times=grid.times(steps)[1:],
            tol=tol,
        )
    except NotConverged as problem:
        if (result := problem.result) is None or result.error > USABLE:
            raise
    if result.atoms:
        raise BadInput(
            f"a share of the paths ends at exactly time {result.atoms[0]['time']:.4g}, so durations have no density "
            "there, and `fit` cannot take the model. Smooth the step or the jump that causes it."
        )
    fluxes = np.array([(result.flux or {}).get(name, np.zeros(steps)) for name in experiment.exits])
    peak = fluxes.sum(axis=0).max() + 1 / grid.edges[-1]
    logs = np.log(np.vstack([fluxes + RIPPLES * tol * peak, np.add(result.survival, RIPPLES * tol)]))

    def curves(at: Array) -> Array:
        which, share = grid.locate(at)
        return cubic(logs, steps, which, steps * share - 1)

    return Solve(curves, 0.0)
