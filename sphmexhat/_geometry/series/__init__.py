"""Unevenly sampled time series."""
