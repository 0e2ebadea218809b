"""Inference where autograd can differentiate the likelihood of each series."""
