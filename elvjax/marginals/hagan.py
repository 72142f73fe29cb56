"""Hagan's SABR smile and the distribution that it implies."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Real

from elvjax.errors import InputError, listing
from elvjax.marginals.marginal import Marginal
from elvjax.marginals.quantiles import from_smile
from elvjax.programs.precision import jit64, require_float64
from elvjax.programs.tracing import concrete_check, float_array, store_as_floats


class Sabr(eqx.Module):
    """dF = alpha F^beta dW, where alpha is lognormal with vol `nu` and correlation `rho` to W.

    `alpha` is in the units of `forward`: the vol at the money is near alpha forward^(beta - 1).
    Hagan, Kumar, Lesniewski and Woodward (2002), Managing Smile Risk.
    """

    alpha: Real[ArrayLike, "*batch"]
    beta: Real[ArrayLike, "*batch"]
    rho: Real[ArrayLike, "*batch"]
    nu: Real[ArrayLike, "*batch"]
    years: Real[ArrayLike, "*batch"]
    forward: Real[ArrayLike, "*batch"] = 1.0

    def __check_init__(self) -> None:
        store_as_floats(self, list(vars(self)))

    def vols(self, strikes: Float[ArrayLike, "*n"]) -> Float[Array, "..."]:
        """Black vols. The strikes broadcast against the parameters.

        Where the expansion gives no positive vol this raises, or under `jit` gives NaN.
        """
        require_float64()
        vols = _vols(self, float_array(strikes))
        _check_vols(vols, strikes)
        return vols

    def marginal(self) -> Marginal:
        """The distribution that has Hagan's prices, with new tails where those allow none."""
        self.vols(self.forward)
        return _marginals(self)


@concrete_check
def _check_vols(vols: Array, strikes: ArrayLike) -> None:
    if not np.all(np.isfinite(vols)):
        failed = np.broadcast_to(strikes, vols.shape)[~np.isfinite(vols)]
        raise InputError(
            f"Hagan's formula gives no positive vol at strike {listing(np.unique(failed))}. "
            "It needs a positive alpha, forward and strike, -1 < rho < 1, and nu^2 years "
            "small enough for its expansion: lower nu or |rho|, or shorten the expiry."
        )


def hagan_vol(sabr: Sabr, log_moneyness: Float[ArrayLike, "*n"]) -> Float[Array, "..."]:
    """Hagan's lognormal vol at k = ln(K/F), unchecked. Far out of its range it can be negative.

    With b = 1 - beta, a = alpha / (F K)^(b / 2), z = -nu k / a and x as in `_distance_ratio`, it is

        a (z / x(z)) (1 + c years) / (1 + (b k)^2 / 24 + (b k)^4 / 1920),
        c = (b a)^2 / 24 + rho beta nu a / 4 + (2 - 3 rho^2) nu^2 / 24.
    """
    k, rho, nu = jnp.asarray(log_moneyness), jnp.asarray(sabr.rho), jnp.asarray(sabr.nu)
    gap = 1 - jnp.asarray(sabr.beta)
    local = sabr.alpha * jnp.exp(-gap * (jnp.log(sabr.forward) + k / 2))
    growth = (gap * local) ** 2 / 24 + rho * sabr.beta * nu * local / 4
    growth += (2 - 3 * rho**2) * nu**2 / 24
    backbone = 1 + (gap * k) ** 2 / 24 + (gap * k) ** 4 / 1920
    distance = backbone * _distance_ratio(-nu * k / local, rho)
    return jnp.divide(local * (1 + growth * sabr.years), distance)


def _distance_ratio(z: Array, rho: Array) -> Array:
    """x(z) / z, with x(z) the integral of (1 - 2 rho t + t^2)^(-1/2) from 0 to z."""
    near = jnp.abs(z) < 0.01
    # The integrand generates the Legendre polynomials, so x / z = sum of P_n(rho) z^n / (n + 1).
    small = jnp.where(near, z, 0.0)
    legendre = [jnp.ones_like(rho), rho]
    for n in range(1, 6):
        legendre.append(((2 * n + 1) * rho * legendre[n] - n * legendre[n - 1]) / (n + 1))
    series = legendre[6] / 7
    for n in range(5, -1, -1):
        series = series * small + legendre[n] / (n + 1)
    # x(-z, rho) = -x(z, -rho), and for z > 0 this form cancels no digits.
    size, lean = jnp.where(near, 1.0, jnp.abs(z)), jnp.where(z < 0, -rho, rho)
    root = jnp.sqrt(1 + size * (size - 2 * lean))
    exact = jnp.log1p(size * (1 + (size - 2 * lean) / (root + 1)) / (1 - lean)) / size
    return jnp.where(near, series, exact)


def hagan_marginal(sabr: Sabr) -> Marginal:
    """The distribution implied by Hagan's smile, for one set of scalar parameters."""
    root = jnp.sqrt(sabr.years)
    level = sabr.alpha * jnp.power(sabr.forward, jnp.asarray(sabr.beta) - 1) * root
    spread = jnp.sqrt(jnp.square(sabr.nu * root) + 0.01)

    def strikes(u: Array) -> Array:
        """A log moneyness whose normal score is near u: the inverse of Hagan's distance x."""
        k = level / spread * (jnp.sinh(spread * u) + sabr.rho * (jnp.cosh(spread * u) - 1))
        return jnp.clip(k, -30.0, 30.0)

    return from_smile(lambda k: hagan_vol(sabr, k) * root, strikes)


@jit64
def _vols(sabr: Sabr, strikes: Float[ArrayLike, "*n"]) -> Float[Array, "..."]:
    strikes, *terms = jnp.broadcast_arrays(strikes, *jax.tree.leaves(sabr))
    sabr = Sabr(*terms)
    vols = hagan_vol(sabr, jnp.log(jnp.divide(strikes, sabr.forward)))
    return jnp.where((vols > 0) & (jnp.abs(sabr.rho) < 1), vols, jnp.nan)


@jit64
def _marginals(sabr: Sabr) -> Marginal:
    slopes = jnp.vectorize(
        lambda *values: hagan_marginal(Sabr(*values)).log_slopes, signature="(),(),(),(),(),()->(n)"
    )
    return Marginal(slopes(*jax.tree.leaves(sabr)))
