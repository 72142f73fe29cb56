"""Checked access to a JSON document, with errors that name the key."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from elvjax.errors import InputError, listing


class Range(NamedTuple):
    """Finite numbers from `low` to `high`."""

    low: float = -math.inf
    high: float = math.inf

    def holds(self, values: np.ndarray) -> np.ndarray:
        return np.isfinite(values) & (values >= self.low) & (values <= self.high)

    def __str__(self) -> str:
        return "finite" if self == Range() else f"from {self.low:g} to {self.high:g}"


ANY = Range()
POSITIVE, UNSIGNED, SHARE = Range(1e-100, 1e100), Range(0, 1e100), Range(0, 1)
YEARS = Range(1e-12, 1e6)


@dataclass(frozen=True)
class Node:
    """A value and its place. `complaint` is what an error says before the fault, and the cure."""

    value: Any
    complaint: tuple[str, str]
    place: str = ""

    def fault(self, what: str) -> InputError:
        before, after = self.complaint
        return InputError(f"{before}: `{self.place or 'the top level'}` {what}. {after}")

    def __getitem__(self, key: str) -> "Node":
        if not isinstance(self.value, dict):
            raise self.fault("is not an object")
        child = Node(self.value.get(key), self.complaint, f"{self.place}.{key}".lstrip("."))
        if key not in self.value:
            raise child.fault("is missing")
        return child

    def items(self, count: int | None = None) -> list["Node"]:
        if not isinstance(self.value, list | tuple):
            raise self.fault("is not a list")
        if count is not None and len(self.value) != count:
            raise self.fault(f"has {len(self.value)} entries, not {count}")
        return [
            Node(item, self.complaint, f"{self.place}[{at}]") for at, item in enumerate(self.value)
        ]

    def text(self, choices: Collection[str] | None = None) -> str:
        if not isinstance(self.value, str):
            raise self.fault("is not text")
        if choices is not None and self.value not in choices:
            raise self.fault(f"is {self.value[:40]!r}, not one of {listing(choices)}")
        return self.value

    def truth(self) -> bool:
        if not isinstance(self.value, bool):
            raise self.fault("must be true or false")
        return self.value

    def texts(self, count: int | None = None) -> tuple[str, ...]:
        return tuple(item.text() for item in self.items(count))

    def numbers(self, shape: tuple[int | None, ...], within: Range = ANY) -> np.ndarray:
        """Floats of this shape, in which None is any length but 0."""
        try:
            values = np.asarray(self.value)
        except ValueError:
            raise self.fault("has rows of unequal lengths") from None
        if values.dtype.kind not in "fiu" or self._holds_truths(values):
            raise self.fault("holds something that is not a number")
        if values.size == 0 and 0 in shape:
            return np.zeros([size or 0 for size in shape])
        sizes = zip(values.shape, shape, strict=False)
        if values.ndim != len(shape) or not all(
            size > 0 if wanted is None else size == wanted for size, wanted in sizes
        ):
            needed = ["any" if size is None else size for size in shape]
            raise self.fault(f"has the shape {list(values.shape)}, not [{listing(needed)}]")
        values = values.astype(float)
        self.require(within.holds(values), f"must be {within}")
        return values

    def _holds_truths(self, values: np.ndarray) -> bool:
        """Among numbers, NumPy takes true for 1."""
        doubtful = (values == 0) | (values == 1)
        cells = np.asarray(self.value, object)[doubtful] if doubtful.any() else ()
        return any(isinstance(cell, bool) for cell in cells)

    def rising(self, shape: tuple[int | None, ...], within: Range) -> np.ndarray:
        """Numbers that rise along the last axis. The last may be repeated, as padding."""
        values = self.numbers(shape, within)
        steps = np.diff(values, prepend=-np.inf)
        padding = (steps == 0) & (values == values[..., -1:])
        self.require((steps > 0) | padding, "must be above the one before it")
        return values

    def integers(self, shape: tuple[int | None, ...], within: Range) -> Any:
        """A plain int, or lists of them."""
        values = self.numbers(shape, within)
        self.require(values % 1 == 0, "must be whole")
        return values.astype(int).tolist()

    def require(self, sound: np.ndarray, rule: str) -> None:
        """Raise at the first of this node's numbers that is not sound."""
        if not sound.all():
            at = np.unravel_index(np.argmin(sound), sound.shape)
            place = self.place + "".join(f"[{index}]" for index in at)
            value = np.asarray(self.value)[at]
            raise Node(value, self.complaint, place).fault(f"is {value:g}, but {rule}")
