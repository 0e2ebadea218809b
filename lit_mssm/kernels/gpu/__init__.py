"""The GPU target: each loop is one Triton kernel."""
