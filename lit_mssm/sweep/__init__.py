"""A grid of models and restarts: planning it, running it in parallel, and choosing from it."""
