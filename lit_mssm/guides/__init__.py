"""Variational posteriors: encoders and flows that know no family."""
