"""Each stock's distribution at any date, interpolated from those at its own expiries."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from elvjax.marginals.marginal import Marginal, spline_of_slopes
from elvjax.programs.module import Module


class MarginalSurface(Module):
    """Each name's marginals at its own rising expiries.

    Between two expiries q(z) is a blend of theirs, weighted so that its squared width is linear
    in time: for flat smiles, total variance is linear. Before the first expiry q(z) is that one's,
    scaled by the square root of time. After the last, variance accrues at that one's average rate
    and adds to q'(z)^2 at every score, so the smile flattens. A name with fewer expiries than the
    others repeats its last.
    """

    years: Float[Any, "name expiry"]
    marginals: Marginal

    def of_names(self, rows: Any) -> "MarginalSurface":
        """The surfaces of the names that `rows` selects."""
        return jax.device_put(jax.tree.map(lambda leaf: leaf[rows], self))

    def at(self, years: Float[ArrayLike, ""]) -> Marginal:
        """Every name's marginal at a positive time."""
        return Marginal(jnp.log(self._squared_slopes(years)) / 2)

    def coefficients(self, years: Float[ArrayLike, ""]) -> Float[Array, "name coefficient"]:
        """`at(years).coefficients()`, without the logarithm that would only be undone."""
        return spline_of_slopes(jnp.sqrt(self._squared_slopes(years)))

    def _squared_slopes(self, years: Float[ArrayLike, ""]) -> Float[Array, "name slope"]:
        names, expiries = self.years.shape
        rows = jnp.arange(names)
        passed = jnp.sum(self.years < years, axis=1)
        before, after = jnp.maximum(passed - 1, 0), jnp.minimum(passed, expiries - 1)
        early, late = (Marginal(self.marginals.log_slopes[rows, at]) for at in (before, after))
        start, end = self.years[rows, before], self.years[rows, after]

        inside = after > before
        elapsed = jnp.where(inside, (years - start) / jnp.where(inside, end - start, 1.0), 0.0)
        first, second = early.width(), late.width()
        width = jnp.sqrt((1 - elapsed) * first**2 + elapsed * second**2)
        # (width - first) / (second - first), in a form that allows equal widths.
        share = (elapsed * (first + second) / (first + width))[:, None]
        slopes = (1 - share) * jnp.exp(early.log_slopes) + share * jnp.exp(late.log_slopes)
        scale = jnp.where(passed == 0, years / end, 1.0)[:, None]
        accrued = jnp.where(passed == expiries, (years / end - 1) * second**2, 0.0)[:, None]
        return slopes**2 * scale + accrued
