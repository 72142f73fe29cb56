"""The weights files of a market, checked against the indices that the user named."""

from collections.abc import Mapping, Sequence

from elvjax.errors import InputError, listing, warn
from elvjax.io.hints import Hints
from elvjax.io.reference.weights import read_weights
from elvjax.io.tables.sheets import Source
from elvjax.market.cleaning.universe import held, in_one_spelling
from elvjax.market.holdings import Holdings, Membership
from elvjax.market.tickers import Tickers


def read_membership(weights: Source, index: str | Sequence[str] | None, hints: Hints) -> Membership:
    """Each index's holdings. A file that belongs to no index still gives members and spots."""
    indices = list(dict.fromkeys([index] if isinstance(index, str) else index or ()))
    if not isinstance(weights, Mapping):
        if weights is not None and len(indices) > 1:
            raise InputError("Each index needs its own weights: give --weights NAME=FILE for each.")
        weights = {} if weights is None else {indices[0] if indices else "": weights}
    named = Tickers(indices)
    files = {named.find(key) or key: read_weights(src, hints) for key, src in weights.items()}
    if bare := [index for index in indices if index not in files]:
        raise InputError(f"The index {bare[0]} has no weights. Give --weights {bare[0]}=FILE.")
    files = in_one_spelling(files, indices)
    members = dict.fromkeys(row.ticker for file in files.values() for row in held(file, indices))
    for key, holdings in files.items():
        _check_idle_rows(holdings, {*members, *indices}, indices if key in indices else [])
    if files and not members:
        names = listing(holdings.name for holdings in files.values())
        raise InputError(f"There are no members in {names}. Give each its shares or weight.")
    return Membership(files, indices, list(members))


def _check_idle_rows(holdings: Holdings, used: set[str], indices: list[str]) -> None:
    """A row without shares is an error in an index's own weights, and elsewhere a warning."""
    idle = [row for row in holdings.rows if row.ticker not in used]
    if idle and indices and not holdings.of_fund:
        raise InputError(
            f"{idle[0].place}: {idle[0].ticker} has no shares or weight, and --index names "
            f"{listing(indices)}. If it is the index, correct --index; if it is a member, fill "
            "them in."
        )
    if idle:
        warn(
            f"{holdings.name} gives no shares for {listing(row.ticker for row in idle)}: left "
            "out. Name an index with --index; give a member its shares."
        )
