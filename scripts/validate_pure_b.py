"""The figures in docs/pure-b.md: python -m scripts.validate_pure_b [SECTION ...]"""

import healpy as hp
import numpy as np

import sphmexhat as smh
from scripts.report import COMMON, data, head, main, row, span
from tests.reference import synfast_iqu

COUNT = 200
NOISE, LENSING = (np.radians(level / 60) ** 2 for level in (2, 5))  # as C_l, from uK arcmin
SKIES = {"r = 0": (0, 1), "r = 0.01, EE 30% high": (0.01, 1.3)}


def spectra(r, ee=1.0):
    return {"EE": ee * smh.planck_cl("EE"), "BB": smh.planck_cl("BB", r=r)}


def observed(cls, nside, degrees, variance, seed):
    beam = hp.gauss_beam(np.radians(degrees), 3 * nside - 1, pol=True)[:, 1]
    none = 0 * cls["EE"]
    sky = synfast_iqu([none, cls["EE"], cls["BB"], none], nside, seed, 1.0, beam)[1:]
    return np.random.default_rng(seed).normal(sky, np.sqrt(variance))


def fitted(est, result, first):
    """r and its error, from BB in the reliable bands that start at `first` or above."""
    result = result.select(lmin=first)
    is_exact = result.meta["errors"] == "exact"  # which are too slow to follow each fit
    fit = est.fit(result, "r", covariance=result.covariance if is_exact else None)
    return fit.parameters[0], fit.errors[0]


def study(weights, variance, degrees, last):
    nside, edges = hp.get_nside(weights), np.append(2, np.arange(10, last + 1, 10))
    options = {"stokes": "QU", "bands": edges, "fwhm": f"{degrees}deg", "pixwin": False}
    est = smh.PolEstimator(weights, pure_b=True, unit="uK", **options)
    limit = np.sqrt(2 / np.diff(edges**2) / np.mean(weights > 0))
    names = ["1000 sigma(r)", "(mean - r) / sigma", "covered"]
    names = [f"from l = {first}: {name}" for first in (2, 30) for name in names]
    head("sky", [*names, "BB from l = 10: scatter / error", "scatter / f_sky limit"])
    for number, (label, (r, ee)) in enumerate(SKIES.items()):
        cls, seeds = spectra(r, ee), range(number * COUNT, (number + 1) * COUNT)
        skies = (observed(cls, nside, degrees, variance, seed) for seed in seeds)
        results, cells = [est(sky, noise={"P": variance}, theory=cls) for sky in skies], []
        for first in (2, 30):
            found, error = np.transpose([fitted(est, one, first) for one in results])
            sigma = found.std(ddof=1)
            cells += [1000 * sigma, f"{(found.mean() - r) / sigma:+.2f}"]
            cells.append(f"{np.mean(np.abs(found - r) < error):.0%}")
        bb, scatter = results[0]["BB"], np.std([one["BB"].cl for one in results], axis=0, ddof=1)
        for ratio in (scatter / bb.error, scatter / (limit * (bb.theory + bb.noise))):
            cells.append(f"{ratio[1:].mean():.2f} ({span(ratio[1:])})")
        row(label, cells, "{:.2f}")


def planck_mask():
    study(hp.read_map(data(COMMON)), NOISE / hp.nside2pixarea(128), 1, 250)


def patch():
    hits = hp.ud_grade(hp.read_map(data("healpix/total_hits_SA_classical.fits.gz")), 64)
    kept = hits > 0.02 * hits.max()
    depth = np.where(kept, hits / hits[kept].mean(), 1)
    weights = kept / (NOISE / depth + LENSING)
    study(weights / weights.max(), NOISE / depth / hp.nside2pixarea(64), 2, 120)


def dust():
    sky, mask = data("polarisation/check1therm_353p0_64.fits"), smh.masks.latitude_cut(64, "20deg")
    plain, pure = (
        smh.pol_spectra(sky, mask, bands=np.arange(10, 131, 20), pure_b=choice)["BB"]
        for choice in (False, True)
    )
    head("dust at l", plain.ell)
    row("(pure BB - plain BB) / error", (pure.cl - plain.cl) / plain.error, "{:+.2f}")


if __name__ == "__main__":
    main(planck_mask, patch, dust)
