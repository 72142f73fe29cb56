"""Symmetric block-tridiagonal linear systems."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float


class BlockFactors(NamedTuple):
    """The `inverses` of the pivots of a `BlockTridiagonal`, and its blocks `below` the diagonal."""

    inverses: Float[Any, "*batch block n n"]
    below: Float[Any, "*batch block n n"]

    def solve(self, rhs: Float[Array, "block n"]) -> Float[Array, "block n"]:
        """The solution, by elimination and substitution. It is linear, so JAX can transpose it."""

        def eliminate(previous: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            inverse, below, right = row
            partial = inverse @ (right - below @ previous)
            return partial, partial

        def substitute(later: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            inverse, below, partial = row
            solution = partial - inverse @ later
            return solution @ below, solution

        nothing = jnp.zeros(rhs.shape[1])
        _, partials = jax.lax.scan(eliminate, nothing, (*self, rhs))
        return jax.lax.scan(substitute, nothing, (*self, partials), reverse=True)[1]


class BlockTridiagonal(NamedTuple):
    """A symmetric matrix A with `diagonal[i]` = A[i, i] and `below[i]` = A[i, i - 1].

    `below[0]` is zero. Blocks that are not `used` are padding: they cost nothing to factorise, and
    their part of a solution is zero.
    """

    diagonal: Float[Array, "block n n"]
    below: Float[Array, "block n n"]
    used: Bool[Array, " block"]

    def solve(
        self, ridge: Float[ArrayLike, ""], rhs: Float[Array, "block n"]
    ) -> Float[Array, "block n"]:
        """The x with (A + ridge I) x = rhs."""
        return self.factorised(ridge).solve(rhs)

    def factorised(self, ridge: Float[ArrayLike, ""]) -> BlockFactors:
        """The factors of A + ridge I, by block Gaussian elimination (Thomas's algorithm).

        The pivots are S_i = A[i, i] + ridge I - A[i, i - 1] S_{i-1}^-1 A[i, i - 1]'. They need not
        be positive definite.
        """
        nothing = jnp.zeros_like(self.diagonal[0])
        shift = ridge * jnp.eye(len(nothing))

        def invert(previous: Array, diagonal: Array, below: Array) -> Array:
            return jnp.linalg.inv(diagonal + shift - below @ previous @ below.T)

        def factorise(previous: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse = jax.lax.cond(row[2], invert, lambda *_: nothing, previous, *row[:2])
            return inverse, inverse

        return BlockFactors(jax.lax.scan(factorise, nothing, tuple(self))[1], self.below)
