"""Where a model's quotes say too little of a basket: warnings, and two refusals."""

import functools

import numpy as np
from jaxtyping import ArrayLike, Float

from elvjax.errors import InputError, listing, warn
from elvjax.model.layout import held_tickers
from elvjax.model.model import Model, Shares
from elvjax.model.source import CalibrationRecord
from elvjax.programs.tracing import is_traced, known_value

# Quotes end well before an expiry that is this many times as far. A smaller share of an index than
# the second is not worth a warning.
_WELL_BEFORE, _NOTABLE = 1.25, 0.01
# The most of a basket's gross value that may have only a proxy's smile.
_MOST_PROXIED = 0.15


def tell_of_model_limits(model: Model, shares: Shares, years: Float[ArrayLike, ""]) -> None:
    """Warn if the model's quotes say little about this basket's correlation or expiry.

    That is so for a small sub-basket priced at its index's average correlation, and for stocks
    whose quotes end well before the expiry, which is `years` from now. The faults of the fit that
    touch the basket are named too. An outsider of unknown correlation is refused beside others.
    """
    _refuse_uncorrelated(model, shares)
    _warn_of_findings(model, shares, years)
    _warn_of_average_correlation(model, shares)
    _warn_of_unquoted_smiles(model, shares, years)


def refuse_proxies(model: Model, shares: Shares) -> None:
    """Refuse a basket that rests on proxies' smiles. Traced holdings count as equal in value."""
    if model.source is None or not (proxied := _proxied(model.source.guarded.peek())):
        return
    shares = {shares: 1.0} if isinstance(shares, str) else shares
    if not (unquoted := proxied.intersection(held := held_tickers(shares))):
        return
    values, spots = np.ones(len(held)), known_value(model.forwards.spots)
    if spots is not None and not is_traced(dict(shares)):
        values = np.array([abs(shares[name]) * spots[model.tickers.index(name)] for name in held])
    if (share := values[[name in unquoted for name in held]].sum() / values.sum()) > _MOST_PROXIED:
        raise InputError(
            f"{share:.0%} of the basket is {listing(sorted(unquoted))}, with a proxy's smile and "
            "no quotes. Add quotes, or vols of your own, and calibrate again."
        )


def _refuse_uncorrelated(model: Model, shares: Shares) -> None:
    if not model.uncorrelated or isinstance(shares, str) or len(held := held_tickers(shares)) < 2:
        return
    if alone := [name for name in held if name in model.uncorrelated]:
        raise InputError(
            f"Nothing says how {listing(alone)}, in no weights file, can move with the rest of "
            "this basket. Calibrate again with a --history or a --correlation matrix that has "
            f"{'them' if alone[1:] else 'it'}.",
            flags=["--history", "--correlation"],
        )


@functools.lru_cache(maxsize=4)
def _proxied(record: CalibrationRecord) -> frozenset[str]:
    tickers = np.repeat([part[0] for part in record.slices], [part[2] for part in record.slices])
    return frozenset(tickers.tolist()).difference(tickers[~record.filled].tolist())


def _warn_of_findings(model: Model, shares: Shares, years: Float[ArrayLike, ""]) -> None:
    """Repeat the findings on the tickers that a basket holds, directly or through an index.

    Two stocks or more move together by the kernel, so every index's findings touch them.
    """
    if not (findings := model.all_findings):
        return
    held = {shares} if isinstance(shares, str) else set(held_tickers(shares))
    for index, members in zip(model.indices, model.index_members, strict=True):
        held |= {model.members[at] for at in members} if index in held else set()
    held |= set(model.indices) if len(held) > 1 else set()
    for finding in findings:
        is_reached = is_traced(years) or float(np.asarray(years)) > finding.after
        if is_reached and (touched := held & (finding.message.tickers or set())):
            names = listing(sorted(touched), 4)
            warn(f"The model's fit of {names} is {finding.verdict}. {finding.message}", touched)


def _warn_of_unquoted_smiles(model: Model, shares: Shares, years: Float[ArrayLike, ""]) -> None:
    """Name the held stocks whose quotes end well before `years`, and their share of a held index.

    Nothing is said of a model that was not calibrated, or if `years` is traced.
    """
    if model.source is None or is_traced(years):
        return
    lasts = _last_quoted(model.source.guarded.peek(), model.members)
    short = _WELL_BEFORE * lasts < float(np.asarray(years))
    if not short.any():
        return
    held = {shares} if isinstance(shares, str) else set(held_tickers(shares))
    stocks = [
        name for name, ends in zip(model.members, short, strict=True) if ends and name in held
    ]
    named = [listing(stocks)] if stocks else []
    weights = known_value(model.index_weights)
    for at, index in enumerate(model.indices):
        if index in held and weights is not None and (share := weights[at] @ short) >= _NOTABLE:
            largest = np.argsort(-weights[at] * short)[: np.count_nonzero(weights[at] * short)]
            named.append(f"{share:.0%} of {index} ({listing(np.array(model.members)[largest], 4)})")
    if named:
        warn(
            f"The quotes of {' and of '.join(named)} end well before an expiry. Their later smiles "
            "are extrapolated: add longer quotes if you can."
        )


# Every price asks, and a walk through a large market's slices would cost as much as the price.
@functools.lru_cache(maxsize=4)
def _last_quoted(
    record: CalibrationRecord, members: tuple[str, ...]
) -> Float[np.ndarray, " member"]:
    """Return each member's last quoted expiry, in years."""
    lasts = {part[0]: years for part, years in zip(record.slices, record.years, strict=True)}
    return np.array([lasts[member] for member in members])


def _warn_of_average_correlation(model: Model, shares: Shares) -> None:
    """Warn if a small sub-basket would be priced at its index's average correlation.

    That needs a model with an index but no correlation pattern, and `shares` that hold
    no index and from two members up to half of them.
    """
    patterned = model.kernels.pattern is not None
    if not model.indices or patterned or isinstance(shares, str):
        return
    held = held_tickers(shares)
    members = len(model.members) - len(model.outsiders)
    if 2 <= len(held) <= members / 2 and set(model.indices).isdisjoint(held):
        warn(
            f"This model has no correlation pattern, so all pairs in {listing(model.indices)} "
            "share one average correlation. At the index's own, a basket from a single sector "
            "comes out too calm: on the S&P 500 in July 2026, by up to 12 vol points for "
            "technology and by 1 to 6 for five other sectors. Calibrate with --history, "
            "--correlation, a sector column in the weights, or the sector's own --index."
        )
