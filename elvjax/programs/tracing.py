"""The border between concrete numbers, which can be checked, and those that JAX is tracing."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import get_opaque_trace_state

from elvjax.errors import InputError

Tree = TypeVar("Tree")
Arguments = ParamSpec("Arguments")

_PLAIN = {float, int, bool, str, type(None), np.float64, np.bool_, np.ndarray}


def is_traced(*trees: Any) -> bool:
    """Whether any value is unknown because a caller's `jit`, `grad` or `vmap` is tracing it."""
    # A price asks this dozens of times, mostly of plain numbers, so the tree walk is last.
    if _PLAIN.issuperset(map(type, trees)):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))  # pyright: ignore


def is_eager(*trees: Any) -> bool:
    """Whether work on these values gives numbers: none is traced, and no trace is under way."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here == get_opaque_trace_state() and not is_traced(*trees)


def require_concrete(tree: Any, message: str) -> None:
    """Raise an `InputError` with this message if any value is traced."""
    if is_traced(tree):
        raise InputError(message)


def concrete_check(check: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """A function that only raises or warns. It is passed over when its numbers are traced."""

    @functools.wraps(check)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        if not is_traced(args, kwargs):
            check(*args, **kwargs)

    return guarded


def at_once(inputs: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which work on concrete `inputs` is done at once, even under a caller's `jit`."""
    return contextlib.nullcontext() if is_traced(inputs) else jax.core.eval_context()


def on_host(tree: Tree) -> Tree:
    """The arrays in NumPy, where arithmetic compiles nothing. A traced tree stays as it is."""
    return tree if is_traced(tree) else jax.tree.map(_in_numpy, tree)


def _in_numpy(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf


def held_fixed(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` with no derivative, in NumPy unless `jit` or `vmap` hides its input."""
    args = jax.lax.stop_gradient(args) if is_traced(args) else args
    with at_once(args):
        return on_host(function(*args))


@jax.custom_jvp
def derivatives_of(values: Any) -> Any:
    """Zeros with the derivatives of `values`, which are not computed unless those are taken."""
    return jnp.zeros_like(values)


@derivatives_of.defjvp
def _derivatives_of(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    return primals[0] - jax.lax.stop_gradient(primals[0]), tangents[0]


def linearised(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, which returns a number and anything else, as its own tangent plane.

    The number's gradient is found once, by reverse mode. A derivative in any direction is then one
    product with it, and second derivatives are 0. The rest of the result has no derivative.
    """
    leaves, structure = jax.tree.flatten(args)
    traced = {at: leaf for at, leaf in enumerate(leaves) if is_traced(leaf)}

    def applied(given: dict[int, Any]) -> Any:
        return function(*structure.unflatten([given.get(*pair) for pair in enumerate(leaves)]))

    def rule(primals: tuple[dict], tangents: tuple[dict]) -> tuple[Any, Any]:
        moves = {at: move for at, move in tangents[0].items() if type(move) is not SymbolicZero}
        held = jax.lax.stop_gradient(primals[0])
        both = jax.value_and_grad(lambda moving: applied(held | moving), has_aux=True)
        (value, rest), slopes = both({at: held[at] for at in moves})
        value += sum(jnp.vdot(slopes[at], primals[0][at] - held[at]) for at in moves)
        change = sum(jnp.vdot(slopes[at], moves[at]) for at in moves)
        return (value, rest), (change, jax.tree.map(jnp.zeros_like, rest))

    plane = jax.custom_jvp(lambda given: tuple(applied(given)))
    plane.defjvp(rule, symbolic_zeros=True)
    return plane(traced)


def known_value(value: Any) -> Any:
    """A number or array in NumPy. Under `grad` it is known; under `jit` or `vmap` it is None."""
    value = jax.lax.stop_gradient(value) if is_traced(value) else value
    return None if is_traced(value) else np.asarray(value)[()]


def array_library(*trees: Any) -> ModuleType:
    """`jax.numpy` if any leaf is a JAX array, else NumPy, which compiles nothing for new shapes."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def scatter_add(shape: tuple[int, ...], places: Any, values: Any) -> Any:
    """Zeros with `values` added at `places`, which undoes an indexing in reverse mode."""
    if is_traced(values):
        return jnp.zeros(shape).at[places].add(values)
    np.add.at(total := np.zeros(shape), places, np.asarray(values))
    return total


def float_array(values: Any) -> Any:
    """Numbers, or lists of them, as an array of floats: JAX's if any of them is, else NumPy's."""
    return array_library(values).asarray(values, float)


def store_as_floats(record: Any, names: Iterable[str]) -> None:
    """Turn whole numbers in these fields of a new frozen record into floats, which have slopes."""

    def as_float(leaf: Any) -> Any:
        if getattr(getattr(leaf, "dtype", None), "kind", None) in ("i", "u"):
            return leaf.astype(float)
        return float(leaf) if type(leaf) is int else leaf

    for name in names:
        object.__setattr__(record, name, jax.tree.map(as_float, getattr(record, name)))


@custom_vmap
def largest_in_batch(count: Any) -> Any:
    """A whole number as it is, or under `vmap` the batch's largest, which all its members share."""
    return jnp.asarray(count)


@largest_in_batch.def_vmap
def _largest_in_batch(_: int, batched: list[bool], count: Any) -> tuple[Any, bool]:
    return largest_in_batch(jnp.max(count, axis=0) if batched[0] else count), False
