"""Values a resolved contract with compiled programs, and checks the result."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from elvjax.engines.contract import Contract, Resolved
from elvjax.engines.state import TradeState
from elvjax.engines.valuation import NOISE, present_value
from elvjax.errors import InputError, listing
from elvjax.model.model import Shares
from elvjax.numerics.sampling import Estimate
from elvjax.printing import Column, Tabular
from elvjax.products import terms
from elvjax.programs.tracing import array_library, is_traced

# The share of a price by which a grid may miss a bound that the price lies on.
_ROUNDING = 2e-4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Price(Tabular):
    """A present value, its standard error (None if nothing was sampled) and the engine used.

    `vol_factor` is that of joint paths, and None for the other engines. The numbers are NumPy
    floats, or JAX's under a transformation. `state` tells the past of a trade that has one.
    """

    value: Any
    std_error: Any
    method: str = dataclasses.field(metadata={"static": True})
    vol_factor: Any = None
    state: TradeState | None = dataclasses.field(default=None, metadata={"static": True})

    def caption(self) -> str:
        return str(self.state or "")

    def columns(self) -> list[Column]:
        value, factor = np.ravel(self.value), self.vol_factor
        errors = [None] * len(value) if self.std_error is None else np.ravel(self.std_error)
        return [
            Column("value", value, ".8g"),
            Column("std_error", errors, ".2g"),
            Column("method", [self.method] * len(value)),
            *([] if factor is None else [Column("vol_factor", np.ravel(factor), ".3f")]),
        ]


def basket_name(shares: Shares) -> str:
    """Return "the basket of ..." with a shortened list of its tickers, for use in messages."""
    return f"the basket of {listing(shares, 4)}"


def priced(trade: Resolved) -> Price:
    """Return the contract's present value, standard error and pricing method, as a `Price`.

    The engine's tables are built first, with a warning if they fit the basket poorly.
    A value that is not finite, or is outside its model-free bounds, raises InputError.
    """
    value = present_value(trade.basket, trade.contract, basket_name(trade.shares))
    return as_price(value, trade.contract, trade.state)


def as_price(result: Estimate, contract: Contract, state: TradeState | None = None) -> Price:
    """Return a value and its standard error as a `Price`, whose error is None if not sampled.

    Raises InputError if the value is not finite, or if it is outside its model-free bounds by more
    than the engine's own error. A traced value is NaN instead, and so are its derivatives.
    """
    value, error = (terms.array(part)[()] for part in result)
    xp, size = array_library(value, contract.bounds, contract.notional), abs(contract.notional)
    unit, (low, high) = value * xp.sign(contract.notional), xp.asarray(contract.bounds)
    slack = size * contract.tolerance + NOISE * error + _ROUNDING * abs(value)
    # A notional of 0 times an infinite bound must not make a NaN.
    is_outside = (unit + slack < (size + 1e-300) * low) | (unit - slack > (size + 1e-300) * high)
    if is_traced(value, is_outside):
        value = value * xp.where(is_outside, np.nan, 1.0)
    elif not math.isfinite(value):
        raise InputError(
            f"The method {contract.method} gave {value} for this trade. Check that its "
            "levels and notional are of a sensible size, or try another method."
        )
    elif is_outside:
        bound = f"less than {low:.4g}" if unit < size * low else f"more than {high:.4g}"
        raise InputError(
            f"The method {contract.method} gave {unit / size:.4g} for one unit of this trade, "
            f"which is never worth {bound}. Raise `resolution`, or try another method."
        )
    factor = None if contract.vol_factor is None else terms.array(contract.vol_factor)[()]
    return Price(value, None if contract.sampler is None else error, contract.method, factor, state)
