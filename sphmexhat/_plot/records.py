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
    extent: Array | None = None
    """[2, point]: where each band begins and ends. Bands are drawn on a linear axis."""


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
