"""Sequential Monte Carlo: the particle filter, its smoother and its scores."""
