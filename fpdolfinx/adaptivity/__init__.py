"""Error estimates, and the refinement of the mesh and the box until they meet a tolerance."""
