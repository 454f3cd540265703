"""The sky's figures in docs/validation.md: python -m scripts.validate_sky [SECTION ...]"""

import astropy.units as u
import healpy as hp
import numpy as np
from astropy.io import fits
from scipy import stats

import sphmexhat as smh
from scripts.report import COMMON, SMICA, data, head, main, offset_row, row, scatter_row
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
        scatter_row("scatter / error, from the theory", given)
        scatter_row("scatter / error, from the data", plain)


def windows():
    head("sigma in degrees", SIGMA.value)
    est = smh.SkyEstimator(np.random.default_rng(0).random(NPIX) < 0.5, sigma=SIGMA)
    spectra, theory = [est(sky) for sky in skies()], est.theory(CL)
    offset_row("half removed: mean / theory - 1, %", [s.cl for s in spectra], theory)
    offset_row("mean / expected - 1, %", [s.cl for s in spectra], est.expected(CL))
    offset_row("debiased with the theory, %", [est.debias(s, CL).cl for s in spectra], theory)
    offset_row("debiased without, %", [est.debias(s).cl for s in spectra], theory)
    scatter_row("scatter / error", spectra)
    steep = np.append([0, 0], np.arange(2.0, 3 * NSIDE) ** -4)
    for label, removed in (("l^-4", False), ("l^-4, dipole removed", True)):
        est = smh.SkyEstimator(PAPER, sigma=SIGMA, remove_dipole=removed)
        power = [est(sky).cl for sky in skies(steep)]
        offset_row(f"{label}: mean / theory - 1, %", power, est.theory(steep))
        offset_row("mean / expected - 1, %", power, est.expected(steep))


def noise():
    rng, est = np.random.default_rng(0), smh.SkyEstimator(PAPER, sigma=SIGMA)
    variance = 2e4 * 10 ** (hp.pix2vec(NSIDE, np.arange(NPIX))[0] / 2)

    def noisy(sky):
        return sky + rng.standard_normal(NPIX) * np.sqrt(variance)

    head("sigma in degrees", SIGMA.value)
    alone = [est(noisy(0), noise=variance) for _ in range(COUNT)]
    offset_row("noise only: mean, % of the noise", [s.cl + s.noise for s in alone], alone[0].noise)
    scatter_row("scatter / error", alone)
    cross = [est(noisy(sky), other=noisy(sky), noise=variance) for sky in skies()]
    offset_row("cross: mean / expected - 1, %", [s.cl for s in cross], est.expected(CL))
    scatter_row("scatter / error", cross)
    scatter_row("the same without noise=", [est(noisy(s), other=noisy(s)) for s in skies()])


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


def scans():
    axis = hp.ang2vec(231, -10, lonlat=True)
    modulation = 1 + 0.1 * axis @ hp.pix2vec(NSIDE, np.arange(NPIX))
    head("modulated", ["best axis within 15 deg", "dipole within 15 deg", "asymmetry"])
    for name, mask in (("full sky", None), ("paper-like mask", PAPER)):
        found = [
            smh.scan_hemispheres(s * modulation, mask, sigma="0.5deg") for s in skies(count=100)
        ]
        best = np.array([(s.best_lon, s.best_lat, s.dipole_lon, s.dipole_lat) for s in found])[
            ..., 0
        ].T
        near = [
            hp.ang2vec(*pair, lonlat=True) @ axis > np.cos(np.radians(15))
            for pair in (best[:2], best[2:])
        ]
        size = np.array([s.best_asymmetry[0] for s in found])
        row(name, [*np.mean(near, axis=1), f"{size.mean():.3f} ± {size.std():.3f}"], "{:.0%}")

    mask, p = smh.masks.paper_like(16), []
    for seed, sky in enumerate(skies(count=200, nside=16)):
        scan = smh.scan_hemispheres(sky, mask, sigma=[4, 8] * u.deg, axes=192)
        result = scan.significance(CL, 39, seed=seed, axis=(0, 45))
        p.append([*result.p, result.p_all_scales, result.p_fixed_axis[0]])
    counts = [np.histogram(column, np.linspace(0, 1, 11) + 1e-9)[0] for column in np.transpose(p)]
    head("isotropic", ["p, 4 deg", "p, 8 deg", "p_all_scales", "p_fixed_axis"])
    row("mean", np.mean(p, axis=0))
    row(
        "chi-squared probability of uniformity",
        [stats.chisquare(c).pvalue for c in counts],
        "{:.2f}",
    )


def smica_scan():
    sigma = [0.5, 1, 2, 3, 4, 8] * u.deg
    scan = smh.scan_hemispheres(data(SMICA), data(COMMON), sigma=sigma, fwhm="1deg", axes=3072)
    print(scan, scan.significance(data(PLANCK), 1000), sep="\n")


if __name__ == "__main__":
    main(
        engines,
        pixel_windows,
        mean_and_scatter,
        windows,
        noise,
        coverage,
        real_data,
        scans,
        smica_scan,
    )
