"""B without the leak of E: an E-only sky is fitted to the kept pixels, and subtracted.

This is the Wiener filter of Bunn and Wandelt 2017. With Y the synthesis of E alone, M the weights,
and S the observed EE over the level of B per pixel,

    F = M - M Y (1 / S + Y^T M Y)^-1 Y^T M

and B is taken from F P in place of M P. F is symmetric.
"""

from typing import Any

import numpy as np

from ..._base.arrays import Array, dot, inner
from ..._base.errors import InputError
from .harmonics import multipoles
from .sphere import Sphere

# Of the residual, over that of no fit at all. A map is mostly E, but a probe is only B.
_TOLERANCE, _TOLERANCE_OF_B = 1e-3, 1e-2
_MOST_STEPS = 500
_LEAST_RATIO = 0.5  # of EE to B, below which E is not worth fitting


class Purifier:
    """For a geometry of spin 2 that has an `e_over_b`. It works in single precision."""

    def __init__(self, sky: Sphere) -> None:
        given: Any = vars(sky)["e_over_b"]
        self.sky, self.weights = sky, sky.weights.astype("f4", copy=False)
        self.size = 1 + int(np.flatnonzero(given > _LEAST_RATIO).max(initial=2))
        ratio = given[multipoles(self.size)]
        # An m > 0 stands for -m too, so its coefficient counts twice in a product.
        twice = np.where(np.arange(ratio.size) < self.size, 1, np.sqrt(2))
        root = np.sqrt(ratio * sky.pixel_area)
        self._up, self._down = (root / twice).astype("f4"), (root * twice).astype("f4")
        typical = dot(sky.weights, sky.weights) / dot(sky.weights)
        self._preconditioner = (1 / (1 + ratio * typical)).astype("f4")
        self._layout = {"lmax": self.size - 1, "mode": "GRAD_ONLY"}
        self._layout["theta_interpol"] = len(sky.rings.theta) > 2 * self.size  # then it is quicker

    def _synthesis(self, x: Array) -> Array:
        alm, sky = (x * self._up)[None], self.sky
        return sky.rings.transform(alm, 2, sky.free_threads, **self._layout)

    def _transpose(self, field: Array) -> Array:
        alm, sky = np.zeros((1, self._up.size), "c8"), self.sky
        sky.rings.transpose(field, alm, 2, sky.free_threads, **self._layout)
        return alm[0] * self._down

    def _fitted(self, weighted: Array, tolerance: float) -> Array:
        """The E-only sky that best fits M P, by conjugate gradients in S^(-1/2) e."""
        if not (peak := float(np.abs(weighted).max())):
            return weighted
        residual = self._transpose((weighted / peak).astype("c8"))
        fitted, direction = np.zeros(weighted.size, "c8"), residual * self._preconditioner
        size = first = inner(residual, direction)
        for _ in range(_MOST_STEPS):
            if size <= tolerance**2 * first:
                return fitted.astype(weighted.dtype) * peak
            field = self._synthesis(direction)
            image = direction + self._transpose(field * self.weights)
            step = size / inner(direction, image)
            field *= step
            fitted += field
            residual -= step * image
            eased = residual * self._preconditioner
            size, last = inner(residual, eased), size
            direction = eased + size / last * direction
        raise InputError(
            f"the fit of the E modes for pure_b did not converge in {_MOST_STEPS} steps: give "
            "pure_b a model whose BB includes the noise, so that EE is less far above it"
        )

    def __call__(self, weighted: Array, only_b: bool = False) -> Array:
        """F P, from M P."""
        fitted = self._fitted(weighted, _TOLERANCE_OF_B if only_b else _TOLERANCE)
        return weighted - fitted * self.sky.weights

    def adjoint(self, field: Array) -> Array:
        """The transpose of the call."""
        return field - self._fitted(field * self.sky.weights, _TOLERANCE_OF_B)
