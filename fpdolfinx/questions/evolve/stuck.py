"""What an evolution must allow for as its probability gathers on stick walls."""

from fpdolfinx.quantities import Quantities, Quantity

NONE_FREE = 1e-6  # A smaller share of the probability cannot be told from a mesh's ripples.
POINT = 0.01  # Those ripples leave a spread that is below this share of the mesh's frame.


def is_all_stuck(figures: Quantities) -> bool:
    return any(key[0] == "stuck" and value > 1 - NONE_FREE for key, (value, _) in figures.items())


def as_a_point(figures: Quantities, usual: Quantities) -> Quantities:
    """A figure that has no spread left is measured on the scale that it has for some `usual` density."""
    points = {
        key: Quantity(0.0 if key[0] == "std" else value, usual[key].error_scale)
        for key, (value, scale) in figures.items()
        if scale < POINT * usual[key].error_scale
    }
    return figures | points
