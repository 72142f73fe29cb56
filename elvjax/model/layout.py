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


class OfMembers(dict[str, Any]):
    """One unit of an index as the sum of its members in any currency, as a calibration fits it."""

    def __init__(self, index: str) -> None:
        super().__init__({index: 1.0})


class Layout(NamedTuple):
    """The rows of a model that one basket holds.

    `rows` index the model's tickers: first the legs, and then any indices that are held as the sum
    of their members. Legs that are not `real` are padding, and have no `shares`. `two_sided` says
    that the basket is long some names and short others, and `is_quanto` that one is in another
    currency. `index_legs` are the places of the legs that are indices, with their own smiles.
    """

    rows: Int[np.ndarray, " holding"]
    shares: Float[ArrayLike, " holding"]
    real: Bool[np.ndarray, " leg"]
    two_sided: bool
    is_quanto: bool = False
    index_legs: tuple[int, ...] = ()


def held_tickers(basket: Mapping[str, Any]) -> list[str]:
    """The tickers that have shares. Traced shares count even at 0, where they have a slope."""
    return [ticker for ticker, held in basket.items() if is_traced(held) or held]


def lay_out(
    held: Float[np.ndarray, " ticker"], index_members: tuple[tuple[int, ...], ...], as_legs: bool
) -> Layout:
    """The layout for the given shares of each member and then each index.

    With `as_legs` an index is one leg, and otherwise each of its members is.
    """
    members = len(held) - len(index_members)
    whole = len(held) if as_legs else members
    indices = np.flatnonzero(held[whole:])
    names = np.flatnonzero(held[:whole])
    for index in indices:
        names = np.union1d(names, index_members[index])

    size = _legs_for(len(names))
    legs, real = pad_with_last(names, size), np.arange(size) < len(names)
    return Layout(
        rows=np.concatenate([legs, members + indices]),
        shares=np.concatenate([held[legs] * real, held[members + indices]]),
        real=real,
        two_sided=bool(held.min() < 0 < held.max()),
        index_legs=tuple(np.flatnonzero(names >= members).tolist()),
    )


def _legs_for(names: int) -> int:
    """The padded number of legs: 1, 3, 8, 32, then powers of two, and multiples of 512."""
    if names <= 8:
        return 1 if names == 1 else FEW_LEGS if names <= FEW_LEGS else 8
    return padded_size(names, SOME_LEGS) if names <= 512 else -(-names // 512) * 512
