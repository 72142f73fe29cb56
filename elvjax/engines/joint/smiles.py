"""The model's own vanillas and worst-of puts, which joint paths are compared with.

All are undiscounted, and on prices over their forwards: their basket is one that `driftless` made.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from elvjax.engines.joint.local_vols import member_model
from elvjax.localvol.bachelier import normal_deviation
from elvjax.model.basket_model import BasketModel
from elvjax.numerics.black import implied_deviation, time_value_slope
from elvjax.numerics.normal import normal_pdf

# The smiles' strikes, in at-the-money deviations from the forward.
DEVIATIONS = np.array([-2.0, -1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5])


class Vanillas(NamedTuple):
    """Out-of-the-money options at `DEVIATIONS`, with a row for each member and then any basket.

    `vegas` are per unit of vol. A spread's vol is its normal vol over half of its legs' sizes.
    """

    strikes: Float[Array, "*date row strike"]
    values: Float[Array, "*date row strike"]
    vegas: Float[Array, "*date row strike"]

    @staticmethod
    def of(
        whole: BasketModel,
        legs: Int[Array, " name"],
        dates: Float[Array, " date"],
        with_basket: bool,
    ) -> "Vanillas":
        """Return the options at each of `dates` on the `legs`, and `with_basket` on the whole."""

        def at(years: Array) -> Vanillas:
            own = jax.vmap(lambda leg: _smile(member_model(whole, leg), years))(legs)
            if not with_basket:
                return own
            return jax.tree.map(lambda *rows: jnp.vstack(rows), own, _smile(whole, years))

        return jax.lax.map(at, dates)

    def errors(
        self, ratios: Float[Array, "date name path"], weights: Float[Array, " name"]
    ) -> Float[Array, "path date row strike"]:
        """Return each path's payment less the model's value, over the vega.

        The mean is the paths' error in vol, to first order. `ratios` are the members' prices over
        their forwards, and `weights` are their forward values in the basket.
        """
        levels = jnp.concatenate([ratios, (weights @ ratios)[:, None]], axis=1)
        levels = jnp.moveaxis(levels[:, : self.strikes.shape[1]], -1, 0)[..., None]
        sides = np.where(DEVIATIONS < 0, -1.0, 1.0)[None, None, None]
        paid = jnp.maximum(sides * (levels - self.strikes[None]), 0.0)
        return (paid - self.values[None]) / self.vegas[None]


def worst_of_puts(
    whole: BasketModel, years: Float[Array, ""], strikes: Float[Array, " strike"]
) -> Float[Array, " strike"]:
    """Return puts on the least of the members, which expire at `years`, by quadrature."""
    scales = 1 / jnp.where(whole.shares != 0, whole.shares, 1.0)
    return jax.lax.map(
        lambda strike: whole.extreme(years, scales, strike, False, False), strikes
    ).mean(axis=1)


def _smile(basket: BasketModel, years: Float[Array, ""]) -> Vanillas:
    """Return one row of options. The sizes of the basket's forwards sum to 1."""
    forward = basket.shares.sum()
    money = basket.time_values(years, forward[None])
    if basket.two_sided:
        gaps = DEVIATIONS * money * np.sqrt(2 * np.pi)
        strikes = forward + gaps
        values = basket.time_values(years, strikes)
        slopes = normal_pdf(gaps / normal_deviation(gaps, jnp.maximum(values, 1e-12))) / 2
    else:
        logs = DEVIATIONS * implied_deviation(jnp.zeros(1), money)
        strikes = jnp.exp(logs)
        values = basket.time_values(years, strikes)
        slopes = time_value_slope(logs, implied_deviation(logs, jnp.maximum(values, 1e-12)))
    return Vanillas(strikes, values, slopes * jnp.sqrt(years))
