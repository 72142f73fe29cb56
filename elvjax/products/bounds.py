"""Model-free bounds on the values of options, from the forwards alone."""

from typing import Any, NamedTuple

from elvjax.programs.tracing import array_library

Bounds = tuple[Any, Any]


class LevelBounds(NamedTuple):
    """What holds for an underlying in any model.

    Its mean at expiry is from `least` to `most`. `gains` bound the mean of its positive part from
    above, and `losses` that of its negative part: each is a pair, for today and for the expiry.
    `discount` is the discount factor to the expiry.
    """

    discount: Any
    least: Any
    most: Any
    gains: Any
    losses: Any

    @property
    def dearest_cash(self) -> Any:
        """The most that 1 can be worth today, if it is paid at any time up to the expiry."""
        return array_library(self).maximum(self.discount, 1.0)

    def european(self, strikes: Any, sides: Any) -> Bounds:
        """Bounds on the present values of calls, whose side is 1, and puts.

        By Jensen's inequality an option is worth at least its payment at the mean level. A call
        pays at most the level's positive part and the strike's negative part; a put, the reverse.
        """
        xp = array_library(self, strikes, sides)
        low = xp.where(sides > 0, self.least - strikes, strikes - self.most)
        high = xp.where(sides > 0, self.gains[1], self.losses[1]) + xp.maximum(-sides * strikes, 0)
        return self.discount * xp.maximum(low, 0.0), self.discount * high

    def american(self, strike: Any, side: Any) -> Bounds:
        """As `european`, for an option that may be exercised early."""
        xp = array_library(self, strike, side)
        today, later = xp.where(side > 0, self.gains, self.losses)
        high = xp.maximum(today, self.discount * later)
        return self.european(strike, side)[0], high + self.dearest_cash * xp.maximum(
            -side * strike, 0
        )
