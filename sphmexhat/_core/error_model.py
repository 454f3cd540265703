"""The Gaussian fields that a measurement's errors are those of."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array, ratio
from .components import autos
from .noise import Noise

_MOST_CHANGE = 4  # of a map's own power, by a theory of its cross-spectrum


def _merged(data: Array, theory: Array, given: Array) -> Array:
    """[output, output, ...]: the theory where it is given, and elsewhere the data.

    By chance, a map's own power is high where its cross power with a coherent map is. So it is
    regressed on the departure of that from the theory, which does not depend on either's unit.
    """
    result, size = np.where(given[..., None], theory, data), np.sqrt(np.abs(autos(data)))
    usable = given[..., None] & ~autos(given)[:, None, None]
    found, wanted = (
        np.nan_to_num(ratio(x * usable, size[:, None] * size, 0)) for x in (data, theory)
    )
    partner = np.abs(found).argmax(axis=1)[:, None]
    found, wanted = (np.take_along_axis(x, partner, 1)[:, 0] for x in (found, wanted))
    factor = 1 + 2 * found * (wanted - found) / (1 + found**2)
    autos(result)[:] *= factor.clip(1 / _MOST_CHANGE, _MOST_CHANGE)
    return result


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The spectra of every pair of outputs, and each field's noise.

    Each entry is the theory's if that gives it, and the data's otherwise.
    """

    spectra: Array
    """[output, output, mode]: as observed, with the beams, and without the `noises`."""
    power: Array
    """[output, output, row]: the mean measurement, likewise without them."""
    from_theory: Array
    """[output, output]."""
    noises: tuple[Noise, ...]
    """One for each field, or none."""
    beyond: Array | None = None
    """[output, output, row]: the part of the `power` from modes that `spectra` do not reach."""

    def of(self, outputs: Sequence[int], fields: Sequence[int]) -> "ErrorModel":
        """The part that belongs to some fields, which have these outputs."""
        own = np.ix_(outputs, outputs)
        noises = tuple(self.noises[field] for field in fields if self.noises)
        beyond = None if self.beyond is None else self.beyond[own]
        return ErrorModel(self.spectra[own], self.power[own], self.from_theory[own], noises, beyond)

    @property
    def within(self) -> Array:
        """The `power` that the `spectra` account for."""
        return self.power if self.beyond is None else self.power - self.beyond

    def replaced(self, theory: "ErrorModel") -> "ErrorModel":
        """With the entries that a theory gives."""
        power = theory.power if self.beyond is None else theory.power + self.beyond
        return replace(
            self,
            spectra=_merged(self.spectra, theory.spectra, theory.from_theory),
            power=_merged(self.power, power, theory.from_theory),
            from_theory=self.from_theory | theory.from_theory,
        )
