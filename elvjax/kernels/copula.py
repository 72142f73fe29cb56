"""A kernel's copula at one date, and its interpolation between expiries."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from elvjax.kernels.gaussian import MatrixGaussian
from elvjax.kernels.kernel import Kernel
from elvjax.kernels.pattern import FactorPattern, own_variances
from elvjax.numerics import grid
from elvjax.programs.loops import map_where
from elvjax.programs.module import Module
from elvjax.programs.padding import pad_with_last, room_for_expiries
from elvjax.programs.tracing import on_host

Interpolation = Literal["copula", "parameters"]


class Copula(eqx.Module):
    """The joint law of the names' normal scores at one date, as a mixture over states.

    In each state every name has a standard normal Y_i, and its marginal's score is a rising
    function of Y_i, tabulated in `scores` at `grid.SCORES`. With a correlation pattern or a full
    matrix, `loadings` are those of each Y_i on independent common factors. Otherwise any two Y have
    the state's correlation. States that are not `needed` have no probability and are skipped; if it
    is None, all are needed.
    """

    probabilities: Float[Array, " state"]
    correlations: Float[Array, " state"]
    scores: Float[Array, "state score"]
    needed: Bool[Array, " state"] | None
    loadings: Float[Array, "state name common"] | None = None

    @staticmethod
    def of(
        kernel: Kernel,
        pattern: FactorPattern | None = None,
        fund_parameters: Float[ArrayLike, " strength"] | None = None,
        scales: Float[ArrayLike, "state factor"] | None = None,
        shocks: Float[Array, " 2"] | None = None,
    ) -> "Copula":
        """The copula of a kernel, under any `pattern`, whose loadings take the other arguments."""
        states = kernel.states()
        x = states.shifts[:, None] + states.widths[:, None] * grid.SCORES[None, :]
        loadings = pattern and pattern.loadings(states, fund_parameters, scales, shocks)
        if isinstance(kernel, MatrixGaussian):
            loadings = kernel.root()[None]
        return Copula(states.probabilities, states.correlations, states.score(x), None, loadings)

    def factor_loadings(self, names: int) -> Float[Array, "*state name common"]:
        """The `loadings`, which for one correlation c are sqrt(c) on a single factor."""
        if self.loadings is not None:
            return self.loadings
        # The offset keeps the root's derivative finite at no correlation.
        common = jnp.sqrt(self.correlations * (1 - 1e-12) + 1e-13)[..., None, None]
        return jnp.broadcast_to(common, (*self.correlations.shape, names, 1))

    def score_variances(self) -> Float[Array, " state"]:
        """The part of a score's unit variance that arises within each state.

        The rest comes from the states' different means, and all names share it. So two scores have
        a correlation of about 1 - sum_k v_k (1 - c_k), where c_k is that of their Y in state k.
        """
        weights = grid.normal_weights(grid.SCORES)
        variances = self.scores**2 @ weights - (self.scores @ weights) ** 2
        return self.probabilities * variances / (self.probabilities @ self.scores**2 @ weights)

    def correlation(self, names: int) -> Float[Array, "name name"]:
        """The correlation matrix of the names' scores, to first order in each state's Y."""
        shares, loadings = self.score_variances(), self.factor_loadings(names)
        within = jnp.einsum("s,sic,sjc->ij", shares, loadings, loadings)
        return jnp.where(jnp.eye(names, dtype=bool), 1.0, 1 - shares.sum() + within)

    def sum_variance(self, risks: Float[Array, " name"]) -> Float[Array, ""]:
        """The variance of the sum of risks_i score_i, without forming a matrix."""
        shares, loadings = self.score_variances(), self.factor_loadings(len(risks))
        within = jnp.sum((risks @ loadings) ** 2, 1) + own_variances(loadings) @ risks**2
        return (1 - shares.sum()) * risks.sum() ** 2 + shares @ within

    def for_each_state(
        self, function: Callable[..., Any], idle: Any, *extras: Any, small: bool = False
    ) -> Any:
        """`function(state, *extras)` stacked over the states, or `idle` where it is not needed.

        `small` work is batched if every state is needed, since a loop would double the size of its
        derivative's program. Large products of matrices are quicker one at a time.
        """
        if self.needed is None and small:
            return jax.vmap(function)(self, *extras)

        return map_where(lambda row: function(*row), (self, *extras), self.needed, idle)


class KernelTerm(Module):
    """A kernel for each of some rising expiries: every array has the expiry as its first axis.

    Between two expiries the copula is a mixture of theirs with weights linear in time, and outside
    them it is the nearest one's. A mixture of copulas is a copula, so the marginals stay exact.
    With `interpolation="parameters"` the parameters are linear in time instead, as in the paper.

    All expiries share the `pattern`, and each may have its own `fund_parameters` and
    `factor_scales` for it. A scenario's two `correlation_shocks` move each of the pattern's
    correlations a share of the way to 0, and a share of the way to 1.
    """

    years: Float[Array | np.ndarray, " expiry"]
    kernels: Kernel
    interpolation: Interpolation = eqx.field(static=True, default="copula")
    pattern: FactorPattern | None = None
    fund_parameters: Float[Array | np.ndarray, "expiry strength"] | None = None
    factor_scales: Float[Array | np.ndarray, "expiry state factor"] | None = None
    correlation_shocks: Float[Array, "expiry 2"] | None = None

    @property
    def is_matrix(self) -> bool:
        return isinstance(self.kernels, MatrixGaussian)

    @property
    def states(self) -> int:
        """How many states each kernel has."""
        return jax.eval_shape(lambda term: term.kernel(0).states(), self).shifts.shape[0]

    def kernel(self, expiry: int | Array) -> Kernel:
        """The kernel of one expiry, by its position."""
        return jax.tree.map(lambda leaf: leaf[expiry], self.kernels)

    def is_valid(self) -> Bool[Array, ""]:
        """Whether every expiry's kernel describes a distribution."""
        return jax.vmap(lambda kernel: kernel.is_valid())(self.kernels).all()

    def resized(self, expiries: int) -> "KernelTerm":
        """The first so many expiries, with the last repeated if need be. Repeats are never read."""
        rows = pad_with_last(np.arange(len(self.years))[:expiries], expiries)
        by_expiry = on_host(dataclasses.replace(self, pattern=None))
        resized = jax.tree.map(lambda leaf: leaf[rows], by_expiry)
        return dataclasses.replace(jax.device_put(resized), pattern=self.pattern)

    def padded(self) -> "KernelTerm":
        """The term in one of a few sizes, so that an expiry more or less compiles nothing."""
        return self.resized(padded_expiries(len(self.years)))

    def at(self, years: Float[ArrayLike, ""]) -> Copula:
        """The copula at any date."""
        if len(self.years) == 1:
            return self._copula(*self._of_expiry(0))
        passed, last = (jnp.sum(self.years < time) for time in (years, self.years[-1]))
        pair = jnp.clip(jnp.stack([passed - 1, passed]), 0, last)
        start, end = jnp.asarray(self.years)[pair]
        inside = end > start
        elapsed = jnp.where(inside, (years - start) / jnp.where(inside, end - start, 1.0), 1.0)
        shares = jnp.stack([1 - elapsed, elapsed])
        neighbours = self._of_expiry(pair)
        if self.interpolation == "parameters":
            blend = jax.tree.map(lambda leaf: jnp.tensordot(shares, leaf, 1), neighbours)
            return self._copula(*blend)
        both = jax.vmap(self._copula)(*neighbours)
        states = both.probabilities.shape[1]
        both = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), both)
        return dataclasses.replace(
            both,
            probabilities=both.probabilities * jnp.repeat(shares, states),
            needed=jnp.repeat(_importance(shares) > 0, states),
        )

    def _of_expiry(self, expiry: int | Array) -> tuple:
        parts = (self.kernels, self.fund_parameters, self.factor_scales, self.correlation_shocks)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[expiry], parts)

    def _copula(
        self,
        kernel: Kernel,
        fund_parameters: Array | None,
        scales: Array | None,
        shocks: Array | None,
    ) -> Copula:
        """The copula of one expiry's parameters, after a scenario's `shocks` to its pattern."""
        return Copula.of(kernel, self.pattern, fund_parameters, scales, shocks)

    @property
    def factors(self) -> int:
        """How many common factors a sampled copula has. A full matrix needs none, and counts 1."""
        if self.pattern is None:
            return 1
        is_shocked = self.correlation_shocks is not None
        return self.pattern.shocked_factors if is_shocked else self.pattern.factors


def padded_expiries(count: int) -> int:
    """The rows that hold so many expiries. A lone kernel, which serves all dates, stays alone."""
    return 1 if count == 1 else room_for_expiries(count)


@jax.custom_jvp
def _importance(shares: Float[Array, " 2"]) -> Float[Array, " 2"]:
    """The two neighbouring expiries' `shares`, or ones when they are being differentiated.

    On a quoted expiry the other neighbour has a share of 0, and can be skipped for a price. A
    derivative in time still needs it.
    """
    return shares


@_importance.defjvp
def _importance_jvp(primals: tuple[Array], _: tuple[Array]) -> tuple[Array, Array]:
    return jnp.ones_like(primals[0]), jnp.zeros_like(primals[0])
