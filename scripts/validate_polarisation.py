"""The figures in docs/polarisation.md: python -m scripts.validate_polarisation [SECTION ...]"""

import warnings

import astropy.units as u
import healpy as hp
import numpy as np
from astropy.io import fits

import sphmexhat as smh
from scripts.report import (
    COMMON,
    beyond_sampling,
    data,
    head,
    main,
    offset_row,
    row,
    scatter_over,
    span,
)
from tests.checks import powers
from tests.reference import synfast_iqu

NSIDE, SIGMA = 128, [0.5, 1, 2, 4] * u.deg
CLS = [smh.planck_cl(name) for name in ("TT", "EE", "BB", "TE")]
E_ONLY = [CLS[0], CLS[1], 0 * CLS[2], CLS[3]]
WINDOWS = smh.pixel_window(NSIDE), smh.pixel_window(NSIDE, polarised=True)


def skies(cls, count):
    return (synfast_iqu(cls, NSIDE, seed, *WINDOWS) for seed in range(count))


def full_sky():
    """The largest difference at 2, 4, 10 and 40 pixels, over the root of the two auto-spectra."""
    sigma = np.array([2, 4, 10, 40]) * hp.nside2resol(NSIDE) * u.rad
    est, sky = smh.PolEstimator(nside=NSIDE, sigma=sigma), next(skies(CLS, 1))
    table = fits.getdata(data("polarisation/cl_out.fits"))
    order = enumerate(["TT", "EE", "BB", "TE", "TB", "EB"])
    fortran = {name: np.pad(table.field(i), (0, 127)) for i, name in order}
    cases = {
        "healpy.anafast, lensed CMB": (sky, hp.anafast(sky), "B"),
        "Fortran anafast, B = 0 (over EE)": (data("polarisation/map.fits"), fortran, "E"),
    }
    head("against", list(est(sky)))
    for label, (stokes, spectra, b) in cases.items():
        found, theirs = est(stokes), est.theory(spectra, observed=True)
        sizes = {
            n: np.sqrt(np.prod([theirs[2 * x.replace("B", b)] for x in n], axis=0)) for n in found
        }
        row(label, [np.abs((found[n].cl - theirs[n]) / sizes[n]).max() for n in found], "{:.0e}")


def leakage():
    maps = [sky[1:] for sky in skies(E_ONLY, 100)]
    head("sigma in degrees", SIGMA.value)
    for purity in (0, 8, 32):
        est = smh.PolEstimator(data(COMMON), sigma=SIGMA, stokes="QU", purity=purity)
        found = [est(sky) for sky in maps[: 20 if purity else None]]
        ee, bb = (np.mean([one[name].cl for one in found], axis=0) for name in ("EE", "BB"))
        row(f"purity {purity}: BB / EE, %", 100 * bb / ee, "{:.1f}")
        if purity:
            operator = est.pipeline.bank.filters[0]
            row("modes left", operator.volume / operator.geometry.volume, "{:.0%}")
            continue
        model = {"EE": CLS[1], "BB": 0}
        for label, cl in (("with the theory", model), ("without", None)):
            debiased = [est.debias(one, cl) for one in found[: None if cl else 15]]
            ee = est.theory(model)["EE"]
            offset_row(f"debiased {label}: EE / theory - 1, %", [d["EE"].cl for d in debiased], ee)
            values = np.array([d["BB"].cl for d in debiased]) / np.mean(
                [d["BB"].error for d in debiased], axis=0
            )
            pairs = zip(values.mean(axis=0), values.std(axis=0) / np.sqrt(len(values)), strict=True)
            row("BB, in error bars", [f"{a:+.2f} ± {b:.2f}" for a, b in pairs])


def noisy():
    rng, count = np.random.default_rng(0), 300
    noise = {"T": 5.0, "P": 0.02 * 10 ** (hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[0] / 2)}
    roots = np.sqrt(np.broadcast_arrays(noise["T"], noise["P"], noise["P"]))
    estimators = {
        "filters": smh.PolEstimator(data(COMMON), sigma=SIGMA),
        "bands of 32, l = 18 to 241": smh.PolEstimator(data(COMMON), bands=np.arange(18, 257, 32)),
    }
    maps = [rng.normal(sky, roots) for sky in skies(CLS, count)]
    head("", ["TT", "EE", "BB", "TE", "EB", "TB"])
    for label, est in estimators.items():
        power = powers(est, maps, noise)
        with warnings.catch_warnings(action="ignore"):  # of the quick errors, as is shown here
            quick = est(maps[0], noise=noise, theory=CLS).joint.error
        exact = est.covariance(CLS, noise)
        error = np.sqrt(exact.diagonal())
        offset = (power.mean(axis=0) - np.concatenate(list(est.expected(CLS).values()))) / error
        cells = [
            f"{beyond_sampling(x, count**-0.5):.2f} ({np.abs(x).max():.2f})"
            for x in np.split(offset, 6)
        ]
        row(f"{label}: mean - expected, in errors: rms (largest)", cells)
        row("scatter / exact error", map(span, np.split(scatter_over(power, exact)[0], 6)))
        row("scatter / quick error", map(span, np.split(power.std(axis=0, ddof=1) / quick, 6)))


def dust():
    sigma = [1.5, 2, 3, 4] * u.deg
    pole = hp.Rotator(coord=["G", "C"])([0, 0, 1])
    rotated = np.abs(pole @ hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))) > np.sin(np.radians(20))
    galactic = data("polarisation/check1therm_353p0_64.fits"), smh.masks.latitude_cut(64, "20deg")
    cases = {
        "Galactic, nside 64": (*galactic, None),
        "equatorial, nside 128": (
            data("polarisation/map_d1s1_equ_350ghz_r7_uKcmb_qu.fits"),
            rotated,
            None,
        ),
        "Galactic, with the wrong sign of U": (*galactic, "iau"),
    }
    head("BB / EE at sigma in degrees", sigma.value)
    for label, (path, mask, convention) in cases.items():
        found = smh.pol_spectra(path, mask, sigma=sigma, convention=convention)
        row(label, found["BB"].cl / found["EE"].cl, "{:.2f}")


def rotation():
    def rotated(ell, degrees):
        ee, bb = (cl[2 : ell.size + 2] for cl in CLS[1:3])
        s, c = np.sin(np.radians(2 * degrees)), np.cos(np.radians(2 * degrees))
        return {"EE": ee * c**2 + bb * s**2, "BB": ee * s**2 + bb * c**2, "EB": (ee - bb) * s * c}

    est, found = smh.PolEstimator(data(COMMON), sigma=SIGMA, stokes="QU", purity=8), []
    for _, q, u_stokes in skies(CLS, 30):
        turned = (q + 1j * u_stokes) * np.exp(2j * np.radians(1))
        found.append(est.fit(est([turned.real, turned.imag]), rotated, start=[0.3], use=["EB"]))
    angles = np.array([fit.parameters[0] for fit in found])
    head("a rotation of 1 degree, from EB", ["mean", "scatter", "error"])
    mean = f"{angles.mean():.3f} ± {angles.std() / np.sqrt(angles.size):.3f}"
    row("30 skies", [mean, angles.std(ddof=1), np.mean([fit.errors for fit in found])])


if __name__ == "__main__":
    main(full_sky, leakage, noisy, dust, rotation)
