"""Smooth spectra that explain what the paper's filters measured, through their windows."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..._base.arrays import Array, ratio
from ..._core import smooth_spectra
from ..._core.components import Pair, autos
from ..._core.error_model import ErrorModel
from ..._core.inference import infer
from ..._core.statistic import Statistic
from ..._results.origin import Origin

_ROUNDS = 8
_FAR = 3  # times a filter's peak, beyond which it passes nothing without a mask


@dataclass(frozen=True)
class Shapes:
    """The observed TT of two scalar fields, or the EE and BB of two polarised ones."""

    pairs: list[Pair]
    spectra: Array
    """[pair, mode]."""
    changes: Array | None = None
    """[pair, mode, pair and row]: their derivatives by the power."""
    extrapolated: float = 0.0
    """The largest share of a power that leaks in from beyond the scales, if that is a doubt."""
    swamped: int = 0
    """The number of rows whose power is mostly a leak from far narrower scales, or from E."""


def _own_guess(statistic: Statistic, i: int, masked: Array) -> Array | None:
    """An output's observed spectrum on every mode, if the masked map's own spectrum shows it."""
    field, part, _ = statistic.components.outputs[i]
    if part or not masked.any():  # E's leak hides B
        return None
    operator = statistic.bank.filters[field]
    observed = smooth_spectra.decoupled(operator.geometry, masked, operator.analysed_mask)
    variance = statistic.geometry.multiplicity * observed
    # In a very steep spectrum, leakage from the lowest modes hides all the others.
    return None if variance[:10].sum() >= 0.75 * variance.sum() else observed


def _guess(
    statistic: Statistic, data: ErrorModel, origin: Origin, pair: Pair, sign: int
) -> Array | None:
    """The size of a true spectrum on every mode, if the masked maps' spectra show it.

    Where they hold noise, or are two, it is rougher.
    """
    a, b = (statistic.components.outputs[i].field for i in pair)
    variances = None if statistic.bank.spins[a] else origin.variances
    if origin.masked_spectra is None or not statistic.geometry.has_pseudo_spectra:
        return None
    each = [_own_guess(statistic, i, origin.masked_spectra[i]) for i in set(pair)]
    if each[0] is None or each[-1] is None:
        return None
    if data.noises:
        each = [np.abs(data.spectra[i, i]) for i in pair]
    observed = np.sqrt(cast(Array, each[0])) * np.sqrt(cast(Array, each[-1]))
    if variances is not None:
        observed = statistic.matched(sign * observed, variances, data.noises, a, b)
    return np.abs(observed) / np.maximum(np.abs(statistic.beams[pair]), 1e-30)


def shapes_of(statistic: Statistic, data: ErrorModel, origin: Origin, a: int, b: int) -> Shapes:
    """For two fields of one spin, which may be the same. Bands have theirs from the measurement."""
    by_field, geometry, size = statistic.components.by_field, statistic.geometry, statistic.k.size
    pairs = list(zip(by_field[a], by_field[b], strict=True))
    i, j = np.transpose(pairs)
    if statistic.decoupled:
        return Shapes(pairs, data.spectra[i, j])
    total = np.abs(data.power + statistic.noise_power(data.noises))
    error = np.sqrt(statistic.white_scatter * (total[i, i] * total[j, j] + total[i, j] ** 2) / 2)
    sign = -1 if a != b and np.nansum(ratio(data.power[i, j], error, 0)) < 0 else 1
    measured, error = sign * data.within[i, j].ravel(), error.ravel()
    windows: Array = np.zeros((len(pairs), size, len(pairs), geometry.modes.size))
    for rows, pair in zip(windows, pairs, strict=True):
        for true, block in statistic.response(*pair):
            if true in pairs:
                rows[:, pairs.index(true)] = np.abs(block * statistic.beams[true])
    windows = windows.reshape(-1, *windows.shape[2:])
    power = np.maximum(np.abs(measured), error)
    use = (power > 0) & np.isfinite(windows).all(axis=(1, 2))
    reliable = np.concatenate([statistic.reliable_between(*pair) for pair in pairs])
    use = use & reliable if (use & reliable).any() else use
    spectra, changes = np.zeros(windows.shape[1:]), np.zeros((*windows.shape[1:], use.size))
    if not use.any():
        return Shapes(pairs, spectra)
    places, own = np.unique(np.flatnonzero(use) // size, return_inverse=True)
    guesses = [_guess(statistic, data, origin, pairs[n], sign) for n in places]
    is_sure = a == b and not data.noises
    found = infer(geometry, windows[use][:, places], power[use], error[use], own, guesses, is_sure)
    response = np.zeros((len(found.response), use.size))
    response[:, use] = found.response * (measured > error)[use]
    spectra[places], changes[places] = found.spectra, found.changes @ response
    beyond = np.maximum(geometry.modes / (2 * np.resize(statistic.k, use.size)[use].max()), 1)
    doubt = ratio(
        np.tensordot(windows, spectra * (1 - beyond**-2)), np.tensordot(windows, spectra), 0
    )
    doubtful = (use & (doubt > np.maximum(ratio(error, power), 0.02))).any() and guesses[0] is None
    narrower = geometry.modes > _FAR * np.resize(statistic.k, use.size)[:, None]
    others = np.arange(use.size)[:, None] // size != np.arange(len(pairs))
    leak = np.einsum("rpl,pl,rpl->r", windows, spectra, narrower[:, None] | others[..., None])
    swamped = use & (leak > np.maximum(np.tensordot(windows, spectra) / 2, error))
    beams = statistic.beams[i, j]
    return Shapes(
        pairs,
        sign * spectra * beams,
        changes * beams[..., None],
        doubt[use].max() * doubtful,
        int(swamped.sum()),
    )


def without_leak(statistic: Statistic, data: ErrorModel) -> ErrorModel:
    """The data's model of errors, with spectra that give the measured power under the mask.

    The spectra that bands infer already do.
    """
    if statistic.decoupled:
        return data
    own, outputs = np.abs(autos(data.spectra)), range(len(data.spectra))
    blocks = [[(u, block) for (u, v), block in statistic.response(i, i) if u == v] for i in outputs]
    scatter = np.sqrt(statistic.white_scatter) * autos(statistic.noise_power(data.noises))
    wanted = np.fmax(autos(data.within), scatter / 2)
    for _ in range(_ROUNDS):
        found = np.array([sum(block @ own[u] for u, block in terms) for terms in blocks])
        own = own * statistic.factor_between(wanted, found)
    spectra = data.spectra.copy()
    autos(spectra)[:] = own
    return replace(data, spectra=spectra)
