"""The windows of the paper's filters under a mask, from random probes.

A row is estimated from probes until it is precise enough. Wide filters hold few modes, and need
more of them. If their smoother has a coarse grid, most probes run there, and only the far tail
of the row comes from the samples.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import Array, dot
from .._base.progress import bar
from .basis import Basis
from .components import TURNS
from .filters import FilterBank
from .geometry import Geometry
from .operator import MaskedFilter
from .probes import Estimate, Row, RowProbes

DEFAULT_PRECISION = 0.003
# For each of the `reference_spectra`: the multiple of that precision which is sought while probes
# are cheap; a share of an error bar of the data; and whether that is sought even when they are not.
_GOALS = ((1, 0.3, True), (1, 0.125, True), (3, 0.1, False))
# Samples probed for one row: for the default precision, for that share, and on request.
_CHEAP_WORK, _NEEDED_WORK, _ASKED_WORK = 5e6, 6e7, 2e9
_OVERHEAD = 8000  # of a probe, in samples
_MOST_PROBES = 1024
_SPIN_COST = 3  # of a probe of Q + iU, over that of a scalar
_COARSE_GAIN = 2.5  # in the probes that the work buys, if they run on a coarse grid
_LEAK_PROBES = 64
_LEAST_UNFORECAST = 4  # probes of a row whose error has no forecast


def reference_spectra(geometry: Geometry) -> Array:
    """[3, mode]: a white, a scale-invariant and a steep spectrum."""
    spectra = np.zeros((3, geometry.modes.size))
    modes = geometry.modes[geometry.lowest_mode :]
    slopes = np.array([[0], [-geometry.ndim], [-geometry.ndim - 2]])
    spectra[:, geometry.lowest_mode :] = (modes / modes[0]) ** slopes
    return spectra


def _phases(geometry: Geometry) -> tuple[complex, ...]:
    """A template's real coefficient does not turn with Q + iU, so E and B are then probed apart."""
    return (1, 1j) if geometry.spin and geometry.templates else (1,)


def turns(geometry: Geometry) -> Array:
    """[part, source, component]: which of a probe's components gives each window."""
    return np.eye(4).reshape(2, 2, 4) if len(_phases(geometry)) > 1 else TURNS[geometry.spin]


@dataclass(frozen=True)
class _Probe:
    """A probe is random signs times the root of the weights, as a field and in a basis."""

    field: Any
    seed: int
    basis: Basis
    coefficients: Array


class _Prober:
    """Estimates the windows for the product of the fields `a` and `b` of a bank."""

    def __init__(self, bank: FilterBank, a: int, b: int, precision: float | None) -> None:
        self.bank, self.a, self.b, self.precision = bank, a, b, precision
        self.geometries = bank.filters[a].geometry, bank.filters[b].geometry
        self.geometry = self.geometries[1]
        weights = np.minimum(*(geometry.weights for geometry in self.geometries))
        self.root, self.total = np.sqrt(weights), dot(weights)
        self.size = self.geometry.modes.size
        self.amplitudes = [np.sqrt(geometry.response) for geometry in self.geometries]
        self.scalar = not any(geometry.spin for geometry in self.geometries)
        self.collected: dict[int, RowProbes] = {}

    def _draw(self, index: int, modes: int) -> _Probe:
        bits = np.random.default_rng([1, index]).integers(2, size=self.root.size, dtype=np.int8)
        signs = self.root * (2 * bits - 1)
        basis = self.geometry.basis(np.random.default_rng([2, index]), modes)
        return _Probe(self.geometry.probe(signs), index, basis, basis.project(signs))

    def _run(self, scale: int, probe: _Probe, whole: bool) -> None:
        factors = self.bank.factors(scale)
        total = self.bank.sites(factors[self.a], factors[self.b]).total
        smoother = factors[self.b].smoother
        reach = smoother.coarse_modes or self.size
        if scale not in self.collected:
            ideal, volume = self.bank.passband(self.a, self.b)[scale], self.geometry.volume[scale]
            self.collected[scale] = RowProbes(ideal, reach, self.geometry.multiplicity, volume)
        z, adjoints = smoother.on_sites(probe.field), {}
        for field in {self.a, self.b}:
            geometry = self.bank.geometries[field]
            domain = (None if whole else factors[field].smoother.coarse) or geometry
            basis = domain.basis(np.random.default_rng([2, probe.seed]))
            turned = (z if phase == 1 else z * phase for phase in _phases(geometry))
            adjoints[field] = np.vstack(
                [basis.project(factors[field].adjoint(x, domain)) for x in turned]
            )
        products = basis.per_mode(adjoints[self.a], adjoints[self.b], self.size) / total

        signs, left, right = probe.coefficients, *(rows[scale] for rows in self.amplitudes)
        if signs.shape[1] > basis.mode.size:
            signs = signs[:, probe.basis.mode < reach]
        power = basis.per_mode(signs, signs, self.size)[0, 0]
        control, departure = left * right * power / self.total, None
        if self.scalar:
            overlap = basis.per_mode(adjoints[self.a], signs, self.size)[0, 0] * left
            departure = products[0, 0] + control - 2 * overlap / np.sqrt(total * self.total)
        self.collected[scale].add(products, control, departure, whole)

    def _shortfall(self, row: Row, probes: RowProbes) -> tuple[float, bool]:
        """How many times its probes so far a row needs, and whether on the samples."""
        cost = (self.root.size + _OVERHEAD) * (1 if self.scalar else _SPIN_COST)
        cheap = _ASKED_WORK / cost if self.precision else min(_CHEAP_WORK / cost, _MOST_PROBES)
        needed, most, on_samples = min(_NEEDED_WORK / cost, _MOST_PROBES), 1.0, False
        if not self.scalar:
            # The leak of E into B has no ideal part, so a probe scatters as much as the leak does.
            # That of TE into TB scatters less, as T and E are only partly correlated.
            leak = max(_LEAK_PROBES, cheap * (not self.precision)) / (1 if self.a == self.b else 4)
            most = max(most, int(min(leak, needed)) / probes.all.count)
        for spectrum, (allowance, share, always) in zip(
            reference_spectra(self.geometry), _GOALS, strict=True
        ):
            spectra = np.zeros(row.mean.shape)
            spectra[0, 0] = spectrum
            size, variances = np.vdot(row.mean, spectra), row.variances(spectra)
            goals = [
                (allowance * (self.precision or DEFAULT_PRECISION), cheap),
                (share * np.sqrt(row.scatter(spectrum)), needed if always else min(cheap, needed)),
            ]
            for target, limit in goals:
                allowed = (target * size) ** 2
                in_tail = variances[-1] > max(variances[0], allowed / 2)
                count = (probes.on_samples if in_tail else probes.all).count
                if limit > cheap and not (in_tail or probes.is_low.all()):
                    limit = min(limit * _COARSE_GAIN, _MOST_PROBES)
                if sum(variances) > allowed > 0 and count + 1 <= limit:
                    most = max(most, min(sum(variances) / allowed, limit / count))
                    on_samples |= in_tail
        return most, on_samples

    def rows(self, progress: bool) -> list[Row]:
        least = 1 if self.scalar else _LEAST_UNFORECAST
        # For each scale: the probes that it is to reach, and whether they run on the samples.
        plan = dict.fromkeys(self.bank.scales, (least, True))
        rows: dict[int, Row] = {}
        with bar(progress, "windows", total=len(plan), unit="scale") as shown:
            for index in itertools.count():
                reaches = (
                    self.size if whole else int(self.collected[scale].is_low.sum())
                    for scale, (_, whole) in plan.items()
                )
                probe = self._draw(index, max(reaches))
                self.bank.each_scale(
                    lambda s, p=probe: self._run(s, p, plan[s][1]),  # type: ignore[misc]
                    scales=list(plan),
                )
                for scale in [s for s, (goal, _) in plan.items() if goal == index + 1]:
                    rows[scale] = self.collected[scale].row()
                    factor, whole = self._shortfall(rows[scale], self.collected[scale])
                    if factor > 1:
                        plan[scale] = int(np.ceil((index + 1) * min(factor, 3))), whole
                    else:
                        del plan[scale], self.collected[scale]
                        shown.update()
                if not plan:
                    break
        return [rows[scale] for scale in self.bank.scales]


def _direct_rows(batches: Array) -> list[Row]:
    mean = batches.mean(axis=0)
    return [
        Row(Estimate(mean[..., s, :], (batches - mean)[..., s, :], len(batches)))
        for s in range(mean.shape[-2])
    ]


class WindowStore:
    """The windows of a bank's distinct filters, computed when first needed."""

    def __init__(
        self, bank: FilterBank, precision: float | None = None, progress: bool = False
    ) -> None:
        self.bank, self.precision, self.progress = bank, precision, progress
        self._rows: dict[tuple[MaskedFilter, MaskedFilter], list[Row]] = {}

    def rank(self, operator: MaskedFilter) -> tuple[int, int]:
        """The order in which `rows` takes two filters: scalars first."""
        return operator.geometry.spin, self.bank.filters.index(operator)

    def rows(self, left: MaskedFilter, right: MaskedFilter) -> Sequence[Row]:
        """Give the window of each scale, to the precision asked for or else the default."""
        if (left, right) not in self._rows:
            self._rows[left, right] = self._computed(left, right)
        return self._rows[left, right]

    def _computed(self, left: MaskedFilter, right: MaskedFilter) -> list[Row]:
        first, second = left.geometry, right.geometry
        if not dot(first.weights, second.weights):
            shape = turns(first).shape[2], turns(second).shape[2], *first.passband.shape
            return _direct_rows(np.full((1, *shape), np.nan))
        # One unmasked field among masked ones is filtered as they are.
        usual = second.diagonal and not self.bank.diagonal
        if not usual and (direct := second.direct_windows(right.factors, first)) is not None:
            return _direct_rows(direct)
        a, b = map(self.bank.filters.index, (left, right))
        return _Prober(self.bank, a, b, self.precision).rows(self.progress)
