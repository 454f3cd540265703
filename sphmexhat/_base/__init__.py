"""Errors, units, limits, samples, HEALPix arithmetic and frames: what every layer uses."""
