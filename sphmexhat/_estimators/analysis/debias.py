"""Removing the mask's bias, and giving exact errors."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Array, ratio
from ..._base.errors import InputError, warn
from ..._base.types import ModelLike
from ..._core.components import Pair, autos
from ..._core.fiducial import is_near
from ..._core.statistic import Statistic, over_beam
from ..._core.windows import Windows
from ..._io.results import plain
from ..._results.origin import Blocks, Correction
from ..._results.spectrum import Spectrum
from ..pipeline import Pipeline, Theory
from .covariance import exact_covariance
from .inferred import Shapes, shapes_of
from .recall import Recalled, recall

_MOST_WINDOW_ERROR = 0.15  # of an error bar


def labelled(pipeline: Pipeline, windows: Windows) -> tuple[Blocks, ...]:
    """As a result holds them: by the true spectrum's label, with each spectrum's own first."""
    components, labels = pipeline.components, pipeline.model_labels
    return tuple(
        {labels[i]: own[i] for i in (components.spectrum_of(*pair), *own)}
        for pair, own in zip(components.pairs, windows.blocks, strict=True)
    )


class _Group(NamedTuple):
    """The spectra between two fields, which the mask mixes among themselves alone."""

    fields: Pair
    places: list[int]
    pairs: list[Pair]
    masked: Array
    """[pair, row, pair, mode], on observed spectra."""
    unmasked: Array


def _groups(statistic: Statistic) -> Iterator[_Group]:
    components, shape = statistic.components, (statistic.k.size, statistic.geometry.modes.size)
    fields = [tuple(components.outputs[i].field for i in pair) for pair in components.pairs]
    for a, b in dict.fromkeys(fields):
        places = [place for place, own in enumerate(fields) if own == (a, b)]
        pairs = [components.pairs[place] for place in places]
        masked, unmasked = np.zeros((2, len(pairs), shape[0], len(pairs), shape[1]))
        for p, pair in enumerate(pairs):
            unmasked[p, :, p] = over_beam(statistic.unmasked_response(*pair), statistic.beams[pair])
            for true, block in statistic.response(*pair):
                masked[p, :, pairs.index((min(true), max(true)))] += block
        yield _Group((a, b), places, pairs, masked, unmasked)


def _mixing(statistic: Statistic, group: _Group, spectra: Array) -> Array:
    """[row, pair, pair]: how much each spectrum at a scale adds to each that is measured there.

    Every spectrum is given a positive shape, the geometric mean of those like TT, EE or BB, so
    that nothing is divided by a TE or EB, which may vanish.
    """
    first, second = (statistic.components.by_field[field] for field in group.fields)
    shapes = {}
    for own, partners in ((first, second), (second, first)):
        last = np.zeros(1)  # B follows E
        for i, j in zip(own, partners if len(own) == len(partners) else own, strict=True):
            shapes[i] = last = next((x for x in (spectra[i, j], spectra[i, i]) if x.any()), last)
    positive = [np.sqrt(np.abs(shapes[i])) * np.sqrt(np.abs(shapes[j])) for i, j in group.pairs]
    positive = [np.broadcast_to(x, spectra.shape[-1]) for x in positive]
    masked = np.einsum("psql,ql->spq", group.masked, positive)
    mixing = ratio(masked, np.einsum("qsql,ql->sq", group.unmasked, positive)[:, None])
    same = np.eye(len(positive))
    return np.where(np.isfinite(mixing) & ((mixing > 0) | (same == 0)), mixing, same)


def _matched(recalled: Recalled, spectrum: Spectrum, theory: Theory) -> tuple[Array, Array]:
    """A theory's observed spectra, and the entries [output, output] on which the errors rest.

    They do only if the measurement's did, and on the same theory. Any other is given for its
    shape, and is brought to the data's level.
    """
    statistic, gathered = recalled.pipeline.statistic, recalled.gathered
    filtered, trusted = gathered(statistic.passband @ theory.values), recalled.origin.from_theory
    same = spectrum.theory is not None and np.allclose(
        filtered, np.nan_to_num(spectrum.theory), 1e-6, 0
    )
    spectra = statistic.observed(theory.values)
    if same and trusted.any():
        return spectra, trusted
    use = (
        (gathered(statistic.is_auto) > 0)
        & (np.abs(spectrum.power) > 2 * spectrum.error)
        & (filtered != 0)
    )
    factor = np.median(spectrum.power[use] / filtered[use]) if use.any() else 1
    factor = np.sign(factor) * 2 ** np.round(
        np.log2(abs(factor) or 1)
    )  # so that maps share the work
    return spectra * factor, np.zeros_like(trusted)


def _shapes(recalled: Recalled, group: _Group) -> Shapes | None:
    statistic, (a, b) = recalled.pipeline.statistic, group.fields
    if statistic.bank.spins[a] != statistic.bank.spins[b]:
        return None
    found = shapes_of(statistic, recalled.data, recalled.origin, a, b)
    if found.extrapolated:
        warn(
            f"up to {found.extrapolated:.0%} of the power leaks in from scales narrower than any "
            "measured, and was extrapolated: add narrower scales, or give a theory"
        )
    elif found.swamped:
        warn(
            f"at {found.swamped} of the scales, most of the power leaks in from far narrower ones"
            f"{' or from E' * (len(found.pairs) > 1)}, so what is left there is a guess: "
            "give a theory, or on the sky use bands="
        )
    return found


def _correction(recalled: Recalled, spectra: Array, given: Array) -> tuple[Correction, Array]:
    """What debiases the power, and its derivative [row, row] by the power.

    `spectra` [output, output, mode] are right where they are `given`, and are inferred elsewhere.
    """
    statistic = recalled.pipeline.statistic
    count, size = len(statistic.components.pairs), statistic.k.size
    matrix, offset = np.zeros((size, count, count)), np.zeros((count, size))
    jacobian = np.zeros((count, size, count, size))
    for group in _groups(statistic):
        shapes = None if given[group.pairs[0]] else _shapes(recalled, group)
        if shapes is not None:
            i, j = np.transpose(shapes.pairs)
            spectra[i, j] = spectra[j, i] = shapes.spectra
        unmixing = np.linalg.inv(_mixing(statistic, group, spectra))
        remainder = group.unmasked - np.einsum(
            "spq,qsrl->psrl", unmixing, np.nan_to_num(group.masked)
        )
        matrix[np.ix_(range(size), group.places, group.places)] = unmixing
        offset[group.places] = np.tensordot(remainder, [spectra[pair] for pair in group.pairs])
        block = np.einsum("spq,st->psqt", unmixing, np.eye(size))
        if shapes is not None and shapes.changes is not None:  # the model follows the data
            like = [group.pairs.index(pair) for pair in shapes.pairs]
            followed = np.tensordot(remainder[:, :, like], shapes.changes)
            block[:, :, like] += followed.reshape(*block.shape[:2], len(like), size)
        jacobian[np.ix_(group.places, range(size), group.places, range(size))] = block
    offset = offset.ravel() - Correction(matrix, offset).applied(recalled.beyond)
    return Correction(matrix, offset), jacobian.reshape(count * size, -1)


def _debiased_windows(pipeline: Pipeline, correction: Correction) -> Windows:
    """For a spectrum like TE, whose bias is subtracted and not divided out, they are the bands'."""
    statistic, outputs = pipeline.statistic, pipeline.components.outputs
    return Windows.summed(
        (
            (true, correction.matrix[:, p, q, None] * block)
            for q in np.flatnonzero(correction.matrix[:, p].any(axis=0))
            for true, block in statistic.windows.blocks[q].items()
        )
        if outputs[i].letter == outputs[j].letter
        else statistic.passband.blocks[p].items()
        for p, (i, j) in enumerate(pipeline.components.pairs)
    )


def debias(
    pipeline: Pipeline,
    spectrum: Spectrum,
    model: ModelLike | None,
    noise: Any = None,
    other_noise: Any = None,
    *,
    is_own: bool = False,
) -> Spectrum:
    """See `Estimator.debias`. `is_own` says that this very pipeline has just measured it.

    The result is theory + R^-1 (power - expected), with R the `_mixing`. For one positive
    spectrum, that is the power times theory / expected.
    """
    if isinstance(spectrum, Spectrum) and spectrum.bias is not None and spectrum.edges is None:
        raise InputError("this spectrum is already debiased or corrected: pass the original")
    if is_own and spectrum.origin is not None:
        recalled = Recalled(pipeline, spectrum.origin, spectrum.origin.data).with_beyond()
    else:
        recalled = recall(pipeline, spectrum, noise, other_noise)
    pipeline, origin, data = recalled
    rows = recalled.gathered(np.arange(pipeline.k.size)).astype(int)
    statistic, components = pipeline.statistic, pipeline.components
    spectra = (
        data.spectra.copy()
        if statistic.decoupled
        else data.spectra * np.eye(len(data.spectra))[..., None]
    )
    theory, trusted = None, np.zeros_like(origin.from_theory)
    given = trusted
    if model is not None:
        theory = pipeline.theory(model, origin.model_units(pipeline), statistic.windows)
        observed, trusted = _matched(recalled, spectrum, theory)
        given = components.expand(theory.given & theory.values.any()) & components.reported
        spectra[given] = observed[given]
    correction, jacobian = _correction(recalled, spectra, given)
    measured = statistic.flat(data.power)
    if origin.correction is None:
        measured[rows] = spectrum.power
    known = np.isfinite(measured[rows])
    near = given.all() and not (trusted.any() or statistic.decoupled)
    near = near and is_near(statistic, data, spectra).all()
    covariance = exact_covariance(pipeline, data, theory, trusted, spectra if near else None)
    covariance = jacobian[rows] @ np.nan_to_num(covariance) @ jacobian[rows].T
    true = statistic.unbeamed(spectra)
    window_error = correction.applied(np.diag(np.nan_to_num(statistic.window_error(true))))[rows]
    window_error = window_error @ window_error.T
    share = np.sqrt(ratio(window_error.diagonal(), covariance.diagonal(), 0))
    if (worst := share[spectrum.reliable].max(initial=0)) > _MOST_WINDOW_ERROR:
        warn(
            f"the windows' own error is up to {worst:.2f} of an error bar, and is added to the "
            "errors: to lower it, call the estimator's windows(precision=) before debias"
        )
    meta = {**spectrum.meta, "debiased": True, "errors": "exact", "window_error": plain(share)}
    meta["errors_from"] = "theory" if trusted.any() else "data"
    if len(components.pairs) > 1:
        meta["plain_power"] = plain(measured[rows])
    origin = replace(
        origin,
        correction=correction,
        from_theory=trusted,
        is_exact=True,
        data=replace(data, beyond=None),
        noise_is_unknown=False,
    )
    expected = spectrum.expected
    if statistic.decoupled:
        windows = _debiased_windows(pipeline, correction)
        blocks = labelled(pipeline, windows)
        origin = origin.with_windows(
            [blocks[components.pairs.index(pair)] for pair in origin.pairs]
        )
        if origin.expected is not None and expected is not None:
            expected = correction(origin.expected)[rows] + 0 * expected  # NaN where none was given
    return replace(
        spectrum,
        power=np.where(known, correction(np.nan_to_num(measured))[rows], np.nan),
        covariance=np.where(np.outer(known, known), covariance + window_error, np.nan),
        bias=autos(np.linalg.inv(correction.matrix).transpose(1, 2, 0)).ravel()[rows],
        meta=meta,
        expected=expected,
        origin=origin,
    )
