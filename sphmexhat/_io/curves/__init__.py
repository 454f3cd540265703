"""Light curves."""

from .reading import read_light_curve, read_light_curves

__all__ = ["read_light_curve", "read_light_curves"]
