"""The figures in docs/checks.md: python -m scripts.validate_checks [SECTION ...]"""

import itertools
import re
import warnings
from collections import Counter

import astropy.units as u
import healpy as hp
import numpy as np

import sphmexhat as smh
from scripts.report import head, main, row
from sphmexhat._estimators.sky.pipeline import SkyPipeline
from tests.reference import synfast, synfast_iqu

CMB = smh.planck_cl()
STEEP = np.r_[0, 0, 1e4 / np.arange(2.0, CMB.size) ** 3]
POLARISED = [smh.planck_cl(name) for name in ("TT", "EE", "BB", "TE")]
SKIES = {32: 12}  # for each mask, statistic and kind of data
NO_MISTAKES = ("the mask is porous", "the gaps and edges", "the quick error", "a few modes rule")
DATA = ("CMB", "with beam", "uneven noise", "cross", "1/f noise", "IQU", "noisy IQU", "l^-3")
# The words by which a warning names each cause.
NAMED = {
    "beam": "a beam of|than its stated beam|pixel window, as healpy|already carries the beam",
    "noise": "white noise of|is subtracted|noise seems to be given",
    "factor": "a factor of|probably in|looks like",
    "sign": "sign of U is wrong",
}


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
    return result, [
        text for one in caught if not (text := str(one.message)).startswith(NO_MISTAKES)
    ]


def correct_runs(mask, nside, kind, seeds, bands=None):
    """The warnings of each run. The maps are healpy's, and the scales the default."""
    pixel, ell = hp.nside2resol(nside), np.arange(3 * nside)
    fwhm, cl = 0 if kind == "CMB" else 2.2 * pixel, STEEP if kind == "l^-3" else CMB
    transfer = hp.gauss_beam(fwhm, ell[-1]) * smh.pixel_window(nside)
    build = smh.PolEstimator if "IQU" in kind else smh.SkyEstimator
    estimator, of_mask = warnings_of(build, mask, fwhm=fwhm * u.rad, bands=bands)
    variance = 400 / (0.2 + hp.pix2vec(nside, np.arange(mask.size))[0] ** 2)
    nl = 15 * (ell >= 2) * (1 + (40 / np.maximum(ell, 1)) ** 3)
    for seed in seeds:
        noise = np.random.default_rng([seed, 1]).normal(0, np.sqrt(variance), (3, mask.size))
        options = {"theory": POLARISED if "IQU" in kind else cl}
        if "IQU" in kind:
            sky = synfast_iqu(POLARISED, nside, seed, transfer, transfer)
        else:
            sky = synfast(cl, nside, seed, transfer)
        if kind == "uneven noise":
            sky, options["noise"] = sky + noise[0], variance
        elif kind == "cross":
            sky, options["other"] = sky + noise[0], sky + noise[1]
        elif kind == "1/f noise":
            sky, options["noise"] = sky + synfast(nl, nside, seed + 10**6), nl
        elif kind == "noisy IQU":
            sky, options["noise"] = sky + noise / 100, dict.fromkeys("TP", variance / 1e4)
        yield of_mask + warnings_of(estimator, sky, **options)[1]


def false_alarms():
    seeds, runs, alarms, texts = itertools.count(), Counter(), Counter(), []
    for nside, count in SKIES.items():
        for (name, mask), kind, bands in itertools.product(masks(nside).items(), DATA, (0, 1)):
            width = bands * (30 if "disc" in name else nside // 4) or None
            for found in correct_runs(mask, nside, kind, itertools.islice(seeds, count), width):
                runs[kind, bands] += 1
                alarms[kind, bands] += bool(found)
                texts += [f"nside {nside}, {name}, {kind}, bands {width}: {x}" for x in found]
    head("data", ["filters", "bands"])
    for kind in DATA:
        row(kind, [f"{alarms[kind, bands]} of {runs[kind, bands]}" for bands in (0, 1)])
    print(f"\n{alarms.total()} of {runs.total()} correct runs drew a warning.", *texts, sep="\n")


def mistaken_runs(mistake, seeds, nside=32, **scales):
    """The warnings about the theory, in each run that makes one of the `MISTAKES`."""
    mask, size = masks(nside)["cut and holes"], 12 * nside**2
    transfer = hp.gauss_beam(np.radians(3), 3 * nside - 1) * smh.pixel_window(nside)
    build = smh.PolEstimator if "U" in mistake else smh.SkyEstimator
    estimator = build(mask, fwhm=None if mistake.startswith("no beam") else "3deg", **scales)
    variance = 400 / (0.2 + hp.pix2vec(nside, np.arange(size))[0] ** 2)
    for seed in seeds:
        noise = np.random.default_rng([seed, 1]).normal(0, np.sqrt(variance), (3, size))
        if "U" in mistake:
            sky = synfast_iqu(POLARISED, nside, seed, transfer, transfer) + noise / 300
            options = {"theory": POLARISED, "noise": dict.fromkeys("TP", variance / 300**2)}
        else:
            sky, options = synfast(CMB, nside, seed, transfer), {"theory": CMB}
            if mistake != "no beam":
                sky, options["noise"] = sky + noise[0], variance
        if mistake == "sign of U":
            sky[2] *= -1
        elif mistake == "no noise in Q and U":
            sky[1:] += noise[1:] / 50
        elif mistake == "gain of 1.3":
            sky += 0.3 * (sky - noise[0])
        elif mistake in WRONG_NOISES:
            options["noise"] = WRONG_NOISES[mistake](variance)
        yield " ".join(x for x in warnings_of(estimator, sky, **options)[1] if "the theory" in x)


WRONG_NOISES = {
    "no noise": lambda variance: None,
    "noise as sigma": np.sqrt,
    "noise as inverse variance": np.reciprocal,
    "noise doubled": lambda variance: 2 * variance,
}
MISTAKES = {
    "no beam": "beam",
    "no beam, with noise": "beam",
    **dict.fromkeys([*WRONG_NOISES, "no noise in Q and U"], "noise"),
    "gain of 1.3": "factor",
    "sign of U": "sign",
}
STATISTICS = {"filters": {}, "wide filters": {"ell": [5, 10, 20, 30]}, "bands": {"bands": 12}}


def named(text):
    return {cause for cause, words in NAMED.items() if re.search(words, text)}


def causes(count=20):
    """Of so many runs: those that were warned, given the right cause, and given a wrong one."""
    head("mistake", STATISTICS, "{}")
    for mistake, right in MISTAKES.items():
        cells = []
        for scales in STATISTICS.values():
            texts = [text for text in mistaken_runs(mistake, range(count), **scales) if text]
            found = [named(text) for text in texts]
            counts = len(texts), found.count({right}), sum(bool(x - {right}) for x in found)
            cells.append(" / ".join(map(str, counts)))
        row(mistake, cells)


if __name__ == "__main__":
    SkyPipeline.tests_errors = False  # it is slow, and no check looks at the reported errors
    main(false_alarms, causes)
