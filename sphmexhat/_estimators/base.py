"""The methods that every estimator offers."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, ratio
from .._base.errors import warn
from .._base.samples import check_number
from .._base.types import (
    MapLike,
    ModelLike,
    NoiseLike,
    PathLike,
)
from .._core.window_store import reference_spectra
from .._results.fit import Fit
from .._results.simulation import Simulation
from .._results.spectrum import Spectrum
from .._runs.parallel import Run
from .analysis.anisotropy import Boost, Modulation, simulate_distorted
from .analysis.covariance import warn_if_imprecise, warn_of_rough_windows
from .analysis.debias import debias
from .analysis.filtered import filtered_outputs
from .analysis.fit import fit_spectrum
from .analysis.measure import measure
from .analysis.simulate import Observation, whole_model
from .options import documented, options_in
from .pipeline import Pipeline


class Estimator:
    """A mask and a set of scales. The mask's work is done once and reused by every call."""

    pipeline: Pipeline
    """The working parts, for the package's own studies. They are not public, and may change."""

    @property
    def sigma(self) -> u.Quantity:
        """Widths of the filters."""
        return self.pipeline.sigma.copy()

    @property
    def k(self) -> Array:
        """Where each filter peaks: l on the sky."""
        return self.pipeline.statistic.k.copy()

    @property
    def modes(self) -> Array:
        """The wavenumbers, or multipoles, of the windows' columns."""
        return self.pipeline.geometry.modes.copy()

    def __repr__(self) -> str:
        k = self.k
        return f"<{type(self).__name__}: {k.size} scales, k from {k.min():.4g} to {k.max():.4g}>"

    @documented
    def __call__(
        self,
        data: MapLike,
        *,
        other: MapLike | None = None,
        noise: NoiseLike | None = None,
        other_noise: NoiseLike | None = None,
        theory: ModelLike | None = None,
        debias: bool = False,
        exact_errors: bool = False,
    ) -> Spectrum:
        """Measure a spectrum.

        Parameters
        ----------
        data
            NaN, infinite, UNSEEN and masked values are gaps, on top of the mask's.
        {call}
        """
        samples = self.pipeline.load_maps(data, other)
        return measure(
            self.pipeline,
            samples,
            noise=noise,
            other_noise=other_noise,
            theory=theory,
            debias=debias,
            exact_errors=exact_errors,
        )

    def filtered(self, data: MapLike) -> np.ma.MaskedArray:
        """[scale, ...]: the filtered data S, masked in the gaps. S is of order epsilon."""
        return filtered_outputs(self.pipeline, data)[0]

    def theory(self, model: ModelLike, *, cross: bool = False, observed: bool = False) -> Array:
        """[scale]: a model spectrum through the filter and the beam's weights, with no mask.

        `model` is an array on `modes` (C_l from l = 0), a Quantity, a path or a function of k.
        With `cross`, the two fields' beams are used. `observed` says that the spectrum already
        carries the beam and the pixel window, as that of `healpy.anafast` does.
        """
        pipeline = self.pipeline.crossed(cross)
        statistic = pipeline.statistic
        return (statistic.observed_passband if observed else statistic.passband) @ pipeline.model(
            model
        )

    def windows(self, *, precision: float | None = None, cross: bool = False) -> Array:
        """[scale, mode]: the matrix that turns a spectrum on `modes` into the mean measurement.

        `precision` is the relative error to reach; later calls then use these windows too.
        By default they are good to about a tenth of an error bar of the data, and on small maps
        to 0.003. See `window_precision`.
        """
        if precision is not None:
            self.pipeline.refine_windows(precision)
            if (reached := np.nanmax(self.window_precision())) > precision:
                warn(f"the windows reached a precision of {reached:.2g}, not {precision:g}")
        pipeline = self.pipeline.crossed(cross)
        return pipeline.statistic.windows.dense(len(pipeline.components.spectra))

    def window_precision(self, model: ModelLike | None = None) -> Array:
        """[scale]: the relative standard error of `expected(model)`; zero where it is exact.

        Without a model, the worse of those for a white and a scale-invariant spectrum.
        """
        statistic = self.pipeline.statistic
        if model is None:
            spectra = reference_spectra(statistic.geometry)[:2] * ratio(
                1, statistic.beams[0, 0], 0
            ).clip(0, 1e30)
            is_auto = [[a == b] for a, b in statistic.components.spectra]
            models = [is_auto * spectrum for spectrum in spectra]
        else:
            models = [self.pipeline.model(model)]
        shares = [
            ratio(statistic.window_error(m), np.abs(statistic.windows @ m), 0) for m in models
        ]
        return np.max(shares, axis=0) * (statistic.is_auto if model is None else 1)

    def expected(self, model: ModelLike, *, cross: bool = False) -> Array:
        """[scale]: the mean measurement of fields with this spectrum, under this mask."""
        pipeline = self.pipeline.crossed(cross)
        pipeline.model(model)  # refuse a bad model before the windows' work
        theory = pipeline.theory(model, (), windows := pipeline.statistic.windows)
        warn_of_rough_windows(pipeline.statistic, theory.values)
        return windows @ theory.values * pipeline.rows_given(theory)

    def covariance(
        self,
        model: ModelLike,
        noise: NoiseLike | None = None,
        *,
        cross: bool = False,
        other_noise: NoiseLike | None = None,
        precision: float | None = None,
    ) -> Array:
        """[scale, scale]: the exact covariance of the power of Gaussian fields, under this mask.

        `noise`, `cross` and `other_noise` are as in `simulate`: with `cross` it is that of one sky
        seen twice, and not of two unlike maps, whose result has its own. It is computed from a
        few random draws with fixed seeds, and `precision` is the relative error to reach on each
        error bar. The default is 0.015, within a bound on the work.
        """
        pipeline = self.pipeline.crossed(cross)
        if precision is not None:
            precision = check_number(precision, "precision", 1e-3, 1)
        noises, values = pipeline.noises(noise, other_noise), whole_model(pipeline, model)
        found = pipeline.exact_errors.of(pipeline.statistic.theory_model(values, noises), precision)
        warn_if_imprecise(found)
        return found.matrix

    @documented
    def debias(
        self,
        spectrum: Spectrum,
        model: ModelLike | None = None,
        /,
        *,
        noise: NoiseLike | None = None,
        other_noise: NoiseLike | None = None,
    ) -> Spectrum:
        """The spectrum with the mask's bias, `expected / theory`, divided out, and exact errors.

        Parameters
        ----------
        model
            Only its shape matters. Without one, it is inferred from the spectrum.
        {again}
        """
        return debias(self.pipeline, spectrum, model, noise, other_noise)

    def simulate(
        self,
        model: ModelLike,
        count: int,
        *,
        seed: int = 0,
        noise: NoiseLike | None = None,
        cross: bool = False,
        other_noise: NoiseLike | None = None,
        modulation: Modulation | None = None,
        boost: Boost | None = None,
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
            Measure the cross-spectrum of one sky seen twice, each time with its own beam and noise.
        modulation, boost
            On the sky: a `Modulation` and a `Boost` of each realisation.
        executor
            Any `concurrent.futures.Executor`. Each task uses `worker_threads` threads.
        checkpoint
            A file that is saved as the run goes. A run with the same settings resumes from it.
        """
        pipeline = self.pipeline.crossed(cross)
        noises = pipeline.noises(noise, other_noise)
        run = Run(count, seed, executor, worker_threads, checkpoint, pipeline.progress)
        job = Observation.of(pipeline, model, noises)
        return simulate_distorted(job, run, modulation, boost)

    @documented
    def fit(
        self,
        spectrum: Spectrum,
        model: ModelLike,
        *,
        start: Sequence[float] | None = None,
        pivot: float | None = None,
        use: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        noise: NoiseLike | None = None,
        other_noise: NoiseLike | None = None,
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
            The covariance of the spectrum as it is passed, used as it is. By default it follows
            the fitted model, and is exact unless the spectrum is in bands with the quick errors.
        {again}
        """
        return fit_spectrum(self.pipeline, **options_in(locals()))
