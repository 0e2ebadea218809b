"""Cluster time series by the dynamics behind them."""
