"""The sky's figures in docs/validation.md: python -m scripts.validate_sky [SECTION ...]"""

import astropy.units as u
import healpy as hp
import numpy as np
from astropy.io import fits

import sphmexhat as smh
from scripts.report import COMMON, SMICA, data, exact_row, head, main, offset_row, row, scatter_row
from tests.reference import synfast

NSIDE, COUNT = 128, 300
NPIX = 12 * NSIDE**2
SIGMA = [0.4, 0.6, 1, 2, 4, 8, 20] * u.deg
CL = smh.planck_cl()
PAPER = smh.masks.paper_like(NSIDE)
PLANCK = "spectra/COM_PowerSpect_CMB-base-plikHM-TTTEEE-lowl-lowE-lensing-minimum-theory_R3.01.txt"


def skies(cl=CL, count=COUNT, nside=NSIDE):
    return (synfast(cl, nside, seed, smh.pixel_window(nside)) for seed in range(count))


def engines():
    pixels = np.array([0.85, 1.2, 1.9, 4, 10, 40])
    head("sigma in pixels", pixels)
    for nside in (64, 128, 512):
        sky, mask = next(skies(nside=nside)), smh.masks.paper_like(nside)
        sigma = pixels * hp.nside2resol(nside) * u.rad
        literal = smh.sky_spectrum(sky, mask, sigma=sigma, engine="healpy").cl
        for iterations in (0, 3):
            fast = smh.sky_spectrum(sky, mask, sigma=sigma, iter=iterations).cl
            row(f"nside {nside}, iter={iterations}", np.abs(fast / literal - 1), "{:.0e}")
        full = smh.compare_anafast(sky, sigma=sigma)
        row(
            f"nside {nside}, no mask, against anafast", np.abs(full.cl / full.anafast - 1), "{:.0e}"
        )


def pixel_windows():
    nsides = 2 ** np.arange(1, 14)
    tables = [fits.getdata(data(f"pixel_windows/pixel_window_n{n:04d}.fits")) for n in nsides]
    pairs = zip(nsides, tables, strict=True)
    head("nside", nsides, "{}")
    row(
        "worst",
        [abs(smh.pixel_window(n) / t.field(0)[: 3 * n] - 1).max() for n, t in pairs],
        "{:.1e}",
    )


def mean_and_scatter():
    half = PAPER & smh.masks.hemisphere(NSIDE, (0, 45))
    masks = {"full sky": np.ones(NPIX), "paper-like mask": PAPER, "hemisphere": half}
    estimators = [smh.SkyEstimator(mask, sigma=SIGMA) for mask in masks.values()]
    runs = [[(est(sky), est(sky, theory=CL)) for est in estimators] for sky in skies()]
    head("sigma in degrees", SIGMA.value)
    for i, name in enumerate(masks):
        plain, given = ([run[i][j] for run in runs] for j in (0, 1))
        offset_row(f"{name}: mean / theory - 1, %", [s.cl for s in plain], given[0].theory)
        scatter_row("scatter / quick error, from the theory", given)
        scatter_row("scatter / quick error, from the data", plain)
        exact_row([s.cl for s in plain], estimators[i].covariance(CL))


def windows():
    head("sigma in degrees", SIGMA.value)
    est = smh.SkyEstimator(np.random.default_rng(0).random(NPIX) < 0.5, sigma=SIGMA)
    spectra, theory = [est(sky) for sky in skies()], est.theory(CL)
    offset_row("half removed: mean / theory - 1, %", [s.cl for s in spectra], theory)
    offset_row("mean / expected - 1, %", [s.cl for s in spectra], est.expected(CL))
    offset_row("debiased with the theory, %", [est.debias(s, CL).cl for s in spectra], theory)
    offset_row("debiased without, %", [est.debias(s).cl for s in spectra], theory)
    scatter_row("scatter / quick error", spectra)
    exact_row([s.cl for s in spectra], est.covariance(CL))
    steep = np.append([0, 0], np.arange(2.0, 3 * NSIDE) ** -4)
    half = est.pipeline.geometry.weights
    for label, mask in (("l^-4, paper-like mask", PAPER), ("l^-4, half removed", half)):
        est = smh.SkyEstimator(mask, sigma=SIGMA)
        spectra = [est(sky) for sky in skies(steep)]
        power, theory = [s.cl for s in spectra], est.theory(steep)
        offset_row(f"{label}: mean / theory - 1, %", power, theory)
        offset_row("mean / expected - 1, %", power, est.expected(steep))
        offset_row("debiased without a theory, %", [est.debias(s).cl for s in spectra], theory)
        scatter_row("scatter / quick error", spectra)
        exact_row(power, est.covariance(steep))


def noise():
    rng, est = np.random.default_rng(0), smh.SkyEstimator(PAPER, sigma=SIGMA)
    variance = 2e4 * 10 ** (hp.pix2vec(NSIDE, np.arange(NPIX))[0] / 2)

    def noisy(sky):
        return sky + rng.standard_normal(NPIX) * np.sqrt(variance)

    head("sigma in degrees", SIGMA.value)
    alone = [est(noisy(0), noise=variance) for _ in range(COUNT)]
    offset_row("noise only: mean, % of the noise", [s.cl + s.noise for s in alone], alone[0].noise)
    scatter_row("scatter / quick error", alone)
    exact_row([s.cl for s in alone], est.covariance(0 * CL, variance))
    cross = [est(noisy(sky), other=noisy(sky), noise=variance) for sky in skies()]
    offset_row("cross: mean / expected - 1, %", [s.cl for s in cross], est.expected(CL))
    scatter_row("scatter / quick error", cross)
    exact_row([s.cl for s in cross], est.covariance(CL, variance, cross=True))


def coverage():
    head("scales", ["within 1 sigma", "mean amplitude", "mean chi2", "dof"])
    for count in (5, 20):
        est = smh.SkyEstimator(PAPER, sigma=np.geomspace(0.5, 8, count) * u.deg)
        found = [est.fit(est(sky), CL) for sky in skies()]
        value, error = np.transpose([(f.parameters[0], f.errors[0]) for f in found])
        mean = f"{value.mean():.4f} ± {value.std() / np.sqrt(COUNT):.4f}"
        chi2 = np.mean([f.chi2 for f in found])
        row(
            f"{count}, 0.5 to 8 degrees",
            [np.mean(abs(value - 1) < error), mean, chi2, str(found[0].dof)],
            "{:.2f}",
        )


def real_data():
    est = smh.SkyEstimator(data(COMMON), sigma=[0.5, 1, 2, 4] * u.deg, fwhm="1deg", unit="uK")
    planck, wmap = (smh.read_map(data(f"healpix/ELC_{f}GHz.fits"), unit="mK") for f in (100, 94))
    for spectrum in (est(data(SMICA), theory=data(PLANCK)), est(planck, other=wmap)):
        print(spectrum, est.fit(spectrum, data(PLANCK)), sep="\n")


def templates():
    sigma, wmap = [1, 2, 4, 8] * u.deg, data("healpix/wmap_band_smth_imap_r7_9yr_V_v5.fits")
    options = {"mask": data(COMMON), "sigma": sigma, "fwhm": "1deg", "unit": "uK"}
    smica, five = smh.sky_spectrum(data(SMICA), **options), sorted(data("templates").glob("*.fits"))
    head("WMAP V over SMICA, at sigma in degrees", sigma.value)
    row("as it is", smh.sky_spectrum(wmap, **options).cl / smica.cl, "{:.2f}")
    row(
        "less five templates",
        smh.sky_spectrum(wmap, templates=five, **options).cl / smica.cl,
        "{:.2f}",
    )


if __name__ == "__main__":
    main(engines, pixel_windows, mean_and_scatter, windows, noise, coverage, real_data, templates)
