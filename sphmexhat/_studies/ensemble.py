"""The isotropic skies that data are compared with: drawn here, or the user's own."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.special import stdtrit

from .._base.arrays import Array, digest, ratio
from .._base.errors import InputError, warn
from .._base.limits import require_memory
from .._base.samples import Samples
from .._base.types import MapsLike, ModelLike, PathLike
from .._core.operator import Prepared
from .._estimators.analysis.anisotropy import Boost, SkyObservation, distortions, recorded
from .._estimators.analysis.given_maps import Given, listed, report
from .._estimators.analysis.simulate import Observation
from .._estimators.pipeline import Pipeline
from .._runs.parallel import Run
from .._runs.workers import Outcome
from .studied_map import StudiedMap

_MOST_SAMPLED = 200_000  # pixels, for a quick look at a map
_OTHER_UNIT = 100  # times the data's steps from pixel to pixel
# Data are unlike the simulations if their powers differ by this share, and by more than chance
# allows in this share of studies.
_LEAST_MISMATCH, _FALSE_ALARMS = 0.03, 0.002
_STRAY = 8  # robust standard deviations, and at least a factor of 2


class Measure(Protocol):
    """What a study takes from a sky."""

    @property
    def pipeline(self) -> Pipeline: ...

    def __call__(self, values: list[Array]) -> Array:
        """From the sky's fields."""

    def settings(self) -> dict[str, Any]: ...


@dataclass(frozen=True)
class _Drawn:
    """A job."""

    measure: Measure
    skies: SkyObservation

    @property
    def pipeline(self) -> Pipeline:
        return self.measure.pipeline

    def settings(self) -> dict[str, Any]:
        return self.skies.settings() | self.measure.settings()

    def __call__(self, rng: np.random.Generator) -> Array:
        return self.measure(self.skies.values(rng))


def _glance(pipeline: Pipeline, samples: list[Samples]) -> list[Array]:
    """Each field's steps between some neighbouring pixels, which a leftover dipole hardly moves."""
    steps = []
    for one, operator in zip(samples, pipeline.bank.filters, strict=True):
        weights = operator.geometry.weights
        pixels = np.arange(1, weights.size, 1 + weights.size // _MOST_SAMPLED)
        pixels = pixels[(weights[pixels] > 0) & (weights[pixels - 1] > 0)]
        steps.append(one.values[pixels] * 1.0 - one.values[pixels - 1])
    return steps


@dataclass(frozen=True)
class _Read:
    """A job. `data` is a glance at the data, which each simulation should resemble."""

    measure: Measure
    data: list[Array]

    @property
    def pipeline(self) -> Pipeline:
        return self.measure.pipeline

    def settings(self) -> dict[str, Any]:
        own = {"scales": self.pipeline.geometry.sigma, "unit": str(self.pipeline.units[0])}
        return self.pipeline.meta | own | self.measure.settings() | {"sims": True}

    def _check(self, samples: list[Samples]) -> None:
        for one, operator in zip(samples, self.pipeline.bank.filters, strict=True):
            if one.gaps is not None and operator.geometry.weights[one.gaps].any():
                raise InputError("it has gaps where the data have none: add them to the mask")
        for own, data in zip(_glance(self.pipeline, samples), self.data, strict=True):
            spread = np.abs(data).sum(dtype=float)
            size = float(ratio(np.abs(own).sum(dtype=float), spread, 1))
            if not 1 / _OTHER_UNIT < size < _OTHER_UNIT:
                raise InputError(
                    f"it is {size:.2g} times as large as the data, so their units differ: state "
                    "the data's with read_map(unit=) (--map-unit), and that of the simulations "
                    "with unit= (--unit)"
                )
            if np.abs(own - data).sum(dtype=float) < 1e-4 * spread:
                raise InputError("it is the data themselves: list only simulations")

    def __call__(self, given: Given) -> Outcome:
        try:
            samples = given.load(self.pipeline, self.pipeline.units[0], None)
            self._check(samples)
        except InputError as error:
            return given.blame(error)
        return self.measure([one.values for one in samples])


@dataclass(frozen=True)
class Ensemble:
    """Skies to draw, or `given` ones; and where to work on them."""

    studied: StudiedMap
    run: Run
    skies: SkyObservation | None
    given: dict[str, Given]
    least: int

    @classmethod
    def of(
        cls,
        studied: StudiedMap,
        least: int,
        *,
        cl: ModelLike | None,
        count: int | None,
        sims: MapsLike | None,
        boost: Boost | None,
        seed: int,
        executor: Executor | None,
        worker_threads: int,
        checkpoint: PathLike | None,
    ) -> "Ensemble":
        """From a study's options. It needs `least` skies."""
        power, skies, given = studied.power, None, {}
        if sims is None:
            if cl is None or count is None:
                raise InputError(
                    "there is nothing to compare with: give cl and count (--theory and -n), or "
                    "your own sims (--sims)"
                )
            plain = Observation.of(power.pipeline, cl, power.noises)
            skies = SkyObservation.like(plain, distortions(None, boost, studied.meta["frame"]))
        elif cl is not None or count is not None or boost is not None:
            raise InputError("sims take the place of cl, count and boost: give one or the other")
        elif power.cross:
            raise InputError("sims are single maps: for a cross-spectrum, give cl and count")
        else:
            maps = listed(sims, "sims")
            given = {one.fingerprint: one for one in maps}
            if (count := len(given)) < len(maps):
                warn(f"only {count} of the {len(maps)} sims differ: each is used once")
        run = Run(count, seed, executor, worker_threads, checkpoint, power.pipeline.progress)
        _require(count, least)
        return cls(studied, run, skies, given, least)

    def check_theory(self, fields: list[Prepared], refuse: bool = True) -> None:
        if self.skies is not None:
            self.studied.check_against(self.skies, fields, refuse)

    def __call__(
        self, measure: Measure, size: int, upgrade: Callable[[Array], Array] = np.asarray
    ) -> "Realisations":
        """`measure`, which gives `size` values, of each sky."""
        need = 40 * size * int(self.run.count)
        require_memory(need, "keeping every simulation's map", "use fewer axes, scales or skies")
        if self.skies is not None:
            meta = {"seed": int(self.run.seed), **recorded(self.skies.steps)}
            return Realisations(self.run(_Drawn(measure, self.skies), upgrade), [], meta)
        job = _Read(measure, _glance(measure.pipeline, self.studied.samples))
        outcomes = self.run.over(job, self.given)
        found = dict(zip(_distinct_names(self.given), outcomes.values(), strict=True))
        failures = {name: x for name, x in found.items() if isinstance(x, str)}
        report(list(failures.values()), len(found))
        names = [name for name in found if name not in failures]
        _require(len(names), self.least)
        meta = {"failures": failures, "sims_digest": digest(np.array(list(self.given)))}
        return Realisations(np.array([found[name] for name in names]), names, meta)


def _distinct_names(given: dict[str, Given]) -> list[str]:
    """Maps share a name if their first file is the same. They are then told apart by place."""
    names = [one.name for one in given.values()]
    uses = Counter(names)
    return [name if uses[name] == 1 else f"{name} (map {i})" for i, name in enumerate(names)]


def _require(count: int, least: int) -> None:
    if count < least:
        raise InputError(f"{count} simulations are too few for a mean field: give {least} or more")


@dataclass(frozen=True)
class Realisations:
    """What was taken from each sky. Only the user's own have `names`."""

    rows: Array
    names: list[str]
    meta: dict[str, Any]

    def check_levels(self, observed: Array, simulated: Array, labels: list[str]) -> None:
        """Warn if the simulations are unlike the data, or one of the user's is unlike the rest.

        The mean powers over all the sky are [scale] and [realisation, scale].
        """
        usable = (observed > 0) & (simulated > 0).all(axis=0)
        if len(simulated) < 3 or not usable.any():
            return
        logs = np.log(simulated[:, usable] / observed[usable])
        apart = np.abs(logs - np.median(logs, axis=0))
        stray = (apart > np.maximum(_STRAY * 1.48 * np.median(apart, axis=0), np.log(2))).any(
            axis=1
        )
        if stray.any() and len(self.names) >= 10:
            warn(
                f"{stray.sum()} of the sims, such as {self.names[stray.argmax()]}, have a power "
                "far from that of the rest: check that they are of the same kind, or leave them out"
            )
            logs = logs[~stray]
        chance = stdtrit(len(logs) - 1, 1 - _FALSE_ALARMS / 2 / usable.sum())
        allowed = chance * logs.std(axis=0, ddof=1) * np.sqrt(1 + 1 / len(logs))
        excess = np.abs(logs.mean(axis=0)) / np.maximum(allowed, _LEAST_MISMATCH)
        if excess.max() > 1:
            worst = excess.argmax()
            warn(
                f"the data's {np.array(labels)[usable][worst]} is "
                f"{np.exp(-logs[:, worst].mean()):.3g} times that of the simulations, so p "
                "cannot be trusted: give them the data's beam, pixel window and noise"
            )


def mean_of_others(values: Array) -> Array:
    """For each realisation [realisation, ...], the mean of all the others."""
    return (values.sum(axis=0) - values) / (len(values) - 1)


def scatter_of(vectors: Array) -> Array:
    """[..., 3, 3]: the covariance of [realisation, ..., 3] about zero."""
    return np.einsum("n...i,n...j->...ij", vectors, vectors) / len(vectors)
