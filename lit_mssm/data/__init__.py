"""Series in memory, the batch type, and the readers."""
