"""The product of two filtered outputs, site by site, and what noise adds to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .._base.arrays import Array
from .._core.noise import Noise, local_noise
from .._core.operator import MaskFactors, Prepared
from .._core.statistic import Statistic
from .._estimators.pipeline import Pipeline


class Filtered(NamedTuple):
    """One scale of one sky."""

    factors: MaskFactors
    product: Array
    """[site], over `unit`."""
    unit: float
    squares: Array
    """[output]: the mean square of each output."""


@dataclass(frozen=True)
class LocalPower:
    """One of a pipeline's spectra, the `pair`-th, before its mean over the sky is taken."""

    pipeline: Pipeline
    noises: list[Noise]
    pair: int

    @property
    def statistic(self) -> Statistic:
        return self.pipeline.statistic

    @property
    def cross(self) -> bool:
        return self.pipeline.cross

    @property
    def outputs(self) -> tuple[int, int]:
        return self.statistic.components.pairs[self.pair]

    @property
    def field(self) -> int:
        """The field that the first of the outputs is filtered from."""
        return self.statistic.components.outputs[self.outputs[0]].field

    @property
    def rows(self) -> slice:
        """Where the spectrum stands among the statistic's powers."""
        count = len(self.pipeline.bank.scales)
        return slice(self.pair * count, (self.pair + 1) * count)

    def factors(self, scale: int) -> MaskFactors:
        return self.pipeline.bank.factors(scale)[self.field]

    def __call__(self, fields: Sequence[Prepared], scale: int) -> Filtered:
        bank, (i, j) = self.pipeline.bank, self.outputs
        factors, amplitudes = bank.factors(scale), bank.amplitudes(fields)
        s = bank.outputs(fields, scale, factors)
        outputs = zip(s, self.statistic.components.outputs, strict=True)
        squares = amplitudes**2 * [factors[output.field].mean(x, x) for x, output in outputs]
        return Filtered(factors[self.field], s[i] * s[j], amplitudes[i] * amplitudes[j], squares)

    def noise(self, scale: int, factors: MaskFactors) -> Array | None:
        """[site]: what noise adds to the product, if anything."""
        if not self.noises or self.cross:
            return None
        geometry = self.pipeline.bank.filters[self.field].geometry
        local = local_noise(factors, geometry.weights, self.noises[self.field].variance)
        mean = self.statistic.noise(self.noises).mean[self.outputs[0], scale]
        return (local + mean - factors.mean(local)) * (factors.gain != 0)
