"""When a trade's payments are made, and the curve on which they are discounted."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.market.curve import RateCurve
from elvjax.products import terms
from elvjax.programs.module import Module
from elvjax.programs.padding import padded_size
from elvjax.programs.tracing import array_library

_INSTANT = 1e-9


class TradeCurve(RateCurve):
    """The model's rates, with the discount factor of what a trade fixes at a time t.

    That is exp(-R(p) - spread p), where R is the model's interest and p = t + lag is the time of
    payment. The lag is that of the next of `dates`. Forwards read `interest`, and so see neither.
    """

    dates: Float[ArrayLike, " date"]
    lags: Float[ArrayLike, " date"]
    spread: Float[ArrayLike, ""]

    def discount(self, years: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        method = "compare_all" if np.size(self.dates) <= 64 else "scan"
        places = jnp.searchsorted(self.dates, jnp.subtract(years, _INSTANT), method=method)
        paid = years + jnp.asarray(self.lags).at[places].get(mode="clip")
        return jnp.exp(-self.interest(paid) - self.spread * paid)


class Settlement(Module):
    """The years from each of a payoff's dates to its payment, and the trade's funding `spread`.

    One unit's payments that are fixed and not yet made are the amounts `due` at `due_times`.
    """

    lags: Float[Array | np.ndarray, " date"]
    spread: Float[ArrayLike, ""]
    due_times: Float[Array | np.ndarray, " due"]
    due: Float[ArrayLike, " due"]

    @staticmethod
    def of(lags: Any, spread: Any, due: Sequence[tuple[Any, Any]]) -> "Settlement":
        padded = [*due, *[(0.0, 0.0)] * (padded_size(len(due), 4) - len(due))]
        times, amounts = (terms.array(list(column)) for column in zip(*padded, strict=True))
        return Settlement(terms.array(lags), terms.array(spread), times, amounts)

    def curve(self, rates: RateCurve, dates: Any) -> TradeCurve:
        return TradeCurve(rates.years, rates.rates, dates, self.lags, self.spread)

    def discount(self, rates: RateCurve, times: Any) -> Any:
        """Return the discount factors to these times of payment, in NumPy if all input is."""
        xp = array_library(self, rates, times)
        return xp.exp(-rates.interest(times) - self.spread * times)

    def due_value(self, rates: RateCurve, elapsed: Any = 0.0) -> Any:
        """Return the present value of what is due, once some years have `elapsed`."""
        return self.due @ self.discount(rates, self.due_times - elapsed * (self.due_times > 0))
