"""The figures in docs/bands.md: python -m scripts.validate_bands [SECTION ...]"""

import healpy as hp
import numpy as np

import sphmexhat as smh
from scripts.report import COMMON, SMICA, beyond_sampling, data, head, main, row, span
from tests.reference import NAMASTER_SMICA, Master, c2_taper, synfast

NSIDE, COUNT, WIDTH = 256, 300, 16
RIVAL_COUNT, TAPERS = 100, (0, 0.5, 1, 2)  # skies, and degrees
STEEP = np.append([0, 0], np.arange(2.0, 3 * NSIDE) ** -3)


def report(label, est, cl, spectra, inferred, rivals, f_sky):
    edges, ell = spectra[0].edges, est.ell
    power, own = (np.array([s.cl for s in each]) for each in (spectra, inferred))
    error, scatter = spectra[0].error, power.std(axis=0, ddof=1)
    theory, expected = est.theory(cl), est.expected(cl)
    limit = theory * np.sqrt(2 / np.diff(edges**2) / f_sky)
    few = power[:RIVAL_COUNT].std(axis=0, ddof=1) * ell * (ell + 1) / (2 * np.pi)
    theirs = np.std(rivals, axis=0, ddof=1)[:, : ell.size]
    ranges = {
        "lowest": edges[:-1] == 2,
        "18 to 2 nside": (edges[:-1] > 2) & (edges[1:] <= 2 * NSIDE + 2),
        "above": edges[1:] > 2 * NSIDE + 2,
    }
    for name, use in ranges.items():
        offset, noise = (
            ((power.mean(axis=0) - expected) / error)[use],
            (scatter / error)[use] / COUNT**0.5,
        )
        shift = ((own - power[: len(own)]).mean(axis=0) / error)[use]
        cells = [
            f"{beyond_sampling(offset, noise):.2f} ({np.abs(offset).max():.2f})",
            f"{np.abs(shift).max():.2f}",
            f"{100 * np.abs(power.mean(axis=0) / theory - 1)[use].max():.1f}%",
            f"{(scatter / error)[use].mean():.2f} ({span((scatter / error)[use])})",
            f"{(scatter / np.mean([s.error for s in inferred], axis=0))[use].mean():.2f}",
            f"{(scatter / limit)[use].mean():.2f} ({(scatter / limit)[use].max():.2f})",
            f"{(few / theirs)[:, use].mean(axis=1).max():.2f}",
        ]
        row(f"{label}; {name}", cells)


def simulate(*groups):
    """Each group is a spectrum, and its masks by name."""
    window = smh.pixel_window(NSIDE)
    names = [
        "mean - expected, in errors: rms (largest)",
        "shift without a theory",
        "mean / D_l - 1",
    ]
    names += ["scatter / error", "without a theory", "scatter / f_sky limit", "over MASTER's"]
    head("sky, mask; bands", names)
    edges = np.append(np.arange(2, 3 * NSIDE - 1, WIDTH), 3 * NSIDE)
    for cl, masks in groups:
        estimators = {name: smh.SkyEstimator(mask, bands=WIDTH) for name, mask in masks.items()}
        masters = {
            name: [Master(c2_taper(mask, t) if t else mask, edges, window) for t in TAPERS]
            for name, mask in masks.items()
        }
        found = {name: ([], [], []) for name in masks}
        for seed in range(COUNT):
            sky = synfast(cl, NSIDE, seed, window)
            for name, (spectra, inferred, rivals) in found.items():
                spectra.append(estimators[name](sky, theory=cl))
                if seed < RIVAL_COUNT:
                    inferred.append(estimators[name](sky))
                    rivals.append([master(sky) for master in masters[name]])
        for name, mask in masks.items():
            report(
                f"{name} (f_sky {mask.mean():.2f})", estimators[name], cl, *found[name], mask.mean()
            )


def common_mask_and_large_holes():
    holes = smh.masks.random_sources(NSIDE, 1500, "1.6deg")
    common = hp.ud_grade(hp.read_map(data(COMMON)), NSIDE) > 0.5
    simulate(
        (smh.planck_cl(), {"CMB, common": common, "CMB, large holes": holes}),
        (STEEP, {"l^-3, large holes": holes}),
    )


def cut_and_holes():
    mask = smh.masks.latitude_cut(NSIDE, "13deg") & smh.masks.random_sources(NSIDE, 1500, "0.5deg")
    simulate(
        (smh.planck_cl(), {"CMB, cut and holes": mask}), (STEEP, {"l^-3, cut and holes": mask})
    )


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
    main(common_mask_and_large_holes, cut_and_holes, real_data)
