"""Forecasts of `auto`: an average over structural models, with what a cluster shares."""
