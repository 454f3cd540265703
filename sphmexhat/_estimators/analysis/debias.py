"""Removing the mask's bias, and replacing the quick errors by exact ones."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.arrays import Array, ratio
from ..._base.errors import InputError, warn
from ..._base.types import ModelLike
from ..._core import smooth_spectra
from ..._core.inference import infer
from ..._core.statistic import Statistic
from ..._io.results import plain
from ..._results.spectrum import Spectrum, known_unit
from ..pipeline import Pipeline
from .covariance import ModelErrors, warn_if_imprecise

_INFERRED_STEP = 0.5  # of the slopes of an inferred model's anchor
_MOST_WINDOW_ERROR = 0.15  # of an error bar


@dataclass(frozen=True)
class _Model:
    values: Array
    changes: Array | None = None
    """[column, node]: the derivatives of an inferred model by its parameters."""
    response: Array | None = None
    """[node, row]: those of the parameters by the power."""


def _guesses(statistic: Statistic, spectrum: Spectrum) -> list[Array | None]:
    """For each source, its spectrum on every mode, if the masked map's own spectrum shows it."""
    geometry, guesses = statistic.geometry, []
    summaries = np.atleast_2d(np.array(spectrum.meta.get("masked_spectrum", [0]), float))
    for i, output in enumerate(statistic.components.outputs[: len(statistic.components.sources)]):
        guess = None
        if summaries.any() and not output.part and summaries[i].any():  # E's leak hides B
            operator = statistic.bank.filters[output.field]
            observed = smooth_spectra.decoupled(
                operator.geometry, summaries[i], operator.analysed_mask
            )
            variance = geometry.multiplicity * observed
            # In a very steep spectrum, leakage from the lowest modes hides all the others.
            if variance[:10].sum() < 0.75 * variance.sum():
                guess = observed / np.maximum(statistic.beams[i, i], 1e-30)
        guesses.append(guess)
    return guesses


def _inferred(statistic: Statistic, spectrum: Spectrum, windows: Array) -> _Model:
    """A smooth model that explains the measurement. Its TE and the like are zero."""
    geometry = statistic.geometry
    power = np.maximum(np.abs(spectrum.power), spectrum.error)
    use = statistic.is_auto & (power > 0) & np.isfinite(windows).all(axis=1)
    use = use & spectrum.reliable if (use & spectrum.reliable).any() else use
    values = np.zeros(windows.shape[1])
    if not use.any():
        return _Model(values)
    sources, own = np.unique(np.flatnonzero(use) // statistic.k.size, return_inverse=True)
    guesses = [guess for i, guess in enumerate(_guesses(statistic, spectrum)) if i in sources]
    rows = np.abs(windows[use].reshape(use.sum(), -1, geometry.modes.size)[:, sources])
    found = infer(geometry, rows, power[use], spectrum.error[use], own, guesses)
    changes = np.zeros((values.size, len(found.response)))
    values.reshape(-1, geometry.modes.size)[sources] = found.spectra
    changes.reshape(-1, *found.changes.shape[1:])[sources] = found.changes
    response = np.zeros((len(found.response), use.size))
    response[:, use] = found.response * (spectrum.power > spectrum.error)[use]
    if guesses[0] is None:
        beyond = np.resize(np.maximum(geometry.modes / (2 * spectrum.k[use].max()), 1), values.size)
        doubt = ratio(windows @ (values * (1 - beyond**-2)), windows @ values, 0)
        if (use & (doubt > np.maximum(ratio(spectrum.error, power), 0.02))).any():
            warn(
                f"up to {doubt[use].max():.0%} of the power leaks in from scales narrower than any "
                "measured, and was extrapolated: add narrower scales, or give a theory"
            )
    return _Model(values, changes, response)


def _mixing(statistic: Statistic, windows: Array, model: Array) -> Array:
    """[row, row]: how much each spectrum at a scale adds to each that is measured there.

    Every spectrum is given a positive shape, the geometric mean of its sources' own, so that
    nothing is divided by a TE or EB, which may vanish.
    """
    components, size = statistic.components, statistic.k.size
    own = np.abs(model.reshape(len(components.source_pairs), -1)[: len(components.sources)])
    own = np.array([one if one.any() else own[i - 1] for i, one in enumerate(own)])  # B follows E
    shapes = np.array([np.sqrt(own[a]) * np.sqrt(own[b]) for a, b in components.source_pairs])
    masked, unmasked = (
        np.einsum("psql,ql->psq", matrix.reshape(-1, size, *shapes.shape), shapes)
        for matrix in (windows, statistic.passband)
    )
    spectra = [components.spectrum_of(*pair) for pair in components.pairs]
    result = np.zeros((len(spectra), size, len(spectra), size))
    for p, q in np.ndindex(len(spectra), len(spectra)):
        # Between two maps TE and ET measure one spectrum: each pair takes it in its own order.
        swapped = p >= len(shapes) and spectra.count(spectra[q]) > 1
        if (q >= len(shapes)) == swapped:
            share = ratio(masked[p, :, spectra[q]], unmasked[q, :, spectra[q]], p == q)
            result[p, :, q] = np.diag(np.where(np.isfinite(share), share, p == q))
    return result.reshape(len(windows), -1)


def _matched(model: Array, spectrum: Spectrum, statistic: Statistic, windows: Array) -> Array:
    """A model that was given only for its shape, at the data's level to a power of 2."""
    use = statistic.is_auto & (spectrum.power > 2 * spectrum.error) & (windows @ model > 0)
    if not use.any():
        return model
    return np.ldexp(model, round(np.median(np.log2(spectrum.power[use] / (windows @ model)[use]))))


def _misses(spectrum: Spectrum, statistic: Statistic, model: Array) -> bool:
    """Whether a `_matched` model is empty, or plainly off by a factor of 3 in some spectrum."""
    if len(statistic.components.sources) == 1:
        return not model.any()
    pair = np.array([spectrum.power, statistic.windows @ model])
    off = pair.max(axis=0) > 3 * (pair.min(axis=0).clip(0) + spectrum.error)
    return not model.any() or bool((off & statistic.is_auto & spectrum.reliable).any())


class _Correction:
    """A spectrum's model, given or inferred, and its exact covariance."""

    def __init__(self, pipeline: Pipeline, spectrum: Spectrum, theory: ModelLike | None) -> None:
        errors = ModelErrors(pipeline.that_measured(spectrum), spectrum)
        self.statistic, self.windows = statistic, windows = errors.statistic, errors.windows
        level: Array | None = np.where(statistic.is_auto, spectrum.power.clip(0), spectrum.power)
        if theory is None:
            self.model = _inferred(statistic, spectrum, windows)
            anchor = errors.anchor(self.model.values, _INFERRED_STEP)
        else:
            anchor = errors.pipeline.model(theory, known_unit(spectrum), windows)
            # The errors rest on a theory only if the measurement's did, and on the same one.
            same = spectrum.theory is not None and np.allclose(
                statistic.passband @ anchor, spectrum.theory, 1e-6, 0
            )
            if same and spectrum.meta["errors_from"] == "theory":
                level = None
            else:
                anchor = _matched(anchor, spectrum, statistic, windows)
            self.model = _Model(anchor)
        shape = self.model.values
        if theory is not None and level is not None and _misses(spectrum, statistic, anchor):
            # One amplitude cannot bring such a theory to the data, so the errors use their shapes.
            shape = _inferred(statistic, spectrum, windows).values
            anchor = errors.anchor(shape, _INFERRED_STEP)
        found = errors.exact(shape, anchor, level)
        warn_if_imprecise(found)
        self.covariance = found.matrix
        self.meta = {
            **spectrum.meta,
            "errors": "exact",
            "errors_from": "theory" if level is None else "data",
        }


def with_exact_errors(pipeline: Pipeline, spectrum: Spectrum, theory: ModelLike | None) -> Spectrum:
    """A plain spectrum, with the exact covariance in place of the quick one."""
    found = _Correction(pipeline, spectrum, theory)
    return replace(spectrum, covariance=found.covariance, meta=found.meta)


def debias(pipeline: Pipeline, spectrum: Spectrum, theory: ModelLike | None) -> Spectrum:
    """See `Estimator.debias`.

    The result is theory + R^-1 (power - expected), with R the `_mixing`. For one positive
    spectrum, that is the power times theory / expected.
    """
    if isinstance(spectrum, Spectrum) and spectrum.bias is not None:
        raise InputError("this spectrum is already debiased or corrected: pass the original")
    if pipeline.that_measured(spectrum).statistic().decoupled:
        return replace(spectrum, meta={**spectrum.meta, "debiased": True})
    found = _Correction(pipeline, spectrum, theory)
    statistic, windows, model = found.statistic, np.nan_to_num(found.windows), found.model
    mixing = _mixing(statistic, found.windows, model.values)
    unmixing, known = np.linalg.inv(mixing), np.isfinite(spectrum.power)
    remainder = statistic.passband - unmixing @ windows
    power = unmixing @ np.nan_to_num(spectrum.power) + remainder @ model.values
    jacobian = unmixing
    if model.changes is not None:  # an inferred model follows the data, and so do the results
        jacobian = unmixing + remainder @ model.changes @ model.response
    covariance = jacobian @ np.nan_to_num(found.covariance) @ jacobian.T
    blur = unmixing * np.nan_to_num(statistic.window_error(model.values))
    blur = blur @ blur.T
    share = np.sqrt(ratio(blur.diagonal(), covariance.diagonal(), 0))
    if (worst := share[spectrum.reliable].max(initial=0)) > _MOST_WINDOW_ERROR:
        warn(
            f"the windows' own error is up to {worst:.2f} of an error bar, and is added to the "
            "errors: to lower it, call the estimator's windows(precision=) before debias"
        )
    meta = {**found.meta, "debiased": True, "window_error": plain(share)}
    if len(statistic.components.pairs) > 1:
        meta["plain_power"] = plain(spectrum.power)
    return replace(
        spectrum,
        power=np.where(known, power, np.nan),
        covariance=np.where(np.outer(known, known), covariance + blur, np.nan),
        bias=mixing.diagonal(),
        meta=meta,
    )
