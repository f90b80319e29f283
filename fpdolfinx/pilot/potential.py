"""The potential Φ = ∫ f/D of a diffusion on a line, by quadrature. With no flux, the density is exp(Φ)/D."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.geometry.frame import Frame
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.pilot.domain import DomainEstimate, Resolution, boxed

# Distances from the origin and from each wall. They are 0.3% apart where models in usual units have their features.
DISTANCES = np.concatenate(
    [np.geomspace(1e-40, 1e-5, 700), np.geomspace(1e-5, 1e5, 8000), np.geomspace(1e5, 1e40, 700)]
)
UNDERFLOW = 650.0  # Probabilities that are smaller by this many factors of e are 0 in double precision.
# How the grid is refined where Φ changes by more than 1 in a step.
PARTS = 8
ROUNDS = 24
MOST_POINTS = 200_000
TAIL_SHARE = 1e-3  # The share of the tolerance that may lie beyond the first box.
BARRIER = 8.0  # A peak is a well of its own if the density dips by this many factors of e on the way to a higher one.
RISE = 4.0  # The change of Φ across a cell of unit relative size. Degree 5 then follows exp(Φ) to about 1e-4.


@dataclass(frozen=True)
class Potential:
    """Values on a grid. Φ is 0 at the highest peak of the density, or at a given place."""

    dynamics: Dynamics
    x: Array
    phi: Array
    slope: Array
    log_diffusion: Array

    @classmethod
    def of(cls, dynamics: Dynamics, anchor: float | None = None) -> "Potential":
        x = _grid(dynamics)
        place = dynamics.home[0] if anchor is None else anchor
        for _ in range(ROUNDS):
            with np.errstate(all="ignore"):
                drift, noise = dynamics.coefficients(x[:, None])
                diffusion = (noise[:, 0] ** 2).sum(axis=1) / 2
                slope = np.clip(drift[:, 0] / diffusion, -1e200, 1e200)
                log_diffusion = np.log(diffusion)
            x, slope, log_diffusion = (each[np.isfinite(slope + log_diffusion)] for each in (x, slope, log_diffusion))
            steps = np.diff(x) * (slope[1:] + slope[:-1]) / 2
            if anchor is None:
                place = x[
                    (_sums_from(steps, np.searchsorted(x, place)) - log_diffusion + np.log(np.gradient(x))).argmax()
                ]
            phi = _sums_from(steps, np.searchsorted(x, place))
            change = np.diff(x) * np.maximum(np.abs(slope[1:]), np.abs(slope[:-1]))
            matters = np.minimum(np.abs(phi[1:]), np.abs(phi[:-1])) - change < UNDERFLOW
            matters &= (change < 1e3 * UNDERFLOW) | (np.minimum(np.abs(phi[1:]), np.abs(phi[:-1])) < UNDERFLOW)
            coarse = np.flatnonzero((change > 1) & matters & (np.diff(x) > 1e-13 * np.abs(x[1:])))
            found = cls(dynamics, x, phi, slope, log_diffusion)
            if not len(coarse) or len(x) + PARTS * len(coarse) > MOST_POINTS:
                break
            x = np.union1d(x, x[coarse, None] + np.diff(x)[coarse, None] * np.arange(1, PARTS) / PARTS)
        return found

    @cached_property
    def log_mass(self) -> Array:
        """The logarithm of the probability near each point, with no flux. An end point takes all beyond it."""
        log_density = self.phi - self.log_diffusion
        widths = np.gradient(self.x)
        for end, inner, wall in ((0, 8, self.dynamics.low[0]), (-1, -9, self.dynamics.high[0])):
            if np.isfinite(wall):
                near, further = np.abs(self.x[[end, inner]] - wall)
                power = (log_density[inner] - log_density[end]) / np.log(further / near)
                widths[end] += near / max(power + 1, 1e-6)
        log_mass = log_density + np.log(widths)
        return np.asarray(log_mass - logsumexp(log_mass))

    def resolution(self, bounds: Array, *, uphill: bool = False) -> Resolution:
        """Lengths over which Φ changes little, so that a mesh can follow the density to relative accuracy.

        With a flux, only the `uphill` ground needs that: where the flow runs on to new ground, the density is smooth.
        """
        inside = (
            (self.x >= bounds[0])
            & (self.x <= bounds[1])
            & (np.abs(self.phi) < UNDERFLOW)
            & ((self.phi < 0) | (not uphill))
        )
        x = self.x[inside]
        phi = self.phi[inside]
        slope = self.slope[inside]
        picked = np.unique(np.cumsum(np.abs(np.diff(phi, prepend=phi[:1]))) // 1, return_index=True)[1][1:]
        gaps = np.abs(x[picked] - x[np.append(0, picked[:-1])[: len(picked)]])
        wall = np.abs(x[picked, None] - self.dynamics.bounds[0]).min(axis=1)
        kept = (np.abs(slope[picked]) * wall > RISE) | (
            gaps < 0.1 * wall
        )  # A power of the distance to a wall needs none.
        return Resolution(
            x[picked][kept, None], RISE * np.minimum(gaps, 1 / (np.abs(slope[picked]) + TINY))[kept, None]
        )

    def wells(self, bounds: Array) -> tuple[Frame, ...]:
        """The peaks that a barrier parts from the others, if there are several."""
        inside = (self.x >= bounds[0]) & (self.x <= bounds[1])
        x = self.x[inside]
        phi = self.phi[inside]
        mass = self.log_mass[inside]
        before = np.maximum.accumulate(phi)
        after = np.maximum.accumulate(phi[::-1])[::-1]
        is_deep = phi < np.minimum(before, after) - BARRIER
        lowest = np.append(False, (phi[1:-1] <= phi[:-2]) & (phi[1:-1] < phi[2:]))
        passes = np.flatnonzero(is_deep[:-1] & lowest[: len(x) - 1])
        return tuple(map(_frame, np.split(x, passes), np.split(mass, passes))) if len(passes) else ()


def _grid(dynamics: Dynamics) -> Array:
    low, high = dynamics.reach[0]
    points = [dynamics.home[0] + DISTANCES, dynamics.home[0] - 1.0137 * DISTANCES]
    points += [end + sign * DISTANCES[::10] for end, sign in ((low, 1), (high, -1)) if np.isfinite(end)]
    if np.isfinite(high - low):
        points.append(np.linspace(low, high, 2001))
    x = np.unique(np.concatenate(points))
    x = x[
        (x > low + 1e-12 * abs(np.nan_to_num(low, neginf=0))) & (x < high - 1e-12 * abs(np.nan_to_num(high, posinf=0)))
    ]
    return np.asarray(x[np.append(True, np.diff(x) > 1e-14 * np.abs(x[1:]))])


def _sums_from(steps: Array, start: int | np.intp) -> Array:
    """Partial sums outward from one point, so that huge values far away cost no digits near it."""
    start = min(start, len(steps))
    return np.concatenate([-np.cumsum(steps[:start][::-1])[::-1], [0], np.cumsum(steps[start:])])


def _frame(x: Array, log_mass: Array) -> Frame:
    weights = np.exp(log_mass - logsumexp(log_mass))
    centre = weights @ x
    return Frame(np.array([centre]), np.sqrt([weights @ (x - centre) ** 2]) + 1e-13 * abs(centre) + TINY)


def domain_on_a_line(dynamics: Dynamics, tol: float, rare: Sequence[Expr], *, infinite_moment: bool) -> DomainEstimate:
    """The scale and domain of the density with no flux.

    The box holds nearly all of it, of each `rare` condition, and of its second moment unless that is infinite.
    """
    potential = Potential.of(dynamics)
    x = potential.x
    log_mass = potential.log_mass
    frame = _frame(x, log_mass)
    own = dynamics.chart.to_model(x[:, None])[:, 0]
    with np.errstate(all="ignore"):
        middle = own[np.searchsorted(np.cumsum(np.exp(log_mass)), 0.5)]
        shares = [log_mass, log_mass + 2 * np.log(np.abs(own - middle))]
    if infinite_moment:
        del shares[1]
    shares += [np.where(ex.evaluate(condition, x[:, None]) > 0, log_mass, -np.inf) for condition in rare]
    ends = []
    for share in (share for share in shares if share.max() > -UNDERFLOW):
        weights = np.exp(share - logsumexp(share))
        ends.append(x[np.searchsorted(np.cumsum(weights), TAIL_SHARE * tol)])
        ends.append(x[::-1][np.searchsorted(np.cumsum(weights[::-1]), TAIL_SHARE * tol)])
    ends_ = np.array([min(ends), max(ends)])
    room = 0.1 * (max(ends) - min(ends))
    fallen = (potential.phi < potential.phi[(x >= ends_[0]) & (x <= ends_[1])].min() - 20) & (
        np.abs(x - ends_.mean()) > 5 * room
    )
    low = max(ends_[0] - room, x[fallen & (x < ends_[0])].max(initial=-np.inf))
    high = min(ends_[1] + room, x[fallen & (x > ends_[1])].min(initial=np.inf))
    box = boxed(dynamics, np.array([[low, high]]))
    cloud = np.interp(np.random.default_rng(0).random(1536), np.cumsum(np.exp(log_mass)), x)[:, None]
    return DomainEstimate(frame, box, [cloud], potential.wells(box.bounds[0]), (potential.resolution(box.bounds[0]),))
