"""The same noise and the same random draw, as a lower resolution sees them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, ratio
from .basis import Basis
from .filters import FilterBank
from .geometry import Geometry
from .noise import Noise
from .realisation import Latent


def averaged_noise(
    noise: Noise, fine: Geometry, coarse: Geometry, average: Callable[[Array], Array]
) -> Noise:
    """The noise of the weighted means of the fine samples within each coarse one."""
    summed = coarse.weights * (fine.weights.size / coarse.weights.size)
    variance = ratio(average(fine.weights * noise.variance), summed, 0)
    return Noise(variance, None if noise.spectrum is None else noise.spectrum[: coarse.modes.size])


@dataclass(frozen=True)
class Coarsening:
    fine: FilterBank
    coarse: FilterBank
    averages: Sequence[Callable[[Array], Array]]
    """For each field: the weighted mean of the fine samples within each coarse one."""

    def noises(self, noises: Sequence[Noise]) -> list[Noise]:
        """The noise of those means."""
        each = zip(
            noises, self.fine.geometries, self.coarse.geometries, self.averages, strict=False
        )
        return [averaged_noise(*arguments) for arguments in each]

    def latent(
        self, latent: Latent, basis: Basis, fine: Sequence[Noise], coarse: Sequence[Noise]
    ) -> Latent:
        """The numbers that give the low modes of a draw, and the means of its white noise."""
        low = basis.mode < self.coarse.geometry.modes.size
        coloured = [None if numbers is None else numbers[:, low] for numbers in latent.coloured]
        white = [
            self.averages[i](a.scaled(numbers)) * ratio(1, np.sqrt(b.variance), 0)
            for i, (a, b, numbers) in enumerate(zip(fine, coarse, latent.white, strict=True))
        ]
        return Latent(latent.signal[:, low], coloured, white)
