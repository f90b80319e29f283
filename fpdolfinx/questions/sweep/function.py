"""`sweep`: one parameter's values, shared out among the ranks."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from fpdolfinx import inputs
from fpdolfinx.adaptivity.settings import MESH_KEYWORDS, File, Interface, settings_from
from fpdolfinx.arrays import Array, between
from fpdolfinx.errors import BadInput, NoDensity, NotConverged, place
from fpdolfinx.model.files import ModelLike
from fpdolfinx.model.model import Model, to_tables
from fpdolfinx.model.parser import canonical
from fpdolfinx.output.folder import checksum, require_writable
from fpdolfinx.questions.entry import public
from fpdolfinx.questions.features import Use
from fpdolfinx.questions.simulate.function import check_request, simulate
from fpdolfinx.questions.stationary.function import stationary
from fpdolfinx.questions.stationary.result import Stationary
from fpdolfinx.questions.sweep.checkpoints import Checkpoints, Point
from fpdolfinx.questions.sweep.result import Sweep
from fpdolfinx.questions.task import Expect, Task
from fpdolfinx.runtime import parallel, progress
from fpdolfinx.wording import option, shorten

MAX_VALUES = 10_000
POINTS = 400  # In each marginal that is kept for the bifurcation diagram.
CUTS = 250  # The lines across a plane that each is found from.
SIMULATION_OPTIONS = ("paths", "duration", "burn_in", "dt", "seed", "start", "spread", "start_mode")
type Vary = str | Mapping[str, inputs.Numbers]


def _parse(vary: Vary) -> tuple[str, Array]:
    if isinstance(vary, str) and "=" in vary:
        name, _, values = vary.partition("=")
        vary = {name.strip(): values}
    if not isinstance(vary, Mapping) or len(vary) != 1:
        raise BadInput(
            f"{option('vary')} needs one parameter, as NAME=FROM:TO:COUNT or NAME=LIST, not '{shorten(vary)}'."
        )
    ((name, listed),) = vary.items()
    if not isinstance(listed, str) or ":" not in listed:
        found = inputs.numbers(option("vary"), listed)
        inputs.whole(f"the number of values in {option('vary')}", len(found), 1, MAX_VALUES)
        return name, found
    if len(parts := listed.split(":")) != 3:
        raise BadInput(f"{option('vary')} needs three parts in a range, as in {shorten(name)}=0:1:11.")
    first, last = (inputs.number(option("vary"), part) for part in parts[:2])
    spaced = np.linspace(
        first,
        last,
        inputs.whole(f"the count in {option('vary')}", parts[2].strip(), 1 if first == last else 2, MAX_VALUES),
    )
    return name, np.array([float(f"{value:.14g}") * (abs(value) > 1e-14 * abs(last - first)) for value in spaced])


def _check_options(task: Task, method: str, options: dict[str, Any]) -> dict[str, Any]:
    """The options in one spelling, as they identify finished values."""
    own = SIMULATION_OPTIONS if method == "simulate" else MESH_KEYWORDS
    for name in options:
        if name not in own:
            raise BadInput(f"{option(name)} is not an option of a sweep by `{method}`. It goes with the other method.")
    if method == "simulate":
        return {name: np.asarray(value).tolist() for name, value in vars(check_request(task, **options)).items()}
    settings = settings_from(1e-4, *(options.get(name) for name in MESH_KEYWORDS))
    return vars(settings) | {"mesh": settings.mesh and parallel.from_root(lambda: checksum(Path(str(settings.mesh))))}


def _marginal(result: Any, name: str) -> list[Array]:
    if isinstance(result, Stationary):
        field = result._snapshot(0) if "placing/frames" in result._arrays else result._density
        x, p = field.marginal(result._axis(name), CUTS if len(result.mean) == 2 else 5 * POINTS)
    else:
        x, p = result.marginal(name)
    ends = np.clip(result.mean[name] + 6 * result.std[name] * np.array([-1, 1]), x[0], x[-1])
    return [at := between(ends, POINTS), np.interp(at, x, p)]


def _solve(model: Model, method: str, expect: list[str], options: dict[str, Any]) -> tuple[Point, Any]:
    """One value's figures, and its result if it has one."""
    names = model.state[:2]
    try:
        result: Any = (simulate if method == "simulate" else stationary)(model, expect=expect, **options)
    except (BadInput, NoDensity, NotConverged) as problem:
        if (result := getattr(problem, "result", None)) is None:
            failure = {"status": problem.status, "message": str(problem)}
            return Point(failure, np.full((len(names), 2, POINTS), np.nan)), None
    content = result.to_dict() | {"scales": list(result._arrays.get("expect_scales", ()))}
    return Point(content, np.array([_marginal(result, name) for name in names])), result


@public
def sweep(
    model: ModelLike,
    *,
    vary: Vary,
    method: Literal["stationary", "simulate"] = "stationary",
    expect: Expect = (),
    tail: Expect = (),
    out: str | os.PathLike[str] | None = None,
    pictures: bool = True,
    paths: int | None = None,
    duration: float | None = None,
    burn_in: float | None = None,
    dt: float | None = None,
    seed: int | None = None,
    start: inputs.Numbers | None = None,
    spread: inputs.Numbers | None = None,
    start_mode: str | None = None,
    tol: float | None = None,
    interface: Interface | None = None,
    paper_grid: bool = False,
    mesh: File | None = None,
    refine: int | None = None,
    degree: int | None = None,
    max_dofs: int | None = None,
    comm: Any = None,
) -> Sweep:
    """Find the long-run statistics for each value of a parameter.

    A value with no density is marked, and the rest go on. Each method takes the options of its own function.

    Parameters
    ----------
    {model}
    vary : str or dict
        "NAME=FROM:TO:COUNT", "NAME=LIST", or {NAME: values}.
    method : {"stationary", "simulate"}, default "stationary"
        How each value is solved.
    {expect}
    tail : str or list of str, optional
        As in `stationary`.
    out : str or path, optional
        Save the result in this folder. An interrupted sweep takes up its finished values from there.
    pictures : bool, default True
        Whether that folder gets pictures.
    {paths}
    tol : float, optional
        The error to reach: 1e-4 unless given, or 5% on a fixed mesh.
    {mesh}
    {comm}

    Returns
    -------
    Sweep

    Raises
    ------
    {bad input}
    NotConverged
        If some value has no sound answer. Its ``result`` holds them all.

    Examples
    --------
    >>> import fpdolfinx as fp
    >>> result = fp.sweep("oscillator", vary={"sigma": [0.5, 1]})
    >>> [round(std, 3) for std in result.std["x"]]
    [0.5, 1.0]
    """
    is_simulated = inputs.choice(option("method"), method, "stationary", "simulate") == "simulate"
    use = Use.SIMULATED_SWEEP if is_simulated else Use.SWEEP
    name, values = _parse(vary)
    task = Task(use, model, expect)
    given = zip(
        (*SIMULATION_OPTIONS, *MESH_KEYWORDS),
        (
            paths,
            duration,
            burn_in,
            dt,
            seed,
            start,
            spread,
            start_mode,
            tol,
            interface,
            paper_grid,
            mesh,
            refine,
            degree,
            max_dofs,
        ),
        strict=True,
    )
    options: dict[str, Any] = {key: value for key, value in given if value is not None and value is not False}
    recipe = {"method": method, "expect": list(task.expect), "options": _check_options(task, method, options)}
    if tails := list(task.expressions("tail", tail, condition=True)):
        if method == "simulate":
            raise BadInput(
                f"{option('tail')} is out of a simulation's reach. Use {option('expect')}, or the other method."
            )
        options["tail"] = recipe["tail"] = tails
    tasks = []
    for value in values.tolist():
        with place(f"{option('vary')} {shorten(name)}={value:g}"):
            tasks.append(Task(use, task.model.with_parameters(**{name: value}), list(task.expect)))
    in_effect = [each.header()["parameters"] for each in tasks]
    if canonical(name) not in map(canonical, in_effect[0]):
        raise BadInput(
            f"{option('vary')}: '{name}' feeds nothing in the model, perhaps as what was defined from it has been "
            "replaced."
        )
    folder = None if out is None else Path(inputs.path(option("out"), out))
    if folder is not None:
        parallel.from_root(lambda: require_writable(folder))
    checkpoints = Checkpoints(folder)
    recipes = [recipe | {"model": to_tables(each.model)} for each in tasks]
    points = parallel.from_root(
        lambda: {index: point for index, each in enumerate(recipes) if (point := checkpoints.get(each))}
    )
    resumed, last = len(points), dict[str, Any]()

    def solve(index: int) -> Point:
        with progress.within(f"{name} = {values[index]:g}, value {index + 1} of {len(values)}"):
            point, result = _solve(tasks[index].model, method, list(task.expect), options | last)
        if method == "stationary":
            last["near"] = result
        checkpoints.put(recipes[index], point)
        return point

    points |= parallel.share_out(solve, [index for index in np.argsort(values).tolist() if index not in points])
    fixed = {
        key: value
        for key, value in in_effect[0].items()
        if key != name and all(each.get(key) == value for each in in_effect)
    }
    header = task.header() | {
        "parameters": fixed,
        "vary": name,
        "method": method,
        "values": values.tolist(),
        "resumed": resumed,
    }
    result = _collected(task, tails, header, [points[index] for index in range(len(values))])
    if folder is not None:
        result.save(folder, pictures=pictures)
        parallel.from_root(checkpoints.clear)
    if result.status != "ok":
        raise NotConverged(result.message or "", result)
    return result


def _collected(task: Task, tails: list[str], keys: dict[str, Any], points: list[Point]) -> Sweep:
    dynamics, contents = task.dynamics, [point.content for point in points]
    outcome, messages = [each["status"] for each in contents], [each.get("message") for each in contents]
    if set(outcome) == {BadInput.status}:
        raise BadInput(str(messages[0]))
    names = {
        "mean": dynamics.state,
        "std": dynamics.state,
        "occupancy": [law.name for law in dynamics.laws],
        "expect": task.expect,
    }
    names |= {"tail": tails} if tails else {}
    names["rate"] = [jump.name for jump in dynamics.jumps]
    optional = {"modes": dynamics.modes, "current": [dynamics.state[axis] for axis in dynamics.periodic]}
    names |= {group: members for group, members in optional.items() if members}

    def lists(sources: list[dict[str, Any]]) -> dict[str, Any]:
        found = {
            group: {name: [each.get(group, {}).get(name) for each in sources] for name in names[group]}
            for group in names
        }
        return found | {"mass": [each.get("mass") for each in sources]}

    if keys["method"] == "simulate":
        keys["stderr"] = lists([each.get("stderr", {}) for each in contents])
    else:
        keys["errors"] = [each.get("error") for each in contents]
        keys |= {key: max(each.get(key, 0) for each in contents) for key in ("error", "dofs")}
    if failed := [index for index, status in enumerate(outcome) if status in (NotConverged.status, BadInput.status)]:
        first = f"{keys['vary']} = {keys['values'][failed[0]]:g}"
        keys |= {
            "status": NotConverged.status,
            "message": f"{len(failed)} of {len(points)} values have no sound answer. At {first}, {messages[failed[0]]}",
        }
    scales = np.array([each.get("scales") or [np.nan] * len(task.expect) for each in contents]).T
    marginals = np.array([point.marginals for point in points])
    return Sweep(
        **keys,
        **lists(contents),
        outcome=outcome,
        messages=messages,
        _arrays={"marginals": marginals, "expect_scales": scales},
    )
