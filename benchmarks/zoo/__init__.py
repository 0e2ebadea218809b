"""Models that the engine was not built on, fitted with default settings."""
