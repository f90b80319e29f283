"""The exits of a passage, and the figures that are made from the flux through them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.geometry.partition import Partition
from fpdolfinx.geometry.tags import UNTIL, wall_tag
from fpdolfinx.model import expression as ex
from fpdolfinx.model.walls import Kind
from fpdolfinx.quantities import UNREPORTED, Quantities, Quantity

LOWEST_PEAK = 12**-0.5  # No distribution has a lower peak than this over its standard deviation. An even one has it.
CURVES = ("survival", "flux")
# With fewer times, each gets two neighbours that are this share of it away.
MANY_TIMES = 20
NEARBY = 0.1


class Atom(NamedTuple):
    """So much `probability` leaves at one `time`, by the exit with the tag `way`."""

    time: float
    way: int
    probability: float


def ways_out(partition: Partition) -> dict[int, str]:
    """The name of each exit, by the tag of its facets."""
    walls = enumerate(partition.dynamics.walls)
    ways = {wall_tag(index): wall.name for index, wall in walls if wall.kind is Kind.ABSORB}
    return ways if partition.until == ex.ZERO else ways | {UNTIL: "until"}


def spanning_times(mean: float, std: float) -> Array:
    return np.linspace(0, float(f"{mean + 4 * std:.1e}"), 41)


def with_neighbours(times: Array, is_smooth: Array | bool) -> Array:
    """The times at which two degrees are compared. A flux ripples, so at a few times alone they may agree by chance."""
    chosen = times[np.broadcast_to(is_smooth, len(times)) & (len(times) < MANY_TIMES)]
    return np.union1d(times, np.outer([1 - NEARBY, 1 + NEARBY], chosen))


def curves(
    asked: Array, times: Array, survival: Array, fluxes: dict[str, Array], std: float, atoms: Sequence[Atom]
) -> Quantities:
    """The survival curve and each exit's flux, from their values at some times, among which are those `asked` for.

    At time 0 only an atom has left, and the flux is taken as 0.
    """
    is_asked = np.isin(times, asked)
    fluxes = {name: np.maximum(flux, 0) * (times > 0) for name, flux in fluxes.items()}
    peak = max(np.sum([*fluxes.values()], axis=0)[is_asked].max(), LOWEST_PEAK / (std + TINY))
    at_first = 1 - sum(atom.probability for atom in atoms if atom.time == 0)
    survival = np.minimum.accumulate(np.clip(np.where(times > 0, survival, at_first), 0, 1)[is_asked])
    figures: Quantities = {("survival",): Quantity(survival)}
    for name, flux in fluxes.items():
        figures["flux", name] = Quantity(flux[is_asked], peak)
        figures[UNREPORTED, name] = Quantity(flux[~is_asked], max(peak, flux.max()))
    return figures
