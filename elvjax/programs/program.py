"""`program`: `jax.jit` for a function whose compiled forms the cache can keep."""

import contextvars
import functools
import gc
import inspect
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.interpreters.ad import JVPTracer, Zero

from elvjax.programs.cache import cache_in_use
from elvjax.programs.memory_maps import is_crowded
from elvjax.programs.store import compiled
from elvjax.programs.threads import Once, can_thread, in_background
from elvjax.programs.tracing import is_eager, is_traced

Result = TypeVar("Result")

IsLight = Callable[[Any], bool]

_loaded: dict[Any, Once] = {}
_is_pushing = contextvars.ContextVar("is_pushing", default=False)


class Program:
    """A pure function that is compiled once for each set of shapes and of `static` arguments.

    With the cache on, a call on concrete numbers runs a stored program, and so does one inside
    `derivative_along`. Any other call is that of `jax.jit`. `name` is shown to the user, and with
    the function's `place` in the source it identifies the program.

    A program `is_light` if it runs so briefly that optimising its machine code would cost more than
    it saves. The test is given the arguments by name, and may read only their shapes.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        name: str,
        place: str,
        static: Sequence[str] = (),
        is_light: IsLight | None = None,
    ) -> None:
        self._is_light = is_light
        self.function, self.name, self.place, self.static = function, name, place, tuple(static)
        self.jitted = jax.jit(function, static_argnames=self.static)
        self._signature, self._is_prepared = inspect.signature(function), False

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if is_traced(args, kwargs):
            if _is_pushing.get() and _is_storing() and _is_forward_mode((args, kwargs)):
                return self._in_forward_mode(*self._split(args, kwargs))
            return self.jitted(*args, **kwargs)
        release_if_crowded()
        if _is_storing():
            fixed, arguments = self._split(args, kwargs)
            return self._stored(fixed, arguments)()(arguments)
        if self._is_prepared or threading.current_thread() is not threading.main_thread():
            # Threads that met in `jit` would each compile.
            self._in_memory(args, kwargs)()
        return self.jitted(*args, **kwargs)

    def prepare(self, *args: Any, **kwargs: Any) -> None:
        """Start to load or compile the program for arguments like these, in the background."""
        if not can_thread((args, kwargs)):
            return
        self._is_prepared = True
        split = self._split(args, kwargs)
        work = self._stored(*split) if _is_storing() else self._in_memory(args, kwargs)
        if not work.has_begun:
            in_background(work)

    def _split(self, args: tuple, kwargs: dict[str, Any]) -> tuple[tuple, dict[str, Any]]:
        """Return the static arguments as pairs, and the others by name."""
        arguments = self._signature.bind(*args, **kwargs).arguments
        fixed = tuple((name, arguments.pop(name)) for name in self.static if name in arguments)
        # A Python float has a weak type, and would have a program of its own.
        return fixed, {k: np.float64(x) if type(x) is float else x for k, x in arguments.items()}

    def _key(self, fixed: tuple, arguments: dict[str, Any]) -> tuple:
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple((t.shape, t.dtype.char, t.weak_type) for t in map(jax.typeof, leaves))
        return self.place, self.name, fixed, structure, types

    def _stored(self, fixed: tuple, arguments: dict[str, Any]) -> Once:
        """Return what loads the program from the cache, or else compiles it and puts it there."""
        key, function = self._key(fixed, arguments), functools.partial(self._apply, fixed)
        work = functools.partial(compiled, self.name, key, function, arguments, self._is_light)
        return _loaded.setdefault(key, Once(work))

    def _in_memory(self, args: tuple, kwargs: dict[str, Any]) -> Once:
        """Return what has `jit` compile the program, which it then remembers."""
        key = "jit", self._key(*self._split(args, kwargs))
        return _loaded.setdefault(key, Once(lambda: self.jitted.lower(*args, **kwargs).compile()))

    def _apply(self, fixed: tuple, arguments: dict[str, Any]) -> Any:
        bound = self._bound(fixed, arguments)
        return self.function(*bound.args, **bound.kwargs)

    def _bound(self, fixed: tuple, arguments: dict[str, Any]) -> inspect.BoundArguments:
        bound = self._signature.bind_partial()
        bound.arguments.update(arguments | dict(fixed))
        return bound

    @functools.cached_property
    def _tangent(self) -> "Program":
        """The program of this one's result, and of its change as some of the arguments move."""

        def tangent(moving: Any, held: Any, changes: Any, fixed: tuple) -> tuple[Any, Any]:
            def floats(moving: Any) -> tuple[Any, Any]:
                result = self._apply(fixed, eqx.combine(moving, held))
                return eqx.filter(result, _is_moving), result

            return jax.jvp(floats, (moving,), (changes,), has_aux=True)[:0:-1]

        test = self._is_light
        light = test and (lambda given: test(eqx.combine(given["moving"], given["held"])))
        return Program(tangent, f"the derivative of {self.name}", self.place, ["fixed"], light)

    def _in_forward_mode(self, fixed: tuple, arguments: dict[str, Any]) -> Any:
        moving, held = eqx.partition(arguments, _is_moving)
        held, results = jax.tree.map(lambda leaf: getattr(leaf, "primal", leaf), held), []
        if not jax.tree.leaves(moving):
            bound = self._bound(fixed, held)
            return self(*bound.args, **bound.kwargs)

        @jax.custom_jvp
        def floats(moving: Any) -> Any:
            raise AssertionError("forward mode takes the rule below")

        @floats.defjvp
        def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
            result, change = self._tangent(*primals, held, *tangents, fixed)
            results.append(result)
            moved = jax.tree.map(
                lambda d, x: None if d is None else x, change, result, is_leaf=_is_none
            )
            return moved, change

        return eqx.combine(floats(moving), *results)


def program(
    function: Callable[..., Result],
    static_argnames: str | Sequence[str] = (),
    is_light: IsLight | None = None,
) -> Callable[..., Result]:
    """Return a function at the top level of a module as a `Program`, named after it."""
    assert "<locals>" not in function.__qualname__, "a closure's program depends on what it holds"
    static = (static_argnames,) if isinstance(static_argnames, str) else static_argnames
    name = "the " + function.__name__.strip("_").replace("_", " ")
    made = Program(
        function, name, f"{function.__module__}.{function.__qualname__}", static, is_light
    )
    return functools.update_wrapper(made, function, updated=())


def light_program(function: Callable[..., Result]) -> Callable[..., Result]:
    """Return a `program` that is light unless it is given a large market."""
    return program(function, is_light=smaller_than(2**17))


def smaller_than(numbers: int) -> IsLight:
    """Return the test that a program's arguments hold fewer than so many numbers."""
    return lambda arguments: sum(map(np.size, jax.tree.leaves(arguments))) < numbers


def always(_: Any) -> bool:
    return True


def prepare(function: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
    """`Program.prepare`, for a result of `program`, which type checkers take for a function."""
    cast(Program, function).prepare(*args, **kwargs)


def derivative_along(function: Callable[[Any], Any], at: Any, direction: Any) -> Any:
    """Return the derivative of a function that calls programs, by forward mode.

    At concrete numbers, each program's own derivative is a program that the cache keeps.
    """
    token = _is_pushing.set(is_eager(at, direction))
    try:
        return jax.jvp(function, (at,), (direction,))[1]
    finally:
        _is_pushing.reset(token)


def release_if_crowded() -> None:
    """Drop every compiled program from memory, if they are near to using up the process's maps.

    Each is loaded or compiled again when it is needed.
    """
    if is_crowded():
        _loaded.clear()
        jax.clear_caches()
        gc.collect()


def _is_storing() -> bool:
    return cache_in_use() is not None and jax.device_count() == 1


def _is_moving(leaf: Any) -> bool:
    return isinstance(leaf, JVPTracer) and not isinstance(leaf.tangent, Zero)


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _is_forward_mode(tree: Any) -> bool:
    """Whether nothing traces these values but one `jax.jvp` at concrete numbers."""
    leaves = jax.tree.leaves(tree)
    return not is_traced([(x.primal, x.tangent) if isinstance(x, JVPTracer) else x for x in leaves])
