"""Which tickers share a currency, and one market from the parts that were cleaned apart."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from elvjax.errors import InputError, listing
from elvjax.market.market import Market
from elvjax.market.quanto import QuantoTerms


def with_members_terms(
    given: Mapping[str, QuantoTerms], indices: Mapping[str, Mapping[str, float]]
) -> dict[str, QuantoTerms]:
    """The terms, with those of its narrowest foreign index for each member that has none.

    An index and all of its members must then be in one currency, which is told by its rate.
    """
    terms: dict[str, QuantoTerms] = {}
    for index in sorted(
        indices.keys() & given.keys(), key=lambda name: (-len(indices[name]), name)
    ):
        terms |= dict.fromkeys(indices[index], given[index])
    terms |= given
    for index, members in indices.items():
        currencies = by_currency(members, terms)
        if index not in terms and len(currencies) == 1 and None not in currencies:
            raise InputError(
                f"The members of {index} are in another currency, but {index} has no row in "
                "--quanto. Add one, with its own correlation with the exchange rate."
            )
        if len(currencies := by_currency([index, *members], terms)) > 1:
            parts = (
                listing(names, 3) + (" in the currency paid" if rate is None else f" at {rate:.2%}")
                for rate, names in currencies.items()
            )
            raise InputError(
                f"An index and its members must be in one currency, but --quanto puts "
                f"{'; '.join(parts)}. Give them one rate, or read {index} without its weights."
            )
    return terms


def by_currency(
    tickers: Iterable[str], terms: Mapping[str, QuantoTerms]
) -> dict[float | None, list[str]]:
    """The tickers by their currency's rate, which is None for the currency paid."""
    groups: dict[float | None, list[str]] = {}
    for ticker in tickers:
        groups.setdefault(terms[ticker].rate if ticker in terms else None, []).append(ticker)
    return groups


def merged(parts: Sequence[Market], tickers: Sequence[str]) -> Market:
    """One market with the first part's date and curve, and in the order of `tickers`."""

    def joined(field: str) -> dict:
        found = {name: one for part in parts for name, one in getattr(part, field).items()}
        return {name: found[name] for name in tickers if name in found}

    rows = {name: row for row, name in enumerate(tickers)}
    slices = (one for part in parts for one in part.slices)
    by_ticker = ("spots", "indices", "sector_labels", "dividend_yields", "dividends")
    return replace(
        parts[0],
        slices=tuple(sorted(slices, key=lambda one: rows[one.ticker])),
        dropped=tuple(quote for part in parts for quote in part.dropped),
        spare=sum(part.spare for part in parts),
        **{field: joined(field) for field in by_ticker},
    )
