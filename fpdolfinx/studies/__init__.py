"""Commands that run the others many times: sweeps, refinement studies and the paper's figures."""
