"""The density that `evolve` starts from: a Gaussian, a function, or an earlier result."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fpdolfinx.arrays import Array, grid_points
from fpdolfinx.errors import BadInput
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.survey import survey_points
from fpdolfinx.output.on_mesh import Steady
from fpdolfinx.output.result import Result
from fpdolfinx.pilot.ensemble import SIZE, scattered
from fpdolfinx.pilot.transient import narrow_spread
from fpdolfinx.questions.evolve.result import Evolution
from fpdolfinx.questions.task import Task
from fpdolfinx.runtime import parallel
from fpdolfinx.wording import option


class Start(NamedTuple):
    """A density up to a factor, some points drawn from it, and its mean and spread."""

    density: Callable[[Array], Array]
    sample: Array
    centre: Array
    spread: Array
    is_gaussian: bool = False

    def stretched(self, dynamics: Dynamics) -> "Start":
        """The same start in the solver's coordinates."""
        stretches = dynamics.stretches

        def density(y: Array) -> Array:
            return np.asarray(self.density(stretches.original(y)) * stretches.slopes(y).prod(axis=-1))

        sample = np.clip(np.nan_to_num(stretches.stretched(self.sample), nan=-np.inf), *dynamics.reach.T)
        return self._replace(density=density, sample=sample) if stretches else self


def start_from(task: Task, start: Any, spread: Any, end: float) -> Start:
    dynamics = task.original
    if isinstance(start, Result) or callable(start):
        if spread is not None:
            raise BadInput("spread goes only with a start that is a point. Leave it out.")
        if not isinstance(start, Result):
            return _sampled(dynamics, start, survey_points(dynamics, 300))
        if not isinstance(start, Steady | Evolution) or len(start._model.state) != dynamics.dimension:
            raise BadInput("start: this result has no finite element density with the model's number of coordinates.")
        field = start._snapshot() if isinstance(start, Evolution) else start._field("density")
        return _sampled(dynamics, lambda x: np.maximum(field(x), 0), _grid(dynamics, field.mesh.bounds))._replace(
            density=field
        )
    centre = task.start(start)
    if spread is None:
        inner = task.placed(centre)
        widths = parallel.from_root(lambda: narrow_spread(task.dynamics, inner, end))
    elif ((widths := task.vector(option("spread"), spread, one_for_all=True)) <= 1e-10 * np.abs(centre)).any():
        raise BadInput(
            f"{option('spread')} must be positive, as a point has no density. Leave it out to get a narrow one."
        )

    def gaussian(x: Array) -> Array:
        return np.asarray(np.exp(-0.5 * (((x - centre) / widths) ** 2).sum(axis=-1)))

    return Start(gaussian, scattered(dynamics, centre, widths), centre, widths, is_gaussian=True)


def _grid(dynamics: Dynamics, bounds: Array) -> Array:
    count = 200 if len(bounds) == 2 else 5000
    inside = np.clip(bounds.T, dynamics.low, dynamics.high).T
    return grid_points([low + (high - low) * (np.arange(count) + 0.5) / count for low, high in inside])


def _sampled(dynamics: Dynamics, function: Callable[[Array], Any], grid: Array) -> Start:
    """Find where a function's mass lies, by closing a grid in on it."""

    def density(x: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.asarray(function(x), dtype=float)
        if values.size != len(x):
            raise BadInput(
                f"start: given points of shape {x.shape}, the function must return one value for each row, "
                f"not {values.shape}."
            )
        if (values < -1e-3 * np.nanmax(np.abs(values), initial=0)).any():
            raise BadInput("start: the function is negative in places, so it is not a density.")
        return np.nan_to_num(values.ravel(), nan=0.0)

    dimension = dynamics.dimension
    for _ in range(4):
        x = grid.reshape(-1, dimension)
        steps = np.stack([np.gradient(grid[..., axis], axis=axis) for axis in range(dimension)], axis=-1).reshape(
            x.shape
        )
        mass = np.maximum(density(x), 0) * steps.prod(axis=1)
        if not 0 < mass.sum() < np.inf:
            raise BadInput("start: the function has no finite, positive mass that could be found in the domain.")
        held = mass > 1e-7 * mass.max()
        if np.abs(x[held]).max() > 5e8:
            raise BadInput("start: the function does not fall off toward infinity, so it is not a density.")
        grid = _grid(dynamics, np.column_stack([(x - 2 * steps)[held].min(axis=0), (x + 2 * steps)[held].max(axis=0)]))
    random, mass = np.random.default_rng(0), mass / mass.sum()
    drawn = random.choice(len(x), SIZE, p=mass)
    centre = mass @ x
    return Start(
        density,
        x[drawn] + steps[drawn] * random.uniform(-0.5, 0.5, (SIZE, dimension)),
        centre,
        np.sqrt(mass @ (x - centre) ** 2),
    )
