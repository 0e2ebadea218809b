"""The CPU target: numba runs the particle filter, and LLVM vectorises the traced steps."""
