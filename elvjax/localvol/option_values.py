"""The table of a basket's option values from which Dupire's formula takes its local vol."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from elvjax.basket.accuracy import Plan
from elvjax.basket.legs import SOME_LEGS
from elvjax.localvol.columns import COLUMNS
from elvjax.localvol.knots import choose_knots, rough_variances
from elvjax.localvol.lamperti import LampertiMap
from elvjax.localvol.quanto import quanto_loadings
from elvjax.localvol.table import ROWS, Forwards
from elvjax.model.basket_model import BasketModel
from elvjax.programs.loops import map_where
from elvjax.programs.stage import Stage
from elvjax.programs.tracing import array_library, on_host

# Options are priced at the middle row of each period, and at its last.
PRICED_ROWS = np.array([len(ROWS) // 2, len(ROWS) - 1])
# Some twenty dates are priced, so the exact pricer's rule is kept shorter than for one.
_MOST_BATCHES = 4


class OptionValues(NamedTuple):
    """Undiscounted out-of-the-money `values` at each period's `PRICED_ROWS`, and each column.

    They are divided by the forward's size or, for a basket that can cross zero, by the sum of the
    sizes of the holdings' `forwards`. Periods that are not `needed` have zeros. The other fields
    are those of `LocalVol`.
    """

    values: Float[Array, "*name knot 2 column"]
    forwards: Forwards
    knots: Float[Array, "*name knot"]
    rough_variances: Float[Array, "*name knot"]
    needed: Bool[Array, "*name knot"]
    lamperti: LampertiMap | None
    quanto_loadings: Float[Array, "knot leg"] | None = None


def option_values(basket: BasketModel, horizon: Float[ArrayLike, ""]) -> OptionValues:
    """Return the basket's table, for the periods that begin before `horizon` years."""
    basket = for_local_vol(basket)
    fixed = jax.lax.stop_gradient(basket)
    knots = choose_knots(fixed)
    rough = rough_variances(fixed, knots)
    needed = jnp.append(0.0, knots[:-1]) < jnp.maximum(jax.lax.stop_gradient(horizon), 1e-12)
    forwards = Forwards(basket.shares, basket.forwards)
    lamperti = LampertiMap.of(fixed) if basket.two_sided else None

    def price(date: tuple[Array, Array]) -> Array:
        years, states = date[0], column_states(date[1])
        forward = basket.forward(years)
        if lamperti is not None:
            gross = jnp.abs(forwards.at(years)).sum()
            return basket.time_values(years, forward + gross * lamperti.gaps(states)) / gross
        return basket.time_values(years, forward * jnp.exp(states)) / jnp.abs(forward)

    dates = tuple(part[:, PRICED_ROWS].ravel() for part in rows_of_periods(knots, rough)[:2])
    values = map_where(price, dates, jnp.repeat(needed, 2), jnp.zeros(len(COLUMNS)))
    values = values.reshape(len(knots), 2, -1)
    loadings = None if basket.quanto is None else quanto_loadings(basket, knots)
    return OptionValues(values, forwards, knots, rough, needed, lamperti, loadings)


def rows_of_periods(
    knots: Float[Array, " knot"], variances: Float[Array, " knot"]
) -> tuple[Float[Array, "knot row"], Float[Array, "knot row"], Float[Array, " knot"]]:
    """Return each row's time and standard deviation, and the growth of variance in each period.

    `variances` are the rough ones at the `knots`, and grow linearly between them.
    """
    starts = jnp.append(0.0, knots[:-1])
    roots = jnp.sqrt(starts)[:, None] * (1 - ROWS[None]) + jnp.sqrt(knots)[:, None] * ROWS[None]
    # The first row stands just after today, where the local variance has its limit.
    times = roots.at[0, 0].set(1e-4 * roots[0, -1]) ** 2
    growths = jnp.diff(variances, prepend=0.0) / (knots - starts)
    return (
        times,
        jnp.sqrt(variances[:, None] - growths[:, None] * (knots[:, None] - times)),
        growths,
    )


def column_states(scales: Float[Array, "*n"]) -> Float[Array, "*n column"]:
    """Return the state y, such as ln(K/F), at the columns of the local vol's table.

    Each column stands a fixed number z of standard deviations from the forward, and `scales` are
    those deviations, so y = z * scale. It is clipped to -100 to 100, so that exp(y) is finite.
    """
    return jnp.clip(jnp.tensordot(scales, COLUMNS, 0), -100.0, 100.0)


def for_local_vol(basket: BasketModel) -> BasketModel:
    """Return the basket with only what its local vol depends on, so that trades can share that."""
    most = np.int32(_MOST_BATCHES if basket.leg_count <= SOME_LEGS else 2)
    batches = on_host(basket.plan.batches)
    plan = Plan.of(0)._replace(batches=array_library(batches).minimum(batches, most))
    return dataclasses.replace(basket, plan=plan, ex_dates=np.zeros(0), holds_factor=True)


def roughly_priced(basket: BasketModel) -> BasketModel:
    """Return the basket with the quick pricer, or for a spread with one batch of the exact."""
    if basket.two_sided and basket.scheme != "cumulants":
        return dataclasses.replace(basket, plan=Plan.of(1))
    return dataclasses.replace(basket, plan=Plan.of(0), scheme="cumulants")


def _values(options: OptionValues) -> Any:
    return options.values, options.quanto_loadings


OPTION_VALUES = Stage("the basket's options", option_values, _values)
