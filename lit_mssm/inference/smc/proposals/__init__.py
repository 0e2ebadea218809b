"""Proposals of the particle filter."""
