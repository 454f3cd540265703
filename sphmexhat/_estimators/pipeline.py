"""An estimator's working parts: the interface that fits, simulations and studies build on."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, Self

import astropy.units as u
import numpy as np

from .._base.arrays import Array, digest
from .._base.errors import InputError
from .._base.samples import Samples, as_samples, as_weights, check_number, either
from .._base.types import MapLike, ModelLike, NoiseLike
from .._base.units import NONE, Unit
from .._base.version import __version__
from .._core.exact_covariance import ExactCovariance, exact_covariance
from .._core.filters import FilterBank
from .._core.geometry import Geometry
from .._core.mean_product import MeanProduct
from .._core.models import tabulated
from .._core.noise import Noise
from .._core.operator import Field
from .._core.statistic import Statistic
from .._core.window_store import WindowStore
from .._io.spectra.models import cartesian_model
from .._results.spectrum import Spectrum

# Squared beam averaged under a filter, below which the scale is refused.
_VANISHED_BEAM = 1e-5
_MOST_COVARIANCES, _MOST_NOISES = 256, 4


def _make_room(kept: dict[str, Any], most: int) -> None:
    if len(kept) >= most:
        del kept[next(iter(kept))]


class Pipeline(ABC):
    """Users' inputs on one side, and a statistic of masked, filtered fields on the other.

    It pickles without the work that it has done, so that it can be sent to a worker.

    Attributes
    ----------
    bank
        The filters, which keep the mask's work.
    transfer
        [map, field, mode]: the amplitude of beam and pixel window, for both maps of a pair.
    sigma
        The scales.
    options
        What a result's meta says of the estimator, apart from its mask.
    unit
        The unit that data are converted to, or stated to be in.
    volume_unit
        Power is in the data's unit squared, times this.
    """

    def __init__(
        self,
        bank: FilterBank,
        transfer: Array,
        sigma: u.Quantity,
        options: dict[str, Any],
        *,
        unit: Unit | None = None,
        volume_unit: Unit = NONE,
        progress: bool = False,
    ) -> None:
        self.bank, self.transfer, self.sigma = bank, transfer, sigma
        self.options = {"geometry": bank.geometry.name, "ndim": bank.geometry.ndim, **options}
        self.unit, self.volume_unit, self.progress = unit, volume_unit, progress
        self._check_beams()

    def __getstate__(self) -> dict[str, Any]:
        work = {n for n in vars(self) if isinstance(getattr(type(self), n, None), cached_property)}
        return {name: value for name, value in vars(self).items() if name not in work}

    def _check_beams(self) -> None:
        passband = self.geometry.passband
        for beam in self.transfer.reshape(-1, passband.shape[1]):
            left = passband @ beam**2 / passband.sum(axis=1)
            if not (left > _VANISHED_BEAM).all():
                raise InputError(
                    f"the beam vanishes under the filter at k = {self.geometry.k[left.argmin()]:g}"
                    f", where it leaves {left.min():.1e} of the power: use wider scales, or check "
                    "the beam and its unit"
                )

    # What is measured

    @property
    def geometry(self) -> Geometry:
        return self.bank.geometry

    @cached_property
    def window_store(self) -> WindowStore:
        return WindowStore(self.bank, self.progress)

    def refine_windows(self, precision: float) -> None:
        """From now on, use windows of this relative precision."""
        self.window_store.refine(check_number(precision, "precision", 1e-5, 1))

    @cached_property
    def _statistics(self) -> dict[bool, Statistic]:
        return {}

    def _new_statistic(self, cross: bool) -> Statistic:
        return MeanProduct(self.bank, self.transfer, cross, self.window_store)

    def statistic(self, cross: bool = False) -> Statistic:
        """That of one map, or of two."""
        if (cross := bool(cross)) not in self._statistics:
            self._statistics[cross] = self._new_statistic(cross)
        return self._statistics[cross]

    def is_cross(self, fields: Sequence[Any]) -> bool:
        """Whether a list with an item for each field is that of two maps."""
        return self.bank.components(fields).cross

    def _describe_mask(self) -> dict[str, Any]:
        return {"kept_fraction": float(np.mean(self.geometry.weights > 0))}

    @cached_property
    def meta(self) -> dict[str, Any]:
        """The options, the mask's description and the package's version."""
        mask = digest(*(one.geometry.weights for one in self.bank.filters))
        return {
            **self.options,
            **self._describe_mask(),
            "mask_digest": mask,
            "version": __version__,
        }

    @cached_property
    def _covariances(self) -> dict[str, ExactCovariance]:
        return {}

    def exact_covariance(
        self, model: Array, noises: Sequence[Noise], cross: bool, precision: float | None = None
    ) -> ExactCovariance:
        """That of the power under this mask. The last few are kept."""
        # Without noise, models that differ by a power of 2 share one.
        unit = 1.0 if noises else 2.0 ** math.frexp(np.abs(model).max())[1]
        key = repr(
            [digest(model / unit), [noise.digest for noise in noises], bool(cross), precision]
        )
        if key not in self._covariances:
            _make_room(self._covariances, _MOST_COVARIANCES)
            statistic = self.statistic(cross)
            self._covariances[key] = exact_covariance(statistic, model / unit, noises, precision)
        found = self._covariances[key]
        return replace(found, matrix=found.matrix * unit * unit)

    # Variants

    def _on(self, geometries: Sequence[Geometry]) -> Self:
        twin = copy.copy(self)
        filters = zip(self.bank.filters, geometries, strict=True)
        twin.bank = FilterBank(*(one.on(geometry) for one, geometry in filters))
        return twin

    def with_geometry(self, **changes: Any) -> Self:
        """The same, on a geometry with some of its fields changed."""
        return self._on([replace(one.geometry, **changes) for one in self.bank.filters])

    @cached_property
    def _narrowed(self) -> list[Self]:
        """The last result of `with_gaps`, if there is one."""
        return []

    def with_gaps(self, samples: Sequence[Samples]) -> Self:
        """This pipeline; or, if the data have gaps where the mask has none, one that masks them."""
        geometries, count = [one.geometry for one in self.bank.filters], len(self.bank.filters)
        for i, geometry in enumerate(geometries):
            gaps, old = reduce(either, (s.gaps for s in samples[i::count])), geometry.weights
            if gaps is not None and old[gaps].any():
                geometries[i] = replace(geometry, weights=as_weights(Samples(old), gaps, old.dtype))
        for candidate in (self, *self._narrowed):
            pairs = zip(candidate.bank.filters, geometries, strict=True)
            if all(
                f.geometry is g or np.array_equal(f.geometry.weights, g.weights) for f, g in pairs
            ):
                return candidate
        self._narrowed[:] = [self._on(geometries)]
        return self._narrowed[0]

    def that_measured(self, spectrum: Spectrum) -> Self:
        """This pipeline, or its variant `with_gaps`, whichever measured `spectrum`."""
        if not isinstance(spectrum, Spectrum):
            raise InputError(f"expected a Spectrum first, not {type(spectrum).__name__}")
        if "spectrum" in spectrum.meta:
            raise InputError("this is one of several spectra: pass them all to their PolEstimator")
        differing = [key for key, mine in self.options.items() if spectrum.meta.get(key) != mine]
        k = self.k(spectrum.meta["cross"])
        if spectrum.k.shape != k.shape or not np.allclose(spectrum.k, k, 1e-9, 0):
            differing.append("scales")
        for candidate in (self, *self._narrowed):
            if not differing and candidate.meta["mask_digest"] == spectrum.meta["mask_digest"]:
                return candidate
        raise InputError(
            f"the spectrum was measured with other {', '.join(differing) or 'gaps'}: use the "
            "estimator that made it, with the data's own gaps included in its mask"
        )

    def k(self, cross: bool = False) -> Array:
        """Where each of a result's rows peaks."""
        statistic = self.statistic(cross)
        return np.tile(statistic.k, len(statistic.components.pairs))

    def row_names(self, cross: bool = False) -> dict[str, Any]:
        """What a result's meta says of its rows, if they are those of several spectra in turn."""
        names = self.statistic(cross).components.names
        return {"components": names} if len(names) > 1 else {}

    def row_sigma(self, cross: bool = False) -> u.Quantity:
        """The width of each of a result's rows."""
        return np.tile(self.sigma, len(self.statistic(cross).components.pairs))

    def describe_data(self, samples: Sequence[Samples]) -> dict[str, Any]:
        """What a result's meta says of how the data were read."""
        return {}

    # Units

    def power_unit(self, a: Unit | None, b: Unit | None) -> Unit | None:
        """That of the spectrum of data in these units, if both are known."""
        return None if a is None or b is None else a * b * self.volume_unit

    # Data

    @abstractmethod
    def load(self, data: MapLike, name: str) -> Samples:
        """One field as flat samples, in the geometry's order."""

    def unflatten(self, field: Array) -> Array:
        """The inverse of `load`."""
        return field

    def load_maps(self, data: MapLike, other: MapLike | None = None) -> list[Samples]:
        """The fields of one map, or of two in turn, in the estimator's unit."""
        first = self.load(data, "the data")
        if other is None:
            return [first.to(self.unit, "the data")]
        return self.in_common_unit(first, self.load(other, "other"))

    def in_common_unit(self, a: Samples, b: Samples) -> list[Samples]:
        """The same field of two maps: in the estimator's unit, or the first's, if both can be."""
        a = a.to(self.unit, "the data")
        if a.unit is None or b.unit is None or b.unit.is_equivalent(a.unit):
            b = b.to(a.unit, "other")
            a = a.to(b.unit, "the data")
        return [a, b]

    def prepare(self, samples: Sequence[Samples]) -> list[Field]:
        """Loaded fields, ready to filter. Their gaps must be masked: see `with_gaps`."""
        return self.bank.prepare([one.values for one in samples])

    # Models

    def load_model(self, model: ModelLike) -> Samples:
        """A model on the modes, in its own unit, with gaps where it has no value."""
        return cartesian_model(model, self.geometry)

    def model(
        self, model: ModelLike, unit: Unit | None = None, windows: Array | None = None
    ) -> Array:
        """A model on the modes in the `unit` of power, checked to reach as far as it is needed."""
        unit = self.power_unit(self.unit, self.unit) if unit is None else unit
        table, passband = self.load_model(model).to(unit, "the theory"), self.statistic().passband
        windows = None if windows is None else windows[: len(passband)]
        return tabulated(table, self.geometry.modes, self._name_rows, passband, windows)

    def _name_rows(self, rows: Array) -> str:
        return f"sigma = {self.sigma[np.flatnonzero(rows) % self.sigma.size].min():.4g}"

    # Noise

    def load_noise(self, noise: NoiseLike, unit: Unit | None) -> list[Noise]:
        """That of each field of a map in `unit`: one variance, or one for each sample."""
        return [Noise(self._variance(noise, unit, self.geometry))]

    def _variance(self, noise: NoiseLike, unit: Unit | None, geometry: Geometry) -> Array:
        lone = isinstance(noise, int | float | np.generic) or getattr(noise, "ndim", 1) == 0
        samples = as_samples(noise, "noise").flat() if lone else self.load(noise, "noise")
        samples = samples.to(None if unit is None else unit**2, "noise, a variance,")
        variance = samples.filled(np.nan).astype(float)
        if not lone:
            variance[geometry.weights == 0] = 0
        if not (variance >= 0).all():
            raise InputError(
                "noise is negative or missing where the mask keeps data: give a variance of zero "
                "or more, and mask the samples that have none"
            )
        return variance

    def noises(
        self,
        noise: NoiseLike | Noise | None,
        other_noise: NoiseLike | None = None,
        cross: bool = False,
        units: Sequence[Unit | None] | None = None,
    ) -> list[Noise]:
        """The noise of each field of each map, whose `units` these are; empty without noise."""
        if other_noise is not None and not (cross and noise is not None):
            raise InputError("other_noise belongs to a cross-spectrum: give it along with noise")
        if noise is None:
            return []
        if isinstance(noise, Noise):
            return [noise]
        units = units or [self.unit]
        given = [(noise, units[0]), (noise if other_noise is None else other_noise, units[-1])]
        return [one for item in given[: 1 + cross] for one in self.load_noise(*item)]

    @cached_property
    def _noises(self) -> dict[str, Sequence[Noise]]:
        return {}

    def remember(self, noises: Sequence[Noise]) -> str:
        """Keep a measurement's noise for its debiasing or fit, and give the key for `recall`."""
        key = " ".join(noise.digest for noise in noises)
        self._noises.pop(key, None)
        _make_room(self._noises, _MOST_NOISES)
        self._noises[key] = noises
        return key

    def recall(self, key: str | None) -> Sequence[Noise]:
        """The noise that was last remembered under a key; empty if it is no longer known."""
        return self._noises.get(key or "", [])
