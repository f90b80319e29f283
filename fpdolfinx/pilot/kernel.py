"""Loads the pilot's compiled loops, and lays out a model and an ensemble for them."""

import ctypes
import subprocess
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Dynamics, Law
from fpdolfinx.model.expression import Expr
from fpdolfinx.runtime.compiling import built, compiler, flags

OPERATIONS = (
    *("+", "-", "*", "/", "^", "neg", "abs", "sign", "min", "max", "floor", "mod"),
    *("sqrt", "exp", "log", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "asinh", "erf"),
    *("<", "<=", ">", ">=", "==", "!=", "and", "or", "not", "select"),
)
_SOURCE = Path(__file__).with_name("kernel.c")
_MODE = Expr("mode")


def _load(folder: Path) -> Any:
    if not (path := folder / "kernel.so").exists():
        folder.mkdir(exist_ok=True)
        command = [*compiler(), *flags(), "-ffp-contract=off", "-shared", "-fPIC", str(_SOURCE), "-o", str(path), "-lm"]
        subprocess.run(command, check=True, capture_output=True, stdin=subprocess.DEVNULL)
    return ctypes.CDLL(str(path))


@cache
def _library() -> Any:
    library = built("pilot", [_SOURCE.read_text()], _load)
    library.propose.argtypes = library.correct.argtypes = [ctypes.c_void_p, ctypes.c_double]
    library.evaluate.restype = library.fit.restype = library.propose.restype = None
    library.correct.restype = ctypes.c_double
    return library


def _structure(counts: list[int], arrays: list[Array]) -> Any:
    """A C structure of some counts and then some pointers, which all have the size of a long."""
    fields = [*counts, *(array.ctypes.data for array in arrays)]
    return (ctypes.c_long * len(fields))(*fields)


class Program:
    """A model's drift and noise for a fixed number of paths, as `Dynamics.coefficients` has them."""

    def __init__(self, dynamics: Dynamics, paths: int) -> None:
        dimension = dynamics.dimension
        self._instructions: list[list[int]] = []
        self._numbers: dict[int, float] = {}
        leaves = [*map(ex.coordinate, range(dimension)), ex.TIME, _MODE]
        self._known: dict[object, int] = {leaf: index for index, leaf in enumerate(leaves)}

        def entries(law: Law) -> list[int]:
            noise = [entry for row in law.noise for entry in (*row, *[ex.ZERO] * (dynamics.channels - len(row)))]
            return [self._register(entry) for entry in (*law.drift, *noise)]

        outputs = entries(dynamics.laws[-1])
        for law in reversed(dynamics.laws[:-1]):
            holds = self._register(law.where)
            if law.modes is not None:
                in_modes = ex.total([Expr("==", (_MODE, ex.number(mode))) for mode in law.modes])
                holds = self._operation("and", holds, self._register(in_modes))
            outputs = [
                own if own == other else self._operation("select", holds, own, other)
                for own, other in zip(entries(law), outputs, strict=True)
            ]

        registers = np.zeros((len(self._known), paths))
        registers[list(self._numbers)] = np.array([*self._numbers.values()])[:, None]
        self._time = registers[dimension]
        self._mode = registers[dimension + 1]
        self._x = np.empty((paths, dimension))
        self._drift = np.empty((paths, dimension))
        self._noise = np.empty((paths, dimension, dynamics.channels))
        self._arrays = [np.array(self._instructions, np.int64), np.array(outputs, np.int64), registers]
        counts = [paths, dimension, dynamics.channels, len(self._instructions)]
        self._fields = _structure(counts, [*self._arrays, self._x, self._drift, self._noise])

    def _register(self, expr: Expr) -> int:
        if expr.op == "past":
            return self._register(expr.args[0])
        if expr.args:
            return self._operation(expr.op, *map(self._register, expr.args))
        register = self._known.setdefault(expr, len(self._known))
        if expr.op == "number":
            self._numbers[register] = expr.value
        return register

    def _operation(self, op: str, *arguments: int) -> int:
        if (op, arguments) not in self._known:
            self._known[op, arguments] = len(self._known)
            self._instructions.append([OPERATIONS.index(op), len(self._known) - 1, *arguments, 0, 0][:5])
        return self._known[op, arguments]

    def __call__(self, x: Array, mode: Array | int = 0, t: float = ex.FIRST_INSTANT) -> tuple[Array, Array]:
        self._x[:] = x
        self._mode[:] = mode
        self._time[:] = t
        _library().evaluate(self._fields)
        return self._drift.copy(), self._noise.copy()


class Stepper:
    """One step of an ensemble: `fit`, then for each length that is tried, `propose` and `correct`.

    spread, slope    The paths' spread, and the least-squares slope of the drift in units of that.
    inside           Where the proposed move ends, or the nearest point within the walls.
    end, heading     Where the corrected move ends, and the mean move in spreads.
    beside_own_move  Each path's correction over its move.
    """

    def __init__(self, paths: int, channels: int, walls: Array) -> None:
        """`walls` has [low, high] by coordinate."""
        dimension = len(walls)
        low, high = np.array(walls.T, float, order="C")
        self._x, self._drift, self._later_drift, move, self.inside, self.end = np.zeros((6, paths, dimension))
        self._noise, self._later_noise = np.zeros((2, paths, dimension, channels))
        self._draw = np.zeros((paths, channels))
        self.spread, self.heading = np.zeros((2, dimension))
        self.slope, implicit = np.zeros((2, dimension, dimension))
        self.beside_own_move = np.zeros(paths)
        given = [low, high, self._x, self._drift, self._noise, self._draw, self._later_drift, self._later_noise]
        found = [self.spread, self.slope, implicit, move, self.inside, self.end, self.heading, self.beside_own_move]
        self._arrays = [*given, *found]
        self._fields = _structure([paths, dimension, channels], self._arrays)

    def fit(self, x: Array, drift: Array, noise: Array) -> None:
        self._x[:] = x
        self._drift[:] = drift
        self._noise[:] = noise
        _library().fit(self._fields)

    def propose(self, dt: float, random: np.random.Generator) -> None:
        random.standard_normal(out=self._draw)
        _library().propose(self._fields, dt)

    def correct(self, dt: float, drift: Array, noise: Array) -> float:
        """The step's error in spreads, given the drift and the noise at the points `inside`."""
        self._later_drift[:] = drift
        self._later_noise[:] = noise
        return float(_library().correct(self._fields, dt))
