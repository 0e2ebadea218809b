"""The Lightning module, data module, callbacks and metrics."""
