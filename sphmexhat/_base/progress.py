"""Progress bars, on standard error and only on request."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from tqdm import tqdm

Track = Callable[[Sequence[int]], Iterable[int]]
"""Wraps a loop over scales."""


def bar(show: bool, label: str, **options: Any) -> Any:
    return tqdm(desc=label, disable=not show, **options)


def tracker(show: bool, label: str) -> Track:
    return (lambda scales: bar(True, label, iterable=scales, unit="scale")) if show else iter
