"""What the figures are drawn from. It does not load matplotlib."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._base.arrays import Array


@dataclass(frozen=True)
class Points:
    """Values with error bars, drawn hollow where not `filled`, and the theory for each."""

    label: str
    x: Array
    y: Array
    error: Array
    filled: Array
    theory: Array | None = None
    extent: Array | None = None
    """[2, point]: where each band begins and ends. Bands are drawn on a linear axis."""
    curve: tuple[Array, Array] | None = None
    """The filtered theory of these points, where the chart's first points have another."""


@dataclass(frozen=True)
class Chart:
    """Sets of points on one pair of axes."""

    series: list[Points]
    xlabel: str
    ylabel: str
    logarithmic: bool
    curve: tuple[Array, Array] | None = None
    """An unfiltered theory, drawn behind the rest."""
    asymmetry: Points | None = None
    """For a panel of its own."""
    title: str = ""
    raw: tuple[Array, Array] | None = None
    """anafast at every l, drawn behind the rest."""
    theory_label: str = "filtered theory"


def setting_limits(series: Sequence[Points]) -> list[Array]:
    """Which points of each set decide the axes: the reliable ones, or all if none is."""
    some = any(points.filled.any() for points in series)
    return [points.filled | (not some) for points in series]
