"""The result of every geometry."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import astropy.units as u
import numpy as np
from astropy.table import Column, Table
from scipy.special import gammaln

from .._base.arrays import Array
from .._base.errors import InputError
from .base import Result
from .columns import as_printed, as_saved, scale_columns
from .figures import chart_of, default_label
from .header import describe
from .passband import effective_ell, filtered_theory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_IN_POWER_UNITS = ("theory", "noise", "anafast")
_NUMBERS = ("bias", "ell_eff")
_DERIVED = ("dl", "dl_error", "ell_eff", "dl_eff", "dl_eff_error")
OPTIONAL = (*_IN_POWER_UNITS, "bias")


def power_law_bias(slope: float, ndim: int) -> float:
    """Measured over true power for P = k^slope in `ndim` dimensions (the paper's appendix B)."""
    if not -ndim - 4 < slope < np.inf:
        raise InputError(
            f"slope={slope!r} is not allowed: in {ndim} dimensions the filtered power diverges "
            f"unless the slope is above {-ndim - 4}"
        )
    half = ndim / 2 + 2
    return float(2 ** (-slope / 2) * np.exp(gammaln(half + slope / 2) - gammaln(half)))


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Result):
    """Power by scale, in the order asked for. On the sky `k` is l and `power` is C_l.

    Attributes
    ----------
    sigma
        Widths of the filters.
    k, power, error
        [scale]. `unit` is that of `power` and `error`.
    covariance
        [scale, scale].
    reliable
        False where the scale is too narrow for the sampling or the beam, or too wide for the
        footprint.
    meta
        Every option, the kept fraction and the package's version.
    theory
        The theory through the filter, if one was given.
    noise
        The noise power that was subtracted, if any.
    bias
        What the power was divided by, if it was debiased or corrected.
    anafast
        anafast through the filter, in the result of `compare_anafast`.
    """

    sigma: u.Quantity
    k: Array
    power: Array
    covariance: Array
    reliable: Array
    unit: u.UnitBase
    meta: dict[str, Any]
    theory: Array | None = None
    noise: Array | None = None
    bias: Array | None = None
    anafast: Array | None = None

    def __len__(self) -> int:
        return self.k.size

    @property
    def error(self) -> Array:
        """Standard error of the power."""
        error = np.sqrt(self.covariance.diagonal())
        error.flags.writeable = False
        return error

    @property
    def _on_sky(self) -> bool:
        return self.meta["geometry"] == "sky"

    def _sky_only(self, values: Array) -> Array:
        if not self._on_sky:
            raise AttributeError("only a spectrum of the sky has this: use k, power and error")
        values.flags.writeable = False
        return values

    @property
    def ell(self) -> Array:
        """Multipoles, with l (l + 1) = 2 / sigma^2."""
        return self._sky_only(self.k)

    @property
    def cl(self) -> Array:
        """C_l."""
        return self._sky_only(self.power)

    def _as_dl(self, ell: Array, cl: Array) -> Array:
        return self._sky_only(ell * (ell + 1) * cl / (2 * np.pi))

    @property
    def dl(self) -> Array:
        """l (l + 1) C_l / 2 pi. With a beam, `dl_eff` is nearer to the sky's D_l."""
        return self._as_dl(self.ell, self.power)

    @property
    def dl_error(self) -> Array:
        """Standard error of `dl`."""
        return self._as_dl(self.ell, self.error)

    @cached_property
    def _ell_eff(self) -> Array:
        is_filtered = self._on_sky and self.edges is None
        return effective_ell(self.sigma, self.meta) if is_filtered else self.k

    @property
    def ell_eff(self) -> Array:
        """Where a flat D_l is recovered exactly. Beam and pixel window move it below `ell`."""
        return self._sky_only(self._ell_eff)

    @property
    def dl_eff(self) -> Array:
        """D_l at `ell_eff`."""
        return self._as_dl(self.ell_eff, self.power)

    @property
    def dl_eff_error(self) -> Array:
        """Standard error of `dl_eff`."""
        return self._as_dl(self.ell_eff, self.error)

    def _recorded(self, name: str) -> Array | None:
        if self.meta.get(name) is None:
            return None
        values = np.array(self.meta[name])
        values.flags.writeable = False
        return values

    @property
    def edges(self) -> Array | None:
        """Band i holds edges[i] <= l < edges[i + 1]. None for Mexican-hat scales."""
        return self._recorded("bands")

    @property
    def template_coefficients(self) -> Array | None:
        """[template], or [map, template] for a cross-spectrum: what was subtracted, if any."""
        return self._recorded("template_coefficients")

    @property
    def error_fsky(self) -> Array:
        """The paper's error, from the measured power with its noise."""
        if self.edges is None:
            modes = (2 * self.ell + 1) * 1.155 * self.ell * self.meta["f_sky"]
        else:
            modes = np.diff(self.edges**2) * self.meta["f_sky"]
        bias = 1 if self.bias is None else self.bias
        if "field_power" in self.meta or self.meta["cross"]:
            own = (
                self.meta.get("field_power")
                or self.power + np.array(self.meta["excess_power"], float) / bias
            )
            a, b = np.array(own, float)
            shared = (
                a if not self.meta["cross"] and len(set(self.meta["spectrum"])) == 1 else self.power
            )
            return self._sky_only(np.sqrt((np.abs(a * b) + shared**2) / modes))
        total = self.power if self.noise is None else self.power + self.noise / bias
        return self._sky_only(np.abs(total) * np.sqrt(2 / modes))

    def corrected(self, slope: float) -> "Spectrum":
        """With the filter's normalisation bias for P = k^slope divided out."""
        if self.meta.get("corrected_slope") is not None:
            raise InputError("this spectrum is already corrected: correct the original instead")
        if self.edges is not None:
            raise InputError("bands have no such bias, which is the Mexican hat's: leave them be")
        bias = np.full(len(self), power_law_bias(slope, self.meta["ndim"]))
        result = divided(self, bias, corrected_slope=float(slope))
        return result if self.theory is None else replace(result, theory=self.theory / bias)

    def to_table(self) -> Table:
        """One row a scale; the columns bear the attributes' names. Each error follows its value."""
        table = Table(scale_columns(self.sigma, self.k, self.meta), meta=dict(self.meta))
        names = ("cl", "error", "error_fsky") if self._on_sky else ("power", "error")
        for name in (*names, *OPTIONAL, *(_DERIVED if self._on_sky else ())):
            if (values := getattr(self, name)) is not None:
                table[name] = Column(values, unit=None if name in _NUMBERS else self.unit)
        table["reliable"] = self.reliable
        return table

    def _shown(self) -> Table:
        return as_printed(self.to_table(), self.meta)

    def _stored(self) -> Table:
        table = self.to_table()
        table["covariance"] = Column(self.covariance, unit=self.unit**2)
        return as_saved(table, self.sigma)

    @classmethod
    def _from_stored(cls, table: Table) -> Self:
        return cast(Self, spectrum_from(table))

    def _title(self) -> str:
        return describe(self.meta, self.unit)

    def plot(
        self, theory: Any = None, *, ax: "Axes | None" = None, label: str | None = None
    ) -> "Axes":
        """Plot the power (D_l on the sky), with unreliable scales hollow.

        With a beam, the points are `dl_eff` at `ell_eff`.

        With a theory, from the measurement or given here, a residual panel is added. `theory`
        is either one value a scale or, on the sky, anything that `SkyEstimator.theory` takes.
        """
        from .._plot.spectra import plot_chart

        cl = None
        if theory is None:
            theory = self.theory
        elif np.shape(theory) != self.k.shape:
            if not self._on_sky:
                raise InputError("theory needs one value a scale: pass estimator.theory(model)")
            theory, cl = filtered_theory(theory, self.sigma, self.meta, known_unit(self))
        return plot_chart(chart_of({label or default_label(self): self}, theory, cl), ax)


def known_unit(spectrum: Spectrum) -> u.UnitBase | None:
    """The unit of the power, unless the data had none."""
    return spectrum.unit if spectrum.meta["unit_known"] else None


def divided(spectrum: Spectrum, bias: Array, **meta: Any) -> Spectrum:
    """The spectrum over a `bias` [scale], with more in its meta."""
    return replace(
        spectrum,
        power=spectrum.power / bias,
        covariance=spectrum.covariance / np.outer(bias, bias),
        bias=bias if spectrum.bias is None else spectrum.bias * bias,
        meta={**spectrum.meta, **meta},
    )


def spectrum_from(table: Table) -> Spectrum:
    """The spectrum whose rows a saved table holds."""
    k, power = ("ell", "cl") if table.meta["geometry"] == "sky" else ("k", "power")
    return Spectrum(
        sigma=table["sigma"].quantity,
        k=np.array(table[k], float),
        power=np.array(table[power], float),
        covariance=np.array(table["covariance"], float).reshape(len(table), len(table)),
        reliable=np.array(table["reliable"], bool),
        unit=table[power].quantity.unit,
        meta=dict(table.meta),
        **{name: np.array(table[name], float) for name in OPTIONAL if name in table.colnames},
    )
