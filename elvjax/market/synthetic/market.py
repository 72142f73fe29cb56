"""Synthetic markets of any size, whose truth is known."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import ArrayLike, Float

from elvjax.errors import InputError, unknown
from elvjax.market.curve import RateCurve
from elvjax.market.expiry import Expiry, to_years
from elvjax.market.history import CorrelationMatrix, History
from elvjax.market.market import Market, Slice
from elvjax.market.synthetic.jump_world import JumpWorld
from elvjax.programs.precision import require_float64

INDEX = "INDEX"

_EXPIRIES = ("1m", "2m", "3m", "6m", "1y", "18m", "2y")
_YEARS = (1 / 365, 10.0)
_INDEX_SPOT = 1000.0
# Strikes, in rough standard deviations from the forward.
_LOWEST, _HIGHEST = -2.4, 1.6
_LAST_CLOSE = np.datetime64("2024-12-31")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SyntheticMarket(Market):
    """A `Market` that also knows what a calibration has to guess.

    `sectors` holds each sector's shares in the index, and is empty if there are none.
    """

    sectors: Mapping[str, Mapping[str, float]]
    yields: Mapping[str, float]
    _world: JumpWorld

    def correlation(self) -> CorrelationMatrix:
        """The true correlations of the members' returns."""
        covariance = self._world.covariance()
        vols = np.sqrt(covariance.diagonal())
        values = covariance / np.outer(vols, vols)
        np.fill_diagonal(values, 1.0)
        return CorrelationMatrix(self.members, values)

    def history(self, days: int = 500) -> History:
        """Simulated closes on weekdays, which end at today's spots."""
        if days < 2:
            raise InputError(f"`days` is {days}. Give at least 2.")
        logs = np.cumsum(self._world.daily_returns(days), axis=0)
        closes = np.exp(logs - logs[-1]) * [self.spots[name] for name in self.members]
        dates: list[datetime.date] = np.busday_offset(_LAST_CLOSE, np.arange(1 - days, 1)).tolist()
        return History(self.members, tuple(dates), closes)

    def true_vols(
        self, basket: Mapping[str, float] | str, expiry: Expiry, moneyness: Float[ArrayLike, " n"]
    ) -> Float[np.ndarray, " n"]:
        """Sampled vols at strikes over spot, of a sector or a ticker by name, or of long shares."""
        if isinstance(basket, str):
            basket = {**self.indices, **self.sectors}.get(basket, {basket: 1.0})
        for name in basket.keys() - self.yields.keys():
            raise unknown("member", name, self.members)
        values = np.array([basket.get(name, 0.0) * self.spots[name] for name in self.members])
        if not (values.min() >= 0 and values.any()):
            raise InputError("A true smile needs a basket of long shares. Give some.")
        years = _years(expiry)
        carry = self.curve.rates[0] - np.array(list(self.yields.values()))
        amounts = values * np.exp(carry * years)
        ratios = np.ravel(np.asarray(moneyness, float)) * values.sum() / amounts.sum()
        return self._world.basket_vols(amounts, years, ratios)


def synthetic_market(
    names: int = 30,
    *,
    expiries: Sequence[Expiry] = _EXPIRIES,
    strikes: int = 11,
    sectors: int = 0,
    rate: float = 0.03,
    seed: int = 0,
) -> SyntheticMarket:
    """Stocks S01, S02, ... and their index INDEX, from a model other than the one elvjax fits.

    The stocks share a stochastic variance and its jumps, and the names of one of the `sectors`
    also share a factor. Quotes are free of arbitrage. The index's are sampled, and have a spread.
    """
    require_float64()
    for key, count, least in (("names", names, 1), ("strikes", strikes, 3), ("seed", seed, 0)):
        if not isinstance(count, int | np.integer) or count < least:
            raise InputError(f"`{key}` is {count!r}. Give a whole number, at least {least}.")
    if sectors not in range(names + 1):
        raise InputError(f"`sectors` is {sectors!r}. Give a whole number from 0 to {names}.")
    labels = dict(sorted((_years(expiry), str(expiry)) for expiry in expiries))
    if not labels or not abs(rate) < 1:
        raise InputError("Give at least one expiry, and a rate as a decimal such as 0.03.")
    years = np.array(list(labels))

    random = np.random.default_rng(seed)
    tickers = [f"S{number:0{max(len(str(names)), 2)}d}" for number in range(1, names + 1)]
    spots = random.lognormal(4.6, 0.5, names).round(2)
    yields = random.uniform(0.0, 0.03, names).round(4)
    sizes = random.lognormal(0.0, 0.5 + 0.1 * np.log(names), names)
    shares = _INDEX_SPOT * sizes / sizes.sum() / spots
    world = JumpWorld(
        betas=random.choice(np.linspace(0.8, 1.2, 5), names),
        own_vols=random.uniform(0.13, 0.24, names),
        sectors=np.arange(names) * sectors // names,
        loadings=random.uniform(0.5, 1.0, sectors) if sectors else np.zeros(1),
        seed=seed,
    )

    forwards = spots[:, None] * np.exp((rate - yields[:, None]) * years)
    reach = np.sqrt(years)[:, None] * np.linspace(_LOWEST, _HIGHEST, strikes)
    rough_vols, broad_vol = world.rough_vols()
    levels = _rounded(forwards[..., None] * np.exp(rough_vols[:, None, None] * reach))
    vols = world.stock_vols(years, levels / forwards[..., None]).round(6)
    none = np.full(strikes, np.nan)
    slices = [
        Slice(ticker, time, label, forwards[row, at], levels[row, at], vols[row, at], none, none)
        for row, ticker in enumerate(tickers)
        for at, (time, label) in enumerate(labels.items())
    ]
    for at, (time, label) in enumerate(labels.items()):
        slices.append(
            _index_slice(world, shares * forwards[:, at], time, label, broad_vol * reach[at])
        )

    held = dict(zip(tickers, shares.tolist(), strict=True))
    stated = dict(zip(tickers, yields.tolist(), strict=True))
    return SyntheticMarket(
        spots=dict(zip(tickers, spots.tolist(), strict=True)) | {INDEX: _INDEX_SPOT},
        slices=tuple(slices),
        indices={INDEX: held},
        curve=RateCurve.flat(rate),
        sectors={
            f"SECTOR{sector + 1}": {
                tickers[row]: held[tickers[row]] for row in np.flatnonzero(world.sectors == sector)
            }
            for sector in range(sectors)
        },
        yields=stated,
        dividend_yields=stated,
        _world=world,
    )


def _years(expiry: Expiry) -> float:
    years = to_years(expiry)
    if not _YEARS[0] <= years <= _YEARS[1]:
        raise InputError(f"A synthetic market has no expiry {expiry}. Give one from 1d to 10y.")
    return years


def _index_slice(
    world: JumpWorld, amounts: np.ndarray, years: float, label: str, log_moneyness: np.ndarray
) -> Slice:
    """The index's quotes at one expiry: sampled vols, with a spread that widens in the wings.

    `amounts` are the members' shares times their forwards.
    """
    forward = float(amounts.sum())
    strikes = _rounded(forward * np.exp(log_moneyness))
    vols = world.basket_vols(amounts, years, strikes / forward).round(6)
    # Wider in the wings and at short expiries, where a tick is worth more vol.
    half = 0.001 * (1 + 0.3 / np.sqrt(years)) * (1 + (log_moneyness / log_moneyness.min()) ** 2)
    return Slice(
        INDEX, years, label, forward, strikes, vols, (vols - half).round(6), (vols + half).round(6)
    )


def _rounded(strikes: np.ndarray) -> np.ndarray:
    """The values rounded to five significant digits."""
    scale = 10.0 ** (4 - np.floor(np.log10(strikes)))
    return np.round(strikes * scale) / scale
