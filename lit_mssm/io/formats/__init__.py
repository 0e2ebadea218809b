"""Files of each format, as tables or arrays."""
