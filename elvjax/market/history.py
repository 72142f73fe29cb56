"""What the past says about how stocks move together."""

import datetime
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float


@dataclass(frozen=True, eq=False)
class History:
    """Closes by rising date. A missing close is NaN; every other is positive."""

    tickers: tuple[str, ...]
    dates: tuple[datetime.date, ...]
    closes: Float[np.ndarray, "day name"]


@dataclass(frozen=True, eq=False)
class CorrelationMatrix:
    """A symmetric matrix with a unit diagonal, whose eigenvalues are not yet checked."""

    tickers: tuple[str, ...]
    values: Float[np.ndarray, "name name"]
