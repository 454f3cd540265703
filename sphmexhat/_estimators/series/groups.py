"""Many light curves in one call."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from ..._base.errors import InputError, warn
from ..._base.progress import bar
from ..._base.types import (
    MapLike,
    ModelLike,
    NoiseLike,
    QuantityLike,
    SizeLike,
)
from ..._results.collection import Spectra
from ..options import ONE_OFF_CACHE, documented, options_in
from .estimator import series_spectrum


@documented
def series_spectra(
    curves: Mapping[Any, Sequence[Any]],
    *,
    other: MapLike | None = None,
    noise: NoiseLike | None = None,
    other_noise: NoiseLike | None = None,
    theory: ModelLike | None = None,
    debias: bool = False,
    exact_errors: bool = False,
    k: QuantityLike | None = None,
    sigma: QuantityLike | None = None,
    min_neighbours: int = 6,
    norm: Literal["two-sided", "one-sided", "fractional-rms"] = "two-sided",
    magnitudes: bool = False,
    k_max: QuantityLike | None = None,
    epsilon: float = 1e-3,
    cache: SizeLike | None = ONE_OFF_CACHE,
    progress: bool = False,
) -> Spectra:
    """`series_spectrum` of each (time, flux, error) in a mapping, as from `read_light_curves`.

    A bad curve does not stop the rest: it gives a warning, and is listed in `failures`.

    Parameters
    ----------
    {call}
    {series}
    {work}

    Examples
    --------
    >>> import numpy as np, sphmexhat as smh
    >>> rng = np.random.default_rng(0)
    >>> time = np.sort(rng.uniform(0, 100, 500))
    >>> flux = np.sin(2 * np.pi * 0.1 * time) + rng.normal(0, 0.1, 500)
    >>> list(smh.series_spectra({"g": (time, flux), "r": (time, 2 * flux)}, k=0.1))
    ['g', 'r']
    """
    options = options_in(locals(), "curves", "progress")
    spectra, failures = {}, {}
    for label in bar(progress, "curves", iterable=curves, unit="curve"):
        try:
            spectra[str(label)] = series_spectrum(*curves[label], **options)
        except InputError as error:
            failures[str(label)] = str(error)
    if not spectra:
        cause = next(iter(failures.values()), "there are none")
        raise InputError(f"no curve could be measured: {cause}")
    for label, cause in failures.items():
        warn(f"{label!r} is left out: {cause}")
    return Spectra(spectra, failures, "group")
