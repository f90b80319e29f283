"""The numbers that facets are tagged with, in Gmsh and in DOLFINx. A cell's tag is the number of its piece."""

from fpdolfinx.arrays import Array

CUT = 1  # A side of the box that cuts an open domain off.
UNTIL = 2  # The edge of where a stopping condition holds.
_FIRST_WALL, _FIRST_CURVE = 10, 100_000


def wall_tag(index: int) -> int:
    """The tag of one of the model's walls."""
    return _FIRST_WALL + index


def curve_tag[T: (int, Array)](index: T) -> T:
    """The tag of the switching curve on one of a partition's levels."""
    return _FIRST_CURVE + index


def is_curve(tags: Array) -> Array:
    return tags >= _FIRST_CURVE
