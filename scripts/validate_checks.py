"""The figures in docs/checks.md: python -m scripts.validate_checks [SECTION ...]"""

import itertools
import warnings
from collections import Counter

import astropy.units as u
import healpy as hp
import numpy as np

import sphmexhat as smh
from scripts.report import head, main, row
from tests.reference import synfast

CMB = smh.planck_cl()
STEEP = np.r_[0, 0, 1e4 / np.arange(2.0, CMB.size) ** 3]
SKIES = {32: 30, 64: 10, 128: 3}  # for each mask and kind of data
BIAS = ("the mask is porous", "the gaps and edges")
DATA = ("CMB", "with beam", "uneven noise", "cross", "l^-3")


def masks(nside):
    rng, size = np.random.default_rng(nside), 12 * nside**2
    cut = smh.masks.latitude_cut(nside, "20deg")
    z = hp.pix2vec(nside, np.arange(size))[2]
    return {
        "full sky": np.ones(size),
        "the paper's": smh.masks.paper_like(nside),
        "cut and holes": cut & smh.masks.random_sources(nside, 100, "3deg"),
        "smoothed cut": hp.smoothing(cut * 1.0, fwhm=np.radians(10)).clip(0),
        "uneven weights": 0.05 + z**4,
        "hemisphere": cut & smh.masks.hemisphere(nside, (225, -20)),
        "disc of 15 deg": smh.masks.disc(nside, (40, 50), "15deg"),
        "half the pixels": rng.random(size) < 0.5,
    }


def warnings_of(function, *arguments, **options):
    """A call's result and warnings, less those of a mask's bias, which is no mistake."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    return result, [text for one in caught if not (text := str(one.message)).startswith(BIAS)]


def correct_runs(mask, nside, kind, seeds):
    """The warnings of each run. The maps are healpy's, and the scales the default."""
    pixel = hp.nside2resol(nside)
    fwhm, cl = 0 if kind == "CMB" else 2.2 * pixel, STEEP if kind == "l^-3" else CMB
    transfer = hp.gauss_beam(fwhm, 3 * nside - 1) * smh.pixel_window(nside)
    estimator, of_mask = warnings_of(smh.SkyEstimator, mask, fwhm=fwhm * u.rad)
    variance = 400 / (0.2 + hp.pix2vec(nside, np.arange(mask.size))[0] ** 2)
    for seed in seeds:
        sky, options = synfast(cl, nside, seed, transfer), {}
        noise = np.random.default_rng([seed, 1]).normal(0, np.sqrt(variance), (2, mask.size))
        if kind == "uneven noise":
            sky, options = sky + noise[0], {"noise": variance}
        elif kind == "cross":
            sky, options = sky + noise[0], {"other": sky + noise[1]}
        yield of_mask + warnings_of(estimator, sky, theory=cl, **options)[1]


def false_alarms():
    seeds, runs, alarms, texts = itertools.count(), Counter(), Counter(), []
    for nside, count in SKIES.items():
        for (name, mask), kind in itertools.product(masks(nside).items(), DATA):
            for found in correct_runs(mask, nside, kind, itertools.islice(seeds, count)):
                runs[name, kind] += 1
                alarms[name, kind] += bool(found)
                texts += [f"nside {nside}, {name}, {kind}: {text}" for text in found]
    head("mask", DATA)
    for name in dict.fromkeys(name for name, _ in runs):
        row(name, [f"{alarms[name, kind]} / {runs[name, kind]}" for kind in DATA])
    print(f"\n{alarms.total()} of {runs.total()} correct runs drew a warning.", *texts, sep="\n")


if __name__ == "__main__":
    main(false_alarms)
