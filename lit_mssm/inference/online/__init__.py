"""One-step predictions of any family under each cluster, from a belief of a fixed size."""
