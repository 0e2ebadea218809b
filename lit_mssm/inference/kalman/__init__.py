"""Exact inference for linear Gaussian families."""
