"""A kernel's copula, and the one rule between expiries."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from elvjax.kernels.kernel import Kernel
from elvjax.numerics import grid

Interpolation = Literal["copula", "parameters"]


class Copula(eqx.Module):
    """All of a kernel that reaches a basket.

    In each state every name has a standard normal Y_i, and its marginal's score is a rising
    function of Y_i, tabulated in `scores` at `grid.SCORES`. Two names' Y have the state's
    correlation c; within a sector, c + (1 - c) times the sector's cohesion. States that are not
    `needed` have no probability, and are not worked out.
    """

    probabilities: Float[Array, " state"]
    correlations: Float[Array, " state"]
    scores: Float[Array, "state score"]
    cohesions: Float[Array, "state sector"]
    needed: Bool[Array, " state"]

    @staticmethod
    def of(kernel: Kernel, cohesions: Float[Array, "state sector"] | None = None) -> "Copula":
        states = kernel.states()
        x = states.shifts[:, None] + states.widths[:, None] * grid.SCORES
        if cohesions is None:
            cohesions = jnp.zeros((len(x), 1))
        return Copula(
            states.probabilities,
            states.correlations,
            states.score(x),
            cohesions,
            jnp.ones(len(x), bool),
        )

    def for_each_state(self, function: Callable[..., Any], idle: Any, *extras: Any) -> Any:
        """`function(state, *extras)` stacked over the states, or `idle` where it is not needed."""

        def one(inputs: tuple) -> Any:
            return jax.lax.cond(inputs[0].needed, function, lambda *_: idle, *inputs)

        return jax.lax.map(one, (self, *extras))


class KernelTerm(eqx.Module):
    """A kernel for each of some rising expiries: every array has the expiry as its first axis.

    Between two expiries the copula is a mixture of theirs with weights linear in time, and outside
    them it is the nearest one's. A mixture of copulas is a copula, so the marginals stay exact.
    With `interpolation="parameters"` the parameters are linear in time instead, as in the paper.
    """

    years: Float[Array, " expiry"]
    kernels: Kernel
    cohesions: Float[Array, "expiry state sector"]
    interpolation: Interpolation = eqx.field(static=True, default="copula")

    def kernel(self, expiry: int | Array) -> Kernel:
        """The kernel of one expiry, by its position."""
        return jax.tree.map(lambda leaf: leaf[expiry], self.kernels)

    def at(self, years: Float[ArrayLike, ""]) -> Copula:
        last = len(self.years) - 1
        if last == 0:
            return Copula.of(self.kernel(0), self.cohesions[0])
        passed = jnp.sum(self.years < years)
        pair = jnp.stack([jnp.maximum(passed - 1, 0), jnp.minimum(passed, last)])
        start, end = self.years[pair]
        inside = end > start
        elapsed = jnp.where(inside, (years - start) / jnp.where(inside, end - start, 1.0), 1.0)
        shares = jnp.stack([1 - elapsed, elapsed])
        neighbours = (self.kernel(pair), self.cohesions[pair])
        if self.interpolation == "parameters":
            return Copula.of(*jax.tree.map(lambda leaf: jnp.tensordot(shares, leaf, 1), neighbours))
        both = jax.vmap(Copula.of)(*neighbours)
        both = dataclasses.replace(
            both,
            probabilities=both.probabilities * shares[:, None],
            needed=both.needed & (_importance(shares)[:, None] > 0),
        )
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), both)


@jax.custom_jvp
def _importance(shares: Float[Array, " 2"]) -> Float[Array, " 2"]:
    """At a quoted expiry the other neighbour has no share, and matters only to a slope in time."""
    return shares


@_importance.defjvp
def _importance_jvp(primals: tuple[Array], _: tuple[Array]) -> tuple[Array, Array]:
    return jnp.ones_like(primals[0]), jnp.zeros_like(primals[0])
