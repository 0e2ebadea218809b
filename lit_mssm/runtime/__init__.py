"""Processes, ranks, signals, locks, seeds and atomic writes."""
