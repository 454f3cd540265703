"""Theories, noise spectra, beams and bands."""

from .reading import load_cl, load_nl, load_spectra, planck_cl, read_beam, read_cl

__all__ = ["load_cl", "load_nl", "load_spectra", "planck_cl", "read_beam", "read_cl"]
