"""The Delta-variance against our filter, as in section 3.1 of Arevalo et al. 2012.

    python -m scripts.delta_variance

The Delta-variance (Ossenkopf et al. 2008) is the mean in a Gaussian core less the mean in a ring
about it. `DeltaVariance` shares no code with the package.
"""

import numpy as np
from scipy import fft

import sphmexhat as smh
from scripts.report import head, main, offset_row, row
from tests.reference import gaussian_field, holes

SIZE, PARENT, COUNT = 128, 512, 200
NEAR_ONE = 1.001


class DeltaVariance:
    """The power at one wavenumber `k`, in cycles a pixel, of square images under one mask.

    The ring is a Gaussian `v` times as wide as the core, less the core. Both are scaled so that
    the filter peaks at `k`, and the variance is divided by that of unit white noise.
    """

    def __init__(self, mask, k, v, periodic=False):
        self.mask = np.asarray(mask, float)
        self.size = len(mask) if periodic else 2 * len(mask)
        sigma = np.sqrt(np.log(v) / (v**2 - 1)) / (np.pi * k)
        offsets = fft.fftfreq(self.size, 1 / self.size)
        radius2 = offsets[:, None] ** 2 + offsets**2
        core = np.exp(-radius2 / (2 * sigma**2))
        ring = np.exp(-radius2 / (2 * (v * sigma) ** 2)) - core
        core, ring = core / core.sum(), ring / ring.sum()
        self.kernel = core - ring
        self.transfers = fft.rfft2([core, ring])
        self.cover = self._smooth(self.mask)

    def _smooth(self, image):
        shape = (self.size, self.size)
        return fft.irfft2(fft.rfft2(image, shape) * self.transfers, shape)

    def __call__(self, image):
        """The power with each of two weightings: on the kept pixels, and by coverage.

        Coverage is the method's own weight: the product of the shares of core and ring that hold
        data. It reaches into the gaps and beyond the edges.
        """
        coverage = self.cover.prod(axis=0)
        used = coverage > 1e-9
        core, ring = self._smooth(image * self.mask)[:, used] / self.cover[:, used]
        square = (core - ring) ** 2 / np.sum(self.kernel**2)
        kept = np.pad(self.mask, (0, self.size - len(self.mask)))
        return [np.average(square, weights=weights[used]) for weights in (kept, coverage)]

    def theory(self, power):
        """The mean result without gaps or edges, for a spectrum that is a function of k."""
        axis = fft.fftfreq(PARENT)
        k = np.hypot(axis[:, None], axis).ravel()[1:]
        centred = fft.fftshift(self.kernel)
        response = np.abs(fft.fft2(centred, (PARENT, PARENT))).ravel()[1:] ** 2
        return np.average(power(k), weights=response)


def model(k):
    return k**-2.0


def delta_variance():
    rng, k = np.random.default_rng(0), np.array([0.02, 0.04, 0.08, 0.16])
    whole = np.ones((SIZE, SIZE), bool)
    masks = {
        "no mask": whole,
        "large holes": holes(whole.shape, 20, (5, 14), rng),
        "small holes": holes(whole.shape, 1100, (1, 2.6), rng),
    }
    periodic = gaussian_field(whole.shape, model, rng)
    ours = smh.grid_spectrum(periodic, k=k, periodic=True).power
    head("periodic, no gaps: Δ-variance / ours at k", k)
    for v in (NEAR_ONE, 1.5):
        theirs = [DeltaVariance(whole, each, v, periodic=True)(periodic)[0] for each in k]
        row(f"v = {v}", theirs / ours, "{:.5f}")

    images = [
        gaussian_field((PARENT, PARENT), model, rng)[:SIZE, :SIZE].copy() for _ in range(COUNT)
    ]
    head("cut out: mean / theory - 1, %, at k", k)
    for name, mask in masks.items():
        est = smh.GridEstimator(mask, k=k, oversize=PARENT // SIZE)
        label = f"**{name}**, {1 - mask.mean():.0%} removed: ours"
        offset_row(label, [est(image).power for image in images], est.theory(model))
        for v in (NEAR_ONE, 1.5):
            filters = [DeltaVariance(mask, each, v) for each in k]
            power = np.array([[each(image) for each in filters] for image in images])
            theory = [each.theory(model) for each in filters]
            offset_row(f"v = {v}, on the kept pixels", power[..., 0], theory)
            offset_row(f"v = {v}, weighted by coverage", power[..., 1], theory)


if __name__ == "__main__":
    main(delta_variance)
