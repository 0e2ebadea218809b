"""The fast loops: torch code is traced once, and compiled for the CPU or for a GPU."""
