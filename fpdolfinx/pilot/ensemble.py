"""A few hundred rough paths that find their own time step, in any units."""

import numpy as np

from fpdolfinx.arrays import TINY, Array, length
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import DriftAndNoise, Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.walls import Kind

SIZE = 192
ROUGHNESS = 0.15  # The error allowed in one step, as a share of the swarm's spread.
FAR = 1e40


class Ensemble:
    """Steps by the trapezoidal rule on the swarm's own linear fit of the drift, and Heun's on the rest.

    That gives a linear model's stationary spread exactly at any step, so stiffness costs little.
    A path that ends is replaced by a copy of a survivor, and `survival` keeps the count.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        x: Array,
        until: Expr = ex.ZERO,
        law: DriftAndNoise | None = None,
        *,
        gentle: bool = False,
    ) -> None:
        """A `gentle` swarm changes its place and shape only a little in each step."""
        self._gentle = gentle
        self.dynamics, self.until, self.law = dynamics, until, law or dynamics.coefficients
        self.random = np.random.default_rng(0)
        self.times, self.steps, self.history = [0.0], [0.0], [x]
        self.survival, self.roughness = 1.0, ROUGHNESS
        self.rates = np.zeros(dynamics.dimension, complex)
        self._dt, self._heading = 1e-20, np.zeros(dynamics.dimension)
        self._even = np.full(len(x), 1 / len(x))

    @property
    def x(self) -> Array:
        return self.history[-1]

    @property
    def time(self) -> float:
        return self.times[-1]

    @property
    def escaped(self) -> bool:
        return not np.abs(self.x).max() < FAR

    @property
    def collapsed(self) -> bool:
        """Whether the paths stay as one in some coordinate. A reset may bring them together for a moment."""
        together = (np.abs(x[:16] - x[16:32]).max(axis=0).min() < 1 / FAR for x in self.history[:-4:-1])
        return self.survival == 1 and len(self.history) > 3 and all(together)

    def step(self, limit: float = np.inf) -> bool:
        """Advance by at most `limit`. False if no step, however short, is sound."""
        x, even = self.x, self._even
        drift, noise = self.law(x)
        mean = even @ x
        scale = np.sqrt(even @ (x - mean) ** 2) + 1e-11 * np.abs(mean) + 1e-150
        slope = self._fit((x - mean) / scale, (drift - even @ drift) / scale) * (scale / scale[:, None])
        for rate in self.rates.tolist():
            limit = min(limit, 0.5 / max(rate.real, abs(rate.imag) / 3 * (abs(rate.imag) > -rate.real), TINY))
        limit = min(limit, 0.6 / (np.abs(self.rates).min() + TINY))
        if self._gentle:
            speed = np.abs(even @ drift) / scale + 3 * (even @ (noise**2).sum(axis=2)) / scale**2 * (
                self.steps[-1] > 0.02 * self.time
            )
            limit = min(limit, 3 / (speed.max() + TINY))
        for _ in range(60):
            dt = min(self._dt, limit)
            implicit = np.linalg.inv(np.eye(len(mean)) - dt / 2 * slope)
            draw = self.random.standard_normal((len(x), noise.shape[2])) * dt**0.5
            move = (drift * dt + np.einsum("nij,nj->ni", noise, draw)) @ implicit
            inside = np.clip(x + move, self.dynamics.low, self.dynamics.high) if self.dynamics.walls else x + move
            later, louder = self.law(inside)
            correction = dt / 2 * (later - drift - (inside - x) @ slope) @ implicit
            if self.dynamics.walls:
                correction[~np.isfinite(correction).all(axis=1) & (inside != x + move).any(axis=1)] = 0
            error = np.abs(correction) + np.abs(np.einsum("nij,nj->ni", louder - noise, draw) @ implicit) / 2
            error += np.abs(x + move - inside)
            yard = scale + np.sqrt(even @ move**2)
            stiffness = np.partition(length(correction / yard) / (length(move / yard) + 1e-9), len(x) // 2)[len(x) // 2]
            excess = max(np.sqrt(even @ (error / yard) ** 2).max(), stiffness / 2) / self.roughness
            self._dt = dt * self._growth(excess, dt, (even @ move) / scale)
            if excess < 2:
                self.history.append(self._confine(x + move + correction, noise))
                self.times.append(self.time + dt)
                self.steps.append(dt)
                return True
        return False

    def _fit(self, x: Array, drift: Array) -> Array:
        slope = np.linalg.solve(x.T @ x + 1e-6 * np.eye(x.shape[1]), x.T @ drift)
        if not np.isfinite(slope).all():
            slope = np.zeros_like(slope)
        self.rates = np.linalg.eigvals(slope).astype(complex)
        return slope

    def _growth(self, excess: float, dt: float, heading: Array) -> float:
        if not excess < 2:
            return 0.25
        ringing = ((heading * self._heading) < -1).any()  # The rule does not damp a stiff start by itself.
        self._heading = heading
        if ringing:
            return 0.5
        if excess < 0.15 and np.abs(self.rates).max() * dt < 0.01:
            return 8.0 if excess < 3e-3 else 4.0
        return float(min(0.9 * (excess + 1e-9) ** -0.7, 1.4, 1 if dt > 0.2 * self.time and excess > 0.3 else 2))

    def _confine(self, x: Array, noise: Array) -> Array:
        ended = ex.evaluate(self.until, x) > 0
        for wall in self.dynamics.walls:
            past = np.flatnonzero(wall.outward * (x[:, wall.axis] - wall.position) > 0)
            if wall.kind is Kind.ABSORB:
                ended[past] = True
            elif wall.kind is Kind.RESET:
                x[past, wall.axis] = wall.position
                x[past] = wall.image(x[past])
            else:
                push = np.einsum("nij,nj->ni", noise[past], noise[past, wall.axis])
                push[:, wall.axis] += TINY
                x[past] -= 2 * (x[past, wall.axis] - wall.position)[:, None] * (push / push[:, wall.axis, None])
        if ended.any():
            self.survival *= 1 - ended.mean()
            x[ended] = self.x[ended] if ended.all() else x[self.random.choice(np.flatnonzero(~ended), ended.sum())]
        return np.clip(x, self.dynamics.low, self.dynamics.high) if self.dynamics.walls else x

    def at(self, times: Array) -> Array:
        """The swarm at the steps nearest to these times: times by paths by coordinates."""
        index = np.rint(np.interp(times, self.times, np.arange(len(self.times)))).astype(int)
        return np.array([self.history[each] for each in index])

    def pooled(self, start: float, end: float, count: int = 8 * SIZE) -> Array:
        """Points from many paths and many times in a span."""
        seen = self.at(np.linspace(start, end, 64)).reshape(-1, self.dynamics.dimension)
        return seen[np.random.default_rng(1).permutation(len(seen))[:count]]

    def is_settled(self) -> bool:
        """Whether the last two spans of time look alike, although the paths have moved on."""
        first, second = np.searchsorted(self.times, [0.35 * self.time, 0.6 * self.time])
        if min(second - first, len(self.times) - second) < 3:
            return False
        before, after = (
            np.concatenate(span[:: 1 + len(span) // 24]) for span in (self.history[first:second], self.history[second:])
        )
        spread, earlier = after.std(axis=0) + 1e-150, before.std(axis=0) + 1e-150
        moved = np.sqrt(np.max([((x - self.history[first]) ** 2).mean(axis=0) for x in self.history[-2:]], axis=0))
        alike = (np.abs(np.log(spread / earlier)) < 0.09) & (
            np.abs(after.mean(axis=0) - before.mean(axis=0)) < 0.25 * spread
        )
        if not (alike.all() and ((moved > 0.5 * spread).all() or len(self.times) - first > 400)):
            return False
        force = np.abs(self.law(self.x)[0]).mean(axis=0) * self.time
        held = (force > 0.3 * spread) | (spread > 0.05 * self.dynamics.widths)
        if self.survival == 1 and not held.all():  # Neither a force nor two walls can be what stops it spreading.
            return False
        return bool((np.abs(np.log((width(after) + 1e-150) / (width(before) + 1e-150))) < 0.12).all())

    def run(self, budget: int, end: float = np.inf) -> bool:
        """Go on until settled, drained or at `end`. False if the paths escape or the steps run out first."""
        check = 0.0
        with np.errstate(all="ignore"):
            for _ in range(budget):
                if self.time >= end * (1 - 1e-12) or self.survival < 1e-7:
                    return True
                if (
                    self.escaped
                    or self.collapsed
                    or self.time * np.abs(self.rates).max() > 1e14
                    or not self.step(end - self.time)
                ):
                    return False
                if self.time > check:
                    check = 1.2 * self.time
                    if self.is_settled():
                        return True
        return False


def width(x: Array) -> Array:
    """The spread of the middle four fifths of some points, which outliers do not move."""
    return np.asarray(np.ptp(np.quantile(x, [0.1, 0.9], axis=0), axis=0))


def scattered(dynamics: Dynamics, start: Array, spread: Array | None = None) -> Array:
    """A swarm's first points. Without a spread they get a trace of one, lest they sit on a fixed point."""
    low, high = np.array(dynamics.low), np.array(dynamics.high)
    if spread is None:
        spread = np.minimum(1e-9 * np.abs(start) + 1e-12, 1e-6 * (high - low))
    x = start + spread * np.random.default_rng(2).standard_normal((SIZE, len(start)))
    return np.clip(np.where(x < low, 2 * low - x, np.where(x > high, 2 * high - x, x)), low, high)
