"""Tickers that trade in another currency than the one paid, at a fixed exchange rate of 1."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from elvjax.errors import InputError
from elvjax.market.curve import HIGHEST_RATE
from elvjax.programs.tracing import float_array, known_value

_RANGES = {"rate": (-HIGHEST_RATE, HIGHEST_RATE), "fx_vol": (0, 1), "fx_correlation": (-1, 1)}


class QuantoTerms(NamedTuple):
    """One ticker's currency: its continuous `rate`, and its price in the currency paid.

    That price has the vol `fx_vol`, and the correlation `fx_correlation` with the ticker.
    """

    rate: Any
    fx_vol: Any
    fx_correlation: Any

    @staticmethod
    def of(ticker: str, given: Any) -> "QuantoTerms":
        """Return the terms that a mapping of the three keys gives, once they are checked."""
        given = given._asdict() if isinstance(given, QuantoTerms) else given
        if not isinstance(given, Mapping) or given.keys() != _RANGES.keys():
            raise InputError(
                f"The quanto terms of {ticker} are {given!r}. Give rate, fx_vol and fx_correlation."
            )
        for key, (least, most) in _RANGES.items():
            value = known_value(given[key])
            is_number = value is None or (np.ndim(value) == 0 and value.dtype.kind in "fiu")
            if not (is_number and (value is None or least <= value <= most)):
                raise InputError(
                    f"The {key} of {ticker} is {given[key]!r}. Give a decimal from {least:g} to "
                    f"{most:g}."
                )
        return QuantoTerms(**given)


class Quanto(eqx.Module):
    """The `QuantoTerms` of some tickers, one to a row. `is_foreign` is 0 where there are none."""

    is_foreign: Float[Any, "*batch ticker"]
    rates: Float[Any, "*batch ticker"]
    fx_vols: Float[Any, "*batch ticker"]
    fx_correlations: Float[Any, "*batch ticker"]

    @staticmethod
    def of(tickers: Sequence[str], terms: Mapping[str, QuantoTerms]) -> "Quanto | None":
        """Return the rows of these tickers, or None if none of them has `terms`."""
        if terms.keys().isdisjoint(tickers):
            return None
        rows = [(1, *terms[ticker]) if ticker in terms else (0,) * 4 for ticker in tickers]
        return Quanto(*map(float_array, zip(*rows, strict=True)))

    @property
    def covariances(self) -> Float[Any, "*batch ticker"]:
        """Each rho sigma_fx. In the currency paid, a ticker's drift loses that times its vol."""
        return self.is_foreign * self.fx_correlations * self.fx_vols
