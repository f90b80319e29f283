"""Fitting durations, by maximum likelihood from the flux through each exit."""
