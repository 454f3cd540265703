"""The small part of the bands that the mask's coupling does not explain.

The filtered map H is not quite a stationary field under the mask, since G*(M t) / G*M differs from
G*t near the gaps. Each draw is measured both ways. The ideal way has a mean that the coupling
gives exactly, and the difference scatters by a small part of an error bar.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..._base.arrays import Array
from ..._core.basis import Basis
from ..._core.components import Components
from ..._core.control_variate import Coarsening
from ..._core.filters import FilterBank
from ..._core.noise import Noise
from ..._core.operator import MaskedFilter
from ..._core.realisation import Latent, Realiser
from ..._core.statistic import Calibration
from .harmonics import Harmonics
from .high_pass import HighPass
from .rings import filtered

_PRECISION = 0.05  # of an error bar
_WORK, _OVERHEAD = 8e6, 2e4  # pixels of all the draws, and the overhead of one
_LEAST, _MOST = 2, 32  # draws
_COARSE_NSIDE = 32  # of the stand-in for the lowest multipoles


class _Pairs:
    def __init__(
        self,
        high_pass: HighPass,
        cross: bool,
        transfer: Array,
        model: Array,
        noises: Sequence[Noise],
    ) -> None:
        bank, modes = high_pass.bank, high_pass.bank.geometry.modes.size
        self.high_pass, self.noises = high_pass, noises
        components = Components(bank.spins, cross)
        self.realiser = Realiser(bank, components, transfer[..., :modes], model[:, :modes], noises)
        self.bases: Sequence[Basis] = self.realiser.bases(0)

    def difference(self, latent: Latent) -> Array:
        """[output, output, l]: the pseudo-spectra of one draw, less those of the ideal filter."""
        high_pass, count = self.high_pass, len(self.high_pass.skies)
        coefficients = self.realiser.coefficients(self.bases, latent)
        signals = [basis.expand(x) for basis, x in zip(self.bases, coefficients, strict=True)]
        noises = [noise.scaled(x) for noise, x in zip(self.noises, latent.white, strict=True)]
        fields = [a + b for a, b in zip(signals, noises, strict=True)] if noises else signals
        result = high_pass.spectra(high_pass.bank.prepare(fields))
        skies = [high_pass.skies[i % count] for i in range(len(signals))]
        # White noise has a flat pseudo-spectrum as it is, so its ideal filter follows the mask.
        noises = [
            sky.analyse(x * sky.weights, high_pass.size - 1)
            for sky, x in zip(skies, noises, strict=False)
        ]
        for rung in high_pass.rungs:
            ideal, size = [], high_pass.ranges[rung].stop
            for i, sky in enumerate(skies):
                gaussian, values = high_pass.gaussians[i % count, rung], signals[i]
                if rung:
                    reach = sky.lmax(sky.sigma[rung - 1]) + 1
                    low = Harmonics(sky.rings, reach, lambda sky=sky: sky.free_threads)  # type: ignore[misc]
                    smooth = coefficients[i][:, self.bases[i].mode < reach]
                    values = values - low.expand(
                        smooth * gaussian.astype(sky.weights.dtype)[low.mode]
                    )
                ideal.append(sky.analyse(values * sky.weights, size - 1))
                if noises:
                    ideal[-1] += filtered(noises[i], 1 - gaussian[:size])
            result -= high_pass.power(rung, ideal)
        return result


def _mean(draws: Sequence[Array]) -> Calibration:
    return Calibration(np.mean(draws, axis=0), np.std(draws, axis=0, ddof=1) / np.sqrt(len(draws)))


def _count(high_pass: HighPass) -> int:
    return int(np.clip(_WORK / (high_pass.skies[0].weights.size + _OVERHEAD), _LEAST, _MOST))


def calibrate(
    high_pass: HighPass,
    cross: bool,
    transfer: Array,
    model: Array,
    noises: Sequence[Noise],
    to_power: Callable[[Array], Array],
    error_bars: Array,
) -> Calibration:
    """For a `model` [spectrum, l]. `to_power` turns pseudo-spectra into the bands' power."""
    pairs, coarse, extra = _Pairs(high_pass, cross, transfer, model, noises), None, []
    if _count(high_pass) < _MOST:  # the lowest multipoles scatter most, and are cheap
        sigma = high_pass.bank.geometry.sigma
        sigma = sigma[
            : max(
                1, np.count_nonzero([one.start < 2 * _COARSE_NSIDE for one in high_pass.ranges[1:]])
            )
        ]
        skies, averages = zip(
            *(sky.degraded(_COARSE_NSIDE, sigma) for sky in high_pass.skies), strict=True
        )
        bank = FilterBank(*(MaskedFilter(sky, np.inf) for sky in skies))
        coarsening = Coarsening(high_pass.bank, bank, averages)
        coarse = _Pairs(
            HighPass(bank, 2 * _COARSE_NSIDE), cross, transfer, model, coarsening.noises(noises)
        )
        latents = (coarse.realiser.phases(coarse.bases, index) for index in range(_MOST))
        extra = [to_power(coarse.difference(latent)) for latent in latents]
    draws = []
    for index in range(_count(high_pass)):
        latent = pairs.realiser.phases(pairs.bases, index)
        draws.append(to_power(pairs.difference(latent)))
        if coarse is not None:
            same = coarsening.latent(latent, pairs.bases[0], noises, coarse.noises)
            draws[-1] -= to_power(coarse.difference(same))
        if index >= 7 and not (_mean(draws).error > _PRECISION * error_bars).any():
            break
    found = _mean(draws)
    if not extra:
        return found
    low = _mean(extra)
    return Calibration(found.offset + low.offset, np.hypot(found.error, low.error))
