"""Recipes and simulators that share no code with the package."""

import healpy as hp
import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import roots_legendre

EPSILON = 1e-3
WIDTHS = (1 / np.sqrt(1 + EPSILON), np.sqrt(1 + EPSILON))


def synfast(cl, nside, seed, window=1.0):
    """healpy.synfast, seeded. `window` holds the beam and the pixel window."""
    np.random.seed(seed)  # noqa: NPY002 (healpy draws from the global generator)
    return hp.synfast(cl[: 3 * nside] * window**2, nside)


def sky_recipe(sky, mask, sigma, window=1.0):
    """The paper's C_l at `sigma` radians."""
    mask = np.asarray(mask, float)
    masked = np.where(mask > 0, sky, 0) * mask
    a, b = (
        hp.smoothing(masked, sigma=sigma * w) / hp.smoothing(mask, sigma=sigma * w) for w in WIDTHS
    )
    ell = np.arange(3 * hp.get_nside(sky))
    first, second = (np.exp(-ell * (ell + 1) * (sigma * w) ** 2 / 2) for w in WIDTHS)
    norm = np.sum((2 * ell + 1) / (4 * np.pi) * ((first - second) * window) ** 2)
    return np.average((a - b)[mask > 0] ** 2, weights=mask[mask > 0]) / norm


def grid_recipe(image, mask, k, spacing=1.0, mode="constant", support=7):
    """The paper's power on scipy's Gaussian filter, normalised by the sampled filter."""
    sigma = np.broadcast_to(1 / (np.sqrt(2) * np.pi * k * np.asarray(spacing)), image.ndim)
    radius = [int(np.ceil(support * s)) for s in sigma]
    mask = np.asarray(mask, float)
    kept = mask > 0
    masked = np.where(kept, image, 0) * mask

    def smooth(x, width):
        return ndimage.gaussian_filter(x, sigma * width, mode=mode, radius=radius)[kept]

    a, b = (smooth(masked, w) / smooth(mask, w) for w in WIDTHS)
    overlap = np.ones((2, 2))
    for s, r in zip(sigma, radius, strict=True):
        lines = np.exp(-0.5 * (np.arange(-r, r + 1) / (s * np.array(WIDTHS)[:, None])) ** 2)
        lines /= lines.sum(axis=1, keepdims=True)
        overlap *= lines @ lines.T
    norm = (overlap[0, 0] + overlap[1, 1] - 2 * overlap[0, 1]) / np.prod(
        spacing * np.ones(image.ndim)
    )
    return np.average((a - b) ** 2, weights=mask[kept]) / norm


def series_matrix(time, k, min_neighbours=6):
    """The rows of K for the points that count, scaled so that the power is |K flux|^2."""
    sigma = 1 / (np.sqrt(2) * np.pi * k)
    lag = np.abs(time[:, None] - time) / sigma
    a, b = (np.exp(-0.5 * (lag / w) ** 2) for w in WIDTHS)
    rows = a / a.sum(axis=1, keepdims=True) - b / b.sum(axis=1, keepdims=True)
    rows = rows[(lag <= 4).sum(axis=1) > min_neighbours]
    return rows / np.sqrt(len(rows) * EPSILON**2 * 0.75 * np.sqrt(np.pi / 2) * k)


def gaussian_field(shape, power, rng, spacing=1.0):
    """A periodic field whose two-sided spectrum is the function `power` of k."""
    axes = [np.fft.fftfreq(n, spacing) for n in shape[:-1]] + [np.fft.rfftfreq(shape[-1], spacing)]
    k = np.sqrt(sum(axis**2 for axis in np.meshgrid(*axes, indexing="ij", sparse=True)))
    amplitude = np.zeros(k.shape)
    amplitude[k > 0] = np.sqrt(power(k[k > 0]) / spacing ** len(shape))
    white = np.fft.rfftn(rng.standard_normal(shape))
    return np.fft.irfftn(white * amplitude, shape, range(len(shape)))


def sampled_curve(time, power, rng, step):
    """A curve on a grid ten times as long as `time`, read at the nearest grid points."""
    index = np.round((time - time.min()) / step).astype(int)
    return gaussian_field((2 ** int(np.ceil(np.log2(10 * index.max()))),), power, rng, step)[index]


def holes(shape, count, radii, rng):
    """A mask with balls of random radii removed."""
    mask, grid = np.ones(shape, bool), np.ogrid[tuple(map(slice, shape))]
    for _ in range(count):
        distance = sum((x - rng.uniform(0, n)) ** 2 for x, n in zip(grid, shape, strict=True))
        mask &= distance > rng.uniform(*radii) ** 2
    return mask


def agn_times(rng):
    """Days: a fortnight every six hours, months every two days, then weekly with yearly gaps."""
    weekly = np.arange(200, 3300, 7.0)
    parts = [np.arange(0, 15, 0.25), np.arange(15, 200, 2.0), weekly[weekly % 365 < 290]]
    return np.concatenate([np.round((t + rng.uniform(0, 0.1, t.size)) * 64) / 64 for t in parts])


def offset(samples, prediction):
    """The mean's fractional offset from a prediction, and its sampling error."""
    samples = np.asarray(samples)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    return samples.mean(axis=0) / prediction - 1, error / np.abs(prediction)


def synfast_iqu(cls, nside, seed, window=1.0, pol_window=1.0):
    """healpy.synfast of TT, EE, BB and TE, seeded."""
    np.random.seed(seed)  # noqa: NPY002
    weights = (window**2, pol_window**2, pol_window**2, window * pol_window)
    return hp.synfast(
        [c[: 3 * nside] * w for c, w in zip(cls, weights, strict=True)], nside, new=True
    )


def eb_recipe(q, u, mask, sigma, iterations=3):
    """E + iB and the smoothed mask, term by term on healpy's spin transforms."""
    nside, mask = hp.get_nside(q), np.asarray(mask, float)
    lmax = 3 * nside - 1
    ell = np.arange(lmax + 1.0)
    once, twice = (
        np.sqrt(np.abs((ell + 2) * (ell - 1))),
        np.sqrt((ell + 2) * (ell + 1) * ell * np.abs(ell - 1)),
    )

    def spun(grad, curl, factor, spin):
        """The sum of (grad + i curl) factor_l times the harmonics of this spin."""
        alms = [hp.almxfl(alm, factor) for alm in (grad, curl)]
        if spin == 0:
            return hp.alm2map(alms[0], nside) + 1j * hp.alm2map(alms[1], nside)
        real, imaginary = hp.alm2map_spin(alms, nside, spin, lmax)
        return -(real + 1j * imaginary)

    kept = [np.where(mask > 0, x, 0) * mask for x in (q, u)]
    m_lm, e_lm, b_lm = hp.map2alm([mask, *kept], lmax, iter=iterations)
    scalar, polarised = hp.gauss_beam(sigma * np.sqrt(8 * np.log(2)), lmax, pol=True).T[:2]
    p = -spun(e_lm, b_lm, polarised, 2)
    lowered, lowered_twice = (
        spun(e_lm, b_lm, polarised * once, 1),
        -spun(e_lm, b_lm, polarised * twice, 0),
    )
    m = spun(m_lm, 0 * m_lm, scalar, 0).real
    d1 = spun(m_lm, 0 * m_lm, scalar * np.sqrt(ell * (ell + 1)), 1).conj() / m
    d2 = spun(m_lm, 0 * m_lm, scalar * twice, 2).conj() / m
    return -(lowered_twice - 2 * d1 * lowered + (2 * d1**2 - d2) * p) / m * EPSILON * sigma**2, m


def c2_taper(mask, degrees):
    """A mask that rises from its edges over this angle, as (1 - cos(pi x)) / 2."""
    points, kept = np.transpose(hp.pix2vec(hp.get_nside(mask), np.arange(mask.size))), mask > 0
    chord = 2 * np.sin(np.radians(degrees) / 2)
    distance = KDTree(points[~kept]).query(points[kept], distance_upper_bound=chord)[0]
    result = np.zeros(mask.size)
    result[kept] = (1 - np.cos(np.pi * np.minimum(distance / chord, 1))) / 2
    return result * mask


class Master:
    """The plain estimator of Hivon et al. 2002: the mean D_l of bands that cover every l from 2."""

    def __init__(self, mask, edges, window=1.0):
        self.mask, ell = np.asarray(mask, float), np.arange(3 * hp.get_nside(mask))
        x, weight = roots_legendre(2 * ell.size)
        legendre = np.polynomial.legendre.legvander(x, ell[-1])
        correlation = legendre @ (hp.anafast(self.mask, iter=0) * (2 * ell + 1) / (4 * np.pi))
        coupling = (legendre.T * weight * correlation) @ legendre * (2 * ell + 1) / 2
        inside = (ell >= np.array(edges)[:-1, None]) & (ell < np.array(edges)[1:, None])
        factor = np.maximum(ell * (ell + 1), 1) / (2 * np.pi)
        means = inside * factor / np.diff(edges)[:, None]
        self.matrix = np.linalg.solve(means @ coupling @ (inside / factor * window**2).T, means)

    def __call__(self, sky):
        centred = sky - np.average(sky, weights=self.mask)
        return self.matrix @ hp.anafast(centred * self.mask, iter=0)


# NaMaster's D_l in uK^2, for SMICA under the common mask in bands of 16 from l = 2.
NAMASTER_SMICA = [
    745, 929, 1300, 1536, 1922, 2360, 2937, 3451, 4103, 4446, 4915, 5385, 5270, 5740, 5805, 5463,
]  # fmt: skip
