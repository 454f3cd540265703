"""What the fit of templates takes from the bands (Elsner et al. 2017): a term of low rank.

The fitted field is t - sum of f (M f . t), for orthonormal templates f. Its pseudo-spectra lose a
cross term for each of the two fields, and gain the product of the two.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array, ratio
from ..._core.components import TURNS
from ..._core.noise import template_pairs
from .high_pass import Analysed, HighPass, pseudo_spectra


class _Template(NamedTuple):
    filtered: list[Analysed]
    """By filter scale."""
    amplitude: float
    fit: Array
    """[source, wave]: the coefficient that the fit gives each wave."""


def _filtered(high_pass: HighPass, values: Array) -> tuple[list[Analysed], float]:
    field = high_pass.operator.prepare(values)
    return list(high_pass.each_scale(field)), field.amplitude


def _templates(high_pass: HighPass) -> list[_Template]:
    sky, rng = high_pass.sky, np.random.default_rng(0)
    own = sky.fitted_fields[len(high_pass.plain.sky.fitted_fields) :]  # after the dipoles
    inverse = ratio(1, sky.weights, 0)
    return [
        _Template(*_filtered(high_pass.plain, f * inverse), sky.basis(rng).project(f)) for f in own
    ]


def _between(a: HighPass, b: HighPass, first: list[Analysed], second: list[Analysed]) -> Array:
    """[part, part, l and beyond]."""
    scales = zip(a.ladder.ranges, first, second, strict=True)
    total = np.sum([pseudo_spectra([a.plain, b.plain], s, [x, y]) for s, x, y in scales], axis=0)
    return total[: a.parts, a.parts :]


def _cross_term(a: HighPass, b: HighPass, templates: list[_Template], means: Array) -> Array:
    """[part, part, sub-band and beyond, source, source, l]: for the templates of the first."""
    size, basis = a.sky.modes.size, b.sky.basis(np.random.default_rng(0))
    result = np.zeros((a.parts, b.parts, len(means), a.parts, b.parts, size))
    for template, part, index in itertools.product(
        templates, range(a.parts), range(len(means) - 1)
    ):
        weights = np.zeros((b.parts, a.parts, means.shape[1]))
        weights[0, part] = means[index]
        gradient = basis.project(b.plain.gradient(a.plain, template.filtered, weights))
        products = basis.per_mode(template.fit, gradient, size) * template.amplitude
        result[part, :, index] += np.einsum("jdk,ckl->jcdl", TURNS[b.sky.spin], products)
    return result


def template_windows(a: HighPass, b: HighPass, means: Array) -> Array:
    """[part, part, sub-band and beyond, source, source, l]: the change in two fields' windows."""
    first = _templates(a)
    second, own = first if b is a else _templates(b), _cross_term(a, b, first, means)
    theirs = own if b is a else _cross_term(b, a, second, means)
    result = -own - theirs.transpose(1, 0, 2, 4, 3, 5)
    basis = a.sky.basis(np.random.default_rng(0))
    for x, y in itertools.product(first, second):
        power = _between(a, b, x.filtered, y.filtered) @ means.T * x.amplitude * y.amplitude
        result += np.multiply.outer(power, basis.per_mode(x.fit, y.fit, a.sky.modes.size))
    return result


def template_noise(high_pass: HighPass, variance: Array, means: Array) -> Array:
    """[part, sub-band and beyond]: the change in what white noise adds."""
    result = np.zeros((high_pass.parts, len(means)))
    dipoles = len(high_pass.plain.sky.fitted_fields)
    for pair in itertools.islice(template_pairs(high_pass.sky, variance), dipoles, None):
        (x, first), (y, second) = (_filtered(high_pass.plain, values) for values in pair)
        result += (
            np.einsum("iil->il", _between(high_pass, high_pass, x, y)) @ means.T * first * second
        )
    return result
