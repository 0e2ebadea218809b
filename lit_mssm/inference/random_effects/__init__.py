"""Inference where each series has parameters of its own, which are integrated out."""
