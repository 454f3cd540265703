"""What the estimator needs to know about a space.

Fields are flat arrays of *samples*: real, or complex for Q + iU. A smoother gives its result on
*sites*: the samples themselves, or fewer points whose weights reproduce sums over the samples.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from .._base.arrays import Array, chunks, dot, inner
from .basis import Basis
from .concurrency import thread_share

# A template with less than this share of its square left is made up of the others, within float32.
_DEGENERATE = 1e-12


def gaussian_pair(half_x2: Array, epsilon: float) -> tuple[Array, Array]:
    """F = G1 - G2 and G2 in Fourier space, for `half_x2` = (angular wavenumber * sigma)^2 / 2."""
    narrow = np.exp(-half_x2 / (1 + epsilon))
    step = epsilon * (2 + epsilon) / (1 + epsilon)
    return -narrow * np.expm1(-half_x2 * step), np.exp(-half_x2 * (1 + epsilon))


class Templates(NamedTuple):
    """Fields that are fitted on the kept samples, along with a scalar's mean, and removed."""

    weighted: list[Array]
    """The weights times orthonormal combinations of the fields."""
    mixing: Array
    """[combination, field]. A field that earlier ones already make up has a column of zeros."""


def orthonormal(fields: Iterable[Array], weights: Array) -> Templates:
    """By Gram and Schmidt, under the weights. The fields, in double precision, are overwritten.

    A field Q + iU has one real coefficient.
    """
    done: list[Array] = []
    rows: list[Array] = []
    total, count = dot(weights), 0
    for count, field in enumerate(fields, 1):
        field[weights == 0] = 0
        field *= (scale := 1 / (np.abs(field).max() or 1.0))
        size, row = inner(weights * field, field), np.append(np.zeros(count - 1), scale)
        for _ in range(2):  # the second pass removes the rounding of the first
            field -= 0 if np.iscomplexobj(field) else dot(weights, field) / total
            for earlier, its_row in zip(done, rows, strict=True):
                field -= (overlap := inner(weights * earlier, field)) * earlier
                row[: its_row.size] -= overlap * its_row
        if (left := inner(weights * field, field)) > _DEGENERATE * size:
            field[weights == 0] = 0
            field /= np.sqrt(left)
            kind = (
                np.result_type(weights, np.complex64) if np.iscomplexobj(field) else weights.dtype
            )
            done.append(field.astype(kind, copy=False))
            rows.append(row / np.sqrt(left))
    mixing = np.array([np.pad(row, (0, count - row.size)) for row in rows]).reshape(
        len(rows), count
    )
    return Templates([np.multiply(field, weights, out=field) for field in done], mixing)


def subtract_templates(
    weighted: Array, templates: Sequence[Array], sizes: Iterable[float]
) -> Array:
    """M t less the weighted `templates` times their fitted sizes, in place."""
    for template, size in zip(templates, sizes, strict=True):
        for part in chunks(weighted.size):
            weighted[part] -= float(size) * template[part]
    return weighted


class Domain(ABC):
    """Weighted samples, and the modes that a field on them is made of."""

    weights: Array

    def analyse(self, field: Array) -> Any:
        """The part of smoothing that all scales share."""
        return field

    def analyse_adjoint(self, coefficients: Any) -> Array:
        """The transpose of `analyse`."""
        return coefficients

    @cached_property
    def fitted_fields(self) -> list[Array]:
        """The weights times orthonormal fields that are fitted and removed before filtering."""
        return []

    def weigh(self, field: Array) -> Array:
        """M t, with the templates removed. It is its own transpose."""
        sizes = [inner(template, field) for template in self.fitted_fields]
        return subtract_templates(field * self.weights, self.fitted_fields, sizes)

    @abstractmethod
    def basis(self, rng: np.random.Generator, modes: int | None = None) -> Basis:
        """The waves of every mode, or at least of the first `modes`. `rng` may place them."""


class Smoother(ABC):
    """The smoothings that make up the filter of one scale: for a scalar, by F and by G2."""

    weights: Array
    """Weight of each site in the mean of S^2."""
    own_share: float = 0.0
    """Sites where the smoothed mask is below this times their own weight are left out."""
    ringing: float = 0.0
    """Roughly the share of the power that a truncated kernel scatters, before G*M divides it."""
    evenness: float = 1.0
    """The share of the mask's useful volume that `weights` leave, if they favour some sites."""
    exact: bool = True
    """False for a shortcut."""
    coarse: Domain | None = None
    """The sites as a domain of their own, if they are not the samples."""
    coarse_modes: int = 0
    """How many of the lowest modes that domain resolves."""

    @abstractmethod
    def __call__(self, coefficients: Any) -> Sequence[Array]:
        """Each smoothing of x on the sites, as new arrays, from the analysed x."""

    @abstractmethod
    def adjoint(self, fields: Sequence[Array]) -> Any:
        """The transpose of the call."""

    @abstractmethod
    def squared(self, field: Array) -> Iterator[Array]:
        """The field summed with each product of two kernels in turn: F^2, F G2 and G2^2."""

    def on_sites(self, probe: Any) -> Array:
        """The field on the sites whose product with S is that of a `Geometry.probe`."""
        return probe

    def shared_weights(self, other: "Smoother") -> Array:
        """Weight of each site in the mean product with the output of another mask's smoother."""
        return self.weights

    def of_mask(self, analysed_mask: Any) -> Sequence[Array]:
        """The smoothings of the mask that the filter needs. The last is G*M."""
        return self(analysed_mask)

    def divisor(self, smoothed: Sequence[Array]) -> Array:
        """What divides the filtered field, as a new array, from pieces of `of_mask`."""
        return smoothed[0] + smoothed[1]

    def to_slopes(self, smoothed: Sequence[Array]) -> None:
        """Turn pieces of `of_mask`, except the last, into the filter's slopes, in place."""
        np.divide(smoothed[0], smoothed[1], out=smoothed[0])


class Factors(Protocol):
    """The mask's work for one scale, as `operator.MaskFactors` holds it."""

    @property
    def gain(self) -> Array: ...
    @property
    def slopes(self) -> Sequence[Array]: ...
    @property
    def total(self) -> float: ...


@dataclass(eq=False)
class Geometry(Domain):
    """A space, a mask on it and a set of scales."""

    weights: Array
    sigma: Array
    epsilon: float
    threads: int
    _: KW_ONLY
    templates: tuple[Array, ...] = ()
    """Fields on the samples that are fitted and removed."""

    name: ClassVar[str]
    spin: ClassVar[int] = 0
    most_concurrent: ClassVar[int] = 2**22
    """Samples, beyond which the transforms keep all the threads busy on one scale at a time."""
    uneven: ClassVar[bool] = False
    """Whether the samples lie anywhere, and not on a lattice."""
    has_pseudo_spectra: ClassVar[bool] = False
    """Whether `pseudo_spectrum` always gives one."""
    lowest_mode: ClassVar[int] = 0
    """Index of the first mode that a model given as a function describes."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def own_templates(self) -> Iterator[Array]:
        """The fields that are fitted and removed ahead of the user's."""
        return iter(())

    @cached_property
    def fitted(self) -> Templates:
        templates = (
            template.astype(complex if self.spin else float) for template in self.templates
        )
        return orthonormal(itertools.chain(self.own_templates(), templates), self.weights)

    @cached_property
    def fitted_fields(self) -> list[Array]:
        return self.fitted.weighted

    def template_coefficients(self, sizes: Array) -> Array:
        """[template]: their multiples in a field whose orthonormal templates have these `sizes`."""
        return (sizes @ self.fitted.mixing)[self.fitted.mixing.shape[1] - len(self.templates) :]

    def probe(self, field: Array) -> Any:
        """A field on the samples, ready for every scale's `Smoother.on_sites`."""
        return field

    def coarser(self, sigma: Array) -> "tuple[Geometry, Callable[[Array], Array]] | None":
        """A much cheaper geometry for those of these scales that it resolves, if there is one.

        Its modes are the first of ours. The function gives its samples' weighted means of a field.
        """
        return None

    @property
    def free_threads(self) -> int:
        """Threads for one transform, while other scales may be running beside it."""
        return thread_share(self.threads)

    @property
    @abstractmethod
    def ndim(self) -> int:
        """Dimensions of the space."""

    @property
    def k(self) -> Array:
        """Where each filter peaks."""
        return 1 / (np.sqrt(2) * np.pi * self.sigma)

    @property
    def angular_modes(self) -> Array:
        """The modes' wavenumbers in radians per unit length."""
        return 2 * np.pi * self.modes

    @property
    @abstractmethod
    def modes(self) -> Array:
        """Wavenumbers on which spectra are tabulated, ascending."""

    @property
    @abstractmethod
    def multiplicity(self) -> Array:
        """[mode]: a field's variance is multiplicity . spectrum."""

    @property
    @abstractmethod
    def response(self) -> Array:
        """[scale, mode]: the squared filter."""

    @cached_property
    def passband(self) -> Array:
        """[scale, mode]: without a mask, the mean of S^2 is passband . spectrum."""
        return self.response * self.multiplicity

    @property
    def filter_power(self) -> Array:
        """[scale]: the normalisation N, before any beam."""
        return self.passband.sum(axis=1)

    @property
    @abstractmethod
    def volume(self) -> Array:
        """[scale]: the useful volume, which sets the errors."""

    @property
    @abstractmethod
    def resolved(self) -> Array:
        """[scale]: whether the sampling suits the scale."""

    @property
    def favours_sites(self) -> bool:
        """Whether its smoothers' `evenness` may be below 1."""
        return False

    @property
    def diagonal(self) -> bool:
        """Whether the mean of S^2 is exactly passband . `pseudo_spectrum`."""
        return False

    @abstractmethod
    def smoother(self, scale: int) -> Smoother:
        """The Gaussians of one scale, evaluated on the samples."""

    def shortcut(self, scale: int, analysed_mask: Any) -> Smoother | None:
        """A quicker smoother, perhaps on fewer sites, if one gives the mean of S^2 as well."""
        return None

    @abstractmethod
    def draw(self, spectrum: Array, rng: np.random.Generator) -> Array:
        """A Gaussian field on the samples, from its spectrum [mode]."""

    def coefficient_parts(self, coefficients: Any) -> Sequence[Any]:
        """An analysed field's scalars: itself, or its E and B."""
        return [coefficients]

    def pseudo_spectrum(self, a: Any, b: Any) -> Array | None:
        """[mode]: the plain cross-spectrum of analysed scalars, if it comes at no cost.

        It is zero on modes that the analysis did not reach.
        """
        return None

    def couple(self, spectrum: Array, analysed_mask: Any) -> Array:
        """[mode]: the mean `pseudo_spectrum` of masked fields that have this spectrum."""
        return spectrum

    def overlap_volume(self, other: "Geometry") -> Array:
        """[scale]: the useful volume of the samples that this and another mask both keep."""
        return np.minimum(self.volume, other.volume)

    def mask_spectrum(self, analysed_mask: Any) -> Array | None:
        """[mode]: the mask's squared Fourier transform over its integral, if it has one."""
        return None

    def without_iterations(self) -> "Geometry | None":
        """If the analysis is iterated, and so no pure convolution: the geometry where it is not."""
        return None

    def exact_covariance(
        self, factors: Callable[[int], Factors], spectra: Array, variances: Sequence[Array]
    ) -> Array | None:
        """[scale, scale]: the covariance of the mean of Sa Sb, if it can be had in closed form.

        The maps have `spectra` [map, map, mode], and each has independent noise of its variance.
        """
        return None

    def direct_windows(self, factors: Callable[[int], Factors], left: "Geometry") -> Array | None:
        """[batch, component, component, scale, mode]: estimates of the windows of the product
        with the field on `left`, if the geometry has a better way than probing K.
        """
        return None
