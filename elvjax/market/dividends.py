"""Cash dividends."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Dividends(NamedTuple):
    """Amounts per share, by rising time to the ex-date."""

    years: Float[np.ndarray, " dividend"]
    amounts: Float[np.ndarray, " dividend"]


NO_DIVIDENDS = Dividends(np.zeros(0), np.zeros(0))
