"""How series are arranged in a table, a data frame or an array."""
