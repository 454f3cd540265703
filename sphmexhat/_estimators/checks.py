"""Signs of an ordinary mistake in the inputs, each with its cause and remedy."""

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array, ratio
from .._base.errors import InputError, warn
from .._base.samples import Samples
from .._core.operator import Field
from .._geometry.sky.dipole import dipole_excess
from .._geometry.sky.geometry import SkyGeometry
from .pipeline import Pipeline

# By the power of ten between measured power and theory.
_LIKELY_UNITS = {
    -12: "if the theory is in uK^2, the map is probably in K",
    -6: "if the theory is in uK^2, the map is probably in mK",
    6: "if the map is in uK, the theory is probably in mK^2",
    12: "if the map is in uK, the theory is probably in K^2, or dimensionless",
}


def check_data(
    pipeline: Pipeline, samples: Sequence[Samples], fields: Sequence[Field], squares: Array
) -> None:
    """Warn of faults that the data and mask show by themselves.

    There are samples and a field for each field of each map. `squares` [output, row] are the
    outputs' own moments.
    """
    sky = pipeline.geometry
    if not isinstance(sky, SkyGeometry):
        return
    for one, field, square in zip(samples, fields, squares, strict=True):
        _check_dipole(pipeline, sky, one, field, square)


def _check_dipole(
    pipeline: Pipeline, sky: SkyGeometry, samples: Samples, field: Field, square: Array
) -> None:
    if sky.remove_dipole:
        return
    use = pipeline.statistic().reliable
    excess = dipole_excess(pipeline.bank.filters[0], sky, samples.values, field, square, use)
    if excess.any():
        warn(
            f"a leftover dipole multiplies the power at sigma = "
            f"{pipeline.sigma[excess.argmax()]:.3g} by {excess.max():.3g}: pass "
            "remove_dipole=True (--remove-dipole)"
        )


def check_theory(
    pipeline: Pipeline,
    cross: bool,
    power: Array,
    error: Array,
    model: Array,
    *,
    refuse: bool = False,
) -> bool:
    """Warn if data and theory are far apart; False if that seems to be a matter of units.

    With `refuse`, that is an error.
    """
    theory = pipeline.statistic(cross).passband @ model
    found = (power > error) & (theory > 0)
    if 2 * found.sum() < found.size:
        return True
    decades = float(np.median(np.log10(power[found] / theory[found])))
    if abs(decades) < 3:
        if abs(decades) > 0.5 and np.median(ratio(np.abs(power - theory), error)[found]) > 5:
            warn(
                f"the measured power is {10**decades:.2g} times the theory, on which the errors "
                "rest: check the theory, beam and noise, or leave the theory out"
            )
        return True
    likely = _LIKELY_UNITS.get(6 * round(decades / 6)) if pipeline.geometry.name == "sky" else None
    advice = likely or "check their units"
    message = (
        f"the measured power is {10**decades:.1e} times the theory: {advice}. "
        "State the unit with unit= (--unit)"
    )
    if refuse:
        raise InputError(message)
    warn(message)
    return False
