"""Array sizes rounded up, so that new data reuses programs already compiled."""

from typing import Any

import numpy as np
from jaxtyping import Shaped


def padded_size(size: int, least: int = 8) -> int:
    """The first of least, 2 least, 4 least, ... that holds `size`."""
    return least << max(0, -(-int(size) // least) - 1).bit_length()


def pad_with_last(values: Shaped[Any, "n ..."], size: int) -> Shaped[Any, "size ..."]:
    """Lengthen the first axis by repeating the last entry, which is sure to be valid."""
    return values[np.minimum(np.arange(size), len(values) - 1)]


def room_for_expiries(count: int, listed: int = 16) -> int:
    """8 for up to seven tenors. Listed expiries come and go, so they get `listed` or more."""
    return 8 if count < 8 else padded_size(count, listed)
