"""The times that joint paths step through."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from elvjax.engines.joint.looks import FEW_LOOKS, FIRST_LOOKS, first_looks
from elvjax.engines.paths.times import nearest, step_count, step_times
from elvjax.model.basket_model import BasketModel
from elvjax.products.payoff import Payoff

# A right that can be used at any time is used on this many even dates, at a resolution of 1.
_EXERCISE_DATES = 64
# It can also be used this long before each ex-date, in years.
_EVE = 1e-6


class StepSchedule(eqx.Module):
    """How many steps a contract takes, and where they must end.

    They end on the payoff's dates and on a periodic barrier's first looks. If the payoff
    `looks_between` its dates, they end on the ex-dates too. `exercise_dates` is the number of dates
    that stand for a right that can be used at any time, or 0.
    """

    steps: int = eqx.field(static=True)
    exercise_dates: int = eqx.field(static=True)
    looks_between: bool = eqx.field(static=True)

    @staticmethod
    def of(
        basket: BasketModel, payoff: Payoff, usual: float, resolution: float, names: int
    ) -> "StepSchedule":
        """Return the schedule for a payoff on so many `names`, with `usual` steps at the least."""
        any_time = payoff.right is not None and payoff.right.allowed is None
        exercise_dates = math.ceil(_EXERCISE_DATES * resolution) if any_time else 0
        # On a payoff's own dates the forwards carry the dividends, wherever the steps end.
        looks_between = _looks_between_dates(payoff)
        stops = np.size(payoff.dates) + exercise_dates
        if payoff.barrier is not None and payoff.barrier.interval is not None:
            # A trade with few looks spends its spare steps on them.
            stops += max(FIRST_LOOKS, math.ceil(FEW_LOOKS - usual / 2))
        stops += np.size(basket.ex_dates) * (any_time + looks_between)
        return StepSchedule(step_count(usual, stops, names), exercise_dates, looks_between)

    def with_exercise_dates(self, basket: BasketModel, payoff: Payoff) -> Payoff:
        """Return the payoff with American exercise made Bermudan, or unchanged if not American.

        Its dates are replaced by evenly spaced ones from today to the expiry, and one just before
        each ex-date.
        """
        if not self.exercise_dates:
            return payoff
        years = payoff.years
        even = jax.lax.stop_gradient(years) * np.arange(self.exercise_dates) / self.exercise_dates
        eves = jnp.where(basket.ex_dates <= years, jnp.maximum(basket.ex_dates - _EVE, 0.0), years)
        return dataclasses.replace(payoff, dates=_merged(jnp.append(even, years), eves))

    def times(self, basket: BasketModel, payoff: Payoff) -> Float[Array, " time"]:
        """Return the `steps` + 1 times in years that bound the steps, from 0 to the expiry."""
        return step_times(self._nodes(basket, payoff), self.steps)[0]

    def locate_dates(
        self, basket: BasketModel, payoff: Payoff, times: Float[Array, " time"]
    ) -> tuple[Float[Array, " time"], Int[Array, " date"]]:
        """Return `times` tied to the payoff's dates, and the index among them of each date.

        The time nearest to a date is set to it. That changes its value only by rounding, but gives
        it the date's derivative, so theta can shorten the steps with no new fit.
        """
        nodes, dates = self._nodes(basket, payoff), jnp.asarray(payoff.dates)
        places, date_steps = nearest(times, nodes), nearest(times, dates)
        moves = jnp.where(jnp.diff(places, prepend=0) > 0, nodes - times[places], 0.0)
        return times.at[places].add(moves), date_steps

    def _nodes(self, basket: BasketModel, payoff: Payoff) -> Float[Array, " node"]:
        """Return the sorted times at which a step must end. A late ex-date repeats the expiry."""
        dates = jnp.asarray(payoff.dates)
        if payoff.barrier is not None and payoff.barrier.interval is not None:
            dates = _merged(dates, first_looks(payoff.barrier.interval, dates[-1]))
        if not (self.looks_between and np.size(basket.ex_dates)):
            return dates
        return _merged(dates, jnp.where(basket.ex_dates < dates[-1], basket.ex_dates, dates[-1]))


def _merged(dates: Float[Array, " date"], others: Float[Array, " other"]) -> Float[Array, " node"]:
    """Return `dates` and `others` as one sorted array, with duplicates kept.

    An entry of `others` within 1e-9 of a date is set to that date.
    """
    near = dates[nearest(dates, others)]
    return jnp.sort(jnp.append(dates, jnp.where(jnp.abs(others - near) < 1e-9, near, others)))


def _looks_between_dates(payoff: Payoff) -> bool:
    """Return whether the payoff may depend on the path between its dates.

    With a barrier, that is so unless it is watched only on those dates. Without one, it is so for a
    payoff that defines `on_paths` and has a single date, such as a continuous lookback.
    """
    if payoff.barrier is not None:
        return payoff.barrier.watched is None
    return payoff.defines("on_paths") and np.size(payoff.dates) == 1
