"""Smoothing in each kind of space. Arrays only: no paths, units or results."""
