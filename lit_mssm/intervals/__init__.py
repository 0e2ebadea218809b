"""Intervals for the estimates: by their standard errors, by profiles and by the bootstrap."""
