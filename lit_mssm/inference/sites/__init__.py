"""Inference for `OwnCurves`, through a Gaussian stand-in for the likelihood of each series."""
