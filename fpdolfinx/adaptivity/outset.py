"""The first meshes of the adaptive loop: those that the pilot's paths call for, or those of an earlier result."""

from dataclasses import dataclass, replace

import numpy as np

from fpdolfinx.adaptivity.enrichment import Enrichment
from fpdolfinx.adaptivity.meshes import Meshes, make_meshes
from fpdolfinx.adaptivity.plan import Plan, Site, first_plan
from fpdolfinx.adaptivity.revision import ORDER_PER_DEGREE
from fpdolfinx.adaptivity.settings import Settings
from fpdolfinx.adaptivity.sizing import count_dofs
from fpdolfinx.arrays import TINY, Array
from fpdolfinx.geometry.frame import Frame
from fpdolfinx.geometry.partition import Partition
from fpdolfinx.pilot.domain import DomainEstimate, boxed
from fpdolfinx.runtime import parallel

# The first cells' size, in spreads of the density: so much for each degree at the reference tolerance, within limits.
# With it, most of the gallery needs no second mesh.
SIZE_PER_DEGREE = 0.13
REFERENCE_TOL = 1e-4
SIZE_LIMITS = (0.3, 1.0)
MOST_COARSENINGS = 12  # The bound on the tries at a mesh within a limit on its unknowns.
SAME_FRAME = 0.02  # A density that has moved or grown by less than this share of its spread is not followed.
AIM = 0.4  # The share of the tolerance that a mesh made from an earlier one is sized for.
AMPLE = 0.02  # A mesh whose error has fallen to this share of what it was when new is made again, and coarser.
COARSEST = 1e-4  # No mesh is coarsened past this error, below which the density still looks right.
COARSENING = 1.3  # The most that a cell grows from one solve to the next.


def meshed(plan: Plan, degree: int, most: int | None = None) -> Meshes:
    """A plan's meshes on every rank, coarsened if need be to at most so many unknowns. The first rank makes them."""

    def make() -> Meshes:
        meshes = make_meshes(plan)
        for _ in range(MOST_COARSENINGS):
            dofs = count_dofs(meshes.mesh, degree)
            if most is None or dofs <= most:
                break
            meshes = make_meshes(meshes.plan.scaled_by(1.05 * (dofs / most) ** (1 / meshes.mesh.dimension)))
        return meshes

    return parallel.from_root(make)


def first_meshes(partition: Partition, domain: DomainEstimate, tol: float, degree: int) -> Meshes:
    size = SIZE_PER_DEGREE * degree * (tol / REFERENCE_TOL) ** (1 / (2 * degree + 2))
    size = domain.coarser * float(np.clip(size, *SIZE_LIMITS))
    return meshed(parallel.from_root(lambda: first_plan(partition, domain, size)), degree)


def from_the_pilot(partition: Partition, domain: DomainEstimate, settings: Settings, most: int) -> tuple[Meshes, int]:
    """The first meshes and the degree. Under a tight limit, a lower degree serves better than a coarser mesh."""
    degree = settings.chosen_degree
    domain = replace(domain, coarser=domain.coarser * settings.coarser)
    meshes = first_meshes(partition, domain, min(settings.aim / settings.caution, settings.density_tol or 1), degree)
    while not settings.degree and degree > 1 and count_dofs(meshes.mesh, degree) > most * (1.3 if degree > 3 else 3):
        degree -= 1
    if count_dofs(meshes.mesh, degree) > most:
        meshes = meshed(meshes.plan, degree, most)
    return meshes, degree


@dataclass(frozen=True)
class Neighbour:
    """What a solve that has converged offers to one at nearby parameters.

    `cloud` samples its density, in the mesh's frame. `suited` is the density's own frame that the mesh was made for,
    and `first_error` the mesh's error when it was new.
    """

    meshes: Meshes
    estimate: Enrichment
    cloud: Array
    suited: Frame | None
    first_error: float

    @property
    def degree(self) -> int:
        return self.estimate.solution.degree

    def fits(self, partition: Partition, settings: Settings) -> bool:
        own = self.meshes.plan.site.partition.dynamics
        other = partition.dynamics
        is_alike = (own.state, own.modes, own.periodic) == (other.state, other.modes, other.periodic)
        own_sides, other_sides = ([(w.axis, w.upper, w.kind) for w in each.walls] for each in (own, other))
        is_plain = not (other.chart.stretches or other.varies or settings.fixed or settings.density_tol)
        return is_alike and own_sides == other_sides and is_plain and self.degree == settings.chosen_degree

    @property
    def lag(self) -> float:
        """How far the density has moved or grown since the mesh was fitted to it, in its spreads."""
        now = self.estimate.solution.frame
        if not (now and self.suited):
            return 0.0
        growth = np.abs(np.log(now.scale / self.suited.scale)).max()
        return float(max(growth, np.abs(self.suited.scaled(now.centre)).max() / 3))

    def _site(self, partition: Partition) -> tuple[Site, Frame | None]:
        """The site that is carried along with the density, and the density's frame that it then suits."""
        site = self.meshes.plan.site
        frame = site.frame
        suited = self.suited
        if self.lag > SAME_FRAME and (now := self.estimate.solution.frame) and suited:
            frame = Frame(now.physical(suited.scaled(frame.centre)), frame.scale * now.scale / suited.scale)
            suited = now
        bounds = np.where(site.box.cut, frame.physical(site.box.scaled(site.frame).T).T, partition.dynamics.bounds)
        return Site(partition, frame, replace(site.box, bounds=bounds)), suited

    def carried_to(self, partition: Partition, tol: float) -> "Neighbour":
        """Itself with meshes for another model. They are its own, moved, for as long as those suit that model."""
        site, suited = self._site(partition)
        estimate = self.estimate
        aim = AIM * min(tol, COARSEST)
        if estimate.mesh_error > AMPLE * min(self.first_error, aim) and (
            moved := parallel.from_root(lambda: self.meshes.moved(site))
        ):
            return replace(self, meshes=moved, suited=suited)
        order = ORDER_PER_DEGREE * estimate.check.degree
        reduction = max(aim / (estimate.mesh_error + TINY), 1)
        plan = self.meshes.refined(estimate.indicators, reduction, order, COARSENING)
        site = replace(site, box=boxed(partition.dynamics, site.box.bounds))
        return replace(self, meshes=meshed(replace(plan, site=site), self.degree), suited=suited)
