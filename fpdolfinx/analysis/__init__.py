"""The questions asked of the equation, and the refinement that answers each to a stated error."""
