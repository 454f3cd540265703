"""The estimator that every geometry shares."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, TypedDict

import astropy.units as u
import numpy as np

from .._base.arrays import Array, digest
from .._base.errors import InputError, warn
from .._base.limits import require_memory
from .._base.progress import tracker
from .._base.samples import Samples, as_samples, as_weights, check_number, either, is_path
from .._base.types import PathLike
from .._base.units import NONE, Unit, factor
from .._base.version import __version__
from .._core.geometry import Geometry
from .._core.measurement import Setup, measure
from .._core.noise import Noise
from .._core.operator import Field
from .._core.windows import reference_spectra
from .._io.results import plain
from .._io.spectra import read_power
from .._results.spectrum import Spectrum
from .._runs.parallel import Run
from .debias import debiased
from .fit import Fit, fit_spectrum
from .simulate import Observation, Simulation, simulate

# Share of a filtered power that may lie where a model is not tabulated.
_MISSING_SHARE = 1e-4
_MISSING_LEAK = 2e-3

# A one-off spectrum streams through the scales, and keeps the mask's work only if it is small.
_ONE_OFF_CACHE = "256 MiB"


class CallOptions(TypedDict, total=False):
    """The options of `Estimator.__call__`."""

    other: Any
    noise: Any
    other_noise: Any
    theory: Any
    debias: bool


def split_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of a one-off estimator, and those of its call."""
    build = {"cache": _ONE_OFF_CACHE, **options}
    call = {name: build.pop(name, None) for name in CallOptions.__annotations__}
    return build, {name: value for name, value in call.items() if value is not None}


class Estimator(ABC):
    """A mask and a set of scales. The mask's work is done once and reused by every call."""

    _volume_unit: Unit = NONE
    """Power is in the data's unit squared, times this."""
    _unit: Unit | None = None
    """The unit that data are converted to, or stated to be in."""

    def __init__(self, setup: Setup, sigma: u.Quantity, options: dict[str, Any]) -> None:
        self._setup = setup
        self._sigma = sigma
        self._options = {"geometry": setup.geometry.name, "ndim": setup.geometry.ndim, **options}
        self._progress = setup.progress
        self._narrowed: Self | None = None

    @abstractmethod
    def _load(self, data: Any, name: str) -> Samples:
        """Flat samples, in the geometry's order."""

    def _load_model(self, model: Any) -> Samples:
        """A tabulated model on `modes`, with gaps where it has no value."""
        modes = self._geometry.modes
        if is_path(model):
            return as_samples(read_power(model, modes), "the theory")
        table = as_samples(model, "the theory")
        if table.gaps is not None or table.values.shape not in ((), modes.shape):
            raise InputError(
                f"the theory has shape {table.values.shape}: give a function of k, one number, or "
                f"{modes.size} finite values on the estimator's modes"
            )
        return replace(table, values=table.values * np.ones(modes.size))

    def _unflatten(self, field: Array) -> Array:
        """The inverse of `_load`."""
        return field

    def _describe(self) -> dict[str, Any]:
        """What the result's meta says about the mask."""
        return {"kept_fraction": float(np.mean(self._geometry.weights > 0))}

    def _inspect(self, samples: Samples, field: Field, moment: Array) -> None:  # noqa: B027
        """Warn of faults in the data that are special to the geometry."""

    @property
    def _geometry(self) -> Geometry:
        return self._setup.geometry

    @property
    def sigma(self) -> u.Quantity:
        """Widths of the filters."""
        return self._sigma.copy()

    @property
    def k(self) -> Array:
        """Where each filter peaks: l on the sky."""
        return self._geometry.k

    @property
    def modes(self) -> Array:
        """The wavenumbers, or multipoles, of the windows' columns."""
        return self._geometry.modes.copy()

    def __repr__(self) -> str:
        k = self.k
        return f"<{type(self).__name__}: {k.size} scales, k from {k.min():.4g} to {k.max():.4g}>"

    @cached_property
    def _meta(self) -> dict[str, Any]:
        mask = {**self._describe(), "mask_digest": digest(self._geometry.weights)}
        return {**self._options, **mask, "version": __version__}

    def _with(self, **changes: Any) -> Self:
        """The same estimator on a changed geometry."""
        twin = copy.copy(self)
        twin.__dict__.pop("_meta", None)
        twin._narrowed = None
        twin._setup = self._setup.on(replace(self._geometry, **changes))
        return twin

    def _avoiding(self, gaps: Array | None) -> Self:
        """This estimator; or, if the data have gaps where the mask has none, one without them."""
        old = self._geometry.weights
        if gaps is None or not old[gaps].any():
            return self
        weights = as_weights(Samples(old), gaps, old.dtype)
        twin = self._narrowed
        if twin is None or not np.array_equal(twin._geometry.weights, weights):
            twin = self._narrowed = self._with(weights=weights)
        return twin

    def _owner(self, spectrum: Spectrum) -> Self:
        """The estimator that measured `spectrum`."""
        if not isinstance(spectrum, Spectrum):
            raise InputError(f"expected a Spectrum first, not {type(spectrum).__name__}")
        differing = [key for key, mine in self._options.items() if spectrum.meta.get(key) != mine]
        if spectrum.k.shape != self.k.shape or not np.allclose(spectrum.k, self.k, 1e-9, 0):
            differing.append("scales")
        for candidate in (self, self._narrowed):
            mine = candidate and candidate._meta["mask_digest"]
            if candidate and not differing and mine == spectrum.meta["mask_digest"]:
                return candidate
        raise InputError(
            f"the spectrum was measured with other {', '.join(differing) or 'gaps'}: use the "
            "estimator that made it, with the data's own gaps included in its mask"
        )

    def _power_unit(self, a: Unit | None, b: Unit | None) -> Unit | None:
        return None if a is None or b is None else a * b * self._volume_unit

    def _unit_of(self, spectrum: Spectrum) -> Unit | None:
        return spectrum.unit if spectrum.meta["unit_known"] else None

    def _model(self, model: Any, unit: Unit | None, windows: Array | None = None) -> Array:
        """[mode]: a function, or anything `_load_model` takes, checked to reach far enough."""
        modes, first = self._geometry.modes, self._geometry.lowest_mode
        if callable(model):
            with np.errstate(all="ignore"):
                table = as_samples(model(modes[first:].copy()), "the model")
            if table.gaps is not None or table.values.shape not in ((), modes[first:].shape):
                raise InputError(
                    f"the model must return one finite value for each k from {modes[first]:.4g} "
                    f"to {modes[-1]:.4g}: check the function and its parameters"
                )
            values = np.zeros(modes.size)
            values[first:] = table.values
            table = Samples(values, None, table.unit)
        else:
            table = self._load_model(model)
        unit = self._power_unit(self._unit, self._unit) if unit is None else unit
        values = table.filled(0) * factor(table.unit, unit, "the theory")
        if table.gaps is None:
            return values
        weights = self._setup.passband()
        short = weights @ table.gaps > _MISSING_SHARE * weights.sum(axis=1)
        known = np.flatnonzero(~table.gaps)
        if windows is not None and known.size:
            nearest = np.abs(values[np.arange(modes.size).clip(known[0], known[-1])])
            short |= windows @ (nearest * table.gaps) > _MISSING_LEAK * (windows @ np.abs(values))
        if short.any():
            span = f"{modes[known[0]]:.5g} to {modes[known[-1]]:.5g}" if known.size else "nothing"
            raise InputError(
                f"the theory covers {span}, which stops short of what sigma = "
                f"{self._sigma[short].min():.4g} needs: extend it up to {modes[-1]:.5g}, with "
                "zeros if it has no power there, or drop that scale"
            )
        return values

    def _load_noise(self, noise: Any, unit: Unit | None) -> Noise:
        """One variance, or one for each sample."""
        lone = isinstance(noise, int | float | np.generic) or getattr(noise, "ndim", 1) == 0
        samples = as_samples(noise, "noise").flat() if lone else self._load(noise, "noise")
        samples = samples.to(None if unit is None else unit**2, "noise, a variance,")
        variance = samples.filled(np.nan).astype(float)
        if not lone:
            variance[self._geometry.weights == 0] = 0
        if not (variance >= 0).all():
            raise InputError(
                "noise is negative or missing where the mask keeps data: give a variance of zero "
                "or more, and mask the samples that have none"
            )
        return Noise(variance)

    def _noises(
        self, noise: Any, other_noise: Any, cross: bool, units: Sequence[Unit | None]
    ) -> list[Noise]:
        """The noise of each field; empty without noise."""
        if other_noise is not None and not (cross and noise is not None):
            raise InputError("other_noise belongs to a cross-spectrum: give it along with noise")
        if noise is None:
            return []
        given = [noise, noise if other_noise is None else other_noise][: 1 + cross]
        return [self._load_noise(item, unit) for item, unit in zip(given, units, strict=False)]

    def _load_pair(self, data: Any, other: Any) -> list[Samples]:
        a = self._load(data, "the data").to(self._unit, "the data")
        if other is None:
            return [a]
        b = self._load(other, "other")
        if a.unit is None or b.unit is None or b.unit.is_equivalent(a.unit):
            b = b.to(a.unit, "other")
            a = a.to(b.unit, "the data")
        return [a, b]

    def __call__(
        self,
        data: Any,
        *,
        other: Any = None,
        noise: Any = None,
        other_noise: Any = None,
        theory: Any = None,
        debias: bool = False,
    ) -> Spectrum:
        """Measure a spectrum.

        Parameters
        ----------
        data
            NaN, infinite, UNSEEN and masked values are gaps, on top of the mask's.
        other
            A second field, for a cross-spectrum on the samples that both have.
        noise
            The variance of a sample, as one number or one for each; on the sky also an N_l or
            a level like "30 uK arcmin". It is subtracted, and counted in the errors. In a
            cross-spectrum it is independent between the fields and only enters the errors.
        other_noise
            The same for `other`, if it differs.
        theory
            A model spectrum. It is filtered into `Spectrum.theory`, and sets the errors.
        debias
            Apply `debias`, with the theory if there is one.
        """
        samples = self._load_pair(data, other)
        return self._avoiding(either(samples[0].gaps, samples[-1].gaps))._measure(
            samples, noise, other_noise, theory, debias
        )

    def _measure(
        self, samples: list[Samples], noise: Any, other_noise: Any, theory: Any, debias: bool
    ) -> Spectrum:
        cross = len(samples) == 2
        unit = self._power_unit(samples[0].unit, samples[-1].unit)
        model = None if theory is None else self._model(theory, unit)
        noises = self._noises(noise, other_noise, cross, [s.unit for s in samples])
        fields = [self._setup.operator.prepare(s.values) for s in samples]
        found = measure(self._setup, fields, noises, model, tracker(self._progress, "filtering"))
        for arguments in zip(samples, fields, found.moments[1:], strict=False):
            self._inspect(*arguments)
        meta = {**self._meta, "cross": cross, "unit_known": unit is not None, "debiased": False}
        meta["errors_from"] = found.errors_from
        if cross:
            meta["excess_power"] = plain(found.excess)
        if found.sketch is not None:
            meta["masked_spectrum"] = plain(found.sketch)
        if noises:
            meta["noise_unevenness"] = plain(found.unevenness)
        spectrum = Spectrum(
            sigma=self._sigma,
            k=self.k,
            power=found.power,
            covariance=found.covariance,
            reliable=self._setup.reliable(cross) & np.isfinite(found.power),
            unit=self._volume_unit if unit is None else unit,
            meta=meta,
            theory=found.theory,
            noise=found.noise,
        )
        if debias:
            return self.debias(spectrum, theory)
        excess = np.abs(found.rough_bias * found.power) > spectrum.error
        if (porous := spectrum.reliable & excess).any():
            warn(
                "the mask is porous enough to bias the power by more than its error bars, at about "
                f"{porous.sum()} of {porous.size} scales: remove the bias with debias (--debias), "
                "or compare with expected() in place of theory()"
            )
        return spectrum

    def filtered(self, data: Any) -> np.ma.MaskedArray:
        """[scale, ...]: the filtered data S, masked in the gaps. S is of order epsilon."""
        samples = self._load_pair(data, None)[0]
        operator = self._avoiding(samples.gaps)._setup.operator
        size = len(operator.scales) * samples.values.size
        require_memory(18 * size, "keeping every filtered field", "ask for fewer scales")
        field = operator.prepare(samples.values)
        values, gaps = [], []
        for scale in tracker(self._progress, "filtering")(operator.scales):
            terms = operator.terms(scale, on_samples=True)
            s = np.multiply(operator.filtered(field, scale, terms), field.amplitude, dtype=float)
            values.append(self._unflatten(s))
            gaps.append(self._unflatten(terms.gain == 0))
        return np.ma.masked_array(values, gaps)

    def theory(self, model: Any, *, cross: bool = False) -> Array:
        """[scale]: a model spectrum through the filter and the beam's weights, with no mask.

        `model` is an array on `modes` (C_l from l = 0), a Quantity, a path or a function of k.
        With `cross`, the two fields' beams are used.
        """
        return self._setup.passband(cross) @ self._model(model, None)

    def windows(self, *, precision: float | None = None, cross: bool = False) -> Array:
        """[scale, mode]: the matrix that turns a spectrum on `modes` into the mean measurement.

        `precision` is the relative error to reach; later calls then use these windows too.
        The default is 0.003, within a bound on the work. See `window_precision`.
        """
        if precision is not None:
            self._setup.refine_windows(check_number(precision, "precision", 1e-5, 1))
            if (reached := np.nanmax(self.window_precision())) > precision:
                warn(f"the windows reached a precision of {reached:.2g}, not {precision:g}")
        return self._setup.windows(cross)

    def window_precision(self, model: Any = None) -> Array:
        """[scale]: the relative standard error of `expected(model)`; zero where it is exact.

        Without a model, the worse of those for a white and a scale-invariant spectrum.
        """
        if model is None:
            spectra = reference_spectra(self._geometry)[:2]
            return np.maximum(*map(self._setup.raw_windows.precision, spectra))
        return self._setup.raw_windows.precision(
            self._model(model, None) * self._setup.beams(False)[0]
        )

    def expected(self, model: Any, *, cross: bool = False) -> Array:
        """[scale]: the mean measurement of fields with this spectrum, under this mask."""
        self._model(model, None)  # refuse a bad model before the windows' work
        windows = self.windows(cross=cross)
        return windows @ self._model(model, None, windows)

    def debias(self, spectrum: Spectrum, model: Any = None, /) -> Spectrum:
        """The spectrum with the mask's bias, `expected / theory`, divided out.

        Only the model's shape matters. Without one, it is inferred from the spectrum.
        """
        owner, cross = self._owner(spectrum), spectrum.meta["cross"]
        if spectrum.bias is not None:
            raise InputError("this spectrum is already debiased or corrected: pass the original")
        unit, windows = self._unit_of(spectrum), owner._setup.windows(cross)
        shape = None if model is None else owner._model(model, unit, windows)
        return debiased(owner._setup, spectrum, shape)

    def simulate(
        self,
        model: Any,
        count: int,
        *,
        seed: int = 0,
        noise: Any = None,
        cross: bool = False,
        other_noise: Any = None,
        executor: Executor | None = None,
        worker_threads: int = 1,
        checkpoint: PathLike | None = None,
    ) -> Simulation:
        """Measure `count` Gaussian realisations of a model, with beam, pixel window and noise.

        Parameters
        ----------
        seed
            Realisation i depends on `seed` and i alone, wherever and whenever it runs.
        noise, other_noise
            Added to each realisation, then treated as in a call.
        cross
            Measure the cross-spectrum of two copies, each with its own beam and noise.
        executor
            Any `concurrent.futures.Executor`. Each task uses `worker_threads` threads.
        checkpoint
            A file that is saved as the run goes. A run with the same settings resumes from it.
        """
        noises = self._noises(noise, other_noise, cross, [self._unit] * 2)
        run = Run(count, seed, executor, worker_threads, checkpoint, self._progress)
        return simulate(self, Observation.of(self, model, noises, cross), run)

    def fit(
        self,
        spectrum: Spectrum,
        model: Any,
        *,
        start: Sequence[float] | None = None,
        pivot: float | None = None,
        use: Any = None,
        covariance: Any = None,
    ) -> Fit:
        """Fit a model through the windows, with the full covariance.

        Parameters
        ----------
        model
            A template, whose amplitude is fitted; "powerlaw", for amplitude (k / pivot)^slope;
            or a function `model(k, *parameters)`, along with `start`.
        use
            [scale] booleans: the scales to fit. The default is the reliable ones.
        covariance
            Used as it is, such as that of a simulation. By default it follows the fitted model.
        """
        owner = self._owner(spectrum)
        return fit_spectrum(owner, spectrum, model, start, pivot, use, covariance)
