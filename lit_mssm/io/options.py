"""How a file is to be read."""

from lit_mssm.settings.reading import ReadOptions

__all__ = ["ReadOptions"]
