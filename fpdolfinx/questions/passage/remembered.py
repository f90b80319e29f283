"""A drawn start whose integrals are kept, since the nodes of a mixture mostly share it and their mesh."""

from collections.abc import Hashable
from dataclasses import dataclass

from fpdolfinx.arrays import Array
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.starts import Drawn
from fpdolfinx.geometry.partition import Partition

MOST_KEPT = 8


@dataclass(frozen=True)
class Remembered:
    start: Drawn
    known: dict[Hashable, Array]

    def loads(self, space: Space, partition: Partition) -> Array:
        dynamics = partition.dynamics
        if dynamics.jumps or dynamics.chart.stretches or dynamics.chart.motions:  # These may move the start.
            return self.start.loads(space, partition)
        mesh = space.mesh
        nodes = mesh.frame.physical(space.nodes).tobytes()
        key = self.start.starts.with_spread, self.start.mode, partition.until, dynamics.walls, nodes
        if key not in self.known:
            if len(self.known) == MOST_KEPT:
                self.known.clear()
            self.known[key] = self.start.loads(space, partition)
        return self.known[key]
