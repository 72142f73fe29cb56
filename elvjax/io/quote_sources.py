"""All the quotes in a user's sources, as one chain."""

from collections.abc import Sequence

from elvjax.errors import InputError, listing
from elvjax.io.layouts import quote_layout
from elvjax.io.limits import check_limit
from elvjax.io.quotes import Hints, read_quotes
from elvjax.io.sheets import Dialect, Sheet, Source, read_sheets
from elvjax.market.chain import Chain


def read_chain(
    sources: Source | Sequence[Source], dialect: Dialect, hints: Hints, notes: list[str]
) -> Chain:
    chains, others = [], []
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        for sheet in read_sheets(source, dialect):
            if not isinstance(sheet, Sheet):
                raise sheet
            file = read_quotes(quote_layout(sheet), hints)
            if file.needs:
                raise InputError(" ".join(file.needs))
            chains.append(file.chain)
            others += file.others
            notes += file.notes
    check_limit("rows", sum(map(len, chains)), "The quotes")
    if others:
        notes.append(f"Left out {listing(dict.fromkeys(others))}: neither a member nor an index.")
    return Chain.join(chains)
