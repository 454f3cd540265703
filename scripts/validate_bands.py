"""The figures in docs/bands.md: python -m scripts.validate_bands [SECTION ...]"""

import healpy as hp
import numpy as np

import sphmexhat as smh
from scripts.report import COMMON, SMICA, beyond_sampling, data, head, main, row, span
from tests.checks import powers
from tests.reference import NAMASTER_SMICA, Master, c2_taper, synfast

NSIDE, COUNT, WIDTH = 128, 300, 16
BLIND_COUNT, RIVAL_COUNT, TAPERS = 10, 100, (0, 1, 2, 4)  # skies, skies, and degrees
WINDOW = smh.pixel_window(NSIDE)
SKIES = {"CMB": smh.planck_cl(), "l^-3": np.append([0, 0], np.arange(2.0, 3 * NSIDE) ** -3)}


def report(label, est, cl, skies, masters, f_sky):
    first, power, ell = est(skies[0], theory=cl), powers(est, skies), est.ell
    edges, error, scatter = first.edges, first.error, power.std(axis=0, ddof=1)
    blind = np.sqrt(np.mean([est(sky).error ** 2 for sky in skies[:BLIND_COUNT]], axis=0))
    limit = first.theory * np.sqrt(2 / np.diff(edges**2) / f_sky)
    few = power[:RIVAL_COUNT].std(axis=0, ddof=1) * ell * (ell + 1) / (2 * np.pi)
    rivals = [[master(sky) for master in masters] for sky in skies[:RIVAL_COUNT]]
    theirs = np.std(rivals, axis=0, ddof=1)[:, : ell.size]
    ranges = {
        "lowest": edges[:-1] == 2,
        "18 to 2 nside": (edges[:-1] > 2) & (edges[1:] <= 2 * NSIDE + 2),
        "above": edges[1:] > 2 * NSIDE + 2,
    }
    for name, use in ranges.items():
        offset, ratio = ((power.mean(axis=0) - first.expected) / error)[use], (scatter / error)[use]
        cells = [
            f"{beyond_sampling(offset, ratio / COUNT**0.5):.2f} ({np.abs(offset).max():.2f})",
            f"{100 * np.abs(power.mean(axis=0) / first.theory - 1)[use].max():.1f}%",
            f"{ratio.mean():.2f} ({span(ratio)})",
            f"{(scatter / blind)[use].mean():.2f}",
            f"{(scatter / limit)[use].mean():.2f} ({(scatter / limit)[use].max():.2f})",
            f"{(few / theirs)[:, use].mean(axis=1).max():.2f}",
        ]
        row(f"{label}; {name}", cells)


def simulated():
    masks = {
        "common": hp.read_map(data(COMMON)),
        "large holes": smh.masks.random_sources(NSIDE, 375, "3.2deg"),
    }
    names = ["mean - expected, in errors: rms (largest)", "mean / D_l - 1", "scatter / error"]
    head("sky, mask; bands", [*names, "without a theory", "scatter / f_sky limit", "over MASTER's"])
    edges = np.append(np.arange(2, 3 * NSIDE - 1, WIDTH), 3 * NSIDE)
    skies = {
        name: [synfast(cl, NSIDE, i, WINDOW) for i in range(COUNT)] for name, cl in SKIES.items()
    }
    for label, mask in masks.items():
        est = smh.SkyEstimator(mask, bands=WIDTH)
        masters = [Master(c2_taper(mask, t) if t else mask, edges, WINDOW) for t in TAPERS]
        for name, cl in SKIES.items():
            report(f"{name}, {label}", est, cl, skies[name], masters, mask.mean())


def real_data():
    spectrum = smh.sky_spectrum(data(SMICA), data(COMMON), fwhm="1deg", bands=np.arange(2, 259, 16))
    est = smh.SkyEstimator(nside=128, fwhm="1deg", bands=spectrum.edges)
    spice = est.theory(smh.read_cl(data("spectra/cl_smica_nside_128_commask.txt")), observed=True)
    head("against", ["rms, in error bars", "largest"])
    pairs = {
        "NaMaster": (spectrum.dl - NAMASTER_SMICA) / spectrum.dl_error,
        "PolSpice": (spectrum.cl - spice) / spectrum.error,
    }
    for name, offsets in pairs.items():
        row(name, [np.sqrt(np.mean(offsets**2)), np.abs(offsets).max()], "{:.2f}")


if __name__ == "__main__":
    main(simulated, real_data)
