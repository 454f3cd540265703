"""Options that the one-call functions share: how they are passed on, and what they mean."""

from collections.abc import Callable
from inspect import cleandoc
from typing import Any, TypeVar

T = TypeVar("T", bound=Callable[..., Any])

# A one-off spectrum streams through the scales, and keeps the mask's work only if it is small.
ONE_OFF_CACHE = "256 MiB"

_CALL = ("other", "noise", "other_noise", "theory", "debias", "exact_errors")

_TEXTS = {
    "call": """
other
    A second field, for a cross-spectrum on the samples that both have.
noise
    The variance of a sample, as one number or one for each; on the sky also an N_l or a level
    like "30 uK arcmin". It is subtracted, and counted in the errors. In a cross-spectrum it is
    independent between the fields and only enters the errors.
other_noise
    The same for `other`, if it differs.
theory
    A model spectrum. It is filtered into `Spectrum.theory`, and sets the errors. With `other` it
    is the cross-spectrum, and each map's own power is taken from the data.
debias
    Remove the mask's bias, with the theory's shape if there is one. The errors are then exact.
exact_errors
    Give the exact errors under this mask, not the quick ones from counting modes. It is slower.
""",
    "again": """
noise, other_noise
    What the spectrum was measured with. Only a result that was read from a file needs it, and
    only for more than 16384 variances, which a file does not keep; a warning then asks for it.
    For magnitudes or fractional-rms, it is the variance of the fluxes as they were converted.
""",
    "sky": """
nside
    The maps' resolution. It is needed only where there is no map or mask to take it from.
sigma, ell
    The scales, as angles or as multipoles. The default suits the pixels, beam and mask.
bands
    In their place, narrow bands: a width, from l = 2; a list of edges; or a table or file of edges,
    or of each band's first and last l. The result's `dl` is then the mean D_l of each band, and
    its `windows` say what leaks between them.
fwhm, beam
    The map's beam, as an angle or as B_l (an array or a path).
other_fwhm, other_beam
    The same for the second map of a cross-spectrum, if it differs.
pixwin
    Whether the map carries the pixel window.
nest
    The order of arrays, in and out, and of files that state none. Arrays are RING by default.
unit
    Maps are converted to this unit, or taken to be in it if they have none.
remove_dipole
    Fit a dipole on the kept pixels, and subtract it.
templates
    Maps, such as those of foregrounds, to fit and subtract likewise. `debias` restores the power
    that the fit takes from the signal. The result has their `template_coefficients`.
iter
    Iterations of the harmonic analysis. The healpy engine uses healpy's 3 in place of 0.
engine
    "fast", or "healpy" for the paper's recipe written out with `healpy.smoothing`.
threads
    By default all usable cores, capped by OMP_NUM_THREADS.
""",
    "pol": """
pol_mask
    The weights of Q and U, if they differ from those of the temperature.
convention
    The sign of U: "cosmo", as in HEALPix, Planck and WMAP, or "iau". It overrides every
    map's POLCCONV. Without either it is "cosmo", and the result says that this was assumed.
purity
    Weight the means of E and B away from the gaps, by the smoothed mask to this power. At 8 to 32
    it trades a fifth of the sky or so for a far smaller leak of E into B.
pure_b
    With `bands`: fit the E modes and subtract them before B is taken, so that BB, EB and TB are
    free of their leak. True suits the CMB; for another sky, give a model with its EE and BB.
templates
    A list of maps like the data, to fit and subtract. Each has one coefficient for its I, if it
    has one, and another for its Q and U.
nside, sigma, ell, bands, pixwin, nest, unit, iter, threads
    As in `SkyEstimator`.
fwhm, beam, other_fwhm, other_beam
    The beams of the map and of a second map. A `beam` is one B_l for all, a file, or the columns
    of `healpy.gauss_beam(pol=True)`.
remove_dipole
    Fit the temperature's dipole on the kept pixels, and subtract it.
""",
    "pol call": """
other
    A second I, Q and U, for cross-spectra. TE then differs from ET.
noise, other_noise
    Such as {"T": "30 uK arcmin", "P": "42 uK arcmin"}: each is a variance, a map of it, a level
    or an N_l. "P" is the noise of Q and of U alike, and "Q" and "U" may take its place.
theory
    "planck", a file, a dictionary by name, or rows in healpy's order: TT, EE, BB, TE (EB, TB).
debias
    Remove the mask's bias, and with it the leak of E into B. The errors are then exact.
exact_errors
    Give the exact errors under this mask, not the quick ones from counting modes. It is slower.
""",
    "grid": """
k, sigma
    The scales: wavenumbers, without 2 pi, or widths. Bare numbers are in the spacing's unit.
spacing
    One step, one for each axis in array order, or "wcs". The default is 1, or the WCS if the
    scales have a unit.
periodic
    Whether the grid wraps round. Otherwise the outside is a gap.
oversize
    Models are fields in a periodic box this many times the data's size, which sets how much power
    leaks in from larger scales in `expected`. The default is 2, or 10 in one dimension.
fwhm, psf
    A Gaussian PSF's width, or an image of the PSF on the same pixels.
other_fwhm, other_psf
    The same for the second image of a cross-spectrum, if it differs.
include, exclude
    DS9 region files, whose shapes are kept or removed.
unit
    Images are converted to this unit, or taken to be in it if they have none.
templates
    Images to fit on the kept pixels and subtract. `debias` restores the power that the fit takes
    from the signal. The result has their `template_coefficients`.
threads
    By default all usable cores, capped by OMP_NUM_THREADS.
""",
    "series": """
k, sigma
    The scales: frequencies or widths. Bare numbers are in the unit of `time`.
min_neighbours
    A point counts toward a scale only with this many others within 4 sigma.
norm
    "two-sided", "one-sided" (twice that) or "fractional-rms" (one-sided, over the squared mean).
    Models and simulations use the same convention.
magnitudes
    Convert the data and their errors from magnitudes m to fluxes 10^(-0.4 m).
k_max
    Models have no power above this frequency, so it sets how much aliasing `expected` shows. The
    default is the Nyquist frequency of the densest seven times.
""",
    "work": """
epsilon
    The two Gaussians' variances are sigma^2 divided and multiplied by 1 + epsilon.
cache
    Memory for the mask's work, such as "2 GiB"; None is 4 GiB. What does not fit is redone.
progress
    Show progress bars.
""",
}


def documented(function: T) -> T:
    """Replace each line like `{sky}` in a docstring by the description of those options."""
    text = cleandoc(function.__doc__ or "")
    for name, options in _TEXTS.items():
        text = text.replace(f"{{{name}}}", options.strip())
    function.__doc__ = text
    return function


def options_in(arguments: dict[str, Any], *own: str) -> dict[str, Any]:
    """The options that a function passes on: its `locals()` on entry, less its `own` arguments."""
    return {name: value for name, value in arguments.items() if name not in ("self", *own)}


def split_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of a one-off estimator, and those of its call."""
    build = {"cache": ONE_OFF_CACHE, **options}
    if build["cache"] is ONE_OFF_CACHE and (build.get("debias") or build.get("exact_errors")):
        build["cache"] = None  # windows and exact errors pass over the scales many times
    return build, {name: build.pop(name) for name in _CALL if name in build}
