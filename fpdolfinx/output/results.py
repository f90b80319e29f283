"""The result of each command. docs/results.md says what each key means."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fpdolfinx import inputs
from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.output.histograms import Histograms
from fpdolfinx.output.policy import Policy
from fpdolfinx.output.result import Result, result

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from fpdolfinx.meshing.field import Field

type ByName = dict[str, float]
type SeriesByName = dict[str, list[Any]]


class Fields:
    """Stored arrays, read as fields on their mesh."""

    def __init__(self, arrays: dict[str, Any], prefix: str = "") -> None:
        from fpdolfinx.meshing.field import mesh_from

        self.arrays = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
        self.mesh = mesh_from(self.arrays)

    def __call__(self, name: str, index: Any = ...) -> "Field":
        from fpdolfinx.meshing.field import Field

        return Field(self.mesh, int(self.arrays["degree"]), self.arrays[name][index])


@result
class OnMesh(Result):
    """A result that keeps one mesh."""

    @cached_property
    def _field(self) -> Fields:
        return Fields(self._arrays)


@result
class Solved(Result):
    """A finite element result."""

    dofs: int
    error: float


@result
class Steady(Solved, OnMesh):
    """A result with a stationary density."""

    mean: ByName
    std: ByName

    def density(self, points: Any) -> Array:
        """The density at points, one row of coordinates each. It is 0 off the mesh."""
        x, shape = inputs.points(points, len(self._model.state))
        return self._field("density")(x).reshape(shape)

    def marginal(self, name: str) -> tuple[Array, Array]:
        """Values of a coordinate, and its density there."""
        return self._field("density").marginal(self._axis(name))


@result
class Stationary(Steady):
    occupancy: ByName
    expect: ByName
    rate: ByName
    mass: float
    min_density: float
    simulated: dict[str, Any] | None = None
    agrees: bool | None = None


@result
class Spectrum(Stationary):
    of: str
    variance: float
    frequency: list[float]
    psd: list[float]
    lag: list[float]
    autocorrelation: list[float]


@result
class Control(Stationary):
    cost: float
    discount: float | None = None
    start: list[float] | None = None

    @cached_property
    def policy(self) -> Policy:
        """The best policy. Call it on points to get the name of the action at each."""
        return Policy(self._field("policy"), self._arrays["trusted"], list(self.occupancy))


@result
class Chain(Steady):
    """With actions, `transition` follows the best policy."""

    states: int
    lag: float
    timescales: list[float]
    expect: ByName
    actions: dict[str, str] | None = None

    @property
    def points(self) -> Array:
        """The coordinates of each state."""
        return np.asarray(self._files["states.npy"])

    @property
    def transition(self) -> "csr_array":
        return self._files["transition.npz"]

    @property
    def transitions(self) -> "dict[str, csr_array]":
        """The matrix of each action."""
        return {action: self._files[name] for action, name in (self.actions or {}).items()}

    @property
    def costs(self) -> Array:
        """States by actions: the cost of holding an action for one lag."""
        return np.asarray(self._files.get("cost.npy", np.empty((self.states, 0))))


def _moment(times: list[float] | None, time: float | None) -> Any:
    """The index of a snapshot."""
    if times is None:
        if time is not None:
            raise BadInput("this result has no snapshots, so leave the time out.")
        return ...
    found = [-1] if time is None else np.flatnonzero(np.isclose(times, inputs.number("time", time), rtol=1e-9, atol=0))
    if not len(found):
        raise BadInput(f"there is no snapshot at time {time}. The times are {', '.join(f'{t:g}' for t in times[:20])}.")
    return found[0]


@result
class Evolution(Solved):
    times: list[float]
    start: list[float]
    spread: list[float]
    mean: SeriesByName
    std: SeriesByName
    occupancy: SeriesByName
    expect: SeriesByName
    mass: list[float]

    @cached_property
    def _stages(self) -> list[Fields]:
        return [Fields(self._arrays, f"{index}/") for index in range(self._arrays["stage"][-1] + 1)]

    def _snapshot(self, time: float | None = None) -> "Field":
        stages, index = self._arrays["stage"], _moment(self.times, time) % len(self.times)
        return self._stages[stages[index]]("density", index - np.searchsorted(stages, stages[index]))

    def density(self, points: Any, time: float | None = None) -> Array:
        """The density at points, at one of `times` or else the last. It integrates to `mass`."""
        x, shape = inputs.points(points, len(self._model.state))
        return self._snapshot(time)(x).reshape(shape)

    def marginal(self, name: str, time: float | None = None) -> tuple[Array, Array]:
        """Values of a coordinate, and its density there, at one of `times` or else the last."""
        return self._snapshot(time).marginal(self._axis(name))


@result
class Simulation(Result):
    """With `times`, each figure is a list."""

    paths: int
    dt: float
    duration: float
    burn_in: float
    seed: int
    start: list[float]
    spread: list[float]
    escaped: int
    mean: dict[str, Any]
    std: dict[str, Any]
    occupancy: dict[str, Any]
    expect: dict[str, Any]
    mass: Any
    stderr: dict[str, Any]
    rate: ByName | None = None
    min_density: float | None = None
    cost: Any = None
    times: list[float] | None = None

    def _histograms(self, time: float | None) -> Histograms:
        index = _moment(self.times, time)
        parts = {name: self._arrays[name][index] for name in ("edges", "counts", "joint_edges", "joint")}
        return Histograms(**parts, mass=float(np.asarray(self.mass)[index]))

    def density(self, points: Any, time: float | None = None) -> Array:
        """The histogram of the first two coordinates, as a density at points."""
        x, shape = inputs.points(points, min(len(self._model.state), 2))
        return self._histograms(time)(x).reshape(shape)

    def marginal(self, name: str, time: float | None = None) -> tuple[Array, Array]:
        """The middles of a coordinate's bins, and its density in each."""
        return self._histograms(time).marginal(self._axis(name))

    def spectrum(self, name: str) -> tuple[Array, Array]:
        """Frequencies, and Welch's estimate of a coordinate's one-sided spectral density."""
        if self._axis(name) >= len(self._arrays.get("psd", ())):
            raise BadInput("spectra are kept for the first eight coordinates of a run without --times.")
        return self._arrays["frequency"], self._arrays["psd"][self._axis(name)]


@result
class Passage(Solved, OnMesh):
    start: list[float]
    until: str | None = None
    mean_time: float
    std_time: float
    probability: ByName
    times: list[float]
    survival: list[float]


@result
class Meshing(OnMesh):
    cells: int
    dofs: int
    tags: dict[str, int]


@result
class Sweep(Result):
    vary: str
    method: str
    values: list[float]
    resumed: int
    outcome: list[str]
    messages: list[str | None]
    mean: SeriesByName
    std: SeriesByName
    occupancy: SeriesByName
    expect: SeriesByName
    rate: SeriesByName
    mass: list[Any]
    dofs: int | None = None
    error: float | None = None
    errors: list[Any] | None = None
    stderr: dict[str, Any] | None = None


@result
class Convergence(Result):
    degree: int
    dofs: int
    error: float
    levels: list[dict[str, Any]]
    order: dict[str, Any]
    extrapolated: ByName
    asymptotic: bool


@result
class Reproduction(Result):
    full: bool
    figures: list[str]
    comparison: list[dict[str, Any]]


BY_COMMAND: dict[str, type[Result]] = {
    "stationary": Stationary,
    "evolve": Evolution,
    "spectrum": Spectrum,
    "chain": Chain,
    "simulate": Simulation,
    "sweep": Sweep,
    "passage": Passage,
    "converge": Convergence,
    "control": Control,
    "mesh": Meshing,
    "reproduce": Reproduction,
}
