"""A map over rows whose derivatives do no work for a row that they do not touch.

A price at one date reads the kernels of two expiries, so its gradient has no need of the other
expiries' Hessians. JAX cannot branch on a cotangent when it transposes a program, so the linear
part of the map is a primitive with rules of its own.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# A function of one row's constants and of vectors in which it is linear.
Linear = Callable[[Sequence[Any], Sequence[Any]], list[Any]]


def sparse_map(function: Callable[..., Any], rows: Any) -> Any:
    """`jax.lax.map(function, rows)`, whose derivatives skip rows with a zero (co)tangent.

    `function` returns floats and closes over no traced array. Call this inside a `jit`, or each
    derivative is compiled afresh.
    """
    return _mapped(function, rows)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _mapped(function: Callable[..., Any], rows: Any) -> Any:
    return jax.lax.map(function, rows)


@functools.partial(_mapped.defjvp, symbolic_zeros=True)
def _mapped_jvp(function: Callable[..., Any], primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """The map's derivative, as a linear primitive that holds each row's inputs as constants."""
    leaves, structure = jax.tree.flatten(primals[0])
    moves = jax.tree.leaves(tangents[0])
    moving = [at for at, move in enumerate(moves) if not isinstance(move, SymbolicZero)]

    def linear(row: Sequence[Any], vectors: Sequence[Any]) -> list[Any]:
        def of_moving(*moved: Any) -> list[Any]:
            whole = _replaced(row, moving, moved)
            return jax.tree.leaves(function(structure.unflatten(whole)))

        return jax.jvp(of_moving, [row[at] for at in moving], list(vectors))[1]

    values = _mapped(function, primals[0])
    changes = _bind(linear, leaves, [moves[at] for at in moving], jax.tree.leaves(values))
    return values, jax.tree.structure(values).unflatten(changes)


def _replaced(items: Sequence[Any], positions: Sequence[int], new: Sequence[Any]) -> list[Any]:
    changed = dict(zip(positions, new, strict=True))
    return [changed.get(at, item) for at, item in enumerate(items)]


_linear_rows = Primitive("linear_rows")
_linear_rows.multiple_results = True


def _bind(
    linear: Linear, constants: Sequence[Any], vectors: Sequence[Any], like: Sequence[Any]
) -> list[Any]:
    """Apply `linear` to each row. The results have the shapes of `like`."""
    results = tuple(ShapedArray(one.shape, one.dtype) for one in like)
    return _linear_rows.bind(
        *constants, *vectors, linear=linear, constants=len(constants), results=results
    )


def _evaluate(*arrays: Any, linear: Linear, constants: int, results: tuple) -> list[Any]:
    """Apply `linear` to each row. The first `constants` of the `arrays` are not its vectors."""
    one = functools.partial(_if_touched, linear, constants, results)
    return jax.lax.map(one, list(arrays))


def _if_touched(linear: Linear, constants: int, results: tuple, row: Sequence[Any]) -> list[Any]:
    """Apply `linear` to one row, or give zeros with no work if all the row's vectors are 0."""

    def zeros(*_: Any) -> list[Any]:
        return [jnp.zeros(result.shape[1:], result.dtype) for result in results]

    touched = jnp.array([jnp.any(vector != 0) for vector in row[constants:]]).any()
    return jax.lax.cond(touched, linear, zeros, row[:constants], row[constants:])


def _transpose(
    cotangents: Sequence[Any], *arrays: Any, linear: Linear, constants: int, results: tuple
) -> list[Any]:
    """The rule for reverse mode: the same primitive, with each row's linear map transposed."""
    unknown = [ad.is_undefined_primal(one) for one in arrays[constants:]]
    like = [
        one.aval if wanted else one for one, wanted in zip(arrays[constants:], unknown, strict=True)
    ]

    def transposed(row: Sequence[Any], vectors: Sequence[Any]) -> list[Any]:
        origin = [jnp.zeros(one.shape[1:], one.dtype) for one in like]
        return jax.vjp(functools.partial(linear, row), origin)[1](list(vectors))[0]

    pulled = _bind(transposed, arrays[:constants], [*map(ad.instantiate_zeros, cotangents)], like)
    wanted = [one if is_unknown else None for one, is_unknown in zip(pulled, unknown, strict=True)]
    return [None] * constants + wanted


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], *, linear: Linear, constants: int, results: Any
) -> tuple[list[Any], list[Any]]:
    """The primitive's own derivative, by the product rule over its vectors and its constants.

    Each term skips the rows at which one of its factors is 0.
    """
    fixed, vectors = list(primals[:constants]), list(primals[constants:])
    values = _bind(linear, fixed, vectors, results)
    changes = [jnp.zeros_like(value) for value in values]
    if any(not isinstance(move, ad.Zero) for move in tangents[constants:]):
        changes = _bind(linear, fixed, [*map(ad.instantiate_zeros, tangents[constants:])], results)
    if moving := [at for at in range(constants) if not isinstance(tangents[at], ad.Zero)]:

        def in_constants(row: Sequence[Any], moves: Sequence[Any]) -> list[Any]:
            def of_moving(*moved: Any) -> list[Any]:
                return _if_touched(linear, constants, results, _replaced(row, moving, moved))

            return jax.jvp(of_moving, [row[at] for at in moving], list(moves))[1]

        more = _bind(in_constants, primals, [tangents[at] for at in moving], results)
        changes = jax.tree.map(jnp.add, changes, more)
    return values, changes


def _batch(
    arrays: Sequence[Any], axes: Sequence[Any], *, linear: Linear, constants: int, results: Any
) -> tuple[list[Any], list[int]]:
    """Put the batch inside each row, so that a row is skipped if the whole batch leaves it."""
    size = next(one.shape[at] for one, at in zip(arrays, axes, strict=True) if at is not None)
    moved = [
        one if at is None else jnp.moveaxis(one, at, 1)
        for one, at in zip(arrays, axes, strict=True)
    ]
    inner = [None if at is None else 0 for at in axes]

    def batched(row: Sequence[Any], vectors: Sequence[Any]) -> list[Any]:
        return jax.vmap(linear, (inner[:constants], inner[constants:]))(list(row), list(vectors))

    like = [ShapedArray((one.shape[0], size, *one.shape[1:]), one.dtype) for one in results]
    return _bind(batched, moved[:constants], moved[constants:], like), [1] * len(results)


_linear_rows.def_impl(_evaluate)
_linear_rows.def_abstract_eval(lambda *_, results, **__: results)
mlir.register_lowering(_linear_rows, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_linear_rows] = _jvp
ad.primitive_transposes[_linear_rows] = _transpose
batching.primitive_batchers[_linear_rows] = _batch
