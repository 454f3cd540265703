"""A program written against the second release. It must never change, and neither must its pins.

`formats/release-2/` holds what that release gave: each of the `RESULTS` as JSON, one of each kind
as FITS and ECSV too, a checkpoint of each of the `RUNS`, and the numbers of all in `pins.json`.
"""

from functools import cache

import astropy.units as u
import healpy as hp
import numpy as np

import sphmexhat as smh

NSIDE, NOISE, POL_NOISE = 16, 25.0, 0.002
FILTERS = {"sigma": [4, 9] * u.deg, "fwhm": "3deg", "unit": "uK"}
BANDS = {"bands": [2, 12, 22, 32], "fwhm": "3deg", "unit": "uK"}
MASK = smh.masks.latitude_cut(NSIDE, "10deg") & smh.masks.random_sources(NSIDE, 9, "5deg", seed=3)
CL = smh.planck_cl()
CLS = {name: smh.planck_cl(name) for name in ("TT", "EE", "TE")}
CLS["BB"] = 0.5 * CLS["EE"]


@cache
def stokes(seed, noise_seed=0):
    """I, Q and U, made without the package. They are rounded, so every machine has the same."""
    rng, (ell, m) = np.random.default_rng(seed), hp.Alm.getlm(3 * NSIDE - 1)
    real, imaginary = rng.standard_normal((2, 3, ell.size))
    x, y, z = np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2))
    tt, ee, bb, te = (CLS[name][ell] for name in ("TT", "EE", "BB", "TE"))
    shared = te / np.sqrt(tt + (ell < 2))
    alm = np.array([np.sqrt(tt) * x, shared * x + np.sqrt(ee - shared**2) * y, np.sqrt(bb) * z])
    beam = hp.gauss_beam(np.radians(3), 3 * NSIDE - 1) * smh.pixel_window(NSIDE)[: 3 * NSIDE]
    sky = hp.alm2map(alm * beam[ell], NSIDE)
    noise = np.random.default_rng([seed, noise_seed, 1]).standard_normal(sky.shape)
    return (sky + noise * np.sqrt([[NOISE], [POL_NOISE], [POL_NOISE]])).round(4)


def sky(seed, noise_seed=0):
    return stokes(seed, noise_seed)[0]


def scalar(statistic, **options):
    return smh.SkyEstimator(MASK, **statistic, **options)


def polarised(statistic, **options):
    return smh.PolEstimator(MASK, **statistic, **options)


# These are shared between results, so that the mask's work is done once.
ESTIMATORS = {
    "filters": cache(lambda: scalar(FILTERS)),
    "bands": cache(lambda: scalar(BANDS)),
    "pol": cache(lambda: polarised(FILTERS)),
    "pol-bands": cache(lambda: polarised(BANDS)),
}
POL = {"noise": {"T": NOISE, "P": POL_NOISE}}


def est(name):
    return ESTIMATORS[name]()


def two_amplitudes(ell, e, b):
    ee, bb = (CLS[name][ell.astype(int)] for name in ("EE", "BB"))
    return {"TT": CL[ell.astype(int)], "TE": 0 * ee, "EE": e * ee, "BB": b * bb}


def local_variance(**options):
    return smh.local_variance(sky(1), MASK, radius="30deg", axes=48, fwhm="3deg", **options)


def significance(**options):
    return smh.scan_hemispheres(sky(1), MASK, axes=12, **FILTERS).significance(**options)


def skies(count):
    return [sky(seed) for seed in range(10, 10 + count)]


RESULTS = {
    "filters": lambda: est("filters")(sky(1), noise=NOISE),
    "debiased": lambda: est("filters")(sky(1), noise=NOISE, theory=CL, debias=True),
    "cross": lambda: est("filters")(sky(1), other=sky(1, 1)),
    "cross-two-beams": lambda: scalar(FILTERS, other_fwhm="2deg")(sky(1), other=sky(1), theory=CL),
    "bands": lambda: est("bands")(sky(1), noise=NOISE),
    "bands-exact": lambda: est("bands")(sky(1), noise=NOISE, theory=CL, exact_errors=True),
    "bands-cross": lambda: est("bands")(sky(1), other=sky(1, 1), theory=CL),
    "templates": lambda: scalar(FILTERS, templates=[sky(3)], remove_dipole=True)(sky(1) + sky(3)),
    "pol": lambda: est("pol")(stokes(1), **POL),
    "pol-debiased": lambda: est("pol")(stokes(1), theory=CLS, debias=True, **POL),
    "pol-cross": lambda: est("pol")(stokes(1), other=stokes(1, 1)),
    "pol-pure": lambda: smh.pol_spectra(stokes(1)[1:], MASK, purity=1, convention="iau", **FILTERS),
    "pol-bands": lambda: est("pol-bands")(stokes(1), theory=CLS, **POL),
    "pol-bands-cross": lambda: est("pol-bands")(stokes(1), other=stokes(1, 1), theory=CLS),
    "fit": lambda: est("filters").fit(result("filters"), "powerlaw"),
    "bands-fit": lambda: est("bands").fit(result("bands"), CL),
    "pol-fit": lambda: est("pol").fit(result("pol"), CLS),
    "pol-bands-fit": lambda: est("pol-bands").fit(
        result("pol-bands"), two_amplitudes, start=[1, 1], use=["EE", "BB"]
    ),
    "many": lambda: RUNS["many"](3),
    "bands-many": lambda: RUNS["bands-many"](3),
    "pol-many": lambda: RUNS["pol-many"](2),
    "bands-simulation": lambda: RUNS["bands-simulation"](3),
    "pol-simulation": lambda: RUNS["pol-simulation"](3),
    "hemispheres": lambda: smh.hemispheres(sky(1), MASK, axis=(200, -20), noise=NOISE, **FILTERS),
    "bands-hemispheres": lambda: smh.hemispheres(sky(1), MASK, axis=(0, 90), theory=CL, **BANDS),
    "pol-hemispheres": lambda: smh.hemispheres(
        stokes(1), MASK, axis=(0, 90), spectrum="EE", **FILTERS
    ),
    "local-variance": lambda: RUNS["local-variance"](12),
    "local-variance-sims": lambda: RUNS["local-variance-sims"](12),
    "significance-sims": lambda: RUNS["significance-sims"](12),
}

# Each takes a count and a checkpoint.
RUNS = {
    "simulation": lambda n, **to: est("filters").simulate(CL, n, seed=4, noise=NOISE, **to),
    "cross-simulation": lambda n, **to: est("filters").simulate(
        CL, n, noise=NOISE, cross=True, **to
    ),
    "bands-simulation": lambda n, **to: est("bands").simulate(CL, n, noise=NOISE, **to),
    "pol-simulation": lambda n, **to: est("pol").simulate(CLS, n, **POL, **to),
    "many": lambda n, **to: est("filters").measure_many(skies(n), noise=NOISE, **to),
    "bands-many": lambda n, **to: est("bands").measure_many(skies(n), theory=CL, **to),
    "pol-many": lambda n, **to: est("pol").measure_many(map(stokes, range(n)), **POL, **to),
    "local-variance": lambda n, **to: local_variance(cl=CL, count=n, noise=NOISE, seed=2, **to),
    "local-variance-sims": lambda n, **to: local_variance(sims=skies(n), **to),
    "significance-sims": lambda n, **to: significance(sims=skies(n), **to),
}


@cache
def result(name):
    return RESULTS[name]()
