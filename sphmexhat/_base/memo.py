"""Results of costly work, kept to save time. They never change what a call gives."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Memo(Generic[T]):
    """Keeps the last `most` results. Threads may share it."""

    def __init__(self, most: int) -> None:
        self._most, self._lock = most, threading.Lock()
        self._kept: dict[Hashable, T] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, (self._most,)

    def get(self, key: Hashable, work: Callable[..., T], *arguments: Any) -> T:
        """`work(*arguments)`, which must depend on nothing that `key` leaves out."""
        found = self._kept.get(key)
        result = work(*arguments) if found is None else found
        with self._lock:
            self._kept.pop(key, None)
            self._kept[key] = result
            if len(self._kept) > self._most:
                del self._kept[next(iter(self._kept))]
        return result
