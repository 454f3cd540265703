"""The errors of a measurement: quick ones, their test, and exact ones."""

from dataclasses import replace

import numpy as np

from ..._base.arrays import Array, ratio
from ..._base.errors import warn
from ..._core.components import autos
from ..._core.covariance import mode_overlap
from ..._core.error_model import ErrorModel
from ..._core.exact_covariance import ExactCovariance
from ..._core.fiducial import DATA_STEP, TOLERANCE, rounded, with_shared_e
from ..._core.noise import Noise
from ..._core.statistic import Statistic
from ..pipeline import Pipeline, Theory
from .inferred import without_leak

_POOR_PRECISION = 0.15  # of an error bar
_POOR_WINDOWS = 0.3  # of an error bar that is itself a rough count of modes
_ALWAYS_TESTED = 2**16  # samples
_TEST_STEP = 1.0  # between the slopes of the spectra that they are tested on
_LEFT_ALONE = 0.15  # the share by which quick errors may be off, if exact ones are not at hand
_DOUBTFUL = 0.25  # on larger maps: the `doubt` of a row that is tested
_AFFORDABLE = 4e7  # samples times rows, up to which exact errors are used unasked


def theory_model(
    statistic: Statistic, theory: Theory, noises: tuple[Noise, ...], masked: bool
) -> ErrorModel:
    """The entries of a model of errors that a theory gives: its spectra, unless they are zero.

    A theory of a cross-spectrum says nothing of either map's own power.
    """
    components = statistic.components
    model = statistic.theory_model(theory.values, noises, masked)
    given = components.expand(theory.given) & components.reported & theory.values.any()
    autos(given)[:] &= autos(model.spectra).any(axis=1)
    return replace(model, from_theory=given)


def rests_on(
    statistic: Statistic, data: ErrorModel, theory: Theory | None, trusted: Array, masked: bool
) -> ErrorModel:
    """The data's model, with the entries [output, output] in which a theory is `trusted`."""
    if theory is None or not trusted.any():
        return data
    model = theory_model(statistic, theory, data.noises, masked)
    if not (masked or statistic.decoupled):  # whatever E has leaked into B scatters too
        is_b = [output.part == 1 for output in statistic.components.outputs]
        autos(model.power)[is_b] = np.fmax(autos(model.power), autos(data.power))[is_b]
    return data.replaced(replace(model, from_theory=model.from_theory & trusted))


def quick_model(
    pipeline: Pipeline, data: ErrorModel, theory: Theory | None, trusted: Array
) -> ErrorModel:
    """What quick errors rest on. Two small maps are tested with the power that the mask adds to
    each, so the theory of their cross-spectrum must have that too.
    """
    is_small = pipeline.tests_errors and pipeline.geometry.weights.size <= _ALWAYS_TESTED
    masked = pipeline.cross and is_small and not pipeline.statistic.decoupled
    return rests_on(pipeline.statistic, data, theory, trusted, masked)


def fiducial_of(statistic: Statistic, model: ErrorModel, step: float = DATA_STEP) -> ErrorModel:
    """The model itself if it is all a theory's, and otherwise one that similar data share."""
    if model.from_theory.all():
        return model
    fiducial, kept = rounded(statistic, model, step), autos(model.from_theory)
    autos(fiducial.spectra)[kept] = np.abs(autos(model.spectra)[kept])
    return with_shared_e(statistic, fiducial, model)


def exact_covariance(
    pipeline: Pipeline,
    data: ErrorModel,
    theory: Theory | None,
    trusted: Array,
    shapes: Array | None = None,
) -> Array:
    """The exact covariance of the plain power.

    `shapes` are the observed spectra of a theory that is near the data but sets no errors.
    """
    statistic = pipeline.statistic
    model = fiducial = rests_on(statistic, data, theory, trusted, True)
    if shapes is not None:
        model = replace(data, spectra=shapes)
        fiducial = replace(model, from_theory=~data.from_theory)
    elif not model.from_theory.all():
        model = rests_on(statistic, without_leak(statistic, data), theory, trusted, True)
        fiducial = fiducial_of(statistic, model)
    found = pipeline.exact_errors.near(model, fiducial)
    warn_if_imprecise(found)
    return found.matrix


def _doubts(statistic: Statistic, model: ErrorModel) -> Array:
    """For each power, how much it needs a test. On a small map that is the same for all."""
    is_own = np.repeat([i == j for i, j in statistic.components.pairs], statistic.k.size)
    if statistic.bank.diagonal and all(noise.variance.size == 1 for noise in model.noises):
        return np.zeros(is_own.size)
    if statistic.geometry.weights.size <= _ALWAYS_TESTED:
        return 1.0 * (statistic.reliable & (is_own | model.from_theory.all()))
    return np.nan_to_num(statistic.doubt(model)) * (statistic.reliable & is_own)


def _tested(pipeline: Pipeline, model: ErrorModel) -> tuple[Array, Array]:
    """[output, output, row]: the exact errors over the quick ones, and the precision of that.

    Both are NaN where they were not measured. Without a theory each field is tested alone, so that
    more maps can share the work.
    """
    parts = [(pipeline, model, list(range(len(model.power))))]
    if len(pipeline.fields) > 1 and (len(pipeline.maps) > 1 or not model.from_theory.all()):
        each = enumerate(pipeline.components.by_field)
        parts = [(pipeline.each_field[field], model.of(own, [field]), own) for field, own in each]
    result = np.full((2, *model.power.shape), np.nan)
    doubts = [_doubts(part.statistic, own) for part, own, _ in parts]
    chosen = [one > _DOUBTFUL for one in doubts]
    if pipeline.geometry.weights.size > _ALWAYS_TESTED:  # only the worst field's first and worst
        worst = int(np.argmax([one.max() for one in doubts]))
        two = np.isin(
            np.arange(chosen[worst].size), [chosen[worst].argmax(), doubts[worst].argmax()]
        )
        parts, chosen = [parts[worst]], [chosen[worst] & two]
    for (part, own, outputs), rows in zip(parts, chosen, strict=True):
        if rows.any():
            fiducial = fiducial_of(part.statistic, own, _TEST_STEP)
            found = np.array(part.exact_errors.over_quick(fiducial, rows))
            found[:, ~(rows & (found[0] > 0))] = np.nan
            i, j = np.array(outputs)[np.transpose(part.components.pairs)]
            result[:, i, j] = result[:, j, i] = found.reshape(2, len(i), -1)
    return result[0], result[1]


def _warn_of_quick_errors(pipeline: Pipeline, factors: Array, precision: Array) -> None:
    off = np.nan_to_num(np.abs(factors - 1) - precision)
    i, j, row = np.unravel_index(off.argmax(), off.shape)
    if off[i, j, row] > _LEFT_ALONE:
        factor, components = factors[i, j, row], pipeline.components
        how = f"{factor:.2g} times too small" if factor > 1 else f"{1 / factor:.2g} times too large"
        name = components.name(i, j) if len(components.pairs) > 1 else "the power"
        field = pipeline.fields[components.outputs[i].field]
        leaks = (
            name == "BB"
            and pipeline.statistic.decoupled
            and vars(field.geometry)["e_over_b"] is None
        )
        warn(
            f"the quick error of {name}{f' of {field.name}' * (len(pipeline.maps) > 1)} at l = "
            f"{pipeline.statistic.k[row]:.0f} is {how}, as measured under this mask: ask for "
            "exact_errors=True (--exact-errors)"
            + "; where E leaks into B, pure_b=True (--pure-b) makes the errors smaller"
            * leaks
        )


def quick_covariance(
    pipeline: Pipeline, model: ErrorModel, masked_spectra: Array | None = None
) -> Array | None:
    """The covariance by counting modes, once a few draws of the exact one have been compared.

    Where the two differ, a small map's filters take the measured errors, and bands ask for the
    exact covariance by giving None, if that is cheap; so do filters that templates put far off.
    Otherwise a warning tells of it.
    """
    statistic, size = pipeline.statistic, pipeline.geometry.weights.size
    if not pipeline.tests_errors:
        return statistic.counted_covariance(model, masked_spectra)
    factors, precision = _tested(pipeline, model)
    if statistic.decoupled and pipeline.k.size * size <= _AFFORDABLE:
        return (
            None if (np.abs(factors - 1) > TOLERANCE).any() else statistic.counted_covariance(model)
        )
    covariance = statistic.counted_covariance(model, masked_spectra)
    if statistic.decoupled or size > _ALWAYS_TESTED:
        _warn_of_quick_errors(pipeline, factors, precision)
        return covariance
    # The chance fit of a template scatters through a few modes, which the test knows poorly.
    has_templates = any(one.templates for one in statistic.bank.geometries)
    if has_templates and (factors > 1 + 3 * TOLERANCE).any():
        return None
    root = np.sqrt(np.nan_to_num(autos(factors), nan=1))
    factors = statistic.flat(np.where(np.isnan(factors), root[:, None] * root, factors))
    # A factor near 1 is no better known than the quick errors, so it fades in.
    factors **= np.interp(np.abs(np.log(factors)), (TOLERANCE, 3 * TOLERANCE), (0, 1))
    return covariance * factors * factors[:, None]


def warn_if_imprecise(found: ExactCovariance) -> None:
    if (worst := np.nanmax(found.precision, initial=0)) > _POOR_PRECISION:
        warn(
            f"a few modes rule the scatter, so the exact errors are themselves uncertain by up to "
            f"{worst:.0%}: for better ones, use the estimator's covariance(precision=)"
        )


def warn_of_rough_windows(statistic: Statistic, model: Array) -> None:
    """For the prediction of one spectrum, which has no errors to carry the windows' own."""
    if len(statistic.components.pairs) > 1 or not (own := statistic.window_error(model)).any():
        return
    multiplicity = statistic.geometry.multiplicity
    parts = np.abs(statistic.windows.dense(1) * model)
    scatter = mode_overlap(parts / multiplicity, multiplicity, statistic.volume).diagonal()
    share = ratio(own, parts.sum(axis=1) * np.sqrt(scatter), 0)
    if (worst := np.nanmax(share, initial=0)) > _POOR_WINDOWS:
        warn(
            f"for this model, the windows' own error is up to about {worst:.1f} of an error bar: "
            "window_precision(model) gives it, and windows(precision=) lowers it"
        )
