"""Whether noise carries paths across a curve. That decides its interface condition, its layers and its junctions."""

import numpy as np

from fpdolfinx.arrays import Array

# nᵀDn counts as 0 below this share of the trace of D. On a bent facet the normal is off by up to about 1e-5,
# which alone gives 1e-10.
SILENCE = 1e-9


def normal_diffusion(diffusion: Array, normal: Array) -> Array:
    """nᵀDn."""
    return np.asarray(np.einsum("...i,...ij,...j->...", normal, diffusion, normal))


def trace(diffusion: Array) -> Array:
    return np.asarray(sum(diffusion[..., axis, axis] for axis in range(diffusion.shape[-1])))


def noise_crosses(diffusion: Array, normal: Array, strength: Array | None = None) -> Array:
    """`strength` is the size of D nearby, if that is not its trace at the same points."""
    return normal_diffusion(diffusion, normal) > SILENCE * (trace(diffusion) if strength is None else strength)
