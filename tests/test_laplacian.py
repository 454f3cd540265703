"""Both filters from one Legendre transform, against healpy's transform of each."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from hypothesis import example, given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from sphmexhat._geometry.sky import laplacian
from sphmexhat._geometry.sky.rings import Rings
from tests.checks import porous
from tests.reference import WIDTHS, synfast

pytestmark = [porous, pytest.mark.usefixtures("quick_errors")]


@given(
    kept=st.lists(st.tuples(st.integers(0, 254), st.integers(1, 255)), min_size=1, max_size=4),
    pixels=st.floats(1.9, 6),
)
@example(kept=[(0, 255)], pixels=1.9)
@example(kept=[(0, 1), (254, 1)], pixels=1.9)  # only the rings next to the poles
@example(kept=[(127, 1)], pixels=1.9)
def test_pair_matches_healpy_on_any_rings(kept, pixels):
    sphere, sigma, lmax = Rings.healpix(64), pixels * hp.nside2resol(64), 191
    which = np.zeros(255, bool)
    for start, count in kept:
        which[start : start + count] = True
    alm = hp.map2alm(np.random.default_rng(0).standard_normal(sphere.size), lmax, iter=0)
    square = np.zeros((lmax + 1, lmax + 1), complex)
    square[np.triu_indices(lmax + 1)] = alm
    narrow, wide = (hp.gauss_beam(np.sqrt(8 * np.log(2)) * sigma * w, lmax) for w in WIDTHS)
    pair = laplacian.LaplacianPair(sphere, sphere.select(which), sigma, 1e-3, wide)
    found = pair(square, 2)
    assert_array_equal(pair(square, 1), found)
    inside = np.repeat(which, sphere.nphi.astype(int))
    for field, beam in zip(found, (narrow - wide, wide), strict=True):
        exact = hp.alm2map(hp.almxfl(alm, beam), 64)
        assert_allclose(field, exact * inside, rtol=0, atol=1e-4 * exact.std())


@pytest.mark.parametrize(
    ("kind", "slope"),
    [
        ("paper", 0),
        ("pole", -4),
        ("belt's edge", -4),
        ("faint half", 0),
        ("sparse", -4),
        ("rings", 0),
    ],
)
def test_spectra_do_not_depend_on_it(kind, slope, rng, monkeypatch):
    """In single precision, on the pixels and on a coarse grid, within the default's own 1e-4."""
    lon, lat = hp.pix2ang(256, np.arange(12 * 256**2), lonlat=True)
    weights = {
        "paper": lambda: smh.masks.paper_like(256),
        "pole": lambda: lat > 86,
        "belt's edge": lambda: abs(lat - 42) < 3,  # where the rings are furthest apart
        "faint half": lambda: np.where(lon < 180, 1, 1e-4),
        "sparse": lambda: rng.random(lon.size) < 0.02,
        "rings": lambda: np.unique(lat, return_inverse=True)[1] % 3 == 0,
    }[kind]()
    sky = synfast(np.arange(1.0, 769) ** slope, 256, 0)
    sigma = np.array([0.85, 1.2, 1.51, 3, 12]) * hp.nside2resol(256) * u.rad
    plain = smh.sky_spectrum(sky, weights, sigma=sigma)
    monkeypatch.setattr(laplacian, "_LEAST_LMAX", 0)
    shared = smh.sky_spectrum(sky, weights, sigma=sigma)
    assert (shared.cl != plain.cl).any()
    assert_array_equal(shared.reliable, plain.reliable)
    assert_allclose(shared.cl[plain.reliable], plain.cl[plain.reliable], rtol=1e-4)


def test_filtered_maps_do_not_use_it(sky, mask, monkeypatch):
    plain = smh.SkyEstimator(mask, sigma="4deg").filtered(sky)
    monkeypatch.setattr(laplacian, "_LEAST_LMAX", 0)
    estimator = smh.SkyEstimator(mask, sigma="4deg")
    estimator(sky)
    assert_array_equal(estimator.filtered(sky), plain)


def test_a_large_epsilon_takes_two_transforms(sky, mask, monkeypatch):
    plain = smh.sky_spectrum(sky, mask, sigma="4deg", epsilon=0.1)
    monkeypatch.setattr(laplacian, "_LEAST_LMAX", 0)
    assert smh.sky_spectrum(sky, mask, sigma="4deg", epsilon=0.1).cl == plain.cl
