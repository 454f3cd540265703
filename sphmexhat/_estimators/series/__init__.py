"""The estimators of light curves."""
