"""The derivatives of marginals in a parallel shift of their implied vols.

They give vega, vanna and volga for a model that was not calibrated, and so has no quotes to move.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.marginals.marginal import Marginal
from elvjax.marginals.surface import MarginalSurface
from elvjax.numerics import grid
from elvjax.numerics.black import implied_deviation
from elvjax.numerics.normal import normal_cdf, normal_pdf
from elvjax.programs.program import program

_INNER = np.abs(grid.COEFFICIENT_SCORES) <= 5.5
_SCORES = grid.COEFFICIENT_SCORES[_INNER]


@jax.custom_jvp
def at_zero_shift(surface: MarginalSurface, shifts: Float[ArrayLike, " name"]) -> MarginalSurface:
    """The surface with a vol added to each name's smiles, for shifts that are all 0.

    The value is the surface itself. Its derivatives in the shifts are right to any order: shifts
    add up, so the shifted surface m(h) solves dm/dh = f(m), and the rule below applies f again.
    """
    return surface


@at_zero_shift.defjvp
def _at_zero_shift_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    surface, (own, shifts) = at_zero_shift(*primals), tangents
    moves = own.marginals.log_slopes + _rates(surface) * shifts[:, None, None]
    return surface, eqx.tree_at(lambda s: s.marginals.log_slopes, own, moves)


@program
def shift_gradient(
    surface: MarginalSurface,
    shifts: Float[Array, " name"],
    gradient: Float[Array, "name expiry slope"],
) -> Float[Array, " name"]:
    """Carry a gradient in the log slopes back to one in each name's shift, at shifts of 0."""

    def log_slopes(shifts: Array) -> Array:
        return at_zero_shift(surface, shifts).marginals.log_slopes

    return jax.vjp(log_slopes, shifts)[1](gradient)[0]


@program
def _rates(surface: MarginalSurface) -> Float[Array, "name expiry slope"]:
    """The derivative of every log slope in the vol that is added to its name."""

    def of_name(own: MarginalSurface) -> Array:
        return jax.vmap(_rates_of_marginal)(own.marginals) * jnp.sqrt(own.years)[:, None]

    return jax.lax.map(of_name, surface)


def _rates_of_marginal(marginal: Marginal) -> Float[Array, " slope"]:
    """The log slopes' derivative in a shift of the implied deviation s at every strike.

    The distribution function is N(z) = N(-d) + n(d) s', with d = -k/s - s/2. The shift leaves s'
    alone, so it adds (n(d) + d n(d) s') (d + s) / s to it, and the quantile gives way to match.
    """
    _, slope, s, d, from_skew = _at_scores(marginal)
    return _slope_rates(marginal, slope * (normal_pdf(d) + d * from_skew) * (d + s) / s)


def slide_rates(marginal: Marginal) -> Float[Array, " slope"]:
    """The log slopes' derivative in h, as the implied deviation s(k) becomes s(k + h).

    A put gains exp(k) u, where u = n(d) s' = N(z) - N(-d). So the distribution gains u + u'.
    """
    k, slope, s, d, from_skew = _at_scores(marginal)
    d_slope = (k / s**2 - 0.5) * from_skew - normal_pdf(d) / s
    return _slope_rates(marginal, slope * (from_skew + d_slope) + normal_pdf(_SCORES))


def _at_scores(marginal: Marginal) -> tuple[Array, Array, Array, Array, Array]:
    """At each inner score: k, its slope in the score, s, d and n(d) s'."""
    k, slope = jax.jvp(marginal.quantile, (jnp.asarray(_SCORES),), (jnp.ones(len(_SCORES)),))
    s = jnp.maximum(implied_deviation(k, marginal.time_values(k)), 1e-10)
    d, tail = -k / s - s / 2, jnp.where(_SCORES > 0, -1.0, 1.0)
    return k, slope, s, d, tail * (normal_cdf(tail * _SCORES) - normal_cdf(-tail * d))


def _slope_rates(marginal: Marginal, gains: Float[Array, " score"]) -> Float[Array, " slope"]:
    """The log slopes' change, from the distribution function's `gains` times dk/dz."""
    move = -gains / normal_pdf(_SCORES)
    # B-spline coefficients lag the values by a sixth of their bend.
    steps = jnp.pad(jnp.diff(grid.spline_through(move)), int((~_INNER).sum()) // 2, mode="edge")
    return steps / grid.STEP / jnp.exp(marginal.log_slopes)
