"""Progress bars, on standard error and only on request."""

from typing import Any

from .._core.operator import Track


def bar(show: bool, label: str, **options: Any) -> Any:
    from tqdm import tqdm

    return tqdm(desc=label, disable=not show, **options)


def tracker(show: bool, label: str) -> Track:
    """Wraps a loop over scales."""
    return (lambda scales: bar(True, label, iterable=scales, unit="scale")) if show else iter
