"""What the figures are drawn from. It does not load matplotlib."""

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
