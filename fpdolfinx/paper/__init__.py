"""The objects and figures of Suzuki, Togame, Nakamura and Nomura (arXiv:2109.02427)."""
