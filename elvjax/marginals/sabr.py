"""SABR as a smile model for the fitter: one slice, in forward moneyness, with beta held.

The parameters are unconstrained: ln alpha, rho through tanh, and nu as a logistic share of the
most at which Hagan's expansion still keeps a quarter of the vol at the money.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from elvjax.marginals.hagan import Sabr, hagan_marginal, hagan_vol
from elvjax.marginals.marginal import Marginal
from elvjax.programs.precision import jit64

BETA = 0.9
_MOST_RHO = 0.999

Parameters = Float[Array, " 3"]
Quotes = Float[Array, " quote"]
Years = Float[ArrayLike, ""]


@jit64
def sabr_parameters(
    parameters: Float[ArrayLike, "*batch 3"],
    years: Float[ArrayLike, "*#batch"],
    forward: Float[ArrayLike, "*#batch"] = 1.0,
) -> Sabr:
    """Read the vectors that a SABR fit returns as alpha, beta, rho and nu.

    Alpha is in the units of `forward`; give the stock's to compare with published values.
    """
    log_alpha, lean, share = jnp.moveaxis(jnp.asarray(parameters), -1, 0)
    alpha, root = jnp.exp(log_alpha), jnp.sqrt(years)
    return Sabr(
        alpha=alpha * jnp.power(forward, 1 - BETA),
        beta=jnp.full_like(alpha, BETA),
        rho=_MOST_RHO * jnp.tanh(lean),
        nu=jax.nn.sigmoid(share) * _most_spread(alpha * root) / root,
        years=jnp.broadcast_to(years, alpha.shape),
        forward=jnp.broadcast_to(forward, alpha.shape),
    )


def _most_spread(level: Array) -> Array:
    """The largest nu sqrt(years) that a fit allows, given `level`, which is alpha sqrt(years).

    At rho = -1 Hagan's expansion cuts the vol at the money by the share n^2 / 24 + beta level n /
    4, where n = nu sqrt(years). This is the n at which that share is 3/4.
    """
    return 18 / (3 * BETA * level + jnp.sqrt((3 * BETA * level) ** 2 + 18))


def start(k: Quotes, vols: Quotes, weights: Quotes, years: Years) -> Parameters:
    """A first guess, from the level, slope and curvature of a parabola through the vols."""
    shares = (weights > 0) / jnp.maximum(jnp.sum(weights > 0), 1)
    mean = jnp.maximum(shares @ vols, 1e-4)
    level = mean * jnp.sqrt(years)
    y, relative = k / level, vols / mean - 1
    # With y in deviations, vol / alpha = 1 + rho n y / 2 + (2 - 3 rho^2) n^2 y^2 / 12 + ...
    centred = y - shares @ y
    slope = shares @ (centred * relative) / (shares @ centred**2 + 1e-3)
    bow = centred**2 - shares @ centred**2
    bend = shares @ (bow * (relative - slope * centred)) / (shares @ bow**2 + 1e-3)
    alpha = mean * jnp.clip(1 - slope * (shares @ y) - bend * (shares @ centred**2), 0.5, 1.5)
    most = _most_spread(alpha * jnp.sqrt(years))
    spread = jnp.minimum(jnp.sqrt(6 * (jnp.maximum(bend, 0.0) + slope**2) + 0.01), most / 2)
    rho = jnp.clip(2 * slope / spread, -0.8, 0.8)
    return jnp.stack([jnp.log(alpha), jnp.arctanh(rho), jnp.log(spread / (most - spread))])


def misfit(parameters: Parameters, k: Quotes, vols: Quotes, years: Years) -> Quotes:
    """Hagan's vols less the quoted ones, at the log moneyness `k`."""
    return hagan_vol(sabr_parameters(parameters, years), k) - vols


def penalty(parameters: Parameters, start: Parameters) -> Parameters:
    """A pull toward the start, worth a hundredth of a vol point per unit."""
    return 1e-4 * (parameters - start)


def marginal(parameters: Parameters, years: Years) -> Marginal:
    """The distribution that Hagan's smile implies at these parameters."""
    return hagan_marginal(sabr_parameters(parameters, years))
