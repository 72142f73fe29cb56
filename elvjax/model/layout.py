"""Where a basket's names go in arrays that are padded to a few sizes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from elvjax.basket.legs import FEW_LEGS, SOME_LEGS
from elvjax.programs.padding import pad_with_last, padded_size
from elvjax.programs.tracing import is_traced


class Held(dict[str, Any]):
    """Shares by ticker, as a trade holds them.

    With `as_legs` an index is one leg with its own smile, and not the sum of its members. `like`
    are plain numbers with the shares' signs, for shares that a trace hides.
    """

    def __init__(
        self, shares: Mapping[str, Any], as_legs: bool, like: Mapping[str, float] | None = None
    ) -> None:
        super().__init__(shares)
        self.as_legs, self.like = as_legs, like


class Layout(NamedTuple):
    """The rows of a model that one basket holds.

    `rows` index the model's tickers: first the legs, which are single stocks, and then any indices
    held by name. Legs that are not `real` are padding, and have no `shares`. `two_sided` says that
    the basket is long some names and short others, and `is_quanto` that one is in another currency.
    """

    rows: Int[np.ndarray, " holding"]
    shares: Float[ArrayLike, " holding"]
    real: Bool[np.ndarray, " leg"]
    two_sided: bool
    is_quanto: bool = False


def held_tickers(basket: Mapping[str, Any]) -> list[str]:
    """The tickers that have shares. Traced shares count even at 0, where they have a slope."""
    return [ticker for ticker, held in basket.items() if is_traced(held) or held]


def lay_out(
    held: Float[np.ndarray, " ticker"], index_members: tuple[tuple[int, ...], ...]
) -> Layout:
    """The layout for the given shares of each member and then each index."""
    members = len(held) - len(index_members)
    indices = np.flatnonzero(held[members:])
    names = np.flatnonzero(held[:members])
    for index in indices:
        names = np.union1d(names, index_members[index])

    size = _legs_for(len(names))
    legs, real = pad_with_last(names, size), np.arange(size) < len(names)
    return Layout(
        rows=np.concatenate([legs, members + indices]),
        shares=np.concatenate([held[legs] * real, held[members + indices]]),
        real=real,
        two_sided=bool(held.min() < 0 < held.max()),
    )


def _legs_for(names: int) -> int:
    """The padded number of legs: 1, 3, 8, 32, then powers of two, and multiples of 512."""
    if names <= 8:
        return 1 if names == 1 else FEW_LEGS if names <= FEW_LEGS else 8
    return padded_size(names, SOME_LEGS) if names <= 512 else -(-names // 512) * 512
