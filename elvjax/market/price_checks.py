"""Checking option prices against the rest of their file, which shows a wrong unit, column or date.

Three things must roughly hold if a ticker's prices were read right. Call minus put falls by one
for each unit of strike (put-call parity). An option deep in the money is worth about its payoff.
And near the money, a price gives about the vol that the file prints beside it. The tests use the
first expiries, and allow so much that interest, dividends and early exercise do not matter. The
last is then made at every expiry, with more room for the carry.
"""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtr

from elvjax.errors import InputError, listing, warn
from elvjax.market.chain import Chain, Scale, Side, factorize, groups
from elvjax.market.expiry import DAYS_A_YEAR, signed_years

Numbers = Float[np.ndarray, " quote"]

_SAMPLED_EXPIRIES = 3
_FEWEST_QUOTES = 4
# Vendors count the last days in different ways.
_SHORTEST_YEARS, _LONGEST_YEARS = 4 / DAYS_A_YEAR, 2.0
# A ratio to the evidence that refuses a reading, and one that deserves a warning.
_GROSS, _DOUBTFUL = 1.5, 1.2
# Stated vols whose ratios to the prices' vols scatter more than this are no evidence.
_MOST_SCATTER = 1.6
# At any expiry: the ratio of vols that is gross without carry, the yearly carry that may be
# unknown, and the most that it can add.
_GROSS_AT_AN_EXPIRY, _MOST_CARRY, _MOST_ROOM = 2.0, 0.06, 5.0
# Vols within this share of each other are flat.
_FLAT = 0.04
# On a stock that is hard to borrow, an American call and put may both be worth their payoffs.
_STEEPEST_PARITY = 2.5
_OR_A_UNIT = (
    "Give --price-unit underlying, percent or cents if they are in such a unit, or --price-unit "
    "currency to use them as they are."
)
_READINGS = {
    "underlying": "were read in units of the underlying",
    "percent": "were read as percent of the underlying",
    "cents": "were read as hundredths of the strikes' currency",
    "swapped": "were read with calls and puts exchanged",
}


@dataclass(frozen=True)
class _PriceSample:
    """The quotes of one ticker's first expiries, with `smile` numbering those expiries."""

    smile: Int[np.ndarray, " quote"]
    side: Int[np.ndarray, " quote"]
    strikes: Numbers
    prices: Numbers
    spreads: Numbers
    spots: Numbers
    years: Numbers
    stated_vols: Numbers

    def read_as(self, reading: str) -> "_PriceSample":
        """The sample as it would be under one of `_READINGS`."""
        if reading == "swapped":
            return replace(self, side=-self.side)
        unit = _unit(reading, self.spots)
        return replace(self, prices=self.prices * unit, spreads=self.spreads * unit)


@dataclass(frozen=True)
class _Ratios:
    """The outcome of the three tests, each as a ratio that is 1 for sound prices.

    They are the slope of put minus call in the strike, a deep option's price over its payoff, and
    the implied vol over the stated one. NaN means that the file allows no such test.
    """

    parity: float
    payoff: float
    vol: float

    @property
    def breaks_parity(self) -> bool:
        return self.parity < 1 / _GROSS**2 or self.parity > _STEEPEST_PARITY

    @property
    def is_gross(self) -> bool:
        return (
            self.breaks_parity
            or self.payoff < 1 / _GROSS**3
            or self.vol < 1 / _GROSS or self.vol > _GROSS
        )  # fmt: skip

    @property
    def bears_out(self) -> bool:
        """Whether at least one test could be made, and all that could are near 1."""
        ratios = np.array([self.parity, self.payoff, self.vol])
        near = (ratios > 1 / _DOUBTFUL) & (ratios < _DOUBTFUL * np.array([1, 5, 1]))
        return bool((near | np.isnan(ratios)).all() and near.any())

    def fault(self) -> str:
        if self.breaks_parity:
            return f"call minus put falls by {self.parity:.3g} for each unit of strike, not by 1"
        if self.payoff < 1 / _GROSS**3:
            return f"options deep in the money cost {self.payoff:.3g} times their payoff"
        return f"they give {self.vol:.3g} times the vols that the file states"


def checked_prices(
    chain: Chain,
    spots: Mapping[str, float],
    valuation: datetime.date | None,
    price_unit: str | None,
    discount: Callable[[np.ndarray], Any] = np.ones_like,
) -> Chain:
    """The chain with its option prices in the currency of the strikes.

    Without `price_unit`, prices that fail a test take the one other reading that passes them all.
    If there is none, it is an error where most of a file fails, and otherwise they are dropped. A
    price in units of the underlying is worth that many spots or, where a forward is stated, that
    many forwards times their `discount` factor.
    """
    options = chain.priced & (abs(chain.side) == 1) & (chain.scale == Scale.STRIKE)
    if not options.any():
        return chain
    (names, name), (files, file) = factorize(chain.ticker), factorize(chain.file)
    own_levels = np.where(np.isnan(chain.forward), chain.spot, chain.forward)
    known = np.array([spots.get(ticker, np.nan) for ticker in names])[name]
    levels = np.where(np.isnan(own_levels), known, own_levels)
    years, rows = _years(chain, valuation), np.flatnonzero(options)
    units, signs = np.ones(len(chain)), np.ones(len(chain), dtype=int)
    of_forward, is_wrong = np.zeros((2, len(chain)), dtype=bool)
    found: dict[tuple[int, str], list[tuple[str, _Ratios]]] = {}
    for own in (rows[part] for part in groups((file * len(names) + name)[rows])):
        sample = _sample(chain, own, levels, years).read_as(price_unit or "currency")
        reading, ratios = _reading(sample, may_change=price_unit is None)
        case = (str(chain.ticker[own[0]]), ratios)
        found.setdefault((int(file[own[0]]), reading), []).append(case)
        units[own] = _unit(price_unit or reading, levels[own])
        of_forward[own] = (price_unit or reading) in ("underlying", "percent")
        signs[own] = -1 if reading == "swapped" else 1
        is_wrong[own] = reading == "wrong"
    for (at, reading), cases in found.items():
        is_most = len(cases) > len(found.get((at, "currency"), ()))
        _report(files[at], reading, cases, is_most, is_told=price_unit is not None)
    if (of_forward := of_forward & (chain.forward > 0) & (years > 0)).any():
        units[of_forward] *= np.asarray(discount(years[of_forward]))
    units[is_wrong & (price_unit is None)] = np.nan
    prices = {part: getattr(chain, part) * units for part in ("bid", "ask", "price")}
    chain = replace(chain, side=chain.side * signs, **prices)
    _check_expiries(chain, options & ~is_wrong, levels, years, is_told=price_unit is not None)
    return chain


def _unit(reading: str, spots: Numbers) -> Numbers | float:
    """What a price is multiplied by, under a reading, to be in the currency of the strikes."""
    return {"underlying": spots, "percent": spots / 100, "cents": 0.01}.get(reading, 1.0)


def _years(chain: Chain, valuation: datetime.date | None) -> Numbers:
    """Each quote's years to expiry; NaN if they cannot be counted, which a later stage reports."""

    def years(label: str) -> float:
        try:
            return signed_years(label, valuation)
        except InputError:
            return np.nan

    labels, codes = factorize(chain.expiry)
    return np.array(list(map(years, labels)))[codes]


def _prices(chain: Chain, rows: Int[np.ndarray, " own"]) -> tuple[Numbers, Numbers]:
    """The mids or the traded prices, NaN without either, and the spreads."""
    bids, asks = chain.bid[rows], chain.ask[rows]
    single = np.where(np.isnan(bids) & ~chain.untraded[rows], chain.price[rows], np.nan)
    mids = np.where((bids > 0) & (asks >= bids), (bids + asks) / 2, single)
    return mids, np.nan_to_num(asks - bids)


def _sample(
    chain: Chain, rows: Int[np.ndarray, " own"], spots: Numbers, years: Numbers
) -> _PriceSample:
    """The quotes to test among one ticker's `rows`: sound and near the money, in three expiries."""
    prices, spreads = _prices(chain, rows)
    with np.errstate(invalid="ignore", divide="ignore"):
        near = ~(abs(np.log(chain.level[rows] / spots[rows])) > 0.5)
    keep = (prices > 0) & near & ~chain.adjusted[rows] & ~(years[rows] > _LONGEST_YEARS)
    keep &= ~(years[rows] <= 0)
    labels, smile = factorize(chain.expiry[rows])
    times = np.zeros(len(labels))
    times[smile] = np.nan_to_num(years[rows])
    present = np.unique(smile[keep])
    first = present[np.lexsort([times[present], times[present] < _SHORTEST_YEARS])]
    keep &= np.isin(smile, first[:_SAMPLED_EXPIRIES])
    at = rows[keep]
    return _PriceSample(
        smile[keep], chain.side[at], chain.level[at], prices[keep],
        spreads[keep], spots[at], years[at], chain.stated_vol[at],
    )  # fmt: skip


def _reading(sample: _PriceSample, may_change: bool) -> tuple[str, _Ratios]:
    """Decide how a sample's prices must be read, and return that with their ratios as they stand.

    It is "currency" if they pass, and "doubtful" if only the vols are somewhat off. If they fail,
    it is the one of `_READINGS` under which they pass, or else "wrong".
    """
    ratios = _ratios(sample)
    if not ratios.is_gross:
        is_doubtful = ratios.vol < 1 / _DOUBTFUL or ratios.vol > _DOUBTFUL
        return "doubtful" if is_doubtful else "currency", ratios
    fitting = []
    for reading in _READINGS if may_change else ():
        unit = np.median(_unit(reading, sample.spots))
        other = _ratios(sample.read_as(reading)) if unit > 0 else ratios
        # A wrong date also scales prices a little, so a small change needs parity behind it.
        if other.bears_out and (other.parity > 0 or abs(np.log(unit)) > 2):
            fitting.append(reading)
    return (fitting[0] if len(fitting) == 1 else "wrong"), ratios


def _ratios(sample: _PriceSample) -> _Ratios:
    payoffs = sample.side * (sample.spots - sample.strikes)
    deep = payoffs > 0.15 * sample.spots
    # Quotes left from before a split may be most of them, so the dearest ones decide.
    payoff = np.quantile(sample.prices[deep] / payoffs[deep], 0.9) if deep.sum() > 2 else np.nan
    return _Ratios(_parity_slope(sample), float(payoff), _vol_ratio(sample))


def _parity_slope(sample: _PriceSample) -> float:
    """The median of -d(C - P)/dK, which parity puts near 1, over strikes that are far apart."""
    order = np.lexsort([sample.side, sample.strikes, sample.smile])
    put, call = order[:-1], order[1:]
    twin = (sample.strikes[put] == sample.strikes[call]) & (sample.smile[put] == sample.smile[call])
    twin &= (sample.side[put] == Side.PUT) & (sample.side[call] == Side.CALL)
    put, call, slopes = put[twin], call[twin], []
    for pairs in groups(sample.smile[put]):
        strikes, half = sample.strikes[put[pairs]], len(pairs) // 2
        gaps = sample.prices[call[pairs]] - sample.prices[put[pairs]]
        spreads = sample.spreads[call[pairs]] + sample.spreads[put[pairs]]
        if len(pairs) >= _FEWEST_QUOTES:
            fall, run = gaps[:-half] - gaps[half:], strikes[half:] - strikes[:-half]
            clear = spreads[:-half] + spreads[half:] < np.maximum(run, abs(fall))
            slopes += (fall / run)[clear].tolist()
    return float(np.median(slopes)) if len(slopes) > 1 else np.nan


def _vol_ratio(sample: _PriceSample) -> float:
    """The median of implied over stated vol near the money, or NaN if the stated vols are noise."""
    if not (sample.stated_vols > 0).any():
        return np.nan
    stated = sample.stated_vols * np.sqrt(
        np.where(sample.years >= _SHORTEST_YEARS, sample.years, np.nan)
    )
    distance = sample.side * np.log(sample.strikes / sample.spots)
    used = (sample.stated_vols > 0.02) & (distance > -0.1 * stated) & (distance < stated)
    used &= sample.spreads < sample.prices
    if used.sum() < _FEWEST_QUOTES:
        return _last_days_ratio(sample, distance)
    side, spots = sample.side[used], sample.spots[used]
    low = _deviations(side, sample.strikes[used] / spots, sample.prices[used] / spots)
    lower, middle, upper = np.quantile(low / stated[used], [0.25, 0.5, 0.75])
    # A wrong unit scatters the ratios too, but then nearly all of them lie far to one side.
    is_clear = upper < _MOST_SCATTER * lower or upper < 1 / _GROSS**2 or lower > _GROSS**2
    # One vol throughout, beside prices that have a smile, is a placeholder.
    wings = groups(2 * sample.smile[used] + (side > 0))
    has_smile = max(np.ptp(np.log(low[wing])) for wing in wings) > _FLAT
    is_placeholder = has_smile and not np.ptp(sample.stated_vols[used]) and 0.2 < middle < 5
    return float(middle) if is_clear and not is_placeholder else np.nan


def _deviations(side: np.ndarray, moneyness: Numbers, prices: Numbers) -> Numbers:
    """Black's vol times the root of time, by bisection, from prices over the spot with no carry."""
    low, high = np.full((2, len(prices)), [[1e-6], [20.0]])
    for _ in range(14):
        deviation = np.sqrt(low * high)
        d = deviation / 2 - np.log(moneyness) / deviation
        is_above = side * (ndtr(side * d) - moneyness * ndtr(side * (d - deviation))) > prices
        low, high = np.where(is_above, low, deviation), np.where(is_above, deviation, high)
    return low


def _check_expiries(
    chain: Chain, options: Bool[np.ndarray, " quote"], spots: Numbers, years: Numbers, is_told: bool
) -> None:
    """Refuse an expiry of a file at which three quarters of the prices are far from their vols.

    An unknown carry c moves the vol at the money by a factor of about exp(1.25 c sqrt(T) / vol).
    """
    rows = np.flatnonzero(options & (chain.stated_vol > 0.02) & (years >= _SHORTEST_YEARS))
    (prices, spreads), stated = _prices(chain, rows), chain.stated_vol[rows] * np.sqrt(years[rows])
    with np.errstate(invalid="ignore", divide="ignore"):
        distance = chain.side[rows] * np.log(chain.level[rows] / spots[rows])
    used = (distance >= 0) & (distance < np.minimum(stated, 0.5)) & (spreads < prices)
    used &= ~chain.adjusted[rows]
    rows, prices, stated = rows[used], prices[used], stated[used]
    found = _deviations(chain.side[rows], chain.level[rows] / spots[rows], prices / spots[rows])
    room = np.minimum(1.25 * _MOST_CARRY * years[rows] / stated, np.log(_MOST_ROOM))
    # One vol throughout may be a placeholder.
    is_flat = len(rows) and not np.ptp(chain.stated_vol[rows])
    room = np.maximum(room + np.log(_GROSS_AT_AN_EXPIRY), np.log(_MOST_ROOM) * is_flat)
    ratios, (labels, label) = found / stated, factorize(chain.expiry[rows])
    for own in groups(factorize(chain.file[rows])[1] * len(labels) + label):
        lower, upper = np.quantile(np.log(ratios[own]) / room[own], [0.25, 0.75])
        if len(own) >= _FEWEST_QUOTES and (upper < -1 or lower > 1):
            message = (
                f"{chain.file[rows[own[0]]]}: the prices of the expiry {labels[label[own[0]]]} "
                f"give {np.median(ratios[own]):.3g} times the vols that the file states. Check "
                "that expiry and its unit, --date and --vol-unit."
            )
            if not is_told:
                raise InputError(f"{message} {_OR_A_UNIT}", flags=["--price-unit"])
            warn(message)


def _last_days_ratio(sample: _PriceSample, distance: Numbers) -> float:
    """The ratio of vols for options about to expire, if no count of days explains it; else NaN.

    Near the money an option is worth at most about 0.4 S sigma sqrt(T).
    """
    rows = np.flatnonzero(
        (sample.stated_vols > 0.1) & (distance >= 0) & (sample.years < _SHORTEST_YEARS)
    )
    rows = rows[np.argsort(distance[rows])[:_FEWEST_QUOTES]]
    if len(rows) < _FEWEST_QUOTES:
        return np.nan
    bounds = 0.4 * sample.spots[rows] * sample.stated_vols[rows]
    roots = sample.prices[rows] / bounds
    is_gross = np.median(roots) > 2 * np.sqrt(_SHORTEST_YEARS)
    return float(np.max(roots / np.sqrt(sample.years[rows]))) if is_gross else np.nan


def _report(
    file: str, reading: str, cases: list[tuple[str, _Ratios]], is_most: bool, is_told: bool
) -> None:
    """Note how the prices of some tickers were read, or raise if most of a file is "wrong"."""
    tickers, ratios = [ticker for ticker, _ in cases], cases[0][1]
    prices = f"{file}: the prices" + f" of {listing(tickers, 4)}" * any(tickers)
    if reading in _READINGS:
        message = (
            f"{prices} {_READINGS[reading]}, since as they stand {ratios.fault()}. To keep them as "
            "they are, give --price-unit currency."
        )
    elif reading == "currency":
        return
    else:
        only_vols = not replace(ratios, vol=np.nan).is_gross
        check = "--date, --expiry, --spot and --vol-unit" if only_vols else "its columns and --spot"
        message = f"{prices} do not fit the rest of the file: {ratios.fault()}. Check {check}."
        if reading == "wrong" and not is_told:
            if is_most:
                raise InputError(f"{message} {_OR_A_UNIT}", flags=["--price-unit"])
            message += f" They were dropped. {_OR_A_UNIT}"
    warn(message, tickers)
