"""Whether a calibration can be used as it stands: good, doubtful or bad, and why."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from elvjax.calibration.scores import SliceFit, by_ticker
from elvjax.errors import Notice, listing
from elvjax.market.market import Market
from elvjax.model.source import Finding, Settings

# In vol: the misses beyond the spread, and the calendar arbitrage, that raise a doubt.
_POOR_INDEX, _POOR_MEMBER, _CALENDAR = 5e-3, 2e-2, 5e-4
# The same for an index, where they condemn the fit.
_BAD_INDEX, _BAD_CALENDAR = 2e-2, 1e-2
# In vol: more than rounding above the highest vol that any correlation gives.
_UNREACHABLE = 2e-4
# Shares of an index's value: members with a fault, and members with no quotes of their own.
_MUCH_OF_THE_INDEX, _MANY_PROXIES = 0.2, 0.05
# Members that are quoted less far than the index leave its forward uncertain, hence the allowance.
_BASIS_PER_YEAR = 0.01


def index_shares(market: Market) -> dict[str, float]:
    """Return each ticker's share of the value of the index with the most members.

    That index has 1, and another index the sum of its members' shares. Without an index the members
    have equal shares. An outsider has none.
    """
    widest = max(market.indices.values(), key=len, default=None)
    values = {
        name: float(name not in market.outsiders)
        if widest is None
        else abs(widest.get(name, 0.0)) * market.spots[name]
        for name in market.members
    }
    total = sum(values.values())
    shares = {name: value / total for name, value in values.items()}
    for index, held in market.indices.items():
        shares[index] = 1.0 if held is widest else sum(shares[name] for name in held)
    return shares


def share_touched(message: str, shares: Mapping[str, float]) -> float:
    """Return the share of the index, from 0 to 1, that a warning concerns.

    It is the sum of the `shares` of the notice's tickers. One that names none concerns all of it.
    """
    if not isinstance(message, Notice) or message.tickers is None:
        return 1.0
    return min(sum(shares.get(ticker, 0.0) for ticker in message.tickers), 1.0)


def ranked(messages: Iterable[str], market: Market) -> tuple[str, ...]:
    """Return the warnings sorted by the share of the index's value they concern, largest first."""
    shares = index_shares(market)
    return tuple(sorted(messages, key=lambda message: -round(share_touched(message, shares), 9)))


def findings(
    market: Market, settings: Settings, indices: Sequence[SliceFit], members: Sequence[SliceFit]
) -> tuple[Finding, ...]:
    """Return every fault of a fit, each with its message and verdict. A good fit has none.

    The bad come before the doubtful, and then those that concern more of the index come first.
    The outsiders' faults are findings of their own.
    """
    shares, outsiders = index_shares(market), set(market.outsiders)
    outside = [part for part in members if part.quotes.ticker in outsiders]
    members = [part for part in members if part.quotes.ticker not in outsiders]
    found = [
        *(one for parts in by_ticker(indices).values() for one in _index(parts, settings)),
        *_members(members, shares, bool(market.indices)),
        *_members(outside, shares, False),
    ]
    found.sort(key=lambda one: (one.verdict != "bad", -share_touched(one.message, shares)))
    return tuple(found)


def _index(parts: Sequence[SliceFit], settings: Settings) -> Iterator[Finding]:
    """Yield the faults of one index, given its fit at each expiry in `parts`.

    They are quotes that are out of reach or missed, calendar arbitrage, searches that did not
    converge, and a forward far from its members'. The last two are never bad. `settings` only
    affect the wording.
    """
    index = parts[0].quotes.ticker

    if high := _worst_first(parts, "excess", _UNREACHABLE):
        gaps = listing(f"{part.quotes.label} by {100 * part.excess:.2f}" for part in high)
        yield _finding(
            parts,
            high,
            True,
            f"No correlation reaches {index}: at the money its vol is above that of its members "
            f"moving as one, at {gaps} vol points. Check its quotes and weights, and that the "
            "members' quotes are of the same time.",
        )
    if poor := _worst_first(parts, "weighted_miss", _POOR_INDEX):
        misses = listing(map(_described, poor))
        message = _poor_index(index, misses, settings)
        if not all(part.converged for part in poor):
            message = f"The search for {index}'s kernel stopped early, and it misses {misses}."
        yield _finding(parts, poor, not poor[0].weighted_miss <= _BAD_INDEX, message)
    if falls := _worst_first(parts, "calendar_arbitrage", _CALENDAR):
        is_bad = not falls[0].calendar_arbitrage <= _BAD_CALENDAR
        yield _finding(parts, falls, is_bad, _calendar(falls, ""))
    if stopped := [part for part in parts if not part.converged]:
        message = (
            f"The kernel did not converge at {listing(part.name for part in stopped)} under "
            f"{parts[0].optimizer}, and keeps the best fit found. Allow more steps, or try another "
            "optimiser."
        )
        yield _finding(parts, stopped, False, message)
    if far := [p for p in parts if abs(p.basis or 0) > _BASIS_PER_YEAR * max(p.quotes.years, 1)]:
        yield _finding(
            parts,
            far,
            False,
            "The index's forward is far from its members' at "
            f"{listing(f'{part.name} ({part.basis:+.1%})' for part in far)}. The fit is in forward "
            "moneyness, so it stands; check the weights, spots and dividends.",
        )


def _members(
    parts: Sequence[SliceFit], shares: Mapping[str, float], has_index: bool
) -> Iterator[Finding]:
    """Yield the members' faults: missed quotes, calendar arbitrage, no convergence, no quotes.

    A fault is bad if it touches over a fifth of the index, by the tickers' `shares`, and else
    doubtful. A search that did not converge is never bad, and members without quotes of their own
    count only above 5% of the index. `has_index` only affects the wording.
    """
    counts = {ticker: len(group) for ticker, group in by_ticker(parts).items()}

    def heaviest_first(faulty: Sequence[SliceFit]) -> list[SliceFit]:
        return sorted(faulty, key=lambda part: -shares[part.quotes.ticker])

    def extent(faulty: Sequence[SliceFit]) -> str:
        share = sum(shares[ticker] for ticker in by_ticker(faulty))
        return f" in {_percent(share)} of the index" if has_index else ""

    def finding(faulty: Sequence[SliceFit], message: str, grave: bool = True) -> Finding:
        # One smile in twenty is a twentieth of its member.
        share = sum(shares[part.quotes.ticker] / counts[part.quotes.ticker] for part in faulty)
        return _finding(parts, faulty, grave and share > _MUCH_OF_THE_INDEX, message)

    if poor := heaviest_first(_worst_first(parts, "weighted_miss", _POOR_MEMBER)):
        misses = listing(f"{part.name} ({100 * part.weighted_miss:.1f})" for part in poor)
        yield finding(
            poor,
            f"These smiles{extent(poor)} miss their quotes (rms beyond the spread, in vol points): "
            f"{misses}. Look for stale quotes or an arbitrage there.",
        )
    if falls := heaviest_first(_worst_first(parts, "calendar_arbitrage", _CALENDAR)):
        yield finding(falls, _calendar(falls, extent(falls)))
    if stopped := heaviest_first([part for part in parts if not part.converged]):
        names = listing(part.name for part in stopped)
        yield finding(
            stopped,
            f"These smiles{extent(stopped)} did not converge under {stopped[0].optimizer}, and "
            f"keep their best fit: {names}.",
            grave=False,
        )
    unquoted = [
        ticker
        for ticker, group in by_ticker(parts).items()
        if all(len(part.quotes.filled) == len(part.vols) for part in group)
    ]
    if (share := sum(shares[ticker] for ticker in unquoted)) > _MANY_PROXIES:
        message = (
            f"Members worth {_percent(share)} of the index have a proxy's smile and none of their "
            f"own: {listing(unquoted)}. Add their quotes."
        )
        verdict = "bad" if share > _MUCH_OF_THE_INDEX else "doubtful"
        yield Finding(verdict, Notice(message, unquoted), 0.0)


def _finding(
    parts: Sequence[SliceFit], faulty: Sequence[SliceFit], is_bad: bool, message: str
) -> Finding:
    """Return the finding of some `faulty` fits. It reaches back to the expiry before the first."""
    groups = by_ticker(parts)

    def expiry_before(part: SliceFit) -> float:
        years = (other.quotes.years for other in groups[part.quotes.ticker])
        return max((time for time in years if time < part.quotes.years), default=0.0)

    notice, after = Notice(message, by_ticker(faulty)), float(min(map(expiry_before, faulty)))
    return Finding("bad" if is_bad else "doubtful", notice, after)


def _worst_first(parts: Sequence[SliceFit], measure: str, least: float) -> list[SliceFit]:
    """Return the fits whose attribute named `measure` is above `least`, largest first.

    A NaN counts as larger than any number.
    """
    sizes = np.nan_to_num([getattr(part, measure) for part in parts], nan=np.inf)
    return [parts[at] for at in np.argsort(-sizes, kind="stable") if sizes[at] > least]


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"


def _calendar(parts: Sequence[SliceFit], extent: str) -> str:
    """Return the warning that lists the calendar arbitrage of `parts`, in vol points.

    `extent` is a phrase to insert, such as " in 5% of the index", or is empty.
    """
    falls = listing(f"{part.name} ({100 * part.calendar_arbitrage:.2f})" for part in parts)
    return (
        f"Calendar arbitrage is left{extent}: total variance falls on the way to {falls}, in vol "
        "points. Local vol is unreliable there, and so are exotics. Check those quotes."
    )


def _poor_index(index: str, misses: str, settings: Settings) -> str:
    """Return the warning that the model misses an index's smile, with advice for the `settings`.

    `misses` is the text that lists the expiries and their errors.
    """
    if settings.objective == "moments":
        return (
            f"Matching moments cannot produce {index}'s smile from its members': it misses "
            f"{misses}. The default objective fits the quotes themselves."
        )
    if settings.objective == "own":
        return (
            f"At the optimum of your objective, the model misses {index}'s {misses}. Give "
            "quote_errors more weight in it, if you need the index fitted."
        )
    other = "" if settings.kernel == Settings().kernel else ", or use the default kernel"
    return (
        f"The members' smiles cannot produce {index}'s under the {settings.kernel} kernel. The "
        f"best fit found is kept; it misses {misses}. Check the quotes and weights{other}."
    )


def _described(part: SliceFit) -> str:
    """Return a phrase for a slice's error, such as "1y by 0.62 vol points rms (too low)"."""
    bias = part.errors.mean()
    side = "" if abs(bias) < 0.8 * part.rms else " (too low)" if bias < 0 else " (too high)"
    beyond = " beyond the spread" if len(part.inside) else ""
    return f"{part.quotes.label} by {100 * part.weighted_miss:.2f} vol points rms{beyond}{side}"
