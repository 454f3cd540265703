"""A program written against release 0.1.0. It must never change, and neither must its pins.

`formats/released-0.1.0.json` holds what that release gave. `direct` results involve no Monte
Carlo estimate, and must repeat. `probed` ones rest on the windows' random probes, and must agree
within the windows' own precision.
"""

import astropy.units as u
import numpy as np

import sphmexhat as smh

SIGMA = [4, 9] * u.deg


def _spectrum(spectrum):
    return [spectrum.k, spectrum.power, spectrum.error, spectrum.reliable]


def sky():
    cl = smh.planck_cl()
    mask = smh.masks.latitude_cut(16, "10deg") & smh.masks.random_sources(16, 9, "5deg", seed=3)
    a = smh.simulate_sky(cl, 16, fwhm="3deg", seed=1)
    b = a + np.random.default_rng(1).normal(0, 20, a.size)
    variance = np.linspace(200, 600, a.size)
    options = {"sigma": SIGMA, "fwhm": "3deg"}
    est = smh.SkyEstimator(mask, unit="uK", remove_dipole=True, **options)
    plain = est(b, theory=cl, noise=variance)
    halves = smh.hemispheres(a, mask, axis=(200, -20), symmetric=True, **options)
    scan = smh.scan_hemispheres(b, mask, axes=48, radius="60deg", noise=variance, **options)
    chance = scan.significance(cl, 5, seed=2, axis=(10, 20))
    discs = smh.region_spectra(a, mask, regions={"cap": ((0, 60), "50deg")}, **options)
    direct = {
        "map": a[::97],
        "window": smh.pixel_window(16),
        "default": _spectrum(smh.sky_spectrum(a, mask, nside=16)),
        "plain": [*_spectrum(plain), plain.dl, plain.theory, plain.noise, plain.error_fsky],
        "covariance": plain.covariance,
        "cross": _spectrum(est(a, other=b, noise=0, other_noise=variance)),
        "cross theory": _spectrum(est(a, other=b, theory=cl)),
        "healpy": _spectrum(smh.sky_spectrum(a, mask, ell=[10], engine="healpy", pixwin=False)),
        "full sky": _spectrum(smh.sky_spectrum(a, noise=4, **options)),
        "filtered": est.filtered(a).filled(0)[:, ::211],
        "theory": est.theory(cl),
        "anafast": smh.compare_anafast(a, mask, **options).anafast,
        "simulated": est.simulate(cl, 3, seed=5, noise=variance).power,
        "simulated cross": est.simulate(cl, 2, seed=6, noise=100, cross=True).power,
        "hemispheres": [halves.asymmetry, halves.error, halves.north.cl],
        "regions": _spectrum(discs["cap"]),
        "scan": [scan.best_asymmetry, scan.best_lon, scan.best_lat, scan.dipole_lat],
        "significance": [*chance.simulated, chance.p, chance.p_fixed_axis],
    }
    probed = {
        "expected": est.expected(cl),
        "debiased": est.debias(plain, cl).cl,
        "amplitude": est.fit(plain, cl).parameters,
    }
    return direct, probed


def grid():
    rng = np.random.default_rng(2)
    image, mask, counts = rng.random((24, 30)), rng.random((24, 30)) < 0.9, rng.poisson(9, (24, 30))
    est = smh.GridEstimator(mask, k=[0.05, 0.1], spacing=[1, 2], fwhm=1.5)
    direct = {
        "plain": _spectrum(est(image, noise=0.01).corrected(-1)),
        "periodic": _spectrum(smh.grid_spectrum(image, periodic=True, other=counts)),
        "counts": smh.counts_spectrum(counts, mask, exposure=1 + image, k=[0.1, 0.2]).power,
        "simulated": est.simulate(lambda k: k**-2, 2, seed=1).power,
        "bias": smh.power_law_bias(-11 / 3, 3),
    }
    est.windows(precision=0.003)
    return direct, {"expected": est.expected(lambda k: k**-2)}


def series():
    rng = np.random.default_rng(3)
    time, flux = np.sort(rng.uniform(0, 100, 150)), rng.normal(5, 1, 150)
    est = smh.SeriesEstimator(time, k=[0.05, 0.2], norm="fractional-rms")
    direct = {
        "plain": _spectrum(est(flux, flux / 20)),
        "default": _spectrum(smh.series_spectrum(time, flux)),
        "groups": smh.series_spectra({"a": (time, flux, None)}, k=0.1)["a"].power,
        "simulated": est.simulate(lambda k: 1 / k, 2, seed=1).power,
        "expected": est.expected(lambda k: 1 / k),
    }
    return direct, {}
