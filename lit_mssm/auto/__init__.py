"""The fit without a model: which family, which structure, and how many clusters."""
