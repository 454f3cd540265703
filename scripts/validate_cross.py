"""The figures in docs/cross.md: python -m scripts.validate_cross [SECTION ...]"""

import healpy as hp
import numpy as np

import sphmexhat as smh
from scripts.report import COMMON, SMICA, beyond_sampling, data, head, main, row, span

NSIDE, COUNT = 32, 300
OWN_COUNT = 8  # skies whose own errors, without a theory, are averaged
ELL = np.arange(3 * NSIDE)
NAMASTER = [774, 1420, 2116, 3131, 4206, 5085, 5529]  # D_l in uK^2, in bands of 32 from l = 2
SOURCES = [("cmb", "T"), ("cmb", "E"), ("cmb", "B"), ("dust", "T"), ("galaxies", "T")]
FWHM = {"cmb": 2, "dust": 3, "galaxies": 0}  # degrees


def true_spectra():
    """[source, source, l]. The rms of the CMB's T is about 10^4 times that of the galaxies."""
    tt, ee, te = (smh.planck_cl(name)[: ELL.size] for name in ("TT", "EE", "TE"))
    own = [tt, ee, 0.3 * ee, 10 * (ELL + 1.0) ** -2.6, 1e-6 / (ELL + 10.0)]
    roots = np.sqrt(own) * (ELL >= 2)
    correlation = np.zeros((5, 5, ELL.size))
    correlation[0, 1, 2:] = te[2:] / np.sqrt(tt * ee)[2:]
    correlation[0, 3], correlation[0, 4], correlation[3, 4] = 0.4, -0.3, -0.5
    correlation[1, 3], correlation[2, 4] = 0.3, 0.2
    correlation = correlation + correlation.swapaxes(0, 1) + np.eye(5)[..., None]
    assert np.linalg.eigvalsh(correlation.T).min() > 0
    return correlation * roots * roots[:, None]


def skies(spectra, noise):
    """The maps of each of `COUNT` skies, made with healpy alone."""
    diagonals = [spectra[i, i + step] for step in range(5) for i in range(5 - step)]
    beams = [
        hp.gauss_beam(np.radians(FWHM[name]), ELL[-1], pol=True)[:, int(letter != "T")]
        for name, letter in SOURCES
    ]
    for seed in range(COUNT):
        np.random.seed(seed)  # noqa: NPY002 (healpy draws from the global generator)
        alms = list(map(hp.almxfl, hp.synalm(diagonals, new=True), beams))
        dust, galaxies = (hp.alm2map(alm, NSIDE) for alm in alms[3:])
        galaxies += np.sqrt(noise) * np.random.default_rng(seed).standard_normal(galaxies.size)
        yield {"cmb": hp.alm2map(alms[:3], NSIDE), "dust": dust, "galaxies": galaxies}


def report(label, residuals, results):
    """The skies' offsets from `expected`, against the mean covariance of some results."""
    use = results[0].reliable
    covariance = np.mean([one.covariance for one in results], axis=0)[np.ix_(use, use)]
    error = np.sqrt(covariance.diagonal())
    pulls = residuals[:, use] / error
    offset, scatter = pulls.mean(axis=0), pulls.std(axis=0, ddof=1)
    correlation = covariance / np.outer(error, error)
    chi2 = np.sum(pulls * np.linalg.solve(correlation, pulls.T).T, axis=1) / use.sum()
    cells = [
        str(use.sum()),
        f"{beyond_sampling(offset, scatter / COUNT**0.5):.2f} ({np.abs(offset).max():.2f})",
        f"{scatter.mean():.2f} ({span(scatter)})",
        f"{chi2.mean():.3f} ± {chi2.std() / COUNT**0.5:.3f}",
    ]
    row(label, cells)


def three_fields(statistic, **scales):
    spectra, noise, theory = true_spectra(), 1e-5, {}
    for i, j in zip(*np.triu_indices(5), strict=True):
        (a, x), (b, y) = SOURCES[i], SOURCES[j]
        theory.setdefault((a, b), {})[x + y] = spectra[i, j]
    maps = list(skies(spectra, noise))
    masks = {
        "cmb": smh.masks.latitude_cut(NSIDE, "13deg") & smh.masks.random_sources(NSIDE, 40, "3deg"),
        "dust": smh.masks.latitude_cut(NSIDE, "25deg"),
        "galaxies": smh.masks.disc(NSIDE, (40, 50), "95deg"),
    }
    fields = {
        name: smh.Field(
            maps[0][name],
            mask,
            fwhm=f"{FWHM[name]}deg",
            pixwin=False,
            noise=noise if name == "galaxies" else None,
        )
        for name, mask in masks.items()
    }
    print(
        "rms:", ", ".join(f"{name} {np.atleast_2d(x)[0].std():.2g}" for name, x in maps[0].items())
    )
    names = ["rows", "mean - expected, in errors: rms (largest)", "scatter / error", "chi2 / rows"]
    head("statistic, errors", names)
    estimator = smh.CrossEstimator(fields, **scales)
    results = [estimator(one, theory=theory) for one in maps]
    residuals = np.array([one.cl for one in results]) - estimator.expected(theory)
    cases = {
        "theory": results[:1],
        "theory and exact_errors": [estimator(theory=theory, exact_errors=True)],
        "no theory": [estimator(one) for one in maps[:OWN_COUNT]],
    }
    for case, own in cases.items():
        report(f"{statistic}, {case} ({own[0].meta['errors']})", residuals, own)


def bands():
    three_fields("bands of 12", bands=12)


def filters():
    three_fields("filters", ell=[8, 16, 32])


def real_data():
    wmap = smh.read_map(data("healpix/ELC_94GHz.fits"), unit="mK")
    fields = {
        "planck": smh.Field(data(SMICA), data(COMMON), fwhm="1deg", unit="uK"),
        "wmap": smh.Field(wmap, smh.masks.latitude_cut(128, "30deg"), fwhm="1deg", unit="uK"),
    }
    found = smh.cross_spectra(fields, bands=32).select(lmax=225)["planck", "wmap"]["TT"]
    offsets = (found.dl - NAMASTER) / found.dl_error
    head("l", found.ell, "{:.1f}")
    row("sphmexhat", [f"{a:.0f} ± {b:.0f}" for a, b in zip(found.dl, found.dl_error, strict=True)])
    row("NaMaster", NAMASTER, "{:.0f}")
    print(f"\nrms difference: {np.sqrt(np.mean(offsets**2)):.2f} of an error bar")


if __name__ == "__main__":
    main(bands, filters, real_data)
