"""All the quotes in a user's sources, as one chain."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from elvjax.errors import InputError, collected, listing, warn
from elvjax.io.hints import Hints
from elvjax.io.kinds import kind_of
from elvjax.io.limits import check_limit
from elvjax.io.pipeline import Reading, read_all
from elvjax.io.quotes.chain import QUOTE_FILES, Quotes
from elvjax.io.tables.sheets import Source
from elvjax.market.chain import Chain
from elvjax.market.outsiders import spared
from elvjax.market.tickers import Tickers


class AllQuotes(NamedTuple):
    """The wanted tickers' quotes, the outsiders', and why any outsider's could not be read."""

    chain: Chain
    outside: Chain | None
    faults: dict[str, str]


def read_quotes(sources: Source | Sequence[Source], hints: Hints) -> Chain:
    """Every table of quotes, as one chain of numbers, dates and tickers."""
    return read_all_quotes(sources, hints, wanted_only=True).chain


def read_all_quotes(
    sources: Source | Sequence[Source], hints: Hints, wanted_only: bool
) -> AllQuotes:
    """As `read_quotes`, with the tickers that are not wanted in a chain of their own."""
    chains, outside, others, faults, rows = [], [], [], {}, 0
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        for reading in read_all(source, QUOTE_FILES, hints, kind_of):
            check_limit("rows", rows := rows + len(reading.table), "The quotes")
            others += reading.data.others
            # What a file of unwanted tickers lacks does not matter.
            if len(reading.data.chain) or not reading.data.others:
                chains.append(reading.settled().chain)
            if not wanted_only:
                outside += spared(functools.partial(_again, reading), reading.data.others, faults)
    if not chains and not others:
        raise InputError("No quotes were given. Name a file or a folder of them.")
    if not any(map(len, chains)):
        found = (
            f"The quotes are of {listing(dict.fromkeys(others))}" if others else "No row is a quote"
        )
        raise InputError(f"{found}, none of them a member or an index. Check the weights' tickers.")
    if others and wanted_only:
        warn(f"Left out {listing(dict.fromkeys(others))}: neither a member nor an index.")
    chain = Chain.join(chains)
    check_limit("names", len(set(chain.ticker.tolist())), "The market")
    rest = Chain.join(outside) if outside else None
    if rest is not None and faults:  # a ticker with a fault in one file is left out of all
        rest = rest.of(set(rest.ticker.tolist()) - faults.keys())
    return AllQuotes(chain, rest or None, faults)


def _again(first: Reading[Quotes], tickers: Sequence[str]) -> Chain:
    """Parse a table once more, for other tickers, in the unit of vol that the first ones showed."""
    table, hints = first.table, first.table.hints
    unit = hints.vol_unit or (first.data.vol_unit if len(first.data.chain) else None)
    hints = replace(hints, wanted=Tickers(tickers), vol_unit=unit)
    table = replace(table, sheet=replace(table.sheet, hints=hints), used={})
    with collected() as notices:
        quotes = QUOTE_FILES.parse(table)
    return Reading(table, quotes, notices).settled().chain
