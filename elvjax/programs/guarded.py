"""Static data that a compiled program depends on only if it was read while that was traced.

A model's dates and its record of quotes are no arrays, and change every day. As plain static fields
they would make a caller's `jit` compile again each day, though most functions never look at them.
So they count as equal until one is read under a trace. A tracing compiler calls this a guard.
"""

import hashlib
import weakref
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from elvjax.programs.tracing import is_traced, known_value

Value = TypeVar("Value")


class _Guard:
    """A value as it stands in a pytree's structure. Equal values share one guard."""

    def __init__(self, value: Any, stamp: float) -> None:
        self.value, self.stamp, self.was_read = value, stamp, False

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Guard) and (
            self is other or not (self.was_read or other.was_read)
        )

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return repr(self.value)


_guards: weakref.WeakValueDictionary[float, _Guard] = weakref.WeakValueDictionary()


@jax.tree_util.register_pytree_node_class
class Guarded(Generic[Value]):
    """A pytree that holds a `value`. Its one leaf is a stamp: a float that tells values apart.

    A program's result has the structure of the day on which it was traced, and the stamp then finds
    today's value again.
    """

    def __init__(self, value: Value) -> None:
        stamp = float(int.from_bytes(hashlib.sha256(repr(value).encode()).digest()[:6]))
        guard = _guards.get(stamp)
        if guard is None or guard.value != value:
            guard = _guards[stamp] = _Guard(value, stamp)
        self._guard, self._stamp = guard, np.float64(stamp)

    @property
    def value(self) -> Value:
        """The value. A `jit` that reads it compiles again when it changes."""
        if known_value(self._stamp) is None:
            self._guard.was_read = True
        return self._guard.value

    def peek(self) -> Value:
        """The value, with no guard: only for a warning or a check, which change no result."""
        return self._guard.value

    def validity(self) -> Any:
        """1, or under a trace NaN if the value that was read is not this one's.

        That can happen if two days' models are stacked, or one came out of an older program.
        """
        if known_value(self._stamp) is not None or not self._guard.was_read:
            return 1.0
        return jnp.where(self._stamp == self._guard.stamp, 1.0, jnp.nan)

    def tree_flatten(self) -> tuple[tuple[Any], _Guard]:
        return (self._stamp,), self._guard

    @classmethod
    def tree_unflatten(cls, guard: _Guard, leaves: tuple[Any]) -> "Guarded":
        made, (stamp,) = object.__new__(cls), leaves
        is_number = isinstance(stamp, jax.Array | np.ndarray | float) and np.ndim(stamp) == 0
        is_known = is_number and not is_traced(stamp)
        made._guard = _guards.get(float(stamp), guard) if is_known else guard
        made._stamp = stamp
        return made

    def __reduce__(self) -> tuple[Any, ...]:
        return Guarded, (self.peek(),)
