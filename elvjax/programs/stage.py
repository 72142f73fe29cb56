"""Stages, and the chain rule across them.

A price is a chain of stages, each a pure function y = f(x, *settings) of the one before. A stage is
compiled apart from its neighbours, so one that knows nothing of the product serves them all. It
has three programs:

- forward: y;
- backward: a gradient in y, carried back to one in x, by reverse mode;
- second order: the first two derivatives of y along a curve in x, by forward mode twice.

Derivatives pass through only some arrays of x and of y. A function such as `lambda x: x.spots`
picks them out, and is called a `Part`. It must stand at the top level of a module.
"""

import contextlib
import contextvars
import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from elvjax.programs.program import Program
from elvjax.programs.threads import Once
from elvjax.programs.tracing import is_traced, on_host

Value = TypeVar("Value")
Part = Callable[[Any], Any]
# The first and the second derivative of a part along a curve.
Motion = tuple[Any, Any]

# Inside `sharing`, the function from a stage's arguments to the slot for its result.
_shared: contextvars.ContextVar[Any] = contextvars.ContextVar("shared", default=None)
_MOST_SHARED = 128


@jax.tree_util.register_static
@dataclass(frozen=True)
class Static(Generic[Value]):
    """A setting that fixes shapes, so that each value has programs of its own."""

    value: Value


def whole(tree: Any) -> Any:
    """The `Part` that is all of a value."""
    return tree


class Stage:
    """One step of a chain, whose result has derivatives in its `output` alone.

    `name` completes the sentence "Compiling ...". `is_light` is as for a `Program`, and is given x.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        output: Part = whole,
        is_light: Callable[[Any], bool] | None = None,
    ) -> None:
        self.output, self._function = output, function
        place = f"{function.__module__}.{function.__qualname__}"
        light = is_light and (lambda arguments: is_light(arguments["x"]))

        def derivative(method: Callable[..., Any], kind: str) -> Program:
            return Program(method, f"{name}, {kind}", place, ["part"], light)

        self.forward = Program(self._forward, name, place, is_light=light)
        self.backward = derivative(self._backward, "backward")
        self.value_and_backward = derivative(self._value_and_backward, "forward and backward")
        self.second_order = derivative(self._second_order, "second order")

    def _forward(self, x: Any, settings: tuple) -> Any:
        return self._function(x, *settings)

    def _backward(self, x: Any, settings: tuple, part: Part, gradient: Any) -> Any:
        """Return the gradient in the `part` of x that a `gradient` in the output implies."""
        return self._value_and_backward(x, settings, part, gradient)[1]

    def _value_and_backward(self, x: Any, settings: tuple, part: Part, gradient: Any) -> Any:
        output, pull_back = jax.vjp(functools.partial(self._output_at, x, settings, part), part(x))
        return output, pull_back(gradient)[0]

    def _second_order(self, x: Any, settings: tuple, part: Part, motion: Motion) -> Motion:
        """Return the output's motion, as the `part` of x moves by t x' + t^2 x'' / 2."""

        def along(t: Any) -> Any:
            moved = jax.tree.map(lambda at, a, b: at + t * (a + t / 2 * b), part(x), *motion)
            return self._output_at(x, settings, part, moved)

        return jax.jvp(lambda t: jax.jvp(along, (t,), (1.0,))[1], (0.0,), (1.0,))

    def _output_at(self, x: Any, settings: tuple, part: Part, values: Any) -> Any:
        return self.output(self._function(replaced(x, part, values), *settings))


def replaced(tree: Any, part: Part, values: Any) -> Any:
    """Return the tree with other `values` for a part of it."""
    leaves, structure = jax.tree.flatten(tree)
    places = jax.tree.leaves(part(structure.unflatten(range(len(leaves)))))
    for place, value in zip(places, jax.tree.leaves(values), strict=True):
        leaves[place] = value
    return structure.unflatten(leaves)


class Link(NamedTuple):
    """A stage with its settings, which have no derivative."""

    stage: Stage
    settings: tuple = ()


class Chain:
    """Stages applied in turn to `start`. Each runs forward at most once, and only if needed."""

    def __init__(self, start: Any, *links: Link) -> None:
        self.start, self.links = start, links
        self._values: list[Callable[[], Any]] = [lambda: start]
        for link in links:
            self._values.append(Once(functools.partial(_forward, link, self._values[-1])))

    @property
    def results(self) -> list[Any]:
        """What each stage gives."""
        return [value() for value in self._values[1:]]

    @property
    def output(self) -> Part:
        """The part of the last result that has derivatives."""
        return self.links[-1].stage.output

    def backward_as(self, start: Any, *links: Link) -> "Chain":
        """Return a chain with these results, that goes back from another start and links."""
        other = Chain(start, *links)
        other._values[1:] = self._values[1:]
        return other

    def prepare_backward(self, part: Part) -> None:
        """Run forward, and compile each stage's backward program once its shapes are known."""
        for (link, x, own), y in zip(self._inputs(part), self._values[1:], strict=True):
            link.stage.backward.prepare(x(), link.settings, own, on_host(link.stage.output(y())))

    def backward(self, part: Part, gradient: Any) -> Any:
        """Carry a gradient in the last `output` back to one in a `part` of the start."""
        for link, x, own in reversed(self._inputs(part)):
            gradient = link.stage.backward(x(), link.settings, own, on_host(gradient))
        return gradient

    def second_order(self, part: Part, motion: Motion) -> Motion:
        """Carry the motion of a `part` of the start on to that of the last `output`."""
        for link, x, own in self._inputs(part):
            motion = _once(link.stage.second_order, x(), link.settings, own, motion)
        return motion

    def _inputs(self, part: Part) -> Sequence[tuple[Link, Callable[[], Any], Part]]:
        """Each link, with what gives its input, and the part of that which has derivatives."""
        parts = [part, *(link.stage.output for link in self.links)]
        return list(zip(self.links, self._values, parts, strict=False))


@contextlib.contextmanager
def sharing() -> Iterator[None]:
    """A block in which chains that apply a stage to equal numbers run it once between them.

    Only the latest results are kept, so that memory does not grow with a book.
    """
    token = _shared.set(_shared.get() or functools.lru_cache(_MOST_SHARED)(lambda _: {}))
    try:
        yield
    finally:
        _shared.reset(token)


def _forward(link: Link, x: Callable[[], Any]) -> Any:
    return _once(link.stage.forward, x(), link.settings)


def _once(program: Program, *arguments: Any) -> Any:
    """Return `program(*arguments)`, or inside `sharing` its earlier result for the same numbers."""
    shared = _shared.get()
    if shared is None or is_traced(arguments):
        return program(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    arrays, digest = [np.asarray(x) for x in leaves if not callable(x)], hashlib.sha256()
    for array in arrays:
        digest.update(array.tobytes())
    shapes = tuple(array.shape for array in arrays)
    key = program, structure, tuple(filter(callable, leaves)), shapes, digest.digest()
    return shared(key).setdefault("result", Once(functools.partial(program, *arguments)))()
