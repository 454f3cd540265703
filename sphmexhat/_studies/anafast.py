"""The usual quick estimate, for comparison."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from .._base import healpix
from .._base.arrays import Array, dot, ratio
from .._base.errors import InputError, silenced, warn
from .._base.samples import Samples, as_samples, is_path
from .._base.skymap import SkyMap
from .._base.types import (
    AngleLike,
    MapLike,
    ModelLike,
    NoiseLike,
    PolModelLike,
    PolNoiseLike,
    SizeLike,
    StokesLike,
    UnitLike,
)
from .._core.components import NAMES, Pair, parts
from .._core.operator import Prepared
from .._core.statistic import Statistic
from .._estimators.analysis.measure import measure
from .._estimators.options import ONE_OFF_CACHE, documented, options_in
from .._estimators.sky.description import checked_stokes
from .._estimators.sky.pipeline import SkyPipeline
from .._estimators.sky.pol_inputs import load_stokes
from .._estimators.sky.polarised import PolEstimator, load_pol_inputs, pol_one_off
from .._estimators.sky.scalar import SkyEstimator, load_inputs, one_off
from .._io.maps.stokes import Stokes
from .._io.results import plain
from .._io.spectra import load_nl, load_spectra
from .._results.polarisation import PolSpectra
from .._results.spectrum import Spectrum, known_unit
from .source import POLARISED, drop

_MOST_MISSING = 1e-3  # share of a filter that may lie beyond the end of a user's anafast
_MOST_APART = 0.1  # relative difference between a user's anafast and ours
_NEGLIGIBLE = 0.1  # share of two fields' power, below which a spectrum is not judged by its own


@documented
def compare_anafast(
    sky: MapLike | StokesLike,
    mask: MapLike | None = None,
    *,
    anafast: MapLike | PolModelLike | None = None,
    stokes: Literal["IQU", "QU"] | None = None,
    pol_mask: MapLike | None = None,
    convention: Literal["cosmo", "iau"] | None = None,
    purity: float = 0,
    pure_b: bool | PolModelLike = False,
    other: MapLike | StokesLike | None = None,
    noise: NoiseLike | PolNoiseLike | None = None,
    other_noise: NoiseLike | PolNoiseLike | None = None,
    theory: ModelLike | PolModelLike | None = None,
    debias: bool = False,
    exact_errors: bool = False,
    nside: int | None = None,
    sigma: AngleLike | None = None,
    ell: ArrayLike | None = None,
    bands: int | ArrayLike | None = None,
    fwhm: AngleLike | None = None,
    beam: MapLike | None = None,
    other_fwhm: AngleLike | None = None,
    other_beam: MapLike | None = None,
    pixwin: bool = True,
    nest: bool | None = None,
    unit: UnitLike | None = None,
    remove_dipole: bool = False,
    templates: Sequence[MapLike] | MapLike | None = None,
    epsilon: float = 1e-3,
    iter: int = 0,
    engine: Literal["fast", "healpy"] = "fast",
    threads: int | None = None,
    cache: SizeLike | None = ONE_OFF_CACHE,
    progress: bool = False,
) -> Any:
    """`sky_spectrum` or `pol_spectra`, with `healpy.anafast` through the same filters or bands.

    Each `Spectrum` has that as its `anafast`. anafast sees the masked map without its mean (and
    dipole, with `remove_dipole`), and is divided by the mean product of the weights, which is
    f_sky for a mask of 0 and 1.

    Parameters
    ----------
    sky
        One map, which gives a `Spectrum`; or I, Q and U, or Q and U, which give `PolSpectra`.
    anafast
        Your own `healpy.anafast(sky * mask)`, as an array or a path, in place of that. It is
        in the map's own unit squared, with the beam in it, and not yet divided by f_sky. For
        polarisation it has healpy's rows TT, EE, BB, TE, EB and TB, or is a dictionary of them.
    stokes
        "IQU" or "QU", to read those from the one file that `sky` names.
    pol_mask, convention, purity, pure_b
        As in `pol_spectra`, which also says what the options below are for polarisation.
    {call}
    {sky}
    {work}

    Examples
    --------
    >>> import sphmexhat as smh
    >>> cl, mask = smh.planck_cl(), smh.masks.latitude_cut(32, "15deg")
    >>> sky = smh.simulate_sky(cl, 32, fwhm="2deg")
    >>> spec = smh.compare_anafast(sky, mask, ell=[10, 30], fwhm="2deg")
    >>> (spec.anafast / spec.cl).round(1)
    array([1., 1.])
    """
    options = options_in(locals(), "sky", "mask", "anafast", "stokes")
    if stokes is not None or _are_rows(sky) or (is_path(sky) and _are_rows(anafast)):
        if options.pop("engine") != "fast":
            raise InputError("the healpy engine is for one scalar map: leave out engine")
        return polarised_with_anafast(_chosen(sky, stokes, nest), mask, options, anafast)[1]
    remedy = "is for polarisation: give I, Q and U as rows, or a file with stokes='IQU'"
    drop(options, POLARISED, remedy)
    loaded, weights = load_inputs(cast(MapLike, sky), mask, options)
    return with_anafast(*one_off(loaded, weights, options), users_anafast(anafast, weights))


def _are_rows(given: Any) -> bool:
    """Whether these are several maps or spectra, and not the numbers of one."""
    if isinstance(given, list | tuple):
        return len(given) > 1 and not isinstance(given[0], Real)
    shape = getattr(given, "shape", ())
    return isinstance(given, Mapping) or (len(shape) == 2 and min(shape) > 1)


def _chosen(sky: Any, stokes: str | None, nest: bool | None) -> Stokes:
    maps = load_stokes(sky, nest, "the map")
    if stokes is not None and checked_stokes(stokes) == "QU":
        return replace(maps, i=None)
    if stokes is not None and maps.i is None:
        raise InputError("the map has no I: give it, or ask for stokes='QU'")
    return maps


# The user's own anafast


def _peak(mask: SkyMap | None) -> float:
    return 1.0 if mask is None else float(mask.filled(False).max())


def _one_row(row: Any, weight: float) -> Samples:
    """Check a C_l from l = 0, and divide it by the product of the masks' largest weights."""
    table = row if isinstance(row, Samples) else as_samples(row, "anafast")
    if table.values.ndim != 1 or table.values.size < 3 or table.gaps is not None:
        raise InputError(
            f"anafast has shape {table.values.shape}: give one row of finite C_l from l = 0 for "
            "one map, such as healpy.anafast(sky * mask), and six rows for I, Q and U"
        )
    return replace(table, values=table.values.astype(float) / weight)


def users_anafast(anafast: Any, mask: SkyMap | None) -> dict[str, Samples] | None:
    """Read the anafast of one map, as it would be had the mask's weights a peak of 1."""
    if anafast is None:
        return None
    return {"TT": _one_row(load_nl(anafast) if is_path(anafast) else anafast, _peak(mask) ** 2)}


def _by_name(anafast: Any, has_temperature: bool) -> dict[str, Any]:
    if is_path(anafast):
        with silenced(f"{anafast}: healpy labels"):  # its rows are in anafast's order
            return load_spectra(anafast, "cl")
    if isinstance(anafast, Mapping):
        return {str(name).upper(): row for name, row in anafast.items()}
    count = len(anafast) if _are_rows(anafast) else 1
    if count == 3 and not has_temperature:
        return dict(zip(("EE", "BB", "EB"), anafast, strict=True))
    if count not in (4, 6):
        raise InputError(
            f"anafast has {count} row{'s' * (count > 1)}: give the six of healpy.anafast(iqu * "
            "mask), which are TT, EE, BB, TE, EB and TB, or a dictionary by those names"
        )
    return dict(zip(NAMES, anafast, strict=False))


def _check_reach(statistic: Statistic, windows: Array, size: int) -> None:
    if (short := windows[:, size:].sum(axis=1) > _MOST_MISSING * windows.sum(axis=1)).any():
        raise InputError(
            f"anafast stops at l = {size - 1}, short of what the scale at l = "
            f"{statistic.k[short].max():.0f} needs: run it with its default lmax of "
            f"{windows.shape[1] - 1}, or drop that scale"
        )


def _mismatch(
    pipeline: SkyPipeline, fields: Sequence[Prepared], pair: Pair, windows: Array, cl: Array
) -> float | None:
    """A user's anafast over that of these masked fields, if it is clearly another one."""
    bank, components = pipeline.bank, pipeline.components
    alms, amplitudes = bank.analysed_outputs(fields), bank.amplitudes(fields)
    sky, size = pipeline.geometry, min(len(alms[i]) for i in pair)
    reached = windows[:, size:].sum(axis=1) < 0.01 * windows.sum(axis=1)

    def power(i: int, j: int) -> Array:
        pseudo = sky.pseudo_spectrum(alms[i][:size, :size], alms[j][:size, :size])
        return windows[reached] @ pseudo * sky.mean_square_weight * amplitudes[i] * amplitudes[j]

    # A spectrum that nearly vanishes, as BB or EB may, is judged by the whole power of its fields.
    first, second = (
        sum(power(n, n) for n in components.by_field[components.outputs[i].field]) for i in pair
    )
    given, ours = windows[reached, : cl.size] @ cl, power(*pair)
    allowed = _MOST_APART * np.maximum(np.abs(ours), _NEGLIGIBLE * np.sqrt(first * second))
    if not reached.any() or np.median(ratio(np.abs(given - ours), allowed, 0)) <= 1:
        return None
    return float(np.median(ratio(given, ours, 0)))


def _warn_of_mismatch(factors: Mapping[str, float], f_sky: Mapping[str, float]) -> None:
    """Both are by spectrum, and `factors` has those that differ."""
    name, factor = next(iter(factors.items()))
    autos = [x for x in f_sky if x[0] == x[1]] or f_sky
    if all(abs(factors.get(x, 1) * f_sky[x] - 1) < _MOST_APART for x in {name, *autos}):
        cause = "it seems divided by f_sky already, or made without the mask"
    elif len(f_sky) > 1 and not np.allclose([factors.get(x, 1) for x in autos], factor, 0.3):
        cause = (
            "its rows may be in another order than TT, EE, BB, TE, EB, TB, or be made with another "
            "mask, without the mean taken out, or with U in the IAU's sign"
        )
    else:
        cause = "it may be a D_l, in another unit, or of a map with its mean or foregrounds in"
    warn(
        f"anafast{f' of {name}' * (len(f_sky) > 1)} is {factor:.3g} times that of this masked map: "
        f"{cause}. Give healpy.anafast(sky * mask) as it comes; for one of the whole sky, use the "
        "estimator's theory(cl, observed=True) (--theory FILE --theory-observed)"
    )


# The comparison


def _run_anafast(pipeline: SkyPipeline, fields: Sequence[Prepared]) -> dict[str, Array]:
    """Give `healpy.anafast` of the weighted fields, for each spectrum that is measured."""
    maps = []
    for places in pipeline.maps.values():
        rows = [
            x.astype(float) * fields[i].amplitude for i in places for x in parts(fields[i].weighted)
        ]
        maps.append(rows[0] if len(rows) == 1 else np.array([0 * rows[0], *rows][-3:]))
    result = dict(zip(NAMES, np.atleast_2d(healpix.anafast(*maps)), strict=False))
    if len(maps) > 1 and len(result) > 1:  # ET, BE and BT
        result |= zip(NAMES[6:], healpix.anafast(*maps[::-1])[3:], strict=True)
    return result


def _curves(pipeline: SkyPipeline, cls: Mapping[str, Array], theory: Any, unit: Any) -> Any:
    """What a plot draws behind the points, as a result's meta holds it."""
    names, curves = pipeline.components.model_names, {"anafast_cl": cls}
    if theory is not None:
        rows = np.split(pipeline.load_model(theory, [unit])[0].filled(np.nan), len(names))
        models = dict(zip(names, rows, strict=True))
        curves["theory_cl"] = {x[::-1]: row for x, row in models.items()} | models
    if len(names) == 1:
        return plain({key: rows["TT"] for key, rows in curves.items()})
    return plain({f"{key}s": rows for key, rows in curves.items()})


def with_anafast(
    estimator: SkyEstimator | PolEstimator,
    loaded: SkyMap | Stokes,
    call: dict[str, Any],
    given: Mapping[str, Samples] | None = None,
) -> Spectrum:
    """Measure a map, with all the rows in one `Spectrum`. anafast is run unless it is `given`."""
    other = call.pop("other", None)
    if other is not None and isinstance(loaded, SkyMap):
        other = estimator.pipeline.load(other, "other")
    samples = estimator.pipeline.load_maps(loaded, other)
    pipeline = estimator.pipeline.for_data(samples)
    statistic, components = pipeline.statistic, pipeline.components
    windows = [next(iter(blocks.values())) for blocks in statistic.observed_passband.blocks]
    for name, rows in zip(components.names, windows, strict=True):
        if given is not None and name in given:
            _check_reach(statistic, rows, given[name].values.size)
    spectrum, fields = measure(estimator.pipeline, samples, **call), pipeline.prepare(samples)
    unit, size = known_unit(spectrum), pipeline.geometry.modes.size
    if given is None:
        pseudo = _run_anafast(pipeline, fields)
    else:
        maps = loaded, loaded if other is None else other
        stated = pipeline.power_unit(*((x.q if isinstance(x, Stokes) else x).unit for x in maps))
        pseudo = {
            name: replace(row, unit=row.unit or stated).to(unit, "anafast").values[:size]
            for name, row in given.items()
        }
    power, cls, f_sky, factors = np.full((len(windows), statistic.k.size), np.nan), {}, {}, {}
    for place, (name, pair) in enumerate(zip(components.names, components.pairs, strict=True)):
        if name in pseudo:
            masks = [pipeline.bank.geometries[components.outputs[i].field].weights for i in pair]
            f_sky[name] = dot(*masks) / masks[0].size
            cls[name] = pseudo[name] / f_sky[name]
            power[place] = windows[place][:, : cls[name].size] @ cls[name]
            if (
                given
                and (off := _mismatch(pipeline, fields, pair, windows[place], pseudo[name]))
                is not None
            ):
                factors[name] = off
    if factors:
        _warn_of_mismatch(factors, f_sky)
    return replace(
        spectrum,
        anafast=power.ravel() - (0 if spectrum.noise is None else spectrum.noise),
        meta=spectrum.meta | _curves(pipeline, cls, call.get("theory"), unit),
    )


def polarised_with_anafast(
    stokes: Stokes, mask: MapLike | None, options: dict[str, Any], anafast: Any
) -> tuple[PolEstimator, PolSpectra]:
    """Do the same for Stokes maps, with the options of `pol_spectra`."""
    estimator, _, call = pol_one_off(stokes, mask, options)
    given = None
    if anafast is not None:
        with silenced(""):  # the masks have been read once already
            _, *masks = load_pol_inputs(
                stokes, mask, options["pol_mask"], options.get("nest"), False
            )
        peaks = dict(zip("TEB", map(_peak, [*masks, masks[1]]), strict=True))
        named = _by_name(anafast, estimator.pipeline.options["stokes"] == "IQU")
        names = estimator.pipeline.crossed(call.get("other") is not None).components.names
        given = {x: _one_row(named[x], peaks[x[0]] * peaks[x[1]]) for x in names if x in named}
        if not given:
            raise InputError(f"anafast has none of {', '.join(names)}: give it by those names")
    return estimator, PolSpectra(with_anafast(estimator, stokes, call, given))
