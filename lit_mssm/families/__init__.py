"""The built-in families, one short file each, and their registry."""
