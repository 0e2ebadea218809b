"""The evidence lower bound."""
