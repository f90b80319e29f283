"""Finds models whose noise cannot reach every direction, and so cannot give one density."""

import numpy as np

from fpdolfinx.errors import NoDensity, NotConverged
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.survey import survey_points
from fpdolfinx.wording import call


def is_deterministic(dynamics: Dynamics) -> bool:
    is_random = any(jump.rate not in (None, ex.ZERO) or (jump.draws and jump.rate is None) for jump in dynamics.jumps)
    return not is_random and all(entry == ex.ZERO for law in dynamics.laws for entry in law.noise_entries)


def require_noise(dynamics: Dynamics, *, may_cycle: bool = False) -> None:
    """If paths `may_cycle`, a line that they go round and round needs no noise: its density is 1 over their speed."""
    if not is_deterministic(dynamics):
        return
    advice = f"Give a coordinate some noise; {call('simulate', 'times')} follows the paths without it."
    if may_cycle and (dynamics.jumps or dynamics.periodic):
        if dynamics.dimension == 1 and not dynamics.varies:
            return
        raise NotConverged(
            "the model has no noise, and jumps or angles keep its paths moving, so it cannot be told whether it has a "
            f"density. {advice}"
        )
    raise NoDensity(
        f"the model has no noise, so probability collapses onto points or curves, or leaves, and has no density. "
        f"{advice}"
    )


def require_mixing(dynamics: Dynamics) -> None:
    """Refuse a plane model with a combination of the coordinates that moves by itself, without noise."""
    if dynamics.dimension != 2 or dynamics.jumps or dynamics.is_hybrid or dynamics.varies or dynamics.controlled:
        return
    x = survey_points(dynamics, 12).reshape(-1, 2)
    with np.errstate(all="ignore"):
        drift, noise = dynamics.coefficients(x)
        kicks = np.moveaxis(noise, 1, 2).reshape(-1, 2)
        kicks = kicks[np.isfinite(kicks).all(axis=1) & kicks.any(axis=1)]
        if not len(kicks):
            return
        along = kicks[0] / np.abs(kicks[0]).max()
        across = np.array([along[1], -along[0]])
        if (np.abs(kicks @ across) > 1e-12 * (np.abs(kicks) @ np.abs(across))).any():
            return
        moved = np.clip(
            x + along * np.random.default_rng(0).permutation(x @ along)[:, None], dynamics.low, dynamics.high
        )
        level = np.abs((moved - x) @ across) <= 1e-12 * (np.abs(x) + np.abs(moved)) @ np.abs(across)
        other = dynamics.coefficients(moved)[0]
        rounding = 1e-10 * ((np.abs(drift) + np.abs(other)) @ np.abs(across))
        if (level & (np.abs((drift - other) @ across) > rounding)).any():
            return
        frozen = not (np.abs(drift @ across) > rounding).any()
    if not frozen and any(across[axis] for axis in dynamics.periodic):  # It may turn for ever.
        return
    names = dynamics.state
    what = f"{across[0]:.4g}*{names[0]} {across[1]:+.4g}*{names[1]}" if across.all() else names[int(across[1] != 0)]
    if frozen:
        raise NoDensity(
            f"the model has many densities: {what} never changes, so each value of it has its own. "
            "Give it noise or a drift, or make it a parameter."
        )
    raise NoDensity(
        f"no noise reaches {what}, so probability collapses onto a curve, or drifts away along it. "
        "Give it noise, or couple it to a coordinate that has some."
    )
