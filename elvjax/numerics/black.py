"""Black's formula and its inverse.

Source: Black (1976), The pricing of commodity contracts.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Real

from elvjax.numerics.normal import normal_cdf, normal_pdf
from elvjax.programs.precision import jit64

Numbers = Real[ArrayLike, "..."]


def time_value(log_moneyness: Numbers, deviation: Numbers) -> Float[Array, "..."]:
    """Black's undiscounted price of the out-of-the-money option, per unit of forward.

    That is the call N(d) - e^k N(d - s) for k >= 0 and otherwise the put, with d = s / 2 - k / s.
    `log_moneyness` is k = ln(K/F) and `deviation` is s = vol sqrt(years) > 0.
    """
    k, s = jnp.broadcast_arrays(log_moneyness, deviation)
    side = jnp.where(k >= 0, 1.0, -1.0)
    d = s / 2 - k / s
    return side * (normal_cdf(side * d) - jnp.exp(k) * normal_cdf(side * (d - s)))


def time_value_slope(log_moneyness: Numbers, deviation: Numbers) -> Float[Array, "..."]:
    """Derivative of `time_value` in the deviation: vega per unit of forward and of sqrt(years)."""
    k, s = jnp.broadcast_arrays(log_moneyness, deviation)
    return normal_pdf(s / 2 - k / s)


def intrinsic_value(forward: Numbers, strike: Numbers, call: Bool[ArrayLike, "..."]) -> Array:
    """max(F - K, 0) for a call or max(K - F, 0) for a put, with the call's slope at K = F."""
    forward, strike, call = jnp.broadcast_arrays(forward, strike, call)
    gap = forward - strike
    return jnp.where(gap > 0, jnp.where(call, gap, 0.0), jnp.where(call, 0.0, -gap))


@jit64
def black_price(
    forward: Numbers,
    strike: Numbers,
    years: Numbers,
    vol: Numbers,
    call: Bool[ArrayLike, "..."] = True,
) -> Float[Array, "..."]:
    """Undiscounted call F N(d) - K N(d - s), or put, with s = vol sqrt(years), d = ln(F/K)/s + s/2.

    F, K > 0 are in one currency and `vol` is a decimal. Arguments broadcast. At s = 0 the price
    is the intrinsic value.
    """
    forward, strike, years, vol = jnp.broadcast_arrays(forward, strike, years, vol)
    variance = jnp.square(vol) * years
    certain = variance == 0
    deviation = jnp.sqrt(jnp.where(certain, 1.0, variance))
    extra = forward * time_value(jnp.log(jnp.divide(strike, forward)), deviation)
    return intrinsic_value(forward, strike, call) + jnp.where(certain, 0.0, extra)


@jit64
def implied_vol(
    price: Numbers,
    forward: Numbers,
    strike: Numbers,
    years: Numbers,
    call: Bool[ArrayLike, "..."] = True,
) -> Float[Array, "..."]:
    """The vol at which `black_price` is the undiscounted `price`. Differentiates to any order.

    Out-of-the-money prices are inverted down to 1e-300. A price outside its no-arbitrage bounds
    has no vol: as nothing can raise under `jit`, its entry is NaN and the others are unharmed.
    """
    price, forward, strike, years, call = jnp.broadcast_arrays(price, forward, strike, years, call)
    extra = (price - intrinsic_value(forward, strike, call)) / forward
    return implied_deviation(jnp.log(strike / forward), extra) / jnp.sqrt(years)


@jax.custom_jvp
def implied_deviation(k: Float[Any, "*n"], value: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The inverse of `time_value` in its deviation: 0 at a value of 0, NaN out of bounds.

    Halley's method solves ln time_value(k, s) = ln value for s, from a lower bound. The derivative
    comes from that equation and not from the steps.
    """
    solvable = (value > 0) & (value < jnp.exp(jnp.minimum(k, 0.0)))
    # A put at k is e^k calls at -k, so only calls are solved.
    target = jnp.where(solvable, jnp.log(value) - jnp.minimum(k, 0.0), -1.0)
    k = jnp.where(solvable, jnp.abs(k), 0.0)
    # Two lower bounds; the log price is concave in s, so the steps rise to the root from there.
    depth = jnp.sqrt(-2 * target)
    start = jnp.maximum(
        2 * k / (depth + jnp.sqrt(depth**2 + 2 * k)), jnp.exp(target) * math.sqrt(2 * math.pi)
    )

    def halley(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        s, _, count = state
        price = jnp.maximum(time_value(k, s), 1e-307)
        slope = jnp.maximum(time_value_slope(k, s), 1e-307) / price
        newton = (target - jnp.log(price)) / slope
        bend = k**2 / s**3 - s / 4 - slope
        step = newton / jnp.maximum(1 + newton * bend / 2, 0.5)
        return s + step, jnp.max(jnp.abs(step) / s, initial=0.0), count + 1

    # Convergence is cubic, so a step of 1e-6 leaves nothing to correct.
    deviation, _, _ = jax.lax.while_loop(
        lambda state: (state[1] > 1e-6) & (state[2] < 50),
        halley,
        (start, jnp.array(1.0), jnp.array(0)),
    )
    return jnp.where(solvable, deviation, jnp.where(value == 0, 0.0, jnp.nan))


@implied_deviation.defjvp
def _implied_deviation_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (k, value), (k_dot, value_dot) = primals, tangents
    deviation = implied_deviation(k, value)
    solved = deviation > 0
    s = jnp.where(solved, deviation, 1.0)
    k = jnp.where(solved, k, 0.0)
    _, moved = jax.jvp(lambda k: time_value(k, s), (k,), (k_dot,))
    return deviation, jnp.where(solved, (value_dot - moved) / time_value_slope(k, s), 0.0)


def vol_misfit(values: Numbers, log_moneyness: Numbers, vols: Numbers, years: Numbers) -> Array:
    """The implied vol of each out-of-the-money price less a quoted vol, with no root search.

    The result is ln(V / B) B / vega, where V is the price per unit of forward, and B and vega are
    Black's at the quoted vol. That is exact to first order. Far from the money a log price is much
    nearer to linear in vol than a price is, so the error stays moderate there.
    """
    root = jnp.sqrt(years)
    quoted = time_value(log_moneyness, vols * root)
    vega = time_value_slope(log_moneyness, vols * root) * root
    return jnp.log(jnp.maximum(values, 1e-30) / quoted) * quoted / vega
