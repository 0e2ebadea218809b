"""The first grouping, starting values and re-seeding."""
