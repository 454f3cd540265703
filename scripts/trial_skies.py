"""The skies, masks and noise of a trial are made here, with healpy and numpy alone.

Only the table of the CMB's spectra comes from the package. No map has a pixel window.
"""

import zlib

import healpy as hp
import numpy as np

from sphmexhat import planck_cl

AXIS = (200.0, -20.0)  # the hemispheres' pole, in degrees
PATCH_CENTRE, PATCH_RADIUS = (200.0, 70.0), 35.0  # the hemispheres halve the patch
GAIN, CORRELATION = -1000.0, 0.8  # of an unlike second map
SLOPES = {"white pixels": 0, "l^2": 2, "l^-3": -3, "l^-4": -4, "bump": -2}
ROWS = {"scalar": slice(0, 1), "QU": slice(1, 3), "IQU": slice(0, 3)}


def power_law(nside, slope):
    """Return a C_l with no monopole or dipole, which is 1 at l = nside."""
    return np.append([0, 0], (np.arange(2, 3 * nside) / nside) ** slope)


def spectra(name, nside):
    """Return TT, EE, BB and TE by name, up to l = 3 nside - 1."""
    if name == "CMB":
        return {key: np.array(planck_cl(key))[: 3 * nside] for key in ("TT", "EE", "BB", "TE")}
    cl = power_law(nside, SLOPES[name])
    if name == "white pixels":
        return {"TT": np.ones(cl.size), "EE": cl / 4, "BB": cl / 4, "TE": 0 * cl}
    if name == "bump":
        cl[nside + 1] *= 100
    return {"TT": cl, "EE": cl / 4, "BB": cl / 8, "TE": cl / 4}


def uncorrelated(temperature, polarisation):
    """Return the spectra of a field with as much B as E, and no TE."""
    return {"TT": temperature, "EE": polarisation, "BB": polarisation, "TE": 0 * temperature}


def gaussian_sky(cls, rng, fwhm=0.0):
    """Draw I, Q and U [3, pixel] with these spectra, under a Gaussian beam in radians."""
    size = cls["TT"].size
    real, imaginary = rng.standard_normal((2, 3, hp.Alm.getsize(size - 1)))
    unit = (real + 1j * imaginary) / np.sqrt(2)
    unit[:, :size] = real[:, :size]  # m = 0
    t = np.sqrt(cls["TT"])
    shared = np.divide(cls["TE"], t, out=np.zeros(size), where=t > 0)
    alms = [
        hp.almxfl(unit[0], t),
        hp.almxfl(unit[0], shared) + hp.almxfl(unit[1], np.sqrt(cls["EE"] - shared**2)),
        hp.almxfl(unit[2], np.sqrt(cls["BB"])),
    ]
    beams = hp.gauss_beam(fwhm, size - 1, pol=True).T[:3]
    return hp.alm2map([hp.almxfl(a, b) for a, b in zip(alms, beams, strict=True)], size // 3)


def masks(name, nside):
    """Return the mask, the polarisation's own mask or None, and where the map has gaps."""
    rng = np.random.default_rng(0)
    points = np.array(hp.pix2vec(nside, np.arange(12 * nside**2)))
    x, y, z = points
    cut = np.abs(z) > np.sin(np.radians(15))
    centres = rng.standard_normal((40, 3))
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    holes = (centres @ points).max(axis=0) > np.cos(np.radians(7))
    patch = hp.ang2vec(*PATCH_CENTRE, lonlat=True) @ points > np.cos(np.radians(PATCH_RADIUS))
    mask = {
        "holes": cut & ~holes,
        "pinholes": cut & (rng.random(z.size) > 0.3),
        "weights": cut * (0.1 + 0.9 * y**2) * rng.uniform(0.5, 1, z.size),
        "patch": patch,
    }.get(name, cut)
    pol_mask = 1.0 * ((np.abs(z) > 0.5) & (x < 0.6)) if name == "pol_mask" else None
    return 1.0 * mask, pol_mask, holes & (name == "gaps")


def hemispheres(nside):
    """Return the pixels of the two halves of the sky about `AXIS`."""
    north = hp.ang2vec(*AXIS, lonlat=True) @ hp.pix2vec(nside, np.arange(12 * nside**2)) > 0
    return north, ~north


class Skies:
    """These are one trial's skies, with all that an observer would know of them."""

    def __init__(self, trial):
        self.trial, self.rows = trial, ROWS[trial.stokes]
        self.seed = zlib.crc32(str(trial).encode())
        self.nside = nside = 32 if trial.mask == "patch" else 16
        self.area = hp.nside2pixarea(nside)
        self.mask, self.pol_mask, self.gaps = masks(trial.mask, nside)
        self.cls = spectra(trial.spectrum, nside)
        # At l = 2 nside the beam leaves 0.3% of the power.
        self.fwhm = np.radians(160 / nside) if trial.instrument == "beam" else 0.0
        self.gain = GAIN if trial.maps == "two unlike" else 1.0

        # The white noise equals TT, and in Q and U equals BB, at l = 1.5 nside.
        self.white = np.array([self.cls[key][3 * nside // 2] for key in ("TT", "BB", "BB")])
        self.red = self.white[:2, None] * power_law(nside, -2)
        x, y, z = hp.pix2vec(nside, np.arange(self.mask.size))
        depth = 0.5 / (0.2 + x**2) if trial.instrument == "uneven noise" else np.ones(x.size)
        self.variance = self.white[:, None] / self.area * depth

        rng, shape = np.random.default_rng(1), power_law(nside, -2.4)
        rms = self._signal(rng).std(axis=1, keepdims=True)
        template = gaussian_sky(uncorrelated(shape, shape), rng)
        self._template = rms * template / template.std(axis=1, keepdims=True)
        dipole = np.outer([rms[0, 0], 0, 0], 0.48 * x + 0.6 * y + 0.64 * z)
        foregrounds = {"templates": 3 * self._template, "dipole": 10 * dipole}
        self.foreground = foregrounds.get(trial.removed, 0.0)

    @property
    def template(self):
        """The template has the shape of a map."""
        return self._stokes(self._template)

    @property
    def model(self):
        """The model is the true spectrum, which for two maps is their cross-spectrum."""
        factor = GAIN * CORRELATION if self.trial.maps == "two unlike" else 1.0
        if self.trial.stokes == "scalar":
            return factor * self.cls["TT"]
        names = ("EE", "BB") if self.trial.stokes == "QU" else self.cls
        return {name: factor * self.cls[name] for name in names}

    def noise(self, gain=1.0):
        """Describe the noise of a map with this gain, as variances or as an N_l, or give None."""
        if "noise" not in self.trial.instrument:
            return None
        is_red = self.trial.instrument == "1/f noise"
        t, p = gain**2 * (self.white[:2, None] + self.red if is_red else self.variance[:2])
        return {"scalar": t, "QU": {"P": p}, "IQU": {"T": t, "P": p}}[self.trial.stokes]

    def draw(self, index):
        """Draw the one or two maps of a sky, which depend on the trial and `index` alone."""
        rng = np.random.default_rng([self.seed, index])
        signal = self._signal(rng)
        maps = [self._observed(signal, rng)]
        if self.trial.maps == "two unlike":
            signal = CORRELATION * signal + np.sqrt(1 - CORRELATION**2) * self._signal(rng)
        if self.trial.maps != "one map":
            maps.append(self.gain * self._observed(signal, rng))
        return maps

    def _stokes(self, iqu):
        return iqu[self.rows].squeeze()

    def _signal(self, rng):
        """Draw I, Q and U. Under the beam, a white sky has no power left beyond the band limit."""
        if self.trial.spectrum == "white pixels" and not self.fwhm:
            variance = np.array([[self.cls[key][-1]] for key in ("TT", "EE", "BB")]) / self.area
            return np.sqrt(variance) * rng.standard_normal((3, self.mask.size))
        return gaussian_sky(self.cls, rng, self.fwhm)

    def _observed(self, signal, rng):
        iqu = signal + self.foreground
        if "noise" in self.trial.instrument:
            iqu += np.sqrt(self.variance) * rng.standard_normal(iqu.shape)
        if self.trial.instrument == "1/f noise":
            iqu += gaussian_sky(uncorrelated(*self.red), rng)
        return self._stokes(np.where(self.gaps, np.nan, iqu))
