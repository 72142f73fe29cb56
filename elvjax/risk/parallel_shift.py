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
    z = grid.COEFFICIENT_SCORES[_INNER]
    k, slope = jax.jvp(marginal.quantile, (jnp.asarray(z),), (jnp.ones(len(z)),))
    s = jnp.maximum(implied_deviation(k, marginal.time_values(k)), 1e-10)
    d, tail = -k / s - s / 2, np.where(z > 0, -1.0, 1.0)
    from_skew = tail * (normal_cdf(tail * z) - normal_cdf(-tail * d))
    move = -slope * (normal_pdf(d) + d * from_skew) * (d + s) / s / normal_pdf(z)
    # B-spline coefficients lag the values by a sixth of their bend.
    steps = jnp.pad(jnp.diff(grid.spline_through(move)), int((~_INNER).sum()) // 2, mode="edge")
    return steps / grid.STEP / jnp.exp(marginal.log_slopes)
