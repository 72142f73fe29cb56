"""Options on the best or the worst of the legs, from products of conditional distributions."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from elvjax.basket.legs import Legs
from elvjax.basket.orthants import all_below
from elvjax.kernels.copula import Copula
from elvjax.numerics import grid
from elvjax.numerics.normal import normal_cdf, normal_pdf

_PANEL_SCORES = np.arange(-7.0, 7.6, 0.25)
_NEVER_BINDS = 30.0


def _gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


_PANEL_RULE, _WINDOW_RULE = _gauss_rule(3), _gauss_rule(48)


def extreme_value(
    legs: Legs,
    copula: Copula,
    strike: Float[Array, ""],
    best: Bool[ArrayLike, ""],
    call: Bool[ArrayLike, ""],
) -> Float[Array, " batch"]:
    """The undiscounted option on the largest or smallest leg, whose amounts are positive.

    A call is the integral of P(extreme > x) above the strike, and a put of P(extreme < x) below.
    There is a value for each batch of a Sobol rule, or a single one where none is needed.
    """
    up, held = jnp.where(best, 1.0, -1.0), legs.amounts > 0
    amounts = jnp.where(held, legs.amounts, 1.0)
    # Panels follow the extreme's quantiles at a correlation of 1, whose range holds any other's.
    quantiles = amounts[None, :] * jnp.exp(
        grid.spline_at(legs.coefficients, jnp.asarray(_PANEL_SCORES))
    )
    ends = up * jnp.max(jnp.where(held[None, :], up * quantiles, -jnp.inf), axis=1)
    ends = jax.lax.stop_gradient(ends)
    inner = jnp.where(strike < ends[0], ends[0], jnp.where(strike > ends[-1], ends[-1], strike))
    certain = jnp.maximum(jnp.where(call, inner - strike, strike - inner), 0.0)
    ends = jnp.where((ends > inner) == call, ends, inner)
    lengths = jnp.diff(ends)[:, None]
    levels = (ends[:-1, None] + lengths * _PANEL_RULE[0][None, :]).ravel()
    scores = jax.vmap(grid.spline_inverse, 1, 1)(
        legs.coefficients, jnp.log(levels[:, None] / amounts[None, :])
    )

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def none_beyond(state: Copula) -> Float[Array, "batch level"]:
        normals = grid.spline_inverse(grid.spline_of_table(state.scores), scores.ravel())
        bounds = jnp.where(held[None, :], up * normals.reshape(scores.shape), _NEVER_BINDS)
        if state.loadings is not None:
            return all_below(bounds, state.loadings, held.astype(float))
        return _all_below(bounds, state.correlations)[None]

    idle = jnp.zeros(jax.eval_shape(none_beyond, jax.tree.map(lambda x: x[0], copula)).shape)
    within = jnp.tensordot(copula.probabilities, copula.for_each_state(none_beyond, idle), 1)
    chances = jnp.where(best == call, 1 - within, within)
    return certain + jnp.maximum(chances, 0.0) @ (lengths * _PANEL_RULE[1][None, :]).ravel()


def _all_below(
    bounds: Float[Array, "level leg"], correlation: Float[Array, ""]
) -> Float[Array, " level"]:
    """P(Y_i < bound_i for all i), for standard normals with one `correlation` between all pairs.

    Given their common factor they are independent. The product of their probabilities is integrated
    over it by Gauss-Legendre quadrature, only on the window in which it falls from 1 to 0.
    """
    common, own = jnp.sqrt(correlation + 1e-13), jnp.sqrt(1 - correlation + 1e-13)
    window = (bounds.min(axis=1)[None, :] + own * np.array([[-6.5], [5.5]])) / common
    low, high = jnp.clip(window, -7.0, 7.0)
    factors = low[:, None] + (high - low)[:, None] * _WINDOW_RULE[0][None, :]
    chances = normal_cdf((bounds[:, None] - common * factors[..., None]) / own).prod(axis=-1)
    return normal_cdf(low) + (high - low) * (chances * normal_pdf(factors) @ _WINDOW_RULE[1])
