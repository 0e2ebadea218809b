"""Runs torch code that was written for one particle on all particles, inside a loop in C."""
