"""Cash dividends."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from elvjax.programs.padding import padded_size


class Dividends(NamedTuple):
    """One ticker's cash amounts per share, by rising time to the ex-date.

    `implied` dividends were read from steps in the forwards, so their dates are estimates.
    """

    years: Float[np.ndarray, " dividend"]
    amounts: Float[np.ndarray, " dividend"]
    implied: bool = False


NO_DIVIDENDS = Dividends(np.zeros(0), np.zeros(0))


def dividend_table(
    rows: Sequence[Sequence[float] | np.ndarray], width: int | None = None
) -> Float[np.ndarray, "ticker dividend"]:
    """Each ticker's ex-dates or amounts as a row, padded with zeros to 0, 4, 8, 16... columns."""
    if width is None:
        most = max(map(len, rows), default=0)
        width = padded_size(most, 4) if most else 0
    table = np.zeros((len(rows), width))
    for at, row in enumerate(rows):
        table[at, : len(row)] = row
    return table
