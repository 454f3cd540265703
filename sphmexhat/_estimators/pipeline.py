"""An estimator's working parts: the interface that fits, simulations and studies build on."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import astropy.units as u
import numpy as np

from .._base.arrays import Array, digest
from .._base.errors import InputError
from .._base.memo import Memo
from .._base.samples import Samples, as_samples, as_weights, check_number, either
from .._base.types import MapLike, ModelLike, NoiseLike
from .._base.units import NONE, Unit
from .._base.version import __version__
from .._core.chance_fit import ChanceFit
from .._core.components import Components
from .._core.fiducial import ExactErrors
from .._core.filters import FilterBank
from .._core.geometry import Geometry
from .._core.mean_product import MeanProduct
from .._core.models import tabulated
from .._core.noise import Noise
from .._core.operator import MaskedFilter, Prepared
from .._core.statistic import Statistic
from .._core.window_store import WindowStore
from .._core.windows import Windows
from .._io.spectra.models import cartesian_model

# Squared beam averaged under a filter, below which the scale is refused.
_VANISHED_BEAM = 1e-5

Gaps = tuple[Array | None, ...]
"""For each field: the samples that its mask keeps and its data lack, if there are any."""
Units = Sequence[Unit | None]
"""One for each field."""


@dataclass(frozen=True, eq=False)
class FieldSpec:
    """One field: a scalar, or Q + iU."""

    name: str
    """The name of the map that it belongs to."""
    geometry: Geometry
    """Its spin, mask and templates. Fields that have the same object share the mask's work."""
    transfer: Array
    """[mode]: the amplitude of beam and pixel window."""
    unit: Unit | None = None
    """The unit that its data are converted to, or stated to be in."""
    other_transfer: Array | None = None
    """The `transfer` of a second map, if that differs."""


class Theory(NamedTuple):
    """A model [spectrum, mode], which is zero in the spectra that are not `given`."""

    values: Array
    given: Array


class Pipeline(ABC):
    """Users' inputs on one side, and a statistic of masked, filtered fields on the other.

    It pickles without the work that it has done, so that it can be sent to a worker.

    Attributes
    ----------
    fields, bank
        The fields of all its maps, and their filters, which keep the masks' work.
    cross
        Whether it is another pipeline `paired` with itself.
    sigma
        The scales.
    options
        What a result's meta says of the estimator, apart from its masks.
    volume_unit
        Power is in the data's unit squared, times this.
    """

    tests_errors = False
    """Whether its quick errors are compared with exact ones before they are given."""

    def __init__(
        self,
        fields: Sequence[FieldSpec],
        sigma: u.Quantity,
        options: dict[str, Any],
        budget: float,
        *,
        kind: type[MaskedFilter] = MaskedFilter,
        volume_unit: Unit = NONE,
        progress: bool = False,
    ) -> None:
        geometry = fields[0].geometry
        self.options = {"geometry": geometry.name, "ndim": geometry.ndim, **options}
        self.sigma, self.volume_unit, self.progress = sigma, volume_unit, progress
        self.budget, self.kind, self.cross = budget, kind, False
        self.precision: float | None = None
        self.gaps: Gaps = ()
        self.describe(fields)
        self._check_beams()

    def _matched(self, geometries: Sequence[Geometry]) -> Sequence[Geometry]:
        """The fields' geometries, made fit to be filtered together."""
        return geometries

    def describe(self, fields: Sequence[FieldSpec]) -> None:
        """Take these fields, with a filter for each distinct geometry."""
        geometries = self._matched([field.geometry for field in fields])
        sizes = {geometry: 1 + geometry.spin for geometry in geometries}
        share = self.budget / sum(sizes.values())
        filters = {geometry: self.kind(geometry, share * size) for geometry, size in sizes.items()}
        self.fields = [replace(f, geometry=g) for f, g in zip(fields, geometries, strict=True)]
        self.bank = FilterBank(*(filters[geometry] for geometry in geometries))
        self.components = Components.of_maps(
            [[self.bank.spins[field] for field in own] for own in self.maps.values()]
        )

    def __getstate__(self) -> dict[str, Any]:
        work = {n for n in vars(self) if isinstance(getattr(type(self), n, None), cached_property)}
        return {name: value for name, value in vars(self).items() if name not in work}

    def _check_beams(self) -> None:
        passband = self.geometry.passband
        for beam in (*self.transfer, *(one.other_transfer for one in self.fields)):
            left = np.ones(1) if beam is None else passband @ beam**2 / passband.sum(axis=1)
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

    @property
    def maps(self) -> dict[str, list[int]]:
        """The fields of each map."""
        names = [field.name for field in self.fields]
        return {name: [i for i, own in enumerate(names) if own == name] for name in names}

    @property
    def transfer(self) -> Array:
        """[field, mode]."""
        return np.array([field.transfer for field in self.fields])

    @property
    def units(self) -> Units:
        return [field.unit for field in self.fields]

    @cached_property
    def work(self) -> Any:
        """The windows' work, which depends on the masks alone."""
        return WindowStore(self.bank, self.precision, self.progress)

    @cached_property
    def statistic(self) -> Statistic:
        return MeanProduct(self.bank, self.components, self.transfer, self.work)

    @cached_property
    def exact_errors(self) -> ExactErrors:
        return ExactErrors(self.statistic, self.progress)

    @cached_property
    def chance_fit(self) -> ChanceFit:
        return ChanceFit(self.statistic)

    def refine_windows(self, precision: float) -> None:
        """From now on, use windows of this relative precision. Bands keep theirs."""
        precision = check_number(precision, "precision", 1e-5, 1)
        if precision != self.precision and not self.statistic.decoupled:
            state = self.__getstate__() | {"precision": precision}
            vars(self).clear()
            vars(self).update(state)

    def _describe_mask(self) -> dict[str, Any]:
        return {"kept_fraction": float(np.mean(self.geometry.weights > 0))}

    def _digested(self) -> list[Array]:
        fields = self.fields[: len(self.fields) // (1 + self.cross)]
        return [field.geometry.weights for field in fields]

    @cached_property
    def meta(self) -> dict[str, Any]:
        """The options, the mask's description and the package's version."""
        own = {"mask_digest": digest(*self._digested()), "version": __version__}
        return {**self.options, **self._describe_mask(), **own}

    @property
    def k(self) -> Array:
        """Where each of a result's rows peaks."""
        return np.tile(self.statistic.k, len(self.components.pairs))

    @property
    def row_sigma(self) -> u.Quantity:
        """The width of each of a result's rows."""
        return np.tile(self.sigma, len(self.components.pairs))

    @property
    def filter_scales(self) -> Array:
        """What a checkpoint records of the scales."""
        return self.geometry.sigma

    @property
    def model_labels(self) -> Sequence[Any]:
        """What a result calls each of a model's spectra."""
        return self.components.model_names

    def rows_given(self, theory: Theory) -> Array:
        """For each of a result's rows: 1 if the theory gives its spectrum, and otherwise NaN."""
        given = self.components.select(self.components.expand(theory.given))
        return np.repeat(np.where(given, 1.0, np.nan), self.statistic.k.size)

    def describe_rows(self) -> dict[str, Any]:
        """What a result's meta says of its rows, if they are those of several spectra in turn."""
        names = self.components.names
        return {"cross": self.cross} | ({"components": names} if len(names) > 1 else {})

    def describe_data(self, samples: Sequence[Samples], noises: Sequence[Noise]) -> dict[str, Any]:
        """What a result's meta says of how the data were read."""
        return {}

    # Variants

    def _with(
        self, fields: Sequence[FieldSpec], places: Sequence[int], components: Components
    ) -> Self:
        """Other fields, under the masks at these places. They share this pipeline's work."""
        twin = copy.copy(self)
        twin.fields, twin.components, twin.work = list(fields), components, self.work
        twin.bank = FilterBank(*(self.bank.filters[place] for place in places))
        return twin

    @cached_property
    def paired(self) -> Self:
        """The pipeline of the cross-spectra between its map and a second one."""
        second = [
            replace(
                f,
                name="other",
                transfer=f.transfer if f.other_transfer is None else f.other_transfer,
            )
            for f in self.fields
        ]
        places = [*range(len(second))] * 2
        twin = self._with(self.fields + second, places, self.components.seen_twice())
        twin.cross = True
        return twin

    def crossed(self, cross: bool) -> Self:
        return self.paired if cross else self

    def _alone(self, places: Sequence[int]) -> Self:
        components = Components.of_maps([[self.bank.spins[place] for place in places]])
        twin = self._with([self.fields[place] for place in places], places, components)
        twin.cross = False
        return twin

    @cached_property
    def each_map(self) -> dict[str, Self]:
        """For each map, the pipeline of its own spectra."""
        return {name: self._alone(own) for name, own in self.maps.items()}

    @cached_property
    def each_field(self) -> list[Self]:
        """Likewise for each field. Those that are alike share their exact errors."""
        result = [self._alone([place]) for place in range(len(self.fields))]
        alike: dict[Any, ExactErrors] = {}
        for one in result:
            key = one.bank.filters[0], one.transfer.tobytes()
            one.exact_errors = alike.setdefault(key, one.exact_errors)
        return result

    def with_fields(self, fields: Sequence[FieldSpec]) -> Self:
        """The same, on fields that are described otherwise. It does its own work."""
        twin = copy.copy(self)
        twin.describe(fields)
        return twin

    @cached_property
    def _narrowed(self) -> Memo[Self]:
        return Memo(1)

    def _with_gaps(self, gaps: Gaps) -> Self:
        fields = list(self.fields)
        for place, (field, lacking) in enumerate(zip(fields, gaps, strict=True)):
            if lacking is not None:
                old = field.geometry.weights
                weights = as_weights(Samples(old), lacking, old.dtype)
                fields[place] = replace(field, geometry=replace(field.geometry, weights=weights))
        twin = self.with_fields(fields)
        twin.gaps = gaps
        return twin

    def with_gaps(self, gaps: Sequence[Array | None]) -> Self:
        """This pipeline; or, if a field has gaps where its mask has none, one that masks them."""
        kept = [field.geometry.weights for field in self.fields]
        new = tuple(
            None if lacking is None or not mask[lacking].any() else lacking & (mask > 0)
            for lacking, mask in zip(gaps, kept, strict=False)
        )
        if all(lacking is None for lacking in new):
            return self
        return self._narrowed.get(digest(*new), self._with_gaps, new)

    def masking_gaps_of(self, samples: Sequence[Samples]) -> Self:
        """`with_gaps`, for what `load_maps` gave. A map and its `other` lose the gaps of either."""
        count = len(self.fields)
        return self.with_gaps(
            [reduce(either, (x.gaps for x in samples[i::count])) for i in range(count)]
        )

    def for_data(self, samples: Sequence[Samples]) -> Self:
        """The pipeline that measures what `load_maps` gave."""
        return self.masking_gaps_of(samples).crossed(len(samples) > len(self.fields))

    # Units

    def power_unit(self, a: Unit | None, b: Unit | None) -> Unit | None:
        """The unit of the spectrum of data in these units, if both are known."""
        return None if a is None or b is None else a * b * self.volume_unit

    def result_unit(self, units: Units) -> Unit | None:
        """The unit of all a result's rows, for fields in these units."""
        return self.power_unit(units[0], units[-1])

    def model_units(self, units: Units) -> list[Unit | None]:
        """The unit of each of a model's spectra, for fields in these units."""
        return [self.result_unit(units)] * len(self.components.spectra)

    # Data

    @abstractmethod
    def load(self, data: MapLike, name: str) -> Samples:
        """One field as flat samples, in the geometry's order."""

    def unflatten(self, field: Array) -> Array:
        """The inverse of `load`."""
        return field

    def load_maps(self, data: Any, other: Any = None) -> list[Samples]:
        """The fields of its maps, and then of a second map, in the estimator's units."""
        first = self.load(data, "the data")
        if other is None:
            return [first.to(self.units[0], "the data")]
        return self.in_common_unit(first, self.load(other, "other"))

    def in_common_unit(self, a: Samples, b: Samples) -> list[Samples]:
        """The same field of two maps: in the estimator's unit, or the first's, if both can be."""
        a = a.to(self.units[0], "the data")
        if a.unit is None or b.unit is None or b.unit.is_equivalent(a.unit):
            b = b.to(a.unit, "other")
            a = a.to(b.unit, "the data")
        return [a, b]

    def prepare(self, samples: Sequence[Samples]) -> list[Prepared]:
        """Loaded fields, ready to filter. Their gaps must be masked: see `for_data`."""
        return self.bank.prepare([one.values for one in samples])

    # Models

    def load_model(self, model: ModelLike, units: Sequence[Unit | None]) -> tuple[Samples, Array]:
        """A model on the modes in these `model_units`, with gaps where it has no value; and which
        of its spectra are given.
        """
        return cartesian_model(model, self.geometry).to(units[0], "the theory"), np.ones(1, bool)

    def theory(
        self, model: Any, units: Sequence[Unit | None] = (), windows: Windows | None = None
    ) -> Theory:
        """A model in these `model_units`, checked to reach as far as it is needed."""
        table, given = self.load_model(model, units or self.model_units(self.units))
        passband = self.statistic.passband
        return Theory(
            tabulated(table, self.geometry.modes, self._name_rows, passband, windows), given
        )

    def model(self, model: ModelLike, windows: Windows | None = None) -> Array:
        """The values of a `theory` in the estimator's units."""
        return self.theory(model, (), windows).values

    def _name_rows(self, rows: Array) -> str:
        return f"sigma = {self.sigma[np.flatnonzero(rows) % self.sigma.size].min():.4g}"

    # Noise

    def load_noise(self, noise: NoiseLike, name: str, data: Samples) -> list[Noise]:
        """The noise of each field of the map `name`, which is in the unit and frame of `data`."""
        return [Noise(self.variance(noise, data.unit, self.geometry))]

    def variance(self, noise: NoiseLike, unit: Unit | None, geometry: Geometry) -> Array:
        """One variance, or one for each sample."""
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

    def _noise_of_each(self, noise: Any, other_noise: Any) -> Sequence[Any]:
        """By map."""
        return noise, noise if other_noise is None else other_noise

    def noises(
        self, noise: Any, other_noise: NoiseLike | None = None, data: Sequence[Samples] = ()
    ) -> list[Noise]:
        """The noise of each field, in the units of its `data` or else the estimator's; or none."""
        if other_noise is not None and not (self.cross and noise is not None):
            raise InputError("other_noise belongs to a cross-spectrum: give it along with noise")
        if noise is None:
            return []
        if isinstance(noise, Noise):
            return [noise]
        data = data or [Samples(np.empty(0), None, unit) for unit in self.units]
        each = zip(self._noise_of_each(noise, other_noise), self.maps.items(), strict=False)
        return [one for x, (name, own) in each for one in self.load_noise(x, name, data[own[0]])]
