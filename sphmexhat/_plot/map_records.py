"""What the figures of maps are drawn from. It does not load matplotlib."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._base.arrays import Array


@dataclass(frozen=True)
class SkyPanel:
    """A RING map, and the (lon, lat) in degrees of places to mark, by name."""

    values: Array
    title: str
    marks: Mapping[str, Any]


@dataclass(frozen=True)
class Histogram:
    """The data's value of a statistic, among those of simulations."""

    simulated: Array
    observed: float
    p: float
    label: str
    title: str
