"""The figures of docs/hemispheres.md: python -m scripts.validate_studies [SECTION ...]

SPHMEXHAT_TEST_DATA names the folder of public data.
"""

import tempfile
import warnings
from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
from scipy import stats

import sphmexhat as smh
from scripts.report import data, head, main, row

SMICA, COMMON = "healpix/map_smica_nside_128.fits", "healpix/com_mask_cutoff_0.9_nside_128.fits"
CL, AXIS = smh.planck_cl(), (225, -20)
TOWARD = hp.ang2vec(*AXIS, lonlat=True)


def common_mask(nside):
    return hp.ud_grade(hp.read_map(data(COMMON)), nside) > 0.9


def places(lon, lat):
    return [f"{a:.0f}, {b:.0f}" for a, b in zip(np.ravel(lon), np.ravel(lat), strict=True)]


def with_errors(values, errors):
    return [f"{a:.3f} ± {b:.3f}" for a, b in zip(np.ravel(values), np.ravel(errors), strict=True)]


def mean_row(label, samples, shared=np.inf):
    """The samples may share a mean field of this many simulations, and so its error."""
    error = np.std(samples, axis=0, ddof=1) * np.sqrt(1 / len(samples) + 1 / shared)
    row(label, with_errors(np.mean(samples, axis=0), error))


def uniformity(title, labels, p):
    p = np.array(p)
    counts = [np.histogram(column, np.linspace(0, 1, 11) + 1e-9)[0] for column in p.T]
    head(title, labels)
    row("mean p", p.mean(axis=0), "{:.2f}")
    row("p ≤ 0.05", np.mean(p <= 0.05, axis=0), "{:.1%}")
    row("χ² probability of uniformity", [stats.chisquare(c).pvalue for c in counts], "{:.2g}")


def smica_variance():
    options = {"cl": CL, "count": 1000, "fwhm": "1deg"}
    found = [
        smh.local_variance(data(SMICA), data(COMMON), sigma=sigma, **options)
        for sigma in (None, [0.5, 1, 2, 4] * u.deg)
    ]

    def every(name):
        return np.hstack([getattr(one, name) for one in found])

    head("local variance", ["plain", *(f"sigma = {s:g}°" for s in found[1].sigma.value)])
    row("amplitude", every("amplitude"))
    row("toward (l, b)", places(every("lon"), every("lat")))
    row("p", every("p"))
    row("A", with_errors(every("modulation"), every("modulation_error")))
    print(f"\nOver the four scales, p = {found[1].p_all_scales:.3f}.")


def smica_scan():
    sigma = [0.5, 1, 2, 3, 4, 8]
    options = {"sigma": sigma * u.deg, "fwhm": "1deg", "axes": 3072}
    found = smh.scan_hemispheres(data(SMICA), data(COMMON), **options).significance(CL, 1000)
    head("scan, sigma", [f"{s:g}°" for s in sigma])
    row("largest asymmetry", found.asymmetry)
    row("toward (l, b)", places(found.best_lon, found.best_lat))
    row("p", found.p)
    row("p of the dipole", found.p_dipole)
    row("A", with_errors(found.modulation, found.modulation_error))
    print(f"\nOver all scales, p = {found.p_all_scales:.3f}, and {found.p_dipole_all_scales:.3f}.")


def uneven_noise():
    """Each sky has 19 simulations of its own, so a uniform p has a mean of 0.525."""
    nside, rng, p, alarms = 32, np.random.default_rng(0), [], 0
    hits = hp.ud_grade(hp.read_map(data("healpix/total_hits_SA_classical.fits.gz")), nside)
    mask, variance = common_mask(nside), 2000 / (hits / hits.max() + 0.05)
    footprint, discs = hits > 0.05 * hits.max(), {"radius": "10deg", "axes": 768}
    inside, est = variance * footprint, smh.SkyEstimator(mask, sigma="2deg")
    for trial in range(200):
        clean = np.array([smh.simulate_sky(CL, nside, seed=20 * trial + i) for i in range(20)])
        sky, *sims = rng.normal(clean, np.sqrt(variance / 10))
        even = rng.normal(clean[1:], np.sqrt(variance[mask].mean() / 10))
        with warnings.catch_warnings(record=True, action="always") as caught:
            scan = smh.scan_hemispheres(sky, estimator=est, axes=192).significance(sims=sims)
            drawn = {"cl": CL, "count": 19, "seed": trial, "noise": inside / 10}
            found = [
                smh.local_variance(sky, mask, sims=sims, **discs).p,
                smh.local_variance(sky, footprint, **drawn, **discs).p,
                *smh.local_variance(sky, estimator=est, sims=sims, **discs).p,
                *scan.p,
                *scan.p_dipole,
            ]
        alarms += len(caught)
        with warnings.catch_warnings(action="ignore"):
            p.append([*found, smh.local_variance(sky, mask, sims=even, **discs).p])
    labels = ["variance", "footprint", "sigma = 2°", "scan", "its dipole", "variance, even sims"]
    uniformity("200 skies", labels, p)
    print(f"\n{alarms} warnings in 800 studies whose simulations share the noise.")


def fixed_axis():
    mask = common_mask(32)
    found = [smh.hemispheres(smh.simulate_sky(CL, 32, seed=i), mask, axis=AXIS) for i in range(400)]
    labels = [f"sigma = {s:g}°" for s in found[0].north.sigma.value[::2]]
    uniformity("400 skies", [*labels, "all"], [[*h.p[::2], h.p_all_scales] for h in found])


def modulation():
    """The skies share one set of simulations, through a checkpoint."""
    sigma, mask, count = [4, 2.5, 0.4] * u.deg, common_mask(128), 500
    est, signal = smh.SkyEstimator(mask, sigma=sigma), smh.Modulation(0.07, AXIS, lmax=64)
    found = {"local variance": [], "scan": [], "hemispheres": []}
    with tempfile.TemporaryDirectory() as folder:
        saved = [{"count": count, "checkpoint": Path(folder, name)} for name in "ab"]
        for seed in range(200):
            sky = smh.simulate_sky(CL, 128, seed=seed, modulation=signal)
            results = [
                smh.local_variance(sky, estimator=est, axes=768, cl=CL, **saved[0]),
                smh.scan_hemispheres(sky, estimator=est, axes=48).significance(CL, **saved[1]),
                smh.hemispheres(sky, mask, axis=AXIS, sigma=sigma),
            ]
            for rows, one in zip(found.values(), results, strict=True):
                halves = isinstance(one, smh.Hemispheres)
                along = one.modulation if halves else one.modulation_vector @ TOWARD
                rows.append([along, one.modulation, one.modulation_error])
    head("A = 0.07 to l = 64", [f"l = {ell:.0f}" for ell in est.ell])
    for name, rows in found.items():
        along, size, error = np.transpose(rows, (1, 0, 2))
        mean_row(f"{name}: along the true axis", along, np.inf if name == "hemispheres" else count)
        if name != "hemispheres":
            mean_row("`modulation`", size, count)
        row("`modulation_error`", error.mean(axis=0))
        row("truth within the error", np.mean(abs(size - [0.07, 0.07, 0]) < error, 0), "{:.0%}")


def response():
    """Modulated less unmodulated, on the same skies: their own asymmetry cancels."""
    est = smh.SkyEstimator(common_mask(64), ell=[20, 32])
    signal, found = smh.Modulation(0.07, AXIS, lmax=64), {"local variance": [], "scan": []}
    with tempfile.TemporaryDirectory() as folder:
        saved = [{"count": 200, "checkpoint": Path(folder, name)} for name in "ab"]
        for seed in range(40):
            skies = [smh.simulate_sky(CL, 64, seed=seed, modulation=m) for m in (signal, None)]
            results = [
                [smh.local_variance(s, estimator=est, axes=768, cl=CL, **saved[0]) for s in skies],
                [
                    smh.scan_hemispheres(s, estimator=est, axes=48).significance(CL, **saved[1])
                    for s in skies
                ],
            ]
            for rows, (a, b) in zip(found.values(), results, strict=True):
                rows.append((a.modulation_vector - b.modulation_vector) @ TOWARD / 0.07)
    head("response over A", [f"l = {ell:.0f}" for ell in est.ell])
    for name, rows in found.items():
        mean_row(name, rows)
    power = est.windows() * CL[:192]
    row("share of the power up to l = 64", power[:, :65].sum(axis=1) / power.sum(axis=1))


def axes():
    est, signal = smh.SkyEstimator(common_mask(128), sigma="0.5deg"), smh.Modulation(0.1, AXIS)
    skies = (smh.simulate_sky(CL, 128, seed=seed, modulation=signal) for seed in range(100))
    scans = [smh.scan_hemispheres(sky, estimator=est).to_table()[0] for sky in skies]
    head("A = 0.1", ["best axis", "fitted dipole"])
    near = [
        [hp.ang2vec(s[f"{k}_lon"], s[f"{k}_lat"], lonlat=True) @ TOWARD for s in scans]
        for k in ("best", "dipole")
    ]
    row("within 15° of the true axis", np.mean(np.array(near) > np.cos(np.pi / 12), 1), "{:.0%}")


if __name__ == "__main__":
    main(smica_variance, smica_scan, uneven_noise, fixed_axis, modulation, response, axes)
