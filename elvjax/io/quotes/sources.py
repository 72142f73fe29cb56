"""All the quotes in a user's sources, as one chain."""

from collections.abc import Sequence

from elvjax.errors import InputError, listing, warn
from elvjax.io.hints import Hints
from elvjax.io.kinds import kind_of
from elvjax.io.limits import check_limit
from elvjax.io.pipeline import read_all
from elvjax.io.quotes.chain import QUOTE_FILES
from elvjax.io.tables.sheets import Source
from elvjax.market.chain import Chain


def read_quotes(sources: Source | Sequence[Source], hints: Hints) -> Chain:
    """Every table of quotes, as one chain of numbers, dates and tickers."""
    chains, others, rows = [], [], 0
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        for reading in read_all(source, QUOTE_FILES, hints, kind_of):
            check_limit("rows", rows := rows + len(reading.table), "The quotes")
            others += reading.data.others
            # What a file of unwanted tickers lacks does not matter.
            if len(reading.data.chain) or not reading.data.others:
                chains.append(reading.settled().chain)
    if not chains and not others:
        raise InputError("No quotes were given. Name a file or a folder of them.")
    if not any(map(len, chains)):
        found = (
            f"The quotes are of {listing(dict.fromkeys(others))}" if others else "No row is a quote"
        )
        raise InputError(f"{found}, none of them a member or an index. Check the weights' tickers.")
    if others:
        warn(f"Left out {listing(dict.fromkeys(others))}: neither a member nor an index.")
    chain = Chain.join(chains)
    check_limit("names", len(set(chain.ticker.tolist())), "The market")
    return chain
