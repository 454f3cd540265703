"""Many light curves in one call."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from .._base.errors import InputError, warn
from .._base.progress import bar
from .._results.collection import Spectra
from .series import SeriesOptions, series_spectrum


def series_spectra(
    curves: Mapping[Any, Sequence[Any]], **options: Unpack[SeriesOptions]
) -> Spectra:
    """`series_spectrum` of each (time, flux, error) in a mapping, as from `read_light_curves`.

    A bad curve does not stop the rest: it gives a warning, and is listed in `failures`.
    """
    spectra, failures = {}, {}
    for label in bar(options.pop("progress", False), "curves", iterable=curves, unit="curve"):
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
