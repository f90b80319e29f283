"""Fits to evenly spaced samples of the stationary process, by matching statistics of whole records."""
