"""Analyses built on the estimators: hemispheres, regions, scans and comparisons."""
