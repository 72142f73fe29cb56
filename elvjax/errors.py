"""The one error and the one warning that elvjax raises, and the collector of warnings."""

import contextlib
import contextvars
import difflib
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Self


class InputError(ValueError):
    """Input that cannot be used. The message names the place, the cause and the cure.

    `flags` are those that would settle it, and `place` is the file or row, where these are known.
    """

    def __init__(self, message: str, *, flags: Sequence[str] = (), place: str = "") -> None:
        super().__init__(message)
        self.flags, self.place = tuple(flags), place

    def at(self, place: str) -> "InputError":
        """The same error, with its place in front."""
        return InputError(f"{place}: {self}", flags=self.flags, place=place)


class ElvWarning(UserWarning):
    """Something was assumed, dropped or repaired, or a result is weaker than usual."""


class Notice(str):
    """The text of a warning.

    `tickers` are those that it concerns, or None for the whole market. A `routine` notice tells of
    a step that sound data needs too. One with `flags` asks for them, and a reading cannot be used
    until they are given.
    """

    tickers: frozenset[str] | None
    routine: bool
    flags: tuple[str, ...]

    def __new__(
        cls,
        message: str,
        tickers: Iterable[str] | None = None,
        *,
        routine: bool = False,
        flags: Sequence[str] = (),
    ) -> Self:
        notice = super().__new__(cls, message)
        notice.tickers = None if tickers is None else frozenset(tickers)
        notice.routine, notice.flags = routine, tuple(flags)
        return notice


_collector = contextvars.ContextVar[list[Notice] | None]("collector", default=None)


def warn(message: str, tickers: Iterable[str] | None = None, *, routine: bool = False) -> None:
    """Give a notice to the innermost `collected`, or failing one, to Python's warnings."""
    notice = message if isinstance(message, Notice) else Notice(message, tickers, routine=routine)
    if (notices := _collector.get()) is None:
        warnings.warn(notice, ElvWarning, stacklevel=3)
    elif notice not in notices:
        notices.append(notice)


def ask(message: str, *flags: str) -> None:
    """Note that a reading lacks something. It goes on, so that all it lacks is asked at once."""
    warn(Notice(message, flags=flags))


@contextlib.contextmanager
def collected() -> Iterator[list[Notice]]:
    """A list that takes each notice of the block once, in place of Python's warnings."""
    token = _collector.set(notices := [])
    try:
        yield notices
    finally:
        _collector.reset(token)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Items joined by commas for a message, cut short after `most`."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def unknown(what: str, given: object, known: Iterable[str]) -> InputError:
    """The error for a name outside a known set, with the nearest match."""
    choices = list(known)
    by_look = {_look(choice): choice for choice in choices}
    near = difflib.get_close_matches(_look(str(given)), by_look, n=1)
    hint = f"Did you mean {by_look[near[0]]!r}? " if near else ""
    return InputError(f"Unknown {what} {given!r}. {hint}Use one of: {listing(choices, 14)}.")


def _look(name: str) -> str:
    """A name without its case, or the zeros that lead a number, even if typed as the letter O."""
    return re.sub(r"(?<!\d)[0o]+(?=\d)", "", name.lower())
