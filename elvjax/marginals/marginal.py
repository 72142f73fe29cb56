"""The one form that every smile model is turned into."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.numerics import grid
from elvjax.numerics.black import implied_deviation
from elvjax.numerics.normal import normal_cdf, normal_pdf

SLOPE_SCORES = (grid.COEFFICIENT_SCORES[1:] + grid.COEFFICIENT_SCORES[:-1]) / 2

_WEIGHTS = grid.normal_weights(grid.SCORES)
_SLOPE_WEIGHTS = grid.normal_weights(SLOPE_SCORES)
# Sums slopes outward from z = 0. A product is quicker than `cumsum` at this size.
_INTEGRATE = grid.STEP * (
    (SLOPE_SCORES[:, None] < grid.COEFFICIENT_SCORES).astype(float) - (SLOPE_SCORES[:, None] < 0)
)
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)
_FRACTIONS, _SHARES = (_GAUSS_POINTS + 1) / 2, _GAUSS_WEIGHTS / 2 * grid.STEP


class Marginal(eqx.Module):
    """A stock at one date, as the rising function q(z) = ln(S/F) of a standard normal score z.

    q is a cubic B-spline on |z| <= 8 with the given log slopes at `SLOPE_SCORES`, shifted so that
    E[exp q] = 1. Any log slopes give a distribution with the exact forward and no butterfly
    arbitrage. Leading axes hold many marginals; `vmap` the methods that take strikes over them.
    """

    log_slopes: Float[Array, "*batch slope"]

    @staticmethod
    def lognormal(deviation: Float[ArrayLike, "*batch"]) -> "Marginal":
        """A flat smile, where `deviation` is vol sqrt(years)."""
        level = jnp.log(deviation)[..., None]
        return Marginal(jnp.broadcast_to(level, level.shape[:-1] + SLOPE_SCORES.shape))

    def width(self) -> Float[Array, "*batch"]:
        """E[q'], which is vol sqrt(years) for a flat smile."""
        return jnp.exp(self.log_slopes) @ _SLOPE_WEIGHTS

    def coefficients(self) -> Float[Array, "*batch coefficient"]:
        """B-spline coefficients of q, for `grid.spline_at`."""
        raw = jnp.exp(self.log_slopes) @ _INTEGRATE
        at_scores = (raw[..., :-2] + 4 * raw[..., 1:-1] + raw[..., 2:]) / 6
        return raw - jax.nn.logsumexp(at_scores + np.log(_WEIGHTS), axis=-1, keepdims=True)

    def quantile(self, scores: Float[ArrayLike, "*n"]) -> Float[Array, "..."]:
        """q(z), with shape (*n, *batch)."""
        return grid.spline_at(jnp.moveaxis(self.coefficients(), -1, 0), jnp.asarray(scores))

    def score(self, log_moneyness: Float[ArrayLike, " strike"]) -> Float[Array, " strike"]:
        """The z at which q(z) = ln(K/F), held to the grid."""
        return _invert(self.coefficients(), jnp.asarray(log_moneyness))

    def cdf(self, log_moneyness: Float[ArrayLike, " strike"]) -> Float[Array, " strike"]:
        return normal_cdf(self.score(log_moneyness))

    def moment(self, power: float) -> Float[Array, "*batch"]:
        """E[(S/F)^power]."""
        return jnp.tensordot(_WEIGHTS, jnp.exp(power * self.quantile(grid.SCORES)), 1)

    def time_values(self, log_moneyness: Float[ArrayLike, " strike"]) -> Float[Array, " strike"]:
        """Undiscounted out-of-the-money prices per unit of forward, at ln(K/F)."""
        k = jnp.asarray(log_moneyness)
        coefficients = self.coefficients()
        z = _invert(coefficients, k)
        cell, t = grid.locate(z)
        call = k >= 0
        cells = np.arange(grid.CELLS)
        whole = jnp.where(call[:, None], cells > cell[:, None], cells < cell[:, None])
        points = grid.SCORES[:-1, None] + grid.STEP * _FRACTIONS
        neighbours = [coefficients[offset : offset + grid.CELLS, None] for offset in range(4)]
        q = sum(c * w for c, w in zip(neighbours, grid.cubic_weights(_FRACTIONS), strict=True))
        mass = np.exp(-0.5 * points**2) / np.sqrt(2 * np.pi) * _SHARES
        beyond = whole @ jnp.sum(jnp.exp(q) * mass, axis=1) - jnp.exp(k) * (whole @ mass.sum(1))
        # The strike's own cell counts from the strike to its edge.
        span = jnp.where(call, 1 - t, -t)[:, None]
        points = z[:, None] + span * grid.STEP * _FRACTIONS
        payoff = jnp.exp(grid.spline_at(coefficients, points)) - jnp.exp(k)[:, None]
        own = jnp.sum(payoff * normal_pdf(points) * span * _SHARES, axis=1)
        return jnp.where(call, beyond, -beyond) + own

    def vols(
        self, log_moneyness: Float[ArrayLike, " strike"], years: Float[ArrayLike, ""]
    ) -> Float[Array, " strike"]:
        """Implied vols at ln(K/F); 0 beyond eight standard scores, where no mass is left."""
        k = jnp.asarray(log_moneyness)
        return implied_deviation(k, self.time_values(k)) / jnp.sqrt(years)


def _invert(coefficients: Float[Array, " coefficient"], k: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve q(z) = k: find the cell, then take Newton steps on its cubic."""
    knots = (coefficients[:-2] + 4 * coefficients[1:-1] + coefficients[2:]) / 6
    k = jnp.clip(k, knots[0], knots[-1])
    cell = jnp.sum(knots[1:-1] <= k[:, None], axis=1)
    c0, c1, c2, c3 = (coefficients[cell + offset] for offset in range(4))
    gap = (c0 + 4 * c1 + c2) / 6 - k
    linear, square, cube = (c2 - c0) / 2, (c0 + c2) / 2 - c1, (c3 - c0) / 6 + (c1 - c2) / 2
    t = -gap / (linear + square + cube)
    for _ in range(3):
        t -= (gap + t * (linear + t * (square + t * cube))) / (
            linear + t * (2 * square + 3 * t * cube)
        )
    return (cell + t) * grid.STEP - grid.REACH
