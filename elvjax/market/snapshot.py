"""The quotes of one moment, and the universe of tickers that they and the weights describe."""

import datetime
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

from elvjax.errors import InputError, listing, unknown, warn
from elvjax.market.chain import Chain, Scale, factorize, groups
from elvjax.market.cleaning.universe import Universe, build_universe, respelled
from elvjax.market.expiry import names_day
from elvjax.market.holdings import Membership
from elvjax.market.outsiders import spared
from elvjax.market.tickers import Tickers

Spots = float | str | Mapping[str, float | str] | None

_A_LONG_WEEKEND = np.timedelta64(4, "D")
# Quotes are an earlier snapshot if later ones repeat this share of their contracts.
_REPEATED = 0.5
_NO_WEIGHTS = Membership({}, [], [])
_NO_SPOT = "There is no spot: add a spot column to the quotes, or give --spot TICKER=PRICE."


@dataclass(frozen=True)
class Snapshot:
    """One moment's quotes, with the tickers that they are on.

    `valuation` is a datetime where a time of day is known, and None without any date. The user
    gave the spots of the tickers in `told_spots`.
    """

    chain: Chain
    valuation: datetime.date | None
    universe: Universe
    told_spots: frozenset[str]

    @property
    def day(self) -> datetime.date | None:
        return _day_of(self.valuation)


def take_snapshot(
    chain: Chain,
    membership: Membership,
    valuation: datetime.date | None,
    spot: Spots,
) -> Snapshot:
    """Keep the quotes of the valuation date, and spell each ticker one way throughout.

    Without `valuation` the quotes must be of one day. Without a time of day in it, the time is
    the latest that the quotes of that day carry.
    """
    chain, capitals = _in_market_spelling(chain, membership)
    indices = membership.indices
    files = {key: respelled(holdings, capitals) for key, holdings in membership.files.items()}
    members = [capitals.get(name, name) for name in membership.members]
    members = members or factorize(chain.ticker)[0]
    chain, day = _of_one_day(chain, _day_of(valuation))
    moment = valuation if isinstance(valuation, datetime.datetime) else None
    chain = _of_one_snapshot(chain, day, moment)
    valuation = moment or (day and latest_stamp(chain, day))
    told = _told_spots(spot, members, indices)
    spots, yields = _medians(chain, chain.spot), _medians(chain, chain.dividend_yield)
    universe = build_universe(files, indices, members, told, spots, yields)
    return Snapshot(_with_named_levels(chain, universe.spots), valuation, universe, frozenset(told))


def take_snapshots(
    chain: Chain,
    outside: Chain | None,
    membership: Membership,
    valuation: datetime.date | None,
    spot: Spots,
    faults: dict[str, str],
) -> tuple[Snapshot, Snapshot | None]:
    """The snapshot of the tickers that the weights name, and that of those `outside` them.

    The first sets the valuation. An outsider without a spot, or without quotes of that day, joins
    those in `faults`.
    """
    if outside is not None:
        outside = _in_market_spelling(outside, _NO_WEIGHTS)[0]
    others = [] if outside is None else factorize(outside.ticker)[0]
    told = {}
    if isinstance(spot, Mapping) and (unnamed := [*others, *faults]):
        told = _told_spots(spot, membership.members + unnamed, membership.indices)
        spot = {name: price for name, price in told.items() if name not in unnamed}
    named = take_snapshot(chain, membership, valuation, spot)
    if outside is None:
        return named, None
    priced = {*outside.ticker[~np.isnan(outside.spot) & ~outside.adjusted], *told}
    faults |= {name: _NO_SPOT for name in others if name not in priced}

    def of_some(tickers: Sequence[str]) -> Snapshot:
        spots = {name: told[name] for name in tickers if name in told}
        return take_snapshot(outside.of(tickers), _NO_WEIGHTS, named.valuation, spots)

    parts = spared(of_some, [name for name in others if name in priced], faults)
    if not parts:
        return named, None
    spots = {name: price for part in parts for name, price in part.universe.spots.items()}
    yields = {name: rate for part in parts for name, rate in part.universe.yields.items()}
    universe = Universe({name: spots[name] for name in others if name in spots}, {}, yields)
    chains = [part.chain for part in parts]
    return named, Snapshot(Chain.join(chains), named.valuation, universe, frozenset(told))


def latest_stamp(chain: Chain, day: datetime.date) -> datetime.date:
    """The last moment of `day` at which a quote was taken, or the bare day if none has a time."""
    seconds = chain.time[(chain.date == np.datetime64(day)) & ~np.isnan(chain.time)]
    if not len(seconds):
        return day
    return _midnight(day) + datetime.timedelta(seconds=float(seconds.max()))


def _midnight(day: datetime.date) -> datetime.datetime:
    return datetime.datetime.combine(day, datetime.time())


def _day_of(moment: datetime.date | None) -> datetime.date | None:
    return moment.date() if isinstance(moment, datetime.datetime) else moment


def _in_market_spelling(chain: Chain, membership: Membership) -> tuple[Chain, dict[str, str]]:
    """Respell the chain's tickers as the weights spell them.

    A member that the quotes write in capitals keeps those. The second result maps such members from
    the weights' spelling.
    """
    spellings, codes = factorize(chain.ticker)
    if (wanted := membership.tickers) is None:
        first = {spelling.upper(): spelling for spelling in reversed(spellings)}
        names = [first[spelling.upper()] for spelling in spellings]
    else:
        names = [wanted.find(spelling) or spelling for spelling in spellings]
    capitals = {
        name: was
        for name, was in zip(names, spellings, strict=True)
        if was == name.upper() and name not in membership.indices
    }
    tickers = np.array([capitals.get(name, name) for name in names], dtype=object)
    return replace(chain, ticker=tickers[codes]), capitals


def _of_one_day(chain: Chain, date: datetime.date | None) -> tuple[Chain, datetime.date | None]:
    """The quotes of `date`, or of the chain's only date, and that date.

    A ticker whose only quotes are of one other day close by keeps them, with a warning.
    """
    dated = ~np.isnat(chain.date)
    days = np.unique(chain.date[dated]).tolist()
    if len(days) > 1 and (blank := ~dated & np.isin(chain.file, [*{*chain.file[dated]}])).any():
        raise InputError(
            f"{chain.place(blank.argmax())} has no date, among quotes of several days. Fill it in."
        )
    several = f"The quotes are of several dates: {listing(days)}."
    if date is None:
        if len(days) > 1:
            raise InputError(f"{several} Pick one with --date.")
        return chain, days[0] if days else None
    other = dated & (chain.date != np.datetime64(date))
    keep = ~other
    borrowed = []
    for rows in groups(factorize(chain.ticker)[1]) if other.any() else ():
        if other[rows].all():
            name, taken = chain.ticker[rows[0]], chain.date[rows[0]]
            if len(np.unique(chain.date[rows])) > 1:
                raise InputError(f"{several} {name} has none on {date}. Pick another --date.")
            if abs(taken - np.datetime64(date)) > _A_LONG_WEEKEND and chain.priced[rows].any():
                raise InputError(
                    f"The prices of {name} are of {taken}, and would give wrong vols on {date}. "
                    f"Give --date {taken}, or quotes of {date}."
                )
            keep[rows] = True
            borrowed.append(f"{chain.ticker[rows[0]]} ({chain.date[rows[0]]})")
    if borrowed:
        warn(f"Valued as of {date}, though the quotes differ: {listing(borrowed, 4)}.")
    return _kept(chain, keep, f"of dates other than {date}"), date


def _of_one_snapshot(
    chain: Chain, day: datetime.date | None, moment: datetime.datetime | None
) -> Chain:
    """Where contracts are quoted again and again, keep one snapshot of them.

    Among times of day it is the latest, up to `moment`. Among files or sheets it is the one whose
    name holds the `day`.
    """
    files, file = factorize(chain.file)
    if len(files) < 2 and np.isnan(chain.time).all():
        return chain
    ticker = factorize(chain.ticker)[1]
    keys = [ticker, factorize(chain.expiry)[1], chain.side, chain.adjusted, chain.scale]
    keys = np.array([*keys, np.nan_to_num(chain.level)], float)
    times = np.nan_to_num(chain.time, nan=-1.0)
    if moment is not None:  # later snapshots rank below all earlier ones
        times = np.where(times > (moment - _midnight(moment)).total_seconds(), -2 - times, times)
    order = np.lexsort([file, times, *keys])
    repeats = (np.diff(keys[:, order], axis=1) == 0).all(axis=0)
    earlier, later = order[:-1][repeats], order[1:][repeats]

    keep, in_time = np.ones(len(chain), dtype=bool), times[earlier] < times[later]
    is_old, is_new = (np.isin(np.arange(len(chain)), rows[in_time]) for rows in (earlier, later))
    for rows in groups(ticker) if in_time.any() else ():
        # Stamps of each quote's last change repeat few contracts, if any.
        if is_old[rows].any():
            old = times[rows] <= times[rows][is_old[rows]].max()
            if is_old[rows][old].mean() >= _REPEATED:
                keep[rows] = ~is_old[rows] & (is_new[rows] | ~old)
    prices = np.nan_to_num([chain.bid, chain.ask, chain.price, chain.vol])
    differ = (prices[:, earlier] != prices[:, later]).any(axis=0)
    clashes = ~in_time & differ & (file[earlier] != file[later])
    clashing = np.union1d(earlier[clashes], later[clashes])
    for rows in groups(ticker) if len(clashing) else ():
        shares = np.bincount(file[np.intersect1d(rows, clashing)], minlength=len(files))
        rivals = np.flatnonzero(shares > _REPEATED * np.bincount(file[rows], minlength=len(files)))
        if len(rivals) > 1:
            chosen = _file_of_the_day([files[at] for at in rivals], day, str(chain.ticker[rows[0]]))
            keep[rows] &= ~np.isin(file[rows], np.delete(rivals, chosen))
    return _kept(chain, keep, "of other snapshots")


def _file_of_the_day(files: list[str], day: datetime.date | None, ticker: str) -> int:
    """The position of the one file or sheet whose name holds the day, in any usual order."""
    named = [at for at, name in enumerate(files) if names_day(name, day)]
    if len(named) != 1:
        raise InputError(
            f"{listing(files, 4)} give different quotes for the same options on {ticker}. Give "
            "one of them alone or with --sheet, or name each by its date and pick one with --date."
        )
    return named[0]


def _with_named_levels(chain: Chain, spots: Mapping[str, float]) -> Chain:
    """Settle a grid's unnamed levels as percent of the spot, unless they may as well be strikes."""
    unnamed = np.flatnonzero(chain.scale == Scale.UNNAMED)
    for rows in (unnamed[part] for part in groups(factorize(chain.file[unnamed])[1])):
        file, levels = chain.file[rows[0]], chain.level[rows]
        at = np.array([spots.get(ticker, np.nan) for ticker in set(chain.ticker[rows])]) / 100
        if ((at >= levels.min()) & (at <= levels.max())).all() and not np.allclose(at, 1):
            raise InputError(
                f"The levels of {file} may be strikes around the spot of {100 * at[0]:g}, or "
                'percent of it. Write "strike" or "moneyness" in a title above them, or give '
                "--column across=strike or across=moneyness, or the same with down."
            )
        warn(f"The levels of {file} were read as percent of the spot.")
    return replace(chain, scale=np.where(chain.scale == Scale.UNNAMED, Scale.SPOT, chain.scale))


def _kept(chain: Chain, keep: Bool[np.ndarray, " quote"], which: str) -> Chain:
    if keep.all():
        return chain
    warn(f"Left out {(~keep).sum():,} quotes {which}.")
    return chain.select(keep)


def _medians(chain: Chain, values: Float[np.ndarray, " quote"]) -> dict[str, float]:
    """Each ticker's median of a column that repeats its spot or its yield on every row."""
    given = np.flatnonzero(~np.isnan(values) & ~chain.adjusted)
    names, codes = factorize(chain.ticker[given])
    medians = (float(np.median(values[given[rows]])) for rows in groups(codes))
    return dict(zip(names, medians, strict=True))


def _told_spots(spot: Spots, members: list[str], indices: list[str]) -> dict[str, float]:
    """The user's `spot` argument as positive prices by ticker."""
    if spot is None:
        return {}
    if not isinstance(spot, Mapping):
        if len(indices or members) > 1:
            raise InputError("Say whose spot it is, as in --spot TICKER=PRICE.")
        spot = {(indices or members)[0]: spot}
    known, spots = Tickers(members + indices), {}
    for name, value in spot.items():
        if not (found := known.find(name)):
            raise unknown("ticker in --spot", name, members + indices)
        try:
            spots[found] = float(value)
        except (TypeError, ValueError):
            spots[found] = math.nan
        if not 0 < spots[found] < math.inf:
            raise InputError(f"The spot of {name}, {value!r}, is not a positive price. Correct it.")
    return spots
