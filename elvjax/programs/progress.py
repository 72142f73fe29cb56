"""Saying what a long run is doing, to whoever listens."""

import contextlib
from collections.abc import Callable, Iterator

_listeners: list[Callable[[str], None]] = []


@contextlib.contextmanager
def announced_to(listener: Callable[[str], None]) -> Iterator[None]:
    """A block in which `listener` is given each announcement, from whichever thread makes it."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def announce(work: str) -> None:
    """Say what has just begun, as in "Compiling the local vol, about 3 s"."""
    for listener in _listeners:
        listener(work)
